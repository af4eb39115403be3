"""The trellis of the paths that pass through given bouts in their order."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._torch.devices import holds, lacks_float64, upload
from harhmm._types import Array
from harhmm.inference._backends.problem import BandGraph
from harhmm.inference._backends.run import select_band_backend
from harhmm.inference._functions import BestPath
from harhmm.inference._ragged import Ragged
from harhmm.inference._trellis import Trellis, by_phase, by_state

MAX_CELLS = 1 << 29  # of float64: the forward messages of one sequence


class Band(NamedTuple):
    """A sequence's bouts (runs of one label). Two that can follow each other differ in label."""

    labels: Array  # [bout]
    optional: Array  # [bout]: whether a path may skip it; never two in a row
    ranges: Array  # [step, 2]: the first bout that is possible at each step, and the last plus one


def _too_long(n_steps: int, n_cells: int, why: str) -> InputError:
    return InputError(
        f"aligning {n_steps:,} steps with so many bouts takes {n_cells / 2**27:,.1f} GiB, {why}; "
        "give a mark in each bout, or split the sequence"
    )


def _graph(band: Band | None, length: int, owner: Array) -> BandGraph:
    """Expand bouts into nodes. A path stays in its bout, enters the next, or skips one."""
    if band is None:  # one bout that holds every state
        band = Band(np.zeros(1, int), np.zeros(1, bool), np.tile([0, 1], (length, 1)))
        owner = np.zeros_like(owner)
    bouts, states = np.nonzero(band.labels[:, None] == owner)
    starts = np.searchsorted(bouts, np.arange(len(band.labels) + 1))
    earliest = np.maximum(bouts - 1 - band.optional[bouts - 1], 0)
    sources, possible = starts[np.stack([earliest, bouts + 1], 1)], starts[band.ranges]
    offsets = np.append(0, np.diff(possible)[:, 0].cumsum())
    if offsets[-1] > MAX_CELLS:
        raise _too_long(
            len(band.ranges), int(offsets[-1]), f"above the limit of {MAX_CELLS >> 27} GiB"
        )
    parts = states, sources, possible, offsets
    return BandGraph(*(torch.from_numpy(np.ascontiguousarray(part)) for part in parts))


def _require_valid(rows: Tensor, matrices: Tensor, start: Tensor, ragged: Ragged) -> None:
    valid = matrices.amax((1, 2)) < torch.inf
    if len(matrices) > 1:
        valid |= ragged.positions(len(rows)) == 0  # no transition leads into a first step
    if holds(valid, start < torch.inf, rows.amax() < torch.inf):
        return
    if (rows < torch.inf).all():
        raise InputError("log_transition or log_initial holds NaN or +inf")
    index, state = (~(rows < torch.inf)).nonzero()[0].tolist()
    step = int(ragged.positions(len(rows))[index])
    raise InputError(f"log_emissions holds NaN or +inf in step {step}, state {state}")


class _Sums(torch.autograd.Function):
    """Scores whose gradient is the posteriors and the counts, which have no gradient of theirs."""

    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, transitions: Tensor, initial: Tensor, graphs: list[BandGraph],
        maximise: bool,
    ) -> Any:  # fmt: skip
        backend, dtype = select_band_backend(scores), scores.dtype
        device = torch.device("cpu") if lacks_float64(scores.device) else scores.device
        rows, matrices, start = (
            part.to(device).double().contiguous() for part in (scores, transitions, initial)
        )
        lengths = torch.tensor([len(graph.possible) for graph in graphs], device="cpu")
        _require_valid(rows, matrices, start, Ragged(lengths, device=device))
        peaks = rows.amax(1).nan_to_num(neginf=0.0)
        try:
            totals, *counted = backend.sums(
                graphs, rows - peaks[:, None], matrices, start, maximise
            )
        except (MemoryError, torch.OutOfMemoryError):
            largest = max(graphs, key=lambda graph: int(graph.offsets[-1]))
            size = len(largest.possible), int(largest.offsets[-1])
            raise _too_long(*size, "more than is free") from None
        sequences = torch.repeat_interleave(lengths)
        totals = upload(totals, device).index_add(0, upload(sequences, device), peaks)
        results = [
            upload(result.to(torch.promote_types(dtype, torch.float32)), scores.device)
            for result in (totals, *counted)
        ]
        places = (upload(part, scores.device) for part in (sequences, Ragged(lengths).firsts))
        ctx.save_for_backward(*results[1:], *places)
        ctx.set_materialize_grads(False)
        ctx.by_step = len(matrices) > 1
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, weights: Tensor | None, *others: Tensor | None) -> Any:
        if weights is None or torch.is_grad_enabled() or any(one is not None for one in others):
            raise NotImplementedError("under a transcript, only the log-likelihood has a gradient")
        posteriors, counts, sequences, firsts = ctx.saved_tensors
        posteriors = posteriors * weights[sequences, None]
        if ctx.by_step:
            counts = counts * weights[sequences, None, None]
        else:
            counts = (counts * weights[:, None, None]).sum(0, keepdim=True)
        return posteriors, counts, posteriors[firsts].sum(0), None, None


class BandTrellis(Trellis):
    """A trellis whose sums and best paths keep to a `Band` for each sequence.

    A sequence whose band is None keeps all its paths. The sums run in Triton on a CUDA device, up
    to 1,024 states with their phases, and otherwise on the CPU.
    """

    _bands: list[Band | None]

    def __init__(self, trellis: Trellis, bands: Sequence[Band | None]) -> None:
        if isinstance(trellis, BandTrellis):
            raise InputError("a trellis can be constrained by only one transcript")
        self.__dict__ = trellis.__dict__ | {"_bands": list(bands)}

    def _problems(self) -> Iterator[Any]:
        raise InputError("this query cannot follow a transcript; use posteriors or viterbi")

    def _arrays(self) -> Any:
        return self._problems()

    def _sums(self, maximise: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the scores [batch], the posteriors [step, phase] and counts [batch, from, to]."""
        scores, matrices = by_phase(self._scores, self.log_initial), self._transition
        lengths = self.sequences.ragged.host_lengths
        owner = by_phase(self.owner.cpu(), self.log_initial).numpy()
        pairs = zip(self._bands, lengths.tolist(), strict=True)
        graphs = [_graph(band, length, owner) for band, length in pairs if length]
        transitions = matrices if matrices.ndim > 2 else matrices[None]
        totals, posteriors, counts = _Sums.apply(  # type: ignore[no-untyped-call]
            scores, transitions, self.log_initial, graphs, maximise
        )
        filled = upload(lengths.nonzero()[:, 0], scores.device)  # an empty sequence gets zeros
        owners = (
            upload(torch.repeat_interleave(lengths), scores.device) if matrices.ndim > 2 else filled
        )
        totals = totals.new_zeros(len(lengths)).index_add(0, filled, totals)
        counts = counts.new_zeros(len(lengths), *counts.shape[1:]).index_add(0, owners, counts)
        return totals, posteriors, counts

    def log_likelihood(self) -> Tensor:
        return self._sums(maximise=False)[0]

    def _state_posteriors(self, differentiable: bool) -> Tensor:
        return by_state(self._sums(maximise=False)[1], len(self.owner))

    def _expectations(self) -> tuple[Tensor, Tensor, Tensor]:
        totals, posteriors, counts = self._sums(maximise=False)
        return totals, by_state(posteriors, len(self.owner)), counts

    @torch.no_grad()
    def _viterbi(self) -> BestPath:
        totals, posteriors, _ = self._sums(maximise=True)
        on_path, states = by_state(posteriors, len(self.owner)).max(1)
        return BestPath(states.where(on_path > 0, -1), totals)
