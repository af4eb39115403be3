"""The trellis of the paths that pass through given bouts in their order."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._torch.devices import lacks_float64
from harhmm._types import Array
from harhmm.inference._backends.problem import BandGraph
from harhmm.inference._backends.run import select_band_backend
from harhmm.inference._functions import BestPath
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


def _graph(band: Band, owner: Array) -> BandGraph:
    """Expand bouts into nodes. A path stays in its bout, enters the next, or skips one."""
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


class _Sums(torch.autograd.Function):
    """A score whose gradient is the posteriors and the counts, which have no gradient of theirs."""

    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, transitions: Tensor, initial: Tensor, graph: BandGraph,
        maximise: bool,
    ) -> Any:  # fmt: skip
        backend, dtype = select_band_backend(scores), scores.dtype
        device = torch.device("cpu") if lacks_float64(scores.device) else scores.device
        rows, matrices, start = (
            part.to(device).double().contiguous() for part in (scores, transitions, initial)
        )
        used = matrices[1:] if len(matrices) > 1 else matrices  # none leads into the first step
        if not ((used < torch.inf).all() & (start < torch.inf).all()):
            raise InputError("log_transition or log_initial holds NaN or +inf")
        if not (rows < torch.inf).all():
            step, state = (~(rows < torch.inf)).nonzero()[0].tolist()
            raise InputError(f"log_emissions holds NaN or +inf in step {step}, state {state}")
        peaks = rows.amax(1, keepdim=True).nan_to_num(neginf=0.0)
        try:
            score, *counted = backend.sums(graph, rows - peaks, matrices, start, maximise)
        except (MemoryError, torch.OutOfMemoryError):
            raise _too_long(len(rows), int(graph.offsets[-1]), "more than is free") from None
        results = [
            result.to(torch.promote_types(dtype, torch.float32)).to(scores.device)
            for result in (score + peaks.sum(), *counted)
        ]
        ctx.save_for_backward(*results[1:])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, weight: Tensor | None, *others: Tensor | None) -> Any:
        if weight is None or torch.is_grad_enabled() or any(one is not None for one in others):
            raise NotImplementedError("under a transcript, only the log-likelihood has a gradient")
        posteriors, counts = (weight * saved for saved in ctx.saved_tensors)
        return posteriors, counts, posteriors[0], None, None


class BandTrellis(Trellis):
    """A trellis whose sums and best paths keep to a `Band` for each sequence.

    A sequence whose band is None keeps all its paths. The sums run in Triton on a CUDA device, up
    to 128 states with their phases, and otherwise on the CPU.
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

    def _sums(self, maximise: bool) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the scores [batch], the posteriors [step, phase] and each sequence's counts."""
        scores, matrices = by_phase(self._scores, self.log_initial), self._transition
        lengths = self.sequences.ragged.host_lengths.tolist()
        owner = by_phase(self.owner.cpu(), self.log_initial).numpy()
        by_step = matrices.split(lengths) if matrices.ndim > 2 else [matrices[None]] * len(lengths)
        results = []
        for rows, transitions, band in zip(
            scores.split(lengths), by_step, self._bands, strict=True
        ):
            labels = owner
            if band is None:  # one bout that holds every state
                band = Band(np.zeros(1, int), np.zeros(1, bool), np.tile([0, 1], (len(rows), 1)))
                labels = np.zeros_like(owner)
            if len(rows):
                arguments = rows, transitions, self.log_initial, _graph(band, labels), maximise
                results.append(_Sums.apply(*arguments))  # type: ignore[no-untyped-call]
            else:
                results.append((rows.sum(), rows, torch.zeros_like(transitions)))
        totals, posteriors, counts = zip(*results, strict=True)
        return torch.stack(totals), torch.cat(posteriors), [part.sum(0) for part in counts]

    def log_likelihood(self) -> Tensor:
        return self._sums(maximise=False)[0]

    def _state_posteriors(self, differentiable: bool) -> Tensor:
        return by_state(self._sums(maximise=False)[1], len(self.owner))

    def _expectations(self) -> tuple[Tensor, Tensor, Tensor]:
        totals, posteriors, counts = self._sums(maximise=False)
        return totals, by_state(posteriors, len(self.owner)), torch.stack(counts)

    @torch.no_grad()
    def _viterbi(self) -> BestPath:
        totals, posteriors, _ = self._sums(maximise=True)
        on_path, states = by_state(posteriors, len(self.owner)).max(1)
        return BestPath(states.where(on_path > 0, -1), totals)
