"""The features of one recording's windows, with their times and labels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from harhmm.data._bouts import Bouts
from harhmm.data._clock import Clock
from harhmm.data._recording import UNLABELLED, Array


@dataclass(frozen=True, eq=False)
class Windows:
    """One recording's windows. Every array has a row for each, in time order.

    Attributes:
        source: the features [window, feature], or the `.npy` file that holds them.
        starts: seconds on the recording's clock.
        closes: NaN, but for the last window before a gap or the end: when the samples stop.
        labels: the activity at the window's centre, as an index into `activities`, or -1.
        visible: False for windows that are held out; training and adaptation pass over them.
        activities, subject, name, clock: those of the recording.
        copies: the windows of altered copies of the recording, for training.
        origins: in such a copy, the original's window that is nearest to each.
        bouts: the labels of the samples, as stretches of time; None if the rows were features.

    Example:
        >>> import harhmm
        >>> windows = harhmm.features.FeatureExtractor("basic")(next(harhmm.datasets.watch()))
        >>> windows.features.shape[1], windows.starts[:3].tolist()
        (32, [0.0, 4.0, 8.0])
    """

    source: Array | Path
    starts: Array
    closes: Array
    labels: Array
    visible: Array
    activities: tuple[str, ...] = ()
    subject: str = ""
    name: str = ""
    clock: Clock = field(default_factory=Clock)
    copies: tuple["Windows", ...] = ()
    origins: Array | None = None
    bouts: Bouts | None = None

    @classmethod
    def unlabelled(cls, source: Array | Path, starts: Array, closes: Array) -> "Windows":
        """Make windows from their features and times.

        Args:
            source, starts, closes: the attributes of those names.

        Returns:
            Windows that are all visible, and have no label.
        """
        count = len(starts)
        return cls(source, starts, closes, np.full(count, UNLABELLED), np.ones(count, bool))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def features(self) -> Array:
        """Mapped anew at each use, so that a corpus holds neither memory nor open files."""
        return np.load(self.source, mmap_mode="r") if isinstance(self.source, Path) else self.source

    @property
    def lengths(self) -> Array:
        """The number of windows in each stretch between gaps."""
        return np.diff(np.flatnonzero(~np.isnan(self.closes)), prepend=-1)

    @property
    def opens(self) -> Array:
        """Which windows are the first of a stretch."""
        return np.roll(~np.isnan(self.closes), 1)

    @property
    def runs(self) -> Array:
        """A number for each window that rises wherever the label changes or a gap comes."""
        changes = (np.diff(self.labels) != 0) | ~np.isnan(self.closes[:-1])
        return np.asarray(np.concatenate([[0], changes.cumsum()])[: len(self)])

    @property
    def labelled(self) -> Array:
        """Which windows are visible and have a label."""
        mask: Array = self.visible & (self.labels != UNLABELLED)
        return mask

    def only(self, mask: Array) -> "Windows":
        """Hold out some of the windows.

        Args:
            mask: [window], True for those that stay visible.

        Returns:
            A copy, which shares the features.
        """
        return replace(self, visible=self.visible & mask)

    def relabelled(self, activities: Sequence[str]) -> "Windows":
        """Count the labels by another list of activities.

        Args:
            activities: names; any other activity becomes unlabelled.

        Returns:
            A copy, whose labels are indices into those names.
        """
        codes = {activity_key(name): code for code, name in enumerate(activities)}
        table = [codes.get(activity_key(name), UNLABELLED) for name in self.activities]
        return replace(
            self, labels=np.array([*table, UNLABELLED])[self.labels], activities=tuple(activities)
        )


def with_copies(corpus: Sequence[Windows]) -> list[Windows]:
    """Each recording and its copies, with the same activities and the same windows held out."""
    copies = (
        copy.relabelled(w.activities).only(w.visible[copy.origins])
        for w in corpus
        for copy in w.copies
    )
    return [*corpus, *copies]


def per_recording(corpus: Sequence[Windows], values: Array) -> list[tuple[Windows, Array]]:
    """Each recording with its part of `values`, which has a row for every window of the corpus."""
    return list(
        zip(corpus, np.split(values, np.cumsum([len(w) for w in corpus])[:-1]), strict=True)
    )


def activity_key(name: str) -> str:
    """The same for names that differ in case, spaces, underscores, Unicode form or a full stop."""
    words = unicodedata.normalize("NFKC", name).replace("_", " ").casefold().split()
    return re.sub(r"(?<=[^\W\d])\.$", "", " ".join(words))


def activities_in(corpus: Sequence[Windows]) -> tuple[str, ...]:
    """The activities that occur among the visible windows, in the order of their names."""
    seen = [w.activities[code] for w in corpus for code in np.unique(w.labels[w.labelled])]
    names = {activity_key(name): name for name in reversed(seen)}
    return tuple(names[key] for key in natural_order(names))


def natural_order(names: Iterable[str]) -> list[str]:
    """The distinct names, with "s2" before "s10"."""

    def key(name: str) -> tuple[list[int | str], str]:
        return [int(p) if n % 2 else p for n, p in enumerate(re.split(r"(\d+)", name))], name

    return sorted(set(names), key=key)
