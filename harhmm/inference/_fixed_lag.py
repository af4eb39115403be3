"""Fixed-lag smoothing: each window is decided once `lag` more have come."""

import torch
from torch import Tensor

from harhmm.inference._functions import forward_backward, forward_filter
from harhmm.inference._trellis import by_phase, by_state

_SLICE = 1024  # windows smoothed in one batch


class FixedLagSmoother:
    """Holds the last `lag` windows' log emissions and filtered posteriors, and the next prior."""

    def __init__(self, log_transition: Tensor, log_initial: Tensor, lag: int) -> None:
        self._transition, self._initial, self._lag = log_transition, log_initial, lag
        self.scores = self.filtered = log_initial.new_empty(0, len(log_initial))
        self.prior = log_initial

    def push(self, scores: Tensor, closing: bool) -> Tensor:
        """Take scores, and return the posteriors that are due: all, if the sequence closes."""
        n_states = scores.shape[1]
        if len(scores):
            scores = by_phase(scores, self._initial)
            filtered = (
                forward_filter(scores[None], self._transition, self.prior).posteriors[0].log()
            )
            self.prior = (filtered[-1, :, None] + self._transition).logsumexp(0)
            self.scores = torch.cat([self.scores, scores])
            self.filtered = torch.cat([self.filtered, filtered])
        waiting = len(self.scores)
        due = waiting if closing else max(0, waiting - self._lag)
        parts = [self.scores[:0]]
        for at in range(0, due, _SLICE):
            # A short chain for each window: its filtered posterior, then the emissions that follow.
            first = torch.arange(at, min(due, at + _SLICE))
            rows = first[:, None] + torch.arange(min(self._lag + 1, waiting))
            chains = self.scores[rows.clamp(max=waiting - 1)]
            chains[:, 0] = self.filtered[first]
            lengths = (waiting - first).clamp(max=self._lag + 1)
            flat = torch.zeros_like(self.prior)
            parts.append(forward_backward(chains, self._transition, flat, lengths).posteriors[:, 0])
        self.scores, self.filtered = self.scores[due:].clone(), self.filtered[due:].clone()
        if closing:
            self.prior = self._initial
        return by_state(torch.cat(parts), n_states)
