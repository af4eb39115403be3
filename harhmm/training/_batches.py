"""Data sets of ready-made batches, which the processes of a run split among them.

All processes form the same batches and take a share of each, so together they take exactly the
steps that one process would. Unlike under a `DistributedSampler`, nothing is repeated or dropped.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from harhmm._torch.devices import upload
from harhmm._types import Array
from harhmm.data import UNLABELLED, Windows

_LARGEST = np.finfo(np.float32).max


class Batch:
    """Unpacks and indexes as `(x, labels, lengths)`, padded like any batch of an `HMMModule`.

    Attributes:
        seeds: one for each real step, end to end, whichever process holds that step.
    """

    def __init__(self, x: Tensor, labels: Tensor, lengths: Tensor, seeds: Tensor) -> None:
        self._tensors, self.seeds = (x, labels, lengths), seeds

    @classmethod
    def empty(cls, n_features: int) -> "Batch":
        """Make the share of a process that gets nothing: one missing, unlabelled window."""
        x, labels = torch.full((1, 1, n_features), torch.nan), torch.tensor([[UNLABELLED]])
        return cls(x, labels, torch.tensor([1]), torch.tensor([0]))

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self._tensors)

    def __len__(self) -> int:
        return len(self._tensors)

    def __getitem__(self, index: Any) -> Any:
        return self._tensors[index]

    def to(self, device: torch.device) -> "Batch":
        """Move to a device. The lengths stay on the host, as for packed sequences in torch."""
        x, labels, lengths = self
        device = torch.device(device)
        return Batch(upload(x, device), upload(labels, device), lengths, upload(self.seeds, device))

    def pin_memory(self) -> "Batch":
        """Copy to page-locked memory, from which a GPU reads without the host."""
        x, labels, lengths = self
        return Batch(x.pin_memory(), labels.pin_memory(), lengths, self.seeds.pin_memory())


def _alone() -> tuple[int, int, int]:
    return 0, 1, 0


def _prefetched(reads: Iterable[Callable[[], Batch]], device: torch.device) -> Iterator[Batch]:
    """Read and pin each batch in a thread, while the device works on the one before."""

    def prepare(read: Callable[[], Batch]) -> Batch:
        if device.type != "cuda":
            return read()
        with torch.cuda.device(device):  # a new thread would otherwise open the first GPU
            return read().pin_memory()

    with ThreadPoolExecutor(1) as thread:
        futures = (thread.submit(prepare, read) for read in reads)
        for current, _ in pairwise(chain(futures, [None])):
            assert current is not None
            yield current.result()


class ShardedBatches(IterableDataset[Batch]):
    """The base of the data sets here.

    Attributes:
        n_labelled: the labelled steps in an epoch, over all processes.
        position: gives the rank, the number of processes and the epoch. It is called at the first
            batch, because a resumed fit makes its iterator before it knows the epoch.
        device: where the batches go. For an accelerator they are read ahead.
    """

    n_labelled: int
    position: Callable[[], tuple[int, int, int]]
    device = torch.device("cpu")

    def __init__(self) -> None:
        self.position = _alone

    def __len__(self) -> int:
        raise NotImplementedError


class PieceBatches(ShardedBatches):
    """Cuts the stretches between gaps evenly into pieces, and reads batches of those on demand.

    A window that is held out enters as a missing observation without a label.

    Args:
        corpus: the recordings' windows.
        piece_windows: the maximum number of windows in a piece.
        batch_windows: the mean number in a batch.
        seed: shuffles the pieces anew in each epoch; without it they stay in order.

    Attributes:
        n_labelled: the labelled windows in an epoch.

    Examples:
        >>> import harhmm
        >>> windows = harhmm.features.FeatureExtractor("basic")(next(iter(harhmm.datasets.watch())))
        >>> x, labels, lengths = next(iter(PieceBatches([windows], 16, 64)))
        >>> int(lengths.max()) <= 16
        True
    """

    def __init__(
        self,
        corpus: Sequence[Windows],
        piece_windows: int,
        batch_windows: int,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self._corpus, self._seed = corpus, seed
        self.n_labelled = sum(int(windows.labelled.sum()) for windows in corpus)
        self._pieces = np.concatenate(
            [pieces_of(number, windows, piece_windows) for number, windows in enumerate(corpus)]
        )
        total = int((self._pieces[:, 2] - self._pieces[:, 1]).sum())
        self._count = min(len(self._pieces), -(-total // batch_windows))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Batch]:
        (rank, size, epoch), pieces = self.position(), self._pieces
        if self._seed is not None:
            pieces = np.random.default_rng([self._seed, epoch]).permutation(pieces)
        # The pieces are dealt out through the epoch, so no process is always the one without any.
        is_own = np.arange(len(pieces)) % size == rank
        batches = np.array_split(np.arange(len(pieces)), self._count)
        reads = (partial(self._read, pieces[rows[is_own[rows]]], epoch) for rows in batches)
        if self.device.type == "cpu":
            yield from (read() for read in reads)
        else:
            yield from _prefetched(reads, self.device)

    def _read(self, pieces: Array, epoch: int) -> Batch:
        n_features = self._corpus[0].features.shape[1]
        if not len(pieces):
            return Batch.empty(n_features)
        pieces = pieces[np.argsort(pieces[:, 0], kind="stable")]
        lengths = pieces[:, 2] - pieces[:, 1]
        x = np.zeros((len(pieces), lengths.max(), n_features), np.float32)
        labels, seeds = np.full(x.shape[:2], UNLABELLED), []
        for number in np.unique(pieces[:, 0]):
            windows, members = self._corpus[number], np.flatnonzero(pieces[:, 0] == number)
            member, time = np.nonzero(np.arange(x.shape[1]) < lengths[members, None])
            member = members[member]
            rows = pieces[member, 1] + time
            features, visible = windows.features.take(rows, 0), windows.visible[rows]
            features[~visible] = np.nan
            x[member, time] = features.clip(-_LARGEST, _LARGEST, out=features)
            labels[member, time] = np.where(visible, windows.labels[rows], UNLABELLED)
            random = np.random.default_rng([number, self._seed or 0, epoch])
            seeds.append(rows + random.integers(2**31))
        return Batch(*map(torch.from_numpy, (x, labels, lengths, np.concatenate(seeds))))


def pieces_of(number: int, windows: Windows, longest: int) -> Array:
    """Return [piece, (recording, first, end)] for the pieces that have a visible window."""
    lengths = windows.lengths
    cuts = -(-lengths // longest)
    stretch = np.repeat(np.arange(len(lengths)), cuts)
    place = np.arange(len(stretch)) - (cuts.cumsum() - cuts)[stretch]
    offset = (lengths.cumsum() - lengths)[stretch]
    first, end = (offset + lengths[stretch] * at // cuts[stretch] for at in (place, place + 1))
    visible = np.concatenate([[0], windows.visible.cumsum()])
    pieces: Array = np.stack([np.full(len(first), number), first, end], 1)
    return pieces.compress(visible[end] > visible[first], axis=0)
