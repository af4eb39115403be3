"""Exact inference in a batch of hidden Markov chains, as functions of three arrays.

Scores need not be normalised, and `-inf` forbids. Past a sequence's length the emissions may hold
anything, NaN too; there the posteriors and gradients are 0 and the states are -1. A sequence that
no path allows has `-inf`, zero posteriors and zero gradients. Results have the dtype of the
emissions, float32 at least; the log-likelihood is summed in float64.
"""

from harhmm.inference._functions import (
    BestPath,
    Posterior,
    forward_backward,
    forward_filter,
    log_likelihood,
    viterbi,
)

__all__ = [
    "BestPath",
    "Posterior",
    "forward_backward",
    "forward_filter",
    "log_likelihood",
    "viterbi",
]
