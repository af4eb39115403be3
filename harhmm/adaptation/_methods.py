"""One entry for every way of adapting."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from harhmm._errors import InputError
from harhmm.adaptation._community import Community
from harhmm.adaptation._map import with_labels
from harhmm.adaptation._online import online
from harhmm.adaptation._settings import AdaptSettings
from harhmm.adaptation._unsupervised import without_labels
from harhmm.data._recording import UNLABELLED
from harhmm.data._windows import Windows, per_recording
from harhmm.models._activity import ActivityModel
from harhmm.training._batches import projected
from harhmm.training._recipe import Recipe

if TYPE_CHECKING:
    from harhmm.training._runner import Runner

NEED_LABELS = ("map", "community")
NEED_COMMUNITY = ("community", "self_training")


def unlabelled(corpus: Sequence[Windows]) -> list[Windows]:
    """The same windows, unlabelled."""
    return [replace(windows, labels=np.full(len(windows), UNLABELLED)) for windows in corpus]


def first_share(corpus: Sequence[Windows], share: float) -> list[Windows]:
    """With all but the first `share` of the visible windows held out."""
    visible = np.concatenate([windows.visible for windows in corpus])
    kept = visible.cumsum() <= max(1, round(share * visible.sum()))
    return [windows.only(own) for windows, own in per_recording(corpus, kept)]


def examples(
    model: ActivityModel, corpus: Sequence[Windows], labelled: bool = True
) -> tuple[torch.Tensor, torch.Tensor]:
    """The projected features and the labels of the visible windows."""
    masks = [windows.labelled if labelled else windows.visible for windows in corpus]
    features = [
        projected(model, windows)[mask] for windows, mask in zip(corpus, masks, strict=True)
    ]
    labels = [windows.labels[mask] for windows, mask in zip(corpus, masks, strict=True)]
    return torch.cat(features), torch.from_numpy(np.concatenate(labels)).to(model._device)


def adapted(
    general: ActivityModel,
    corpus: Sequence[Windows],
    settings: AdaptSettings,
    recipe: Recipe,
    seed: int = 0,
    community: Community | None = None,
    runner: "Runner | None" = None,
) -> ActivityModel:
    """A new model for the wearer whose visible windows `corpus` holds."""
    method = settings.method
    corpus = [windows for windows in corpus if windows.visible.any()]
    if not corpus:
        raise InputError("there is no window to adapt to")
    if method in NEED_LABELS and not any(windows.labelled.any() for windows in corpus):
        raise InputError(
            f"{corpus[0].name}: has no labelled window, which {method} needs; try unsupervised"
        )
    if method in ("map", "unsupervised"):
        if general.excluded.any() and method == "map":  # new labels may bring an activity back
            general = general.clone()
            general.excluded[examples(general, corpus)[1]] = False
        adapt = with_labels if method == "map" else without_labels
        return adapt(general, corpus, settings, recipe, seed, runner)
    if method == "online":
        return online(general, corpus, settings)[0]
    if community is None:
        raise InputError(f"{method} needs the recordings of other wearers: give community")
    features, labels = examples(general, corpus, labelled=method == "community")
    return community.personalised(
        features, labels if method == "community" else community.guess(features), settings
    )
