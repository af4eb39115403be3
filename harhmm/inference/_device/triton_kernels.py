"""Triton kernels: a program runs one row through time, with the transition matrix in registers.

Messages are float64, so a path that is far behind keeps its precision. The states^2 exponentials of
a step act on differences from a maximum, for which `FAST`, the caller's dtype, is enough.
"""

import triton
import triton.language as tl


@triton.jit
def _matrix(transition: tl.tensor, states: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    lanes = tl.arange(0, WIDTH)
    real = (lanes[:, None] < states) & (lanes[None, :] < states)
    return tl.load(transition + lanes[:, None] * states + lanes[None, :], real, float("-inf"))


@triton.jit
def _weights(terms: tl.tensor, FAST: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Each column's maximum, and e^(term - that maximum)."""
    top = tl.max(terms, 0)
    gaps = terms - tl.where(top > float("-inf"), top, 0.0)[None, :]
    return top, tl.exp(tl.maximum(gaps, -1000.0).to(FAST))


@triton.jit
def forward(
    emissions: tl.tensor,
    transition: tl.tensor,
    start: tl.tensor,
    lengths: tl.tensor,
    out: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    runs: tl.tensor,
    WIDTH: tl.constexpr,
    FAST: tl.constexpr,
    BEST: tl.constexpr,
    KEEP: tl.constexpr,
) -> None:
    """Write every forward message if `KEEP`, else the last; `runs` programs share each row."""
    program = tl.program_id(0).to(tl.int64)
    row = program // runs
    lanes = tl.arange(0, WIDTH)
    real = lanes < states
    matrix = _matrix(transition, states, WIDTH)
    length = tl.load(lengths + row)
    at = row * steps * states + lanes
    message = tl.load(start + program * states + lanes, real, float("-inf"))
    message += tl.load(emissions + at, real, 0.0)
    if KEEP:
        tl.store(out + at, message, lanes < tl.minimum(length, 1) * states)
    time = 1
    while time < length:
        at += states
        terms = message[:, None] + matrix
        if BEST:
            arriving = tl.max(terms, 0)
        else:
            top, weights = _weights(terms, FAST)
            arriving = top + tl.log(tl.maximum(tl.sum(weights, 0), 1.0)).to(tl.float64)
        message = arriving + tl.load(emissions + at, real, 0.0)
        if KEEP:
            tl.store(out + at, message, real)
        time += 1
    if not KEEP:
        tl.store(out + program * states + lanes, message, real)


@triton.jit
def backward(
    messages: tl.tensor,
    transition: tl.tensor,
    final: tl.tensor,
    lengths: tl.tensor,
    posteriors: tl.tensor,
    counts: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    WIDTH: tl.constexpr,
    FAST: tl.constexpr,
    COUNTS: tl.constexpr,
) -> None:
    """Carry the posterior back through the forward messages, summing the pairs on the way."""
    row = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, WIDTH)
    real = lanes < states
    matrix = _matrix(transition, states, WIDTH)
    left = tl.load(lengths + row)
    at = (row * steps + left - 1) * states + lanes
    posterior = tl.load(final + row * states + lanes, real, 0.0)
    tl.store(posteriors + at, posterior, lanes < tl.minimum(left, 1) * states)
    total = tl.zeros((WIDTH, WIDTH), tl.float64)
    while left > 1:
        at -= states
        _, weights = _weights(tl.load(messages + at, real, float("-inf"))[:, None] + matrix, FAST)
        wide = weights.to(tl.float64)  # columns must sum to 1, or the mass drifts over time
        pairs = wide * (posterior / tl.maximum(tl.sum(wide, 0), 1.0))[None, :]
        posterior = tl.sum(pairs, 1)
        tl.store(posteriors + at, posterior, real)
        if COUNTS:
            total += pairs
        left -= 1
    to = (row * states + lanes[:, None]) * states + lanes[None, :]
    tl.store(counts + to, total, real[:, None] & real[None, :])


@triton.jit
def viterbi(
    emissions: tl.tensor,
    transition: tl.tensor,
    start: tl.tensor,
    end: tl.tensor,
    lengths: tl.tensor,
    pointers: tl.tensor,
    paths: tl.tensor,
    scores: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:
    """Maximise forward, then follow the pointers back."""
    row = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, WIDTH)
    real = lanes < states
    matrix = _matrix(transition, states, WIDTH)
    length = tl.load(lengths + row)
    at = row * steps * states + lanes
    message = tl.load(start + row * states + lanes, real, float("-inf"))
    message += tl.load(emissions + at, real, 0.0)
    time = 1
    while time < length:
        at += states
        arriving, source = tl.max(message[:, None] + matrix, 0, return_indices=True)
        message = arriving + tl.load(emissions + at, real, 0.0)
        tl.store(pointers + at, source, real)
        time += 1
    message += tl.load(end + row * states + lanes, real, 0.0)
    score, state = tl.max(message, 0, return_indices=True)
    tl.store(scores + row, score)
    tl.debug_barrier()  # the pointers were written by other threads of this program
    while length > 0:
        length -= 1
        tl.store(paths + row * steps + length, state.to(tl.int64))
        state = tl.load(pointers + (row * steps + length) * states + state, length > 0, 0)
