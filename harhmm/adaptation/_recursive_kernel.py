"""The compiled loop of `RecursiveEstimator`."""

import math

from harhmm._jit.compile import helper, kernel
from harhmm._types import Array
from harhmm.adaptation._settings import MIN_DECODED

_NEGLIGIBLE = 1e-9  # a responsibility that is not worth a factorisation


@helper
def _log_density(row: Array, means: Array, factors: Array, gaussian: int, white: Array) -> float:
    """Return a Gaussian's log density up to a constant, by forward substitution."""
    total, volume = 0.0, 0.0
    for i in range(len(row)):
        rest = row[i] - means[gaussian, i]
        for j in range(i):
            rest -= factors[gaussian, i, j] * white[j]
        white[i] = rest / factors[gaussian, i, i]
        total += white[i] * white[i]
        volume += math.log(factors[gaussian, i, i])
    return -0.5 * total - volume


@helper
def _absorb(
    row: Array, share: float, scatter_share: float, mean: Array, covariance: Array, step: Array
) -> None:
    """Update a mean and the lower triangle of a covariance; the shares are r / n' and r / m'."""
    for i in range(len(row)):
        step[i] = row[i] - mean[i]
        mean[i] += share * step[i]
        for j in range(i + 1):
            scatter = (1 - share) * step[i] * step[j]
            covariance[i, j] = (1 - scatter_share) * covariance[i, j] + scatter_share * scatter


@helper
def _factorise(covariance: Array, floor: Array, factor: Array) -> None:
    """Compute a Cholesky factor with a floor under each pivot, so that it is never singular."""
    for i in range(len(floor)):
        for j in range(i + 1):
            rest = covariance[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(max(rest, floor[i])) if i == j else rest / factor[j, j]


@helper
def _total(values: Array) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@helper
def _softmax(values: Array) -> float:
    """Apply a softmax in place, and return the log-sum-exp."""
    top = -math.inf
    for index in range(len(values)):
        top = max(top, values[index])
    for index in range(len(values)):
        values[index] = math.exp(values[index] - top)
    total = _total(values)
    for index in range(len(values)):
        values[index] /= total
    return top + math.log(total)


@helper
def _weights_as_prior(counts: Array, owner: Array, initial: Array, belief: Array) -> None:
    """Average the paper's state weights with the initial distribution, so that none dies out."""
    for state in range(len(owner)):
        belief[state] = _total(counts[state])
    total = _total(belief)
    for state in range(len(owner)):
        belief[state] = 0.5 * (belief[state] / total + initial[state])


@helper
def _back_off(adapted: Array, seen: Array, owner: Array, scores: Array) -> None:
    """Combine the adapted scores into `scores`, the general ones, as `BackOff` does."""
    best = general = -math.inf
    for state in range(len(owner)):
        if seen[owner[state]] >= MIN_DECODED:
            best, general = max(best, adapted[state]), max(general, scores[state])
    for state in range(len(owner)):
        if seen[owner[state]] >= MIN_DECODED:
            scores[state] = adapted[state] - best + general


@kernel
def recurse(
    rows: Array,  # [window, feature]
    opens: Array,  # [window]
    labels: Array,  # [window]
    owner: Array,  # [state]
    excluded: Array,  # [activity]
    transition: Array,  # [from, to]
    initial: Array,  # [state]
    floors: Array,  # [gaussian, feature]
    counts: Array,  # [state, component]; this and the next six are updated
    scatter_counts: Array,  # the same
    seen: Array,  # [activity]: the windows learned
    means: Array,  # [gaussian, feature]
    covariances: Array,  # [gaussian, feature, feature]
    factors: Array,  # the same
    belief: Array,  # [state]: before the next window
    scale: float,
    retention: float,
    min_confidence: float,
    filtered: bool,
    learn: bool,
    scores: Array,  # [window, state]: in, those of the general emission; out, the adapted ones
    posteriors: Array,  # out: [window, activity], zeros
    within: Array,  # scratch: [state, component]
    scratch: Array,  # [3, state or feature]
) -> None:
    """Predict each window, then learn from it."""
    states, components = counts.shape
    joint, shares = scratch[0, :states], scratch[1, :states]
    for time in range(len(rows)):
        row = rows[time]
        present = not math.isnan(_total(row))
        if not filtered:
            _weights_as_prior(counts, owner, initial, belief)
        for state in range(states):
            if filtered and opens[time]:
                belief[state] = initial[state]
            for component in range(components):
                gaussian = state * components + component
                density = (
                    _log_density(row, means, factors, gaussian, scratch[2]) if present else 0.0
                )
                within[state, component] = density + math.log(
                    counts[state, component] / _total(counts[state])
                )
            joint[state] = _softmax(within[state])
        _back_off(joint, seen, owner, scores[time])
        for state in range(states):
            if excluded[owner[state]]:
                scores[time, state] = -math.inf
            shares[state] = joint[state] = (
                math.log(belief[state] + 1e-300) + scale * scores[time, state]
            )
        _softmax(joint)
        best = 0
        for state in range(states):
            posteriors[time, owner[state]] += joint[state]
            if posteriors[time, owner[state]] > posteriors[time, best]:
                best = owner[state]
            belief[state] = 0.0
            for source in range(states):
                belief[state] += joint[source] * transition[source, state]

        label = labels[time]
        if not (learn and present) or (label < 0 and posteriors[time, best] < min_confidence):
            continue
        if label >= 0 or min_confidence > 0:
            for state in range(states):
                if owner[state] != (label if label >= 0 else best):
                    shares[state] = -math.inf
        _softmax(shares)
        seen[label if label >= 0 else best] += 1
        for gaussian in range(states * components):
            state, component = divmod(gaussian, components)
            weight = shares[state] * within[state, component]
            if weight > _NEGLIGIBLE:
                kept = retention**weight
                count = counts[state, component] = counts[state, component] * kept + weight
                scatter = scatter_counts[state, component] = (
                    scatter_counts[state, component] * kept + weight
                )
                _absorb(
                    row,
                    weight / count,
                    weight / scatter,
                    means[gaussian],
                    covariances[gaussian],
                    scratch[2],
                )
                _factorise(covariances[gaussian], floors[gaussian], factors[gaussian])
