"""Batches of pieces of recordings, read from their feature files as they are needed."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from harhmm.data._recording import UNLABELLED, Array
from harhmm.data._windows import Windows
from harhmm.models._activity import ActivityModel, Batch
from harhmm.models._ragged import Ragged


def pieces_of(corpus: Sequence[Windows], longest: int) -> Array:
    """[piece, (recording, first, end)]: stretches, cut evenly, that have a visible window."""
    pieces = []
    for number, windows in enumerate(corpus):
        lengths = windows.lengths
        cuts = -(-lengths // longest)
        stretch = np.repeat(np.arange(len(lengths)), cuts)
        place = np.arange(len(stretch)) - (cuts.cumsum() - cuts)[stretch]
        offset = (lengths.cumsum() - lengths)[stretch]
        first, end = (offset + lengths[stretch] * at // cuts[stretch] for at in (place, place + 1))
        seen = np.concatenate([[0], windows.visible.cumsum()])
        pieces.append(
            np.stack([np.full(len(first), number), first, end], 1)[seen[end] > seen[first]]
        )
    return np.concatenate(pieces)


def read(corpus: Sequence[Windows], pieces: Array, salt: tuple[int, ...] = ()) -> Batch:
    """The pieces, grouped by recording. With none, one missing window, which counts for nothing."""
    if not len(pieces):
        nothing = torch.full((1, corpus[0].features.shape[1]), torch.nan)
        return Batch(nothing, torch.tensor([UNLABELLED]), torch.tensor([1]), torch.tensor([0]))
    pieces = pieces[np.argsort(pieces[:, 0], kind="stable")]
    features, labels, draws = [], [], []
    for number in np.unique(pieces[:, 0]):
        windows, (_, first, end) = corpus[number], pieces[pieces[:, 0] == number].T
        rows = np.arange((end - first).sum()) + np.repeat(end - (end - first).cumsum(), end - first)
        features.append(windows.features.take(rows, 0))
        features[-1][~(visible := windows.visible[rows])] = np.nan
        labels.append(np.where(visible, windows.labels[rows], UNLABELLED))
        draws.append(rows + np.random.default_rng([number, *salt]).integers(2**31))
    arrays = (
        np.concatenate(features),
        np.concatenate(labels),
        pieces[:, 2] - pieces[:, 1],
        np.concatenate(draws),
    )
    return Batch(*map(torch.from_numpy, arrays))


class Batches:
    """One process's share of every batch.

    All processes form the same batches and split each among them, so together they take exactly the
    steps that one process would: no piece is repeated to even out the shares, and none is dropped.
    """

    def __init__(
        self,
        corpus: Sequence[Windows],
        piece_windows: int,
        batch_windows: int,
        seed: int | None = None,
    ) -> None:
        self.corpus, self.seed = corpus, seed
        self.rank, self.processes, self.epoch = 0, 1, 0
        self.n_windows = sum(int(windows.visible.sum()) for windows in corpus)
        self.n_labelled = sum(int(windows.labelled.sum()) for windows in corpus)
        self._pieces = pieces_of(corpus, piece_windows)
        total = int((self._pieces[:, 2] - self._pieces[:, 1]).sum())
        self._count = min(len(self._pieces), -(-total // batch_windows))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Batch]:
        pieces = self._pieces
        if self.seed is not None:
            pieces = np.random.default_rng([self.seed, self.epoch]).permutation(pieces)
        for batch in np.array_split(pieces, self._count):
            yield read(
                self.corpus, batch[self.rank :: self.processes], (self.seed or 0, self.epoch)
            )


def chunks(model: ActivityModel, features: Array) -> Iterator[torch.Tensor]:
    """Features in bounded parts, on the model's device."""
    for at in range(0, len(features), 4096):
        yield torch.from_numpy(np.array(features[at : at + 4096])).to(model.calibration.device)


@torch.no_grad()
def log_emissions(model: ActivityModel, windows: Windows) -> torch.Tensor:
    """[window, state] for a whole recording."""
    if model.needs_sequences:
        lengths = torch.from_numpy(windows.lengths).to(model.calibration.device)
        inputs = [model.inputs(part) for part in chunks(model, windows.features)]
        return model.emit(torch.cat(inputs), Ragged(lengths))
    return torch.cat([model(part) for part in chunks(model, windows.features)])


@torch.no_grad()
def projected(model: ActivityModel, windows: Windows) -> torch.Tensor:
    """[window, feature] for a whole recording."""
    return torch.cat([model.projection(part) for part in chunks(model, windows.features)])
