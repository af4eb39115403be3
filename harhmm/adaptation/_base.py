"""What all methods of adaptation share."""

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
from harhmm.adaptation._settings import AdaptSettings
from harhmm.adaptation._splits import Split, unlabelled
from harhmm.data import Windows
from harhmm.emissions import Gaussian, GaussianMixture
from harhmm.models import (
    HMM,
    classifiers_of,
    require_groups,
)
from harhmm.training import project_windows, score_windows, trellis_of

if TYPE_CHECKING:
    from harhmm.training import Runner

Answers = tuple[Tensor, Tensor]  # the activities [window] and their posteriors [window, activity]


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
        require_groups("adapt.parameters", settings.parameters, classifiers_of(general))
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
            if key not in read and value not in unchanged:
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
