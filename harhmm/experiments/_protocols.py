"""Split a corpus into training and test data."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from harhmm._config.settings import Section
from harhmm._errors import InputError, require_choice, require_range
from harhmm.data import Windows, matching_subjects, natural_order, per_recording

PROTOCOLS = ("holdout", "kfold", "loso", "pooled", "within", "all")
_READERS = {"test_subjects": ["holdout"], "folds": ["kfold"], "test_fraction": ["pooled", "within"]}


class Protocol(Section, key="protocol"):
    """The `protocol` section of the configuration."""

    name: str
    test_subjects: Any
    folds: int
    test_fraction: float

    def __post_init__(self) -> None:
        require_choice("protocol.name", self.name, PROTOCOLS)
        require_range("protocol.folds", self.folds, 2)
        require_range("protocol.test_fraction", self.test_fraction, 0.01, 0.99)

    def warn_of_unread_keys(self) -> None:
        """Warn of each key that was changed, although this protocol does not read it."""
        for key, readers in _READERS.items():
            if self.name not in readers and getattr(self, key) != getattr(Protocol(), key):
                others = " or ".join(readers)
                warnings.warn(f"protocol.{key} has no effect; it is for {others}", stacklevel=1)


class Fold(NamedTuple):
    """Test recordings are decoded whole; their visible, labelled windows are scored."""

    name: str
    training: list[Windows]
    test: list[Windows]


def _by_subject(name: str, corpus: Sequence[Windows], tested: Iterable[str]) -> Fold:
    tested = set(tested)
    return Fold(
        name,
        [w for w in corpus if w.subject not in tested],
        [w for w in corpus if w.subject in tested],
    )


def _by_window(name: str, corpus: Sequence[Windows], fraction: float, seed: int) -> Fold:
    labelled = np.concatenate([windows.labelled for windows in corpus])
    tested = np.zeros_like(labelled)
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(labelled))
    tested[shuffled[: round(fraction * len(shuffled))]] = True
    pairs = per_recording(corpus, tested)
    return Fold(
        name,
        [w.only(~mask) for w, mask in pairs],
        [w.only(mask) for w, mask in pairs if mask.any()],
    )


def _is_labelled(windows: Windows) -> bool:
    """A recording without windows counts too, so that its labelled time is scored."""
    if len(windows) or windows.bouts is None:
        return bool(windows.labelled.any())
    return len(windows.bouts.labels) > 0


def folds(corpus: Sequence[Windows], protocol: Protocol, published: Any, seed: int) -> list[Fold]:
    """Plan the folds. `published` are the data set's own test subjects, if it has any."""
    subjects = natural_order(windows.subject for windows in corpus if _is_labelled(windows))
    if not subjects and any(windows.rough_labels for windows in corpus):
        if protocol.name != "all":
            warnings.warn("rough labels cannot score a test, so all subjects train", stacklevel=1)
        return [Fold("all", list(corpus), [])]
    if not subjects:
        raise InputError(
            "no window has a label; add a column activity, or a file of start,end,activity"
        )
    if protocol.name == "all":
        return [Fold("all", list(corpus), [])]
    if protocol.name == "pooled":
        return [_by_window("pooled", corpus, protocol.test_fraction, seed)]
    if protocol.name == "within":
        return [
            _by_window(
                f"fold_{n}", [w for w in corpus if w.subject == s], protocol.test_fraction, seed + n
            )
            for n, s in enumerate(subjects)
        ]
    count = {"holdout": 2, "kfold": protocol.folds, "loso": max(2, len(subjects))}[protocol.name]
    if len(subjects) < count:
        raise InputError(
            f"protocol={protocol.name} needs {count} labelled subjects, and there are "
            f"{len(subjects)}; try protocol=pooled or protocol=all"
        )
    if protocol.name != "holdout":
        return [_by_subject(f"fold_{n}", corpus, subjects[n::count]) for n in range(count)]
    named = protocol.test_subjects if protocol.test_subjects is not None else published
    tested = (
        subjects[2::3] or subjects[-1:]
        if named is None
        else matching_subjects(named, subjects, "protocol.test_subjects")
    )
    if not 0 < len(set(tested)) < len(subjects):
        raise InputError("protocol.test_subjects must name some of the subjects, and not all")
    return [_by_subject("holdout", corpus, tested)]
