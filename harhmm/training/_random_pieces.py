"""Batches of short pieces that are drawn at random, for networks that train from scratch."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from harhmm._torch.devices import upload
from harhmm._types import Array
from harhmm.data import UNLABELLED, Windows, rotating_sensors
from harhmm.training._batches import Batch, ShardedBatches, pieces_of
from harhmm.training._windows import fair_sample

_STRETCH_WINDOWS = 512
_CHUNK_WINDOWS = 1024
_SHIFT_WINDOWS = 4  # the mean of fewer says little about a wearer


class Stretches(NamedTuple):
    """Consecutive windows, end to end, from which `RandomPieces` draws. `of` makes them.

    Attributes:
        rows: [window, feature], on the device. A window that is held out is NaN, without a label.
        labels, lengths: [window] and [stretch].
        counts: [label], the windows in the whole corpus.

    Examples:
        >>> import harhmm
        >>> windows = harhmm.features.FeatureExtractor("basic")(next(iter(harhmm.datasets.watch())))
        >>> Stretches.of([windows], 10_000, 0, torch.tensor).rows.shape[1]
        32
    """

    rows: Tensor
    labels: Array
    lengths: Array
    counts: Array

    @classmethod
    def of(
        cls, corpus: Sequence[Windows], most: int, seed: int, read: Callable[[Array], Tensor]
    ) -> "Stretches":
        """Take the labelled stretches of recordings, thinning the commonest activities first.

        Args:
            corpus: the recordings' windows.
            most: roughly, the maximum number of windows.
            seed: for the thinning.
            read: maps features [window, feature] to the rows to keep, such as scaled ones.

        Returns:
            The stretches.
        """
        counts = np.bincount(np.concatenate([w.labels[w.labelled] for w in corpus]))
        parts = [
            (windows, slice(first, end), labels)
            for windows in corpus
            for known in [np.where(windows.visible, windows.labels, UNLABELLED)]
            for _, first, end in pieces_of(0, windows, _STRETCH_WINDOWS)
            if ((labels := known[first:end]) >= 0).any()
        ]
        if (total := sum(len(labels) for *_, labels in parts)) > most:
            rarest = np.array(
                [min(set(y[y >= 0].tolist()), key=counts.__getitem__) for *_, y in parts]
            )
            parts = [
                parts[n]
                for n in fair_sample(rarest, max(len(counts), len(parts) * most // total), seed)
            ]
        lengths = np.array([len(labels) for *_, labels in parts])
        like = read(parts[0][0].features[:1])
        rows = like.new_empty(lengths.sum(), like.shape[1])
        for out, (windows, at, _) in zip(rows.split(lengths.tolist()), parts, strict=True):
            out.copy_(read(windows.features[at]))
            if not windows.visible[at].all():
                out.masked_fill_(
                    torch.from_numpy(~windows.visible[at, None]).to(out.device), torch.nan
                )
        return cls(rows, np.concatenate([labels for *_, labels in parts]), lengths, counts)

    def wearer_shifts(self) -> Tensor:
        """Measure how wearers differ: each activity's mean in a stretch, minus its mean in all.

        Returns:
            [shift, feature], for each activity that has a few windows in a stretch.
        """
        n_labels = len(self.counts)
        stretches = np.repeat(np.arange(len(self.lengths)), self.lengths)
        keys = np.where(self.labels >= 0, stretches * n_labels + self.labels, -1)
        keys, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        totals = torch.zeros(len(keys), self.rows.shape[1], dtype=torch.float64)
        parts = self.rows.split(_CHUNK_WINDOWS), torch.from_numpy(groups).split(_CHUNK_WINDOWS)
        for rows, members in zip(*parts, strict=True):  # on the CPU, whose sums are repeatable
            totals.index_add_(0, members, rows.cpu().double().nan_to_num(0.0))
        known = keys >= 0
        sums, sizes, labels = totals.numpy()[known], sizes[known], keys[known] % n_labels
        same_activity = np.eye(n_labels)[labels]  # [group, label]
        means = same_activity.T @ sums / (sizes @ same_activity).clip(min=1)[:, None]
        shifts = (sums / sizes[:, None] - means[labels])[sizes >= _SHIFT_WINDOWS]
        return torch.from_numpy(shifts).to(self.rows.dtype).to(self.rows.device)


class RandomPieces(ShardedBatches):
    """Draws labelled windows with replacement, and takes a piece of the stretch around each.

    Args:
        data: what to draw from.
        balance: 0 draws the activities as often as they occur, and 1 all equally often.
        shape: the batches in an epoch, the pieces in a batch, and the windows in a piece.
        seed: with the epoch, determines what is drawn.

    Attributes:
        n_labelled: the windows in an epoch.

    Examples:
        >>> labels = np.arange(40) // 20
        >>> data = Stretches(torch.randn(40, 6), labels, np.array([40]), np.bincount(labels))
        >>> x, labels, lengths = next(iter(RandomPieces(data, 0.5, (10, 4, 8), seed=0)))
        >>> x.shape
        torch.Size([4, 8, 6])
    """

    def __init__(
        self, data: Stretches, balance: float, shape: tuple[int, int, int], seed: int
    ) -> None:
        super().__init__()
        self._data, self._shape, self._seed = data, shape, seed
        self._known = np.flatnonzero(data.labels >= 0)
        labels = data.labels[self._known]
        weights = data.counts[labels] ** (1 - balance) / np.bincount(labels)[labels]
        self._probabilities = weights / weights.sum()
        self.n_labelled = int(np.prod(shape))

    def __len__(self) -> int:
        return self._shape[0]

    def __iter__(self) -> Iterator[Batch]:
        (rank, size, epoch), data = self.position(), self._data
        random, ends = np.random.default_rng([self._seed, epoch]), data.lengths.cumsum()
        for drawn in random.choice(self._known, self._shape[:2], p=self._probabilities):
            stretch = np.searchsorted(ends, drawn, "right")
            bounds = ends[stretch] - data.lengths[stretch], ends[stretch]
            seeds = random.integers(2**31, size=self._shape[1:])[rank::size]
            x, sources, inside = self._read(drawn, bounds, random, slice(rank, None, size))
            labels = np.where(inside, data.labels[sources], UNLABELLED)
            arrays = map(torch.from_numpy, (labels, inside.sum(1), seeds[inside]))
            yield Batch(x, *arrays) if len(x) else Batch.empty(data.rows.shape[1])

    def _read(
        self, drawn: Array, bounds: tuple[Array, Array], random: np.random.Generator, share: slice
    ) -> tuple[Tensor, Array, Array]:
        """Return this process's pieces, the window that each step stands for, and if it is real."""
        (first, end), size, rows = bounds, self._shape[2], self._data.rows
        starts = np.maximum(
            np.minimum(drawn - random.integers(size, size=len(drawn)), end - size), first
        )
        sources = (starts[:, None] + np.arange(size))[share]
        inside, sources = sources < end[share, None], sources.clip(max=len(rows) - 1)
        x = rows.index_select(0, upload(torch.from_numpy(sources.ravel()), rows.device))
        return x.view(*sources.shape, rows.shape[1]), sources, inside


class ResampledPieces(ShardedBatches):
    """Random pieces of a corpus that is too large to hold: from one sample after another.

    Args:
        draw: makes the `RandomPieces` of a fresh sample, from a seed and a number of batches.
        shape: the batches in an epoch, the pieces in a batch, and the windows in a piece.
        n_samples: how many samples an epoch takes in turn.
        seed: with the epoch, determines the samples.

    Examples:
        >>> labels = np.arange(40) // 20
        >>> def draw(seed, n_batches):
        ...     data = Stretches(torch.randn(40, 6), labels, np.array([40]), np.bincount(labels))
        ...     return RandomPieces(data, 0.5, (n_batches, 4, 8), seed)
        >>> len(list(ResampledPieces(draw, (10, 4, 8), n_samples=3, seed=0)))
        10
    """

    def __init__(
        self,
        draw: Callable[[int, int], RandomPieces],
        shape: tuple[int, int, int],
        n_samples: int,
        seed: int,
    ) -> None:
        super().__init__()
        self._draw, self._seed, self.n_labelled = draw, seed, int(np.prod(shape))
        self._shares = [
            len(part) for part in np.array_split(range(shape[0]), n_samples) if len(part)
        ]

    def __len__(self) -> int:
        return sum(self._shares)

    def __iter__(self) -> Iterator[Batch]:
        random = np.random.default_rng([self._seed, self.position()[2]])
        for n_batches in self._shares:
            with torch.no_grad():
                pieces = self._draw(int(random.integers(2**31)), n_batches)
            pieces.position = self.position
            yield from pieces
            del pieces  # before the next sample takes as much memory


class ShiftedPieces(RandomPieces):
    """Random pieces, each moved as if another wearer had made it.

    A piece gets one of `Stretches.wearer_shifts`, of any activity. So a network learns not to rely
    on the directions in which wearers differ.

    Args:
        data: the stretches to draw from.
        balance: 0 draws the activities as often as they occur, and 1 all equally often.
        shape: the batches in an epoch, the pieces in a batch, and the windows in a piece.
        seed: with the epoch, determines what is drawn.
        strength: multiplies the shifts.

    Examples:
        >>> labels = np.arange(40) // 20
        >>> data = Stretches(torch.randn(40, 6), labels, np.array([40]), np.bincount(labels))
        >>> x, labels, lengths = next(iter(ShiftedPieces(data, 0.5, (10, 4, 8), 0, strength=0.7)))
        >>> x.shape
        torch.Size([4, 8, 6])
    """

    def __init__(
        self,
        data: Stretches,
        balance: float,
        shape: tuple[int, int, int],
        seed: int,
        strength: float,
    ) -> None:
        super().__init__(data, balance, shape, seed)
        self._shifts = strength * data.wearer_shifts()

    def _read(
        self, drawn: Array, bounds: tuple[Array, Array], random: np.random.Generator, share: slice
    ) -> tuple[Tensor, Array, Array]:
        x, sources, inside = super()._read(drawn, bounds, random, share)
        if len(self._shifts):
            chosen = random.integers(len(self._shifts), size=len(drawn))[share].copy()
            x += self._shifts.index_select(0, upload(torch.from_numpy(chosen), x.device))[:, None]
        return x, sources, inside


class RandomCrops(RandomPieces):
    """Random pieces of raw samples, cut at any sample, rotated and warped in time on the device.

    Args:
        data: rows that hold the samples of a hop, channel after channel.
        balance: 0 draws the activities as often as they occur, and 1 all equally often.
        shape: the batches in an epoch, the pieces in a batch, and the windows in a piece.
        seed: with the epoch, determines what is drawn.
        channels, units: of the samples. The sensors of one place on the body turn together.
        turn_deg, pace: the deviations of the rotation about each axis, and of the warp's logarithm.

    Examples:
        >>> labels = np.arange(40) // 20
        >>> data = Stretches(torch.randn(40, 6), labels, np.array([40]), np.bincount(labels))
        >>> about = dict(channels=["acc_x", "acc_y", "acc_z"], units=["g"] * 3)
        >>> crops = RandomCrops(data, 0.5, (10, 4, 8), 0, **about, turn_deg=20, pace=0.1)
        >>> x, labels, lengths = next(iter(crops))
        >>> x.shape
        torch.Size([4, 8, 6])
    """

    def __init__(
        self,
        data: Stretches,
        balance: float,
        shape: tuple[int, int, int],
        seed: int,
        *,
        channels: Sequence[str],
        units: Sequence[str],
        turn_deg: float,
        pace: float,
    ) -> None:
        super().__init__(data, balance, shape, seed)
        self._samples = torch.unflatten(data.rows, 1, (len(channels), -1)).mT.flatten(0, 1)
        self._places = rotating_sensors(channels, units)
        self._turn_deg, self._pace = turn_deg, pace

    def _rotations(self, count: int, random: np.random.Generator) -> Array:
        from scipy.spatial.transform import Rotation

        matrices = np.tile(np.eye(self._samples.shape[1], dtype=np.float32), (count, 1, 1))
        for sensors in self._places:
            turn = Rotation.from_rotvec(random.normal(0, self._turn_deg, (count, 3)), degrees=True)
            for axes in sensors:
                matrices[:, np.array(axes)[:, None], axes] = turn.as_matrix()
        return matrices

    def _read(
        self, drawn: Array, bounds: tuple[Array, Array], random: np.random.Generator, share: slice
    ) -> tuple[Tensor, Array, Array]:
        (first, end), size, samples = bounds, self._shape[2], self._samples
        hop = len(samples) // len(self._data.rows)
        warps = np.exp(self._pace * random.normal(size=len(drawn)).clip(-2, 2))
        warps = np.minimum(warps, end - first)  # so that a stretch gives one window at least
        starts = drawn + 0.5 - random.random(len(drawn)) * size * warps
        starts = np.maximum(np.minimum(starts, end - size * warps), first)
        centres = (starts[:, None] + (np.arange(size) + 0.5) * warps[:, None])[share]
        rotations, origins, steps, lasts = (
            upload(torch.from_numpy(array[share].copy()), samples.device)
            for array in (
                self._rotations(len(drawn), random), (hop * starts).astype(int)[:, None],
                warps.astype(np.float32)[:, None], hop * end[:, None] - 1,
            )
        )  # fmt: skip
        offsets = torch.arange(size * hop, device=samples.device) * steps
        before = (origins + offsets.long()).minimum(lasts)
        crops = samples[before].lerp(
            samples[(before + 1).minimum(lasts)], offsets.frac()[..., None]
        )
        x = torch.unflatten(crops @ rotations, 1, (size, hop)).mT.flatten(2)
        return x, centres.astype(int).clip(max=len(self._data.rows) - 1), centres < end[share, None]
