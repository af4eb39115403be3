"""Triton kernels in logs, for any graph: a program runs one row through time.

Messages are float64, so a path that is far behind keeps its precision. The states^2 exponentials of
a step act on differences from a maximum, for which `FAST`, the caller's dtype, is enough. A small
transition matrix stays in registers; a large one is read `BLOCK` columns at a time. The sums pass
over their rows if `mixes` is set: `triton_scaled` takes those.
"""

import triton
import triton.language as tl


@triton.jit
def _columns(
    transition: tl.tensor,
    states: tl.tensor,
    number: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    sources, targets = tl.arange(0, WIDTH)[:, None], number * BLOCK + tl.arange(0, BLOCK)[None, :]
    real = (sources < states) & (targets < states)
    return tl.load(transition + sources * states + targets, real, float("-inf"))


@triton.jit
def _weights(terms: tl.tensor, FAST: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Each column's maximum, and e^(term - that maximum)."""
    top = tl.max(terms, 0)
    gaps = terms - tl.where(top > float("-inf"), top, 0.0)[None, :]
    return top, tl.exp(tl.maximum(gaps, -1000.0).to(FAST))


@triton.jit
def _arriving(terms: tl.tensor, FAST: tl.constexpr, BEST: tl.constexpr) -> tl.tensor:
    if BEST:
        arriving = tl.max(terms, 0)
    else:
        top, weights = _weights(terms, FAST)
        arriving = top + tl.log(tl.maximum(tl.sum(weights, 0), 1.0)).to(tl.float64)
    return arriving


@triton.jit
def forward(
    emissions: tl.tensor,
    transition: tl.tensor,
    mixes: tl.tensor,
    start: tl.tensor,
    lengths: tl.tensor,
    out: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    runs: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    FAST: tl.constexpr,
    BEST: tl.constexpr,
    KEEP: tl.constexpr,
) -> None:
    """Write every forward message if `KEEP`, else the last; `runs` programs share each row."""
    if tl.load(mixes) == 0:
        program = tl.program_id(0).to(tl.int64)
        row = program // runs
        lanes, blocks = tl.arange(0, WIDTH), tl.arange(0, WIDTH // BLOCK)[:, None]
        real = lanes < states
        matrix = _columns(transition, states, 0, WIDTH, BLOCK)
        length = tl.load(lengths + row)
        at = row * steps * states
        message = tl.load(start + program * states + lanes, real, float("-inf"))
        message += tl.load(emissions + at + lanes, real, 0.0)
        if KEEP:
            tl.store(out + at + lanes, message, lanes < tl.minimum(length, 1) * states)
        time = 1
        while time < length:
            at += states
            if BLOCK == WIDTH:
                arriving = _arriving(message[:, None] + matrix, FAST, BEST)
            else:
                parts = tl.zeros((WIDTH // BLOCK, BLOCK), tl.float64)
                for number in range(WIDTH // BLOCK):
                    terms = message[:, None] + _columns(transition, states, number, WIDTH, BLOCK)
                    parts = tl.where(blocks == number, _arriving(terms, FAST, BEST)[None, :], parts)
                arriving = tl.reshape(parts, (WIDTH,))
            message = arriving + tl.load(emissions + at + lanes, real, 0.0)
            if KEEP:
                tl.store(out + at + lanes, message, real)
            time += 1
        if not KEEP:
            tl.store(out + program * states + lanes, message, real)


@triton.jit
def _pairs(terms: tl.tensor, posterior: tl.tensor, FAST: tl.constexpr) -> tl.tensor:
    """Each column's posterior, shared out among the states before it."""
    _, weights = _weights(terms, FAST)
    wide = weights.to(tl.float64)  # columns must sum to 1, or the mass drifts over time
    return wide * (posterior / tl.maximum(tl.sum(wide, 0), 1.0))[None, :]


@triton.jit
def backward(
    messages: tl.tensor,
    transition: tl.tensor,
    mixes: tl.tensor,
    final: tl.tensor,
    lengths: tl.tensor,
    posteriors: tl.tensor,
    counts: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    FAST: tl.constexpr,
    COUNTS: tl.constexpr,
) -> None:
    """Carry the posterior back through the forward messages, and add the pairs on the way to the
    zeros `counts` [row, WIDTH, WIDTH].
    """
    if tl.load(mixes) == 0:
        row = tl.program_id(0).to(tl.int64)
        lanes, blocks = tl.arange(0, WIDTH), tl.arange(0, WIDTH // BLOCK)[:, None]
        real = lanes < states
        matrix = _columns(transition, states, 0, WIDTH, BLOCK)
        tile = lanes[:, None] * WIDTH + tl.arange(0, BLOCK)[None, :]
        counts += row * WIDTH * WIDTH
        left = tl.load(lengths + row)
        at = (row * steps + left - 1) * states
        posterior = tl.load(final + row * states + lanes, real, 0.0)
        tl.store(posteriors + at + lanes, posterior, lanes < tl.minimum(left, 1) * states)
        total = tl.zeros((WIDTH, BLOCK), tl.float64)
        while left > 1:
            at -= states
            message = tl.load(messages + at + lanes, real, float("-inf"))[:, None]
            if BLOCK == WIDTH:
                pairs = _pairs(message + matrix, posterior, FAST)
                posterior = tl.sum(pairs, 1)
                if COUNTS:
                    total += pairs
            else:
                parts = tl.reshape(posterior, (WIDTH // BLOCK, BLOCK))
                posterior = tl.zeros((WIDTH,), tl.float64)
                for number in range(WIDTH // BLOCK):
                    terms = message + _columns(transition, states, number, WIDTH, BLOCK)
                    pairs = _pairs(terms, tl.sum(tl.where(blocks == number, parts, 0.0), 0), FAST)
                    posterior += tl.sum(pairs, 1)
                    if COUNTS:
                        tl.atomic_add(counts + number * BLOCK + tile, pairs, sem="relaxed")
            tl.store(posteriors + at + lanes, posterior, real)
            left -= 1
        if COUNTS and BLOCK == WIDTH:
            tl.store(counts + tile, total)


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
    BLOCK: tl.constexpr,
) -> None:
    """Maximise forward, then follow the pointers back."""
    row = tl.program_id(0).to(tl.int64)
    lanes, blocks = tl.arange(0, WIDTH), tl.arange(0, WIDTH // BLOCK)[:, None]
    real = lanes < states
    matrix = _columns(transition, states, 0, WIDTH, BLOCK)
    length = tl.load(lengths + row)
    at = row * steps * states
    message = tl.load(start + row * states + lanes, real, float("-inf"))
    message += tl.load(emissions + at + lanes, real, 0.0)
    time = 1
    while time < length:
        at += states
        if BLOCK == WIDTH:
            arriving, source = tl.max(message[:, None] + matrix, 0, return_indices=True)
            tl.store(pointers + at + lanes, source, real)
        else:
            parts = tl.zeros((WIDTH // BLOCK, BLOCK), tl.float64)
            for number in range(WIDTH // BLOCK):
                terms = message[:, None] + _columns(transition, states, number, WIDTH, BLOCK)
                best, source = tl.max(terms, 0, return_indices=True)
                targets = number * BLOCK + tl.arange(0, BLOCK)
                tl.store(pointers + at + targets, source, targets < states)
                parts = tl.where(blocks == number, best[None, :], parts)
            arriving = tl.reshape(parts, (WIDTH,))
        message = arriving + tl.load(emissions + at + lanes, real, 0.0)
        time += 1
    message += tl.load(end + row * states + lanes, real, 0.0)
    score, state = tl.max(message, 0, return_indices=True)
    tl.store(scores + row, score)
    tl.debug_barrier()  # the pointers were written by other threads of this program
    while length > 0:
        length -= 1
        tl.store(paths + row * steps + length, state.to(tl.int64))
        state = tl.load(pointers + (row * steps + length) * states + state, length > 0, 0)
