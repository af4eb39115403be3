"""The features of one recording's windows, with their times and labels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from harhmm._errors import InputError, require_choice
from harhmm._types import Array
from harhmm.data._clock import Clock
from harhmm.data._recording import UNLABELLED, Bouts, RoughLabels


@dataclass(frozen=True, eq=False)
class Windows:
    """One recording's windows. Every array has a row for each, in time order.

    Attributes:
        source: the features [window, feature], or the `.npy` file that holds them.
        starts: seconds on the recording's clock.
        closes: at the last window of a sequence, the time when its samples stop; elsewhere NaN.
        labels: the activity at the window's centre, as an index into `activities`, or -1.
        visible: False for windows that are held out; training and adaptation skip them.
        activities, subject, name, clock: those of the recording.
        copies: the windows of augmented versions of the recording, for training.
        origins: in an augmented version, the index of the nearest original window for each.
        bouts: the labels of the samples, as time intervals; None if the rows were features.
        rough_labels, unknown_offset, label_intervals: those of the recording, which training turns
            into `labels`.
        missing: the sensors that lack some values. In a sequence without one of them, its
            features are NaN until `complete` drops that sequence, or a model fills them in.
        cause: why some of the recording's time may have no window.

    Examples:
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
    rough_labels: RoughLabels | None = None
    unknown_offset: bool = False
    label_intervals: Bouts | None = None
    missing: tuple[str, ...] = ()
    cause: str = "a stretch between gaps is shorter than a window"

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
        """The features. A file is memory-mapped at each use, so a corpus keeps none open."""
        return np.load(self.source, mmap_mode="r") if isinstance(self.source, Path) else self.source

    @property
    def lengths(self) -> Array:
        """The number of windows in each contiguous sequence, from one gap to the next."""
        return np.diff(np.flatnonzero(~np.isnan(self.closes)), prepend=-1)

    @property
    def opens(self) -> Array:
        """A mask of the windows that start a sequence: the first, and each after a gap."""
        return np.roll(~np.isnan(self.closes), 1)

    @property
    def runs(self) -> Array:
        """For each window, the index of its run. A new run starts at a new label or a gap."""
        changes = (np.diff(self.labels) != 0) | ~np.isnan(self.closes[:-1])
        return np.asarray(np.concatenate([[0], changes.cumsum()])[: len(self)])

    @property
    def labelled(self) -> Array:
        """A mask of the windows that are visible and have a label."""
        mask: Array = self.visible & (self.labels != UNLABELLED)
        return mask

    def with_features(self, features: Array) -> "Windows":
        """Replace the features, for example by scaled ones.

        Args:
            features: [window, feature].

        Returns:
            Windows with the same times and labels.
        """
        if len(features) != len(self):
            raise InputError(f"expected features of {len(self)} windows, not of {len(features)}")
        return replace(self, source=features)

    def complete(self) -> "Windows":
        """Leave out the sequences in which a sensor is missing.

        Returns:
            Windows whose features hold no NaN.
        """
        if not self.missing or (kept := ~np.isnan(self.features).any(1)).all():
            return self
        rows = {
            name: getattr(self, name)[kept] for name in ("starts", "closes", "labels", "visible")
        }
        renumbered = (kept.cumsum() - 1).clip(0)
        copies = tuple(replace(c, origins=renumbered[c.origins]) for c in self.copies if kept.any())
        return replace(self, source=self.features[kept], copies=copies, **rows)

    def only(self, mask: Array) -> "Windows":
        """Hold out some of the windows.

        Args:
            mask: [window], True for those that stay visible.

        Returns:
            A copy, which shares the features.
        """
        return replace(self, visible=self.visible & mask)

    def relabelled(self, activities: Sequence[str]) -> "Windows":
        """Re-encode the labels for another list of activities.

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


def complete_windows(corpus: Iterable[Windows]) -> list[Windows]:
    """Keep the sequences that have all sensors, and the recordings that have such a sequence."""
    return [windows for windows in map(Windows.complete, corpus) if len(windows)]


def with_copies(corpus: Sequence[Windows]) -> list[Windows]:
    """Return the recordings and then their augmentations, which share their held-out windows."""
    augmentations = (
        augmented.relabelled(w.activities).only(w.visible[augmented.origins])
        for w in corpus
        for augmented in w.copies
    )
    return [*corpus, *augmentations]


def per_recording(corpus: Sequence[Windows], values: Array) -> list[tuple[Windows, Array]]:
    """Split `values`, a row for each window of the corpus, and pair each part with its windows."""
    return list(
        zip(corpus, np.split(values, np.cumsum([len(w) for w in corpus])[:-1]), strict=True)
    )


def activity_key(name: str) -> str:
    """Normalise a name's case, spaces, underscores, Unicode form and final full stop."""
    words = unicodedata.normalize("NFKC", name).replace("_", " ").casefold().split()
    return re.sub(r"(?<=[^\W\d])\.$", "", " ".join(words))


def activity_index(name: object, activities: Sequence[str], what: str) -> int:
    """Find an activity by any spelling of its name. `what` says in an error what was given."""
    spelling = {activity_key(known): known for known in activities}
    known = spelling.get(activity_key(str(name)), str(name))
    require_choice(what, known, activities)
    return list(activities).index(known)


def activities_in(corpus: Sequence[Windows]) -> tuple[str, ...]:
    """Return the activities that occur among the visible windows, sorted by name."""
    seen = [w.activities[code] for w in corpus for code in np.unique(w.labels[w.labelled])]
    names = {activity_key(name): name for name in reversed(seen)}
    return tuple(names[key] for key in natural_order(names))


def natural_order(names: Iterable[str]) -> list[str]:
    """Sort the distinct names with numbers compared by value: "s2" before "s10"."""

    def key(name: str) -> tuple[list[int | str], str]:
        return [int(p) if n % 2 else p for n, p in enumerate(re.split(r"(\d+)", name))], name

    return sorted(set(names), key=key)
