"""Sample and rank whole paths on the CPU. The kernels are imported late, since Numba is slow to."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from harhmm._types import Array


def _each_sequence(*arrays: Tensor) -> Iterator[tuple[int, slice, tuple[Array, ...], float]]:
    """Yield each sequence's number, rows and arrays, and the offset taken from its scores."""
    scores, transition, initial = (a.cpu().double().contiguous().numpy() for a in arrays[:3])
    peaks = np.nan_to_num(scores.max(1, keepdims=True), neginf=0.0)
    ends = arrays[3].cumsum(0).tolist()
    for number, rows in enumerate(map(slice, [0, *ends], ends)):
        matrices = transition[None] if transition.ndim == 2 else transition[rows]
        if rows.stop > rows.start:
            yield number, rows, (scores[rows] - peaks[rows], matrices, initial), peaks[rows].sum()


def sample_prior(
    transition: Tensor, initial: Tensor, n_steps: int, generator: torch.Generator | None
) -> Tensor:
    """Draw the states [step] of a Markov chain whose log transitions may differ by step."""
    from harhmm.inference._backends.cpu.paths import sample_chain

    matrices = transition.reshape(-1, len(initial), len(initial))
    table = torch.cat([matrices, initial.expand(len(matrices), 1, -1)], 1)
    table = table.exp().cpu().double().cumsum(2)
    states = torch.empty(n_steps, dtype=torch.int64)
    uniforms = torch.rand(n_steps, dtype=torch.float64, generator=generator)
    sample_chain((table / table[..., -1:]).numpy(), uniforms.numpy(), states.numpy())
    return states


def sample_posterior(
    scores: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor,
    n_paths: int,
    seed: int | None,
) -> Tensor:
    """Draw states [step, path] for sequences whose scores [step, state] lie end to end."""
    from harhmm.inference._backends.cpu.paths import sample_backward

    generator = None if seed is None else torch.Generator().manual_seed(seed)
    uniforms = torch.rand(len(scores), n_paths, dtype=torch.float64, generator=generator)
    states = torch.empty(uniforms.shape, dtype=torch.int64)
    for _, rows, problem, _ in _each_sequence(scores, transition, initial, lengths):
        scratch = np.empty_like(problem[0]), np.empty(len(initial))
        sample_backward(*problem, uniforms[rows].numpy(), states[rows].numpy(), *scratch)
    return states


def rank(
    scores: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor, n_paths: int
) -> tuple[Tensor, Tensor]:
    """Return the scores [sequence, path] and the states [step, path] of the best paths."""
    from harhmm.inference._backends.cpu.paths import rank_paths

    totals = np.full((len(lengths), n_paths), -np.inf)
    totals[:, 0], states = 0, torch.empty((len(scores), n_paths), dtype=torch.int64)
    for number, rows, problem, offset in _each_sequence(scores, transition, initial, lengths):
        pointers = np.empty((*problem[0].shape, n_paths), np.int32)
        scratch = np.empty((2, len(initial), n_paths)), np.empty(len(initial), np.int64)
        rank_paths(*problem, totals[number], states[rows].numpy(), pointers, *scratch)
        totals[number] += offset
    return torch.from_numpy(totals), states
