"""Whole paths: drawn from the model or from the posterior, and the n best."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError, require_range
from harhmm.data._recording import Array
from harhmm.emissions import Emission
from harhmm.models._ragged import Ragged, by_phase
from harhmm.models._verbs import Verbs, require_possible
from harhmm.transitions import Durations


def _each(ragged: Ragged, *arrays: Tensor) -> Iterator[tuple[int, slice, tuple[Array, ...]]]:
    """For each sequence with steps: its number, its rows, and what the kernels take of it."""
    scores, transition, initial = (a.cpu().double().contiguous().numpy() for a in arrays)
    ends = ragged.lengths.cumsum(0).tolist()
    for number, rows in enumerate(map(slice, [0, *ends], ends)):
        matrices = transition[None] if transition.ndim == 2 else transition[rows]
        if rows.stop > rows.start:
            yield number, rows, (scores[rows], matrices, initial)


def _generator(seed: int | None) -> torch.Generator | None:
    return None if seed is None else torch.Generator().manual_seed(seed)


class Paths(Verbs):
    """The methods of `HMM` that give several paths. They compute on the CPU."""

    @torch.no_grad()
    def sample(self, n_steps: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Draw one sequence from the model.

        Args:
            n_steps: its length.
            seed: for a draw that can be repeated.

        Returns:
            Its features [time, feature], as the emission sees them, and its states [time].
        """
        from harhmm.models._walk import walk

        require_range("n_steps", n_steps, 1)
        if not isinstance(self.emission, Emission):
            raise InputError("sampling needs a fitted emission that is a distribution")
        generator = _generator(seed)
        table = torch.vstack(self.chain()).exp().cpu().double().cumsum(1)
        states = torch.empty(n_steps, dtype=torch.int64)
        draws = torch.rand(n_steps, dtype=torch.float64, generator=generator)
        walk((table / table[:, -1:]).numpy(), draws.numpy(), states.numpy())
        states = (states // (table.shape[1] // self.n_states)).to(self._device)
        return self.emission.sample(states, generator), states

    def sample_paths(
        self, data: Any, lengths: Any = None, *, n_paths: int = 1, seed: int | None = None
    ) -> Any:
        """Draw paths from the posterior, by filtering forward and sampling backward.

        Args:
            data, lengths: as in `forward`.
            n_paths: how many for each sequence.
            seed: for a draw that can be repeated.

        Returns:
            States [batch, time, path], or in the form of the data; -1 in the padding.
        """
        from harhmm.models._walk import walk_back

        require_range("n_paths", n_paths, 1)
        sequences, (scores, transition, initial) = self._evaluated(data, lengths)
        require_possible(sequences.ragged.log_likelihood(scores, transition, initial))
        draws = torch.rand(len(scores), n_paths, dtype=torch.float64, generator=_generator(seed))
        states = torch.empty(draws.shape, dtype=torch.int64)
        for _, rows, own in _each(sequences.ragged, by_phase(scores, initial), transition, initial):
            scratch = np.empty_like(own[0]), np.empty(len(initial))
            walk_back(*own, draws[rows].numpy(), states[rows].numpy(), *scratch)
        phases = len(initial) // self.n_states
        return sequences.like_input((states // phases).to(scores.device), -1)

    def best_paths(self, data: Any, lengths: Any = None, *, n_paths: int = 2) -> tuple[Any, Any]:
        """Find the likeliest few paths of each sequence, the best first.

        Args:
            data, lengths: as in `forward`.
            n_paths: how many. Memory grows with time * states * paths.

        Returns:
            Their log probabilities [batch, path], for a single sequence [path]; and their states,
            as from `sample_paths`. Where there are fewer paths, the rest are -inf and -1.
        """
        from harhmm.models._walk import rank_paths

        require_range("n_paths", n_paths, 1)
        if isinstance(self.transitions, Durations) and (self.transitions.lengths.stages > 1).any():
            raise InputError("best_paths needs Durations(stages=1); with more, paths would repeat")
        sequences, (scores, transition, initial) = self._evaluated(data, lengths)
        sequences.ragged.log_likelihood(scores, transition, initial)  # which refuses a NaN
        totals = np.full((len(sequences.ragged.lengths), n_paths), -np.inf)
        totals[:, 0], states = 0, torch.empty((len(scores), n_paths), dtype=torch.int64)
        arrays = by_phase(scores, initial), transition, initial
        for number, rows, own in _each(sequences.ragged, *arrays):
            pointers = np.empty((*own[0].shape, n_paths), np.int32)
            scratch = np.empty((2, len(initial), n_paths)), np.empty(len(initial), np.int64)
            rank_paths(*own, totals[number], states[rows].numpy(), pointers, *scratch)
        states = (states // (len(initial) // self.n_states)).to(scores.device)
        return sequences.by_sequence(torch.from_numpy(totals).to(scores)), sequences.like_input(
            states, -1
        )
