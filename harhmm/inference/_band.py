"""The trellis of the paths that pass through given bouts in their order."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.inference._functions import BestPath
from harhmm.inference._trellis import Trellis, by_phase, by_state


class Band(NamedTuple):
    """The bouts of one sequence. Two that can follow each other differ in their label."""

    labels: Array  # [bout]
    optional: Array  # [bout]: whether a path may skip it; never two in a row
    ranges: Array  # [step, 2]: the first bout that is possible at each step, and the last plus one


def _run(
    band: Band, owner: Array, arrays: tuple[Array, Array, Array], maximise: bool
) -> tuple[float, Array, Array]:
    """Return one sequence's score, posteriors and transition counts."""
    from harhmm.inference import _band_kernel  # Numba takes a moment to import

    scores, transitions, initial = arrays
    if not (scores < np.inf).all():
        step, state = np.argwhere(~(scores < np.inf))[0]
        raise InputError(f"log_emissions holds NaN or +inf in step {step}, state {state}")
    bouts, states = np.nonzero(band.labels[:, None] == owner)
    starts = np.searchsorted(bouts, np.arange(len(band.labels) + 1))
    offsets = np.append(0, np.diff(starts[band.ranges])[:, 0].cumsum())
    peaks = np.nan_to_num(scores.max(1, keepdims=True), neginf=0.0)
    graph = np.ascontiguousarray(states), starts, band.optional, band.ranges, offsets, maximise
    scratch = np.empty(offsets[-1]), np.empty(3 * len(owner))
    score = _band_kernel.forward(scores - peaks, transitions, initial, *graph, *scratch)
    posteriors, counts = np.zeros_like(scores), np.zeros_like(transitions)
    if score > -np.inf:
        gamma = np.zeros((2, len(states)))
        _band_kernel.backward(transitions, *graph, *scratch, gamma, posteriors, counts)
    return score + peaks.sum(), posteriors, counts


class _Sums(torch.autograd.Function):
    """A score whose gradient is the posteriors and the counts, which have no gradient of theirs."""

    @staticmethod
    def forward(ctx: Any, scores: Tensor, transitions: Tensor, initial: Tensor, *graph: Any) -> Any:
        band, owner, maximise = graph
        arrays: Any = tuple(
            a.detach().cpu().double().contiguous().numpy() for a in (scores, transitions, initial)
        )
        dtype = torch.promote_types(scores.dtype, torch.float32)
        results = [
            torch.as_tensor(np.asarray(r)).to(dtype).to(scores.device)
            for r in _run(band, owner, arrays, maximise)
        ]
        ctx.save_for_backward(*results[1:])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, weight: Tensor | None, *others: Tensor | None) -> Any:
        if weight is None or torch.is_grad_enabled() or any(one is not None for one in others):
            raise NotImplementedError("under a transcript, only the log-likelihood has a gradient")
        posteriors, counts = (weight * saved for saved in ctx.saved_tensors)
        return posteriors, counts, posteriors[0], None, None, None


class BandTrellis(Trellis):
    """A trellis whose sums and best paths keep to a `Band` for each sequence. They run on the CPU.

    A sequence whose band is None keeps all its paths.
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
        lengths = self._data.ragged.host_lengths.tolist()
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
                arguments = rows, transitions, self.log_initial, band, labels, maximise
                results.append(_Sums.apply(*arguments))  # type: ignore[no-untyped-call]
            else:
                results.append((rows.sum(), rows, transitions * 0))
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
