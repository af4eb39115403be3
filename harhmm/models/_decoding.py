"""From scores to one label for each step."""

from torch import Tensor

from harhmm._errors import require_choice
from harhmm.models._ragged import Ragged

DECODERS = ("posterior", "viterbi", "revise")
REVISE_BELOW = 0.2


def decode(
    scores: Tensor,
    ragged: Ragged,
    chain: tuple[Tensor, Tensor],
    membership: Tensor,
    decoder: str,
) -> tuple[Tensor, Tensor]:
    """Each step's label [step], and the posteriors [step, label].

    "posterior" takes each step's likeliest label, which minimises the expected error; "viterbi"
    takes the likeliest path; "revise" keeps a step's own best label unless its posterior is below
    `REVISE_BELOW`, and only then takes the likeliest.
    """
    require_choice("decoder", decoder, DECODERS)
    states = ragged.smooth(scores, *chain)[1]
    posteriors = states @ membership.to(states.dtype)
    if decoder == "viterbi":
        return membership.argmax(1)[ragged.best_paths(scores, *chain)[1]], posteriors
    best = posteriors.max(1)
    if decoder == "posterior":
        return best.indices, posteriors
    own = membership.argmax(1)[scores.argmax(1)]
    kept = posteriors.gather(1, own[:, None])[:, 0] >= REVISE_BELOW
    return own.where(kept, best.indices), posteriors
