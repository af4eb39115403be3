"""What all methods of adaptation share, and the split of a wearer's windows for a test."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._config.settings import preset
from harhmm._errors import InputError, require_range
from harhmm._torch.devices import lacks_float64
from harhmm._types import Array
from harhmm.adaptation._settings import AdaptSettings
from harhmm.data import UNLABELLED, Windows, per_recording
from harhmm.emissions import Gaussian, GaussianMixture
from harhmm.models import HMM, classifiers_of
from harhmm.training import project_windows, score_windows, trellis_of

Split = tuple[list[Windows], list[Windows]]
Answers = tuple[Tensor, Tensor]  # the activities [window] and their posteriors [window, activity]


def unlabelled(corpus: Sequence[Windows]) -> list[Windows]:
    """Return the same windows without their labels."""
    return [replace(windows, labels=np.full(len(windows), UNLABELLED)) for windows in corpus]


def _only(corpus: Sequence[Windows], mask: Array) -> list[Windows]:
    return [windows.only(part) for windows, part in per_recording(corpus, mask)]


def first_share(corpus: Sequence[Windows], share: float) -> list[Windows]:
    """Hold out all but the first `share` of the visible windows."""
    visible = np.concatenate([windows.visible for windows in corpus])
    return _only(corpus, visible.cumsum() <= max(1, round(share * visible.sum())))


def _stratified_ranks(groups: Array, random: np.random.Generator) -> Array:
    """Give each item a random rank between 0 and 1, evenly spaced within its group."""
    ranks = np.empty(len(groups))
    for group in np.unique(groups):
        count = (groups == group).sum()
        ranks[groups == group] = (random.permutation(count) + random.random()) / count
    return ranks


def split_bouts(corpus: Sequence[Windows], fraction: float, seed: int) -> Split:
    """Share out the bouts of each activity between adapting and scoring.

    Up to a fraction of one half the scored bouts stay the same, so that amounts of adaptation data
    can be compared.
    """
    offsets = np.cumsum([0, *map(len, corpus)])
    bouts = np.concatenate([w.runs + offset for w, offset in zip(corpus, offsets, strict=False)])
    labels = np.concatenate([np.where(windows.labelled, windows.labels, -1) for windows in corpus])
    numbers, firsts = np.unique(bouts[labels >= 0], return_index=True)
    ranks = _stratified_ranks(labels[labels >= 0][firsts], np.random.default_rng(seed))
    order = numbers[np.argsort(ranks)]
    used, unscored = (
        min(len(order) - 1, max(1, round(share * len(order))))
        for share in (fraction, max(fraction, 0.5))
    )
    given, scored = np.isin(bouts, order[:used]), np.isin(bouts, order[unscored:])
    return _only(corpus, given), _only(corpus, scored)


def split_windows(corpus: Sequence[Windows], fraction: float, seed: int, stratified: bool) -> Split:
    """Adapt on a random share of the windows; if `stratified`, on some of each activity."""
    groups = np.concatenate(
        [
            np.where(w.labelled, w.labels, -1) if stratified else np.where(w.visible, 0, -1)
            for w in corpus
        ]
    )
    chosen = np.zeros(len(groups), bool)
    random = np.random.default_rng(seed)
    for group in np.unique(groups[groups >= 0]):
        members = random.permutation(np.flatnonzero(groups == group))
        chosen[members[: max(1, round(fraction * len(members)))]] = True
    return _only(corpus, chosen), _only(corpus, ~chosen)


if TYPE_CHECKING:
    from harhmm.training import Runner


class TrainingSettings(Protocol):
    """What adaptation reads of the recipe that trained the model."""

    mmie: Any
    sample_windows: int
    piece_windows: int
    batch_windows: int


class Trial(NamedTuple):
    """The test of a method on one wearer.

    Attributes:
        adapted: the model after adaptation.
        scored: the wearer's recordings, in which only the windows to score are visible.
        answers: for each column of a run's predictions, the answers for each recording.
    """

    adapted: HMM
    scored: list[Windows]
    answers: dict[str, list[Answers]]


def is_gaussian(emission: nn.Module) -> bool:
    """Say whether the closed forms for Gaussians apply."""
    return isinstance(emission, Gaussian | GaussianMixture)


def examples(hmm: HMM, corpus: Sequence[Windows], labelled: bool = True) -> tuple[Tensor, Tensor]:
    """Return the projected features and the labels of the labelled, or all visible, windows."""
    pairs = [(windows, windows.labelled if labelled else windows.visible) for windows in corpus]
    features = torch.cat([project_windows(hmm, windows)[mask] for windows, mask in pairs])
    labels = np.concatenate([windows.labels[mask] for windows, mask in pairs])
    return features, torch.from_numpy(labels).to(hmm.device)


class Adaptation:
    """A method of adaptation, bound to a subject-independent model.

    Args:
        general: that model.
        activities: the names of its labels.
        settings: the `adapt` section.
        recipe: the settings that trained the model.
        seed: for whatever the method draws.
        others: other wearers' labelled windows, for the methods that use a community.
    """

    keys: ClassVar[frozenset[str]] = frozenset()  # of the settings that the method reads
    needs_labels: ClassVar[bool] = False
    ignores_labels: ClassVar[bool] = False
    needs_community: ClassVar[bool] = False
    scores_all_windows: ClassVar[bool] = False  # in a test; otherwise some are held out

    def __init__(
        self,
        general: HMM,
        activities: Sequence[str],
        settings: AdaptSettings,
        recipe: TrainingSettings,
        seed: int = 0,
        others: Sequence[Windows] | None = None,
    ) -> None:
        if lacks_float64(general.device):
            general = copy.deepcopy(general).cpu()
        settings.require_groups(classifiers_of(general))
        self.general, self.activities, self.settings = general, activities, settings
        self.recipe, self.seed, self.others = recipe, seed, others

    @classmethod
    def _keys_read(cls, settings: AdaptSettings, emission: nn.Module) -> frozenset[str]:
        return cls.keys if is_gaussian(emission) else cls.keys - {"shift_weight"}

    @classmethod
    def check(cls, settings: AdaptSettings, emission: nn.Module) -> None:
        """Refuse an emission that the method cannot adapt, and a change to a key it ignores."""
        if settings.fraction is not None:
            most = 1 if cls.scores_all_windows else 0.99
            require_range("adapt.fraction", settings.fraction, 1e-6, most)
        read = cls._keys_read(settings, emission) | {"method", "curves"}
        defaults = asdict(AdaptSettings())
        no_effect = f"has no effect on {settings.method} with this model"
        for key, value in asdict(settings).items():
            unchanged = defaults[key], preset("adapt", settings.method).get(key, defaults[key])
            # The configurations that runs have stored name the means, whatever their method.
            if key not in read and value not in (*unchanged, ["means"]):
                by_gradient = key in cls.keys & {"epochs", "learning_rate"}
                advice = "; add solver=gradient" if by_gradient else ""
                raise InputError(f"adapt.{key} {no_effect}{advice}")
        for key in sorted(set(settings.curves) - read):
            if cls.keys:
                raise InputError(f"adapt.curves.{key} {no_effect}")
            warnings.warn(f"without adaptation, the curve of {key} is flat", stacklevel=2)

    def with_settings(self, **changes: Any) -> Self:
        """Return this method under other settings, sharing what it has computed."""
        changed = copy.copy(self)
        changed.settings = replace(self.settings, **changes)
        return changed

    @property
    def fraction(self) -> float:
        """The share of a test subject's data to adapt on."""
        default = 1.0 if self.scores_all_windows else 0.5
        return default if self.settings.fraction is None else self.settings.fraction

    def _adapt(self, corpus: list[Windows], runner: "Runner | None") -> HMM:
        raise NotImplementedError

    def _split(self, corpus: list[Windows], seed: int) -> Split:
        """Return the windows of a test subject to adapt on, and those to score."""
        raise NotImplementedError

    def adapt(self, corpus: Sequence[Windows], runner: "Runner | None" = None) -> HMM:
        """Return a new model for the wearer, from their visible windows."""
        corpus = unlabelled(corpus) if self.ignores_labels else corpus
        if not (visible := [windows for windows in corpus if windows.visible.any()]):
            raise InputError("there is no window to adapt to")
        if self.needs_labels and not any(windows.labelled.any() for windows in visible):
            raise InputError(
                f"{visible[0].name}: has no labelled window, which {self.settings.method} needs; "
                "try unsupervised"
            )
        return self._adapt(visible, runner)

    def _compared(self, given: list[Windows] | None, runner: "Runner") -> dict[str, HMM]:
        """Return the model behind each column of a test. `given` is None if it holds nothing."""
        adapted = self.general if given is None else self.adapt(given, runner)
        return {"predicted": adapted, "predicted_before": self.general}

    def test(self, corpus: list[Windows], seed: int, runner: "Runner") -> Trial:
        """Adapt on a part of a test subject's recordings, and decode them before and after."""
        given, scored = self._split(corpus, seed)
        given = [windows.relabelled(self.activities) for windows in given]
        usable = any((w.labelled if self.needs_labels else w.visible).any() for w in given)
        models, answers = self._compared(given if usable else None, runner), {}
        for column, hmm in models.items():
            scores = (score_windows(hmm, w.features, w.lengths) for w in corpus)
            answers[column] = [
                trellis_of(hmm.transitions, recording_scores, windows.lengths).decode(hmm.decoder)
                for recording_scores, windows in zip(scores, corpus, strict=True)
            ]
        return Trial(models["predicted"], scored, answers)


class NoAdaptation(Adaptation):
    """Tests the subject-independent model as it is."""

    def _split(self, corpus: list[Windows], seed: int) -> Split:
        return corpus, corpus

    def _compared(self, given: list[Windows] | None, runner: "Runner") -> dict[str, HMM]:
        return {"predicted": self.general}
