"""Forward-backward and Viterbi over a band: a row of bouts, each of which holds some states.

A node is a state within a bout. A path stays in its bout, goes on to the next, or skips one that is
optional. At each step only the bouts `band[step, 0]` to `band[step, 1] - 1` are possible, and only
their messages are stored, from `offsets[step]` on. All sums are in float64 log space.
"""

import math

from harhmm._compile import helper, kernel
from harhmm._types import Array

_NEGLIGIBLE = -40.0  # e^this is lost when added to 1


@helper
def _sources(bout: int, step: int, band: Array, optional: Array) -> tuple[int, int]:
    """Return the range of bouts at the step before, from which this one can be reached."""
    first = bout - 1 - (bout > 1 and optional[bout - 1])
    return max(first, band[step - 1, 0]), min(bout + 1, band[step - 1, 1])


@helper
def _total(terms: Array, count: int, maximise: bool) -> float:
    """Return the log-sum-exp, or the maximum, of the first terms."""
    peak, total = -math.inf, 0.0
    for n in range(count):
        peak = max(peak, terms[n])
    if maximise or peak == -math.inf:
        return peak
    for n in range(count):
        if terms[n] - peak > _NEGLIGIBLE:
            total += math.exp(terms[n] - peak) if terms[n] < peak else 1.0
    return peak + math.log(total) if total > 1 else peak


@helper
def _share(terms: Array, count: int, maximise: bool, mass: float) -> None:
    """Divide `mass` among the first terms in place; if `maximise`, the first best gets it all."""
    total, left = _total(terms, count, maximise), mass
    for n in range(count):
        if maximise:
            terms[n] = left if terms[n] == total else 0.0
            left -= terms[n]
        else:
            terms[n] = mass * math.exp(terms[n] - total) if terms[n] - total > -70 else 0.0


@kernel
def forward(
    scores: Array,  # [step, state], with a maximum of 0 at each step
    transitions: Array,  # [step or 1, from, to], into each step
    initial: Array,  # [state]
    states: Array,  # [node]
    starts: Array,  # [bout + 1]: the first node of each
    optional: Array,  # [bout]
    band: Array,  # [step, 2]
    offsets: Array,  # [step + 1]
    maximise: bool,
    alpha: Array,  # [offsets[-1]]
    terms: Array,  # scratch: [3 * state]
) -> float:
    """Fill `alpha`, normalised at each step, and return the score of all paths or of the best."""
    score = 0.0
    for step in range(len(scores)):
        matrix, peak = transitions[step % len(transitions)], -math.inf
        here = offsets[step] - starts[band[step, 0]]
        for bout in range(band[step, 0], band[step, 1]):
            low = high = before = 0
            if step:
                first, end = _sources(bout, step, band, optional)
                low, high = starts[first], starts[max(first, end)]
                before = offsets[step - 1] - starts[band[step - 1, 0]]
            for node in range(starts[bout], starts[bout + 1]):
                for source in range(low, high):
                    terms[source - low] = (
                        alpha[before + source] + matrix[states[source], states[node]]
                    )
                arriving = _total(terms, high - low, maximise) if step else initial[states[node]]
                alpha[here + node] = arriving + scores[step, states[node]]
                peak = max(peak, alpha[here + node])
        if peak == -math.inf:
            return peak
        for index in range(offsets[step], offsets[step + 1]):
            alpha[index] -= peak
        score += peak
    last = alpha[offsets[-2] : offsets[-1]]
    return score + _total(last, len(last), maximise)


@kernel
def backward(
    transitions: Array,
    states: Array,
    starts: Array,
    optional: Array,
    band: Array,
    offsets: Array,
    maximise: bool,
    alpha: Array,
    terms: Array,
    gamma: Array,  # scratch of zeros: [2, node]
    posteriors: Array,  # [step, state], added to
    counts: Array,  # like `transitions`, added to
) -> None:
    """Pass the posteriors back from the last step. Most nodes have none, and cost nothing."""
    length = len(posteriors)
    low, high = starts[band[-1, 0]], starts[band[-1, 1]]
    last = gamma[(length - 1) % 2, low:high]
    for index in range(high - low):
        last[index] = alpha[offsets[-2] + index]
    _share(last, high - low, maximise, 1.0)
    for step in range(length - 1, -1, -1):
        matrix, into = transitions[step % len(transitions)], counts[step % len(counts)]
        for bout in range(band[step, 0], band[step, 1]):
            for node in range(starts[bout], starts[bout + 1]):
                mass, gamma[step % 2, node] = gamma[step % 2, node], 0.0
                posteriors[step, states[node]] += mass
                if mass < 1e-30 or not step:
                    continue
                first, end = _sources(bout, step, band, optional)
                low, high = starts[first], starts[max(first, end)]
                before = offsets[step - 1] - starts[band[step - 1, 0]]
                for source in range(low, high):
                    terms[source - low] = (
                        alpha[before + source] + matrix[states[source], states[node]]
                    )
                _share(terms, high - low, maximise, mass)
                for source in range(low, high):
                    gamma[1 - step % 2, source] += terms[source - low]
                    into[states[source], states[node]] += terms[source - low]
