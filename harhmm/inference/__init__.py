"""Exact inference in a batch of hidden Markov chains, as functions and as a `Trellis`.

Scores need not be normalised, and `-inf` forbids. Past a sequence's length the emissions may hold
anything, NaN too; there the posteriors and gradients are 0 and the states are -1. A sequence that
no path allows has `-inf`, zero posteriors and zero gradients. Results have the dtype of the
emissions, float32 at least; the log-likelihood is summed in float64.
"""

from harhmm.inference._band import Band as Band
from harhmm.inference._band import BandTrellis as BandTrellis
from harhmm.inference._fixed_lag import FixedLagSmoother as FixedLagSmoother
from harhmm.inference._functions import (
    BestPath,
    Posterior,
    forward_backward,
    forward_filter,
    log_likelihood,
    viterbi,
)
from harhmm.inference._paths import sample_prior as sample_prior
from harhmm.inference._ragged import Ragged as Ragged
from harhmm.inference._sequences import Sequences as Sequences
from harhmm.inference._sequences import Supervision as Supervision
from harhmm.inference._trellis import DECODERS as DECODERS
from harhmm.inference._trellis import Trellis
from harhmm.inference._trellis import by_state as by_state
from harhmm.inference._trellis import require_possible as require_possible
from harhmm.inference._trellis import squared as squared

__all__ = [
    "BestPath",
    "Posterior",
    "Trellis",
    "forward_backward",
    "forward_filter",
    "log_likelihood",
    "viterbi",
]
