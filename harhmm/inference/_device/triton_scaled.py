"""Triton kernels in scaled float32 probabilities, for graphs whose transitions all mix well.

The matrix stays in registers, and a step multiplies by it. A message is kept as its float64 log, as
in `triton_kernels`, so a step takes `states` exponentials, and no float64 work on the matrix.
Rows are passed over unless `mixes` is set.
"""

import triton
import triton.language as tl

_PART_STEPS = tl.constexpr(256)  # counts are summed in two levels, or float32 would lose them


@triton.jit
def _matrix(chances: tl.tensor, states: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    lanes = tl.arange(0, WIDTH)
    real = (lanes[:, None] < states) & (lanes[None, :] < states)
    return tl.load(chances + lanes[:, None] * states + lanes[None, :], real, 0.0)


@triton.jit
def _scaled(message: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The largest log, and the probabilities as multiples of that one."""
    top = tl.max(message, 0)
    gaps = message - tl.where(top > float("-inf"), top, 0.0)
    return top, tl.exp(tl.maximum(gaps, -1000.0).to(tl.float32))


@triton.jit
def forward(
    emissions: tl.tensor,
    chances: tl.tensor,
    shift: tl.tensor,
    mixes: tl.tensor,
    start: tl.tensor,
    lengths: tl.tensor,
    out: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    runs: tl.tensor,
    WIDTH: tl.constexpr,
    KEEP: tl.constexpr,
) -> None:
    """Like `triton_kernels.forward`, for the transitions `chances` * e^`shift`."""
    if tl.load(mixes) != 0:
        program = tl.program_id(0).to(tl.int64)
        row = program // runs
        lanes = tl.arange(0, WIDTH)
        real = lanes < states
        matrix, gain = _matrix(chances, states, WIDTH), tl.load(shift)
        length = tl.load(lengths + row)
        at = row * steps * states
        message = tl.load(start + program * states + lanes, real, float("-inf"))
        message += tl.load(emissions + at + lanes, real, 0.0)
        if KEEP:
            tl.store(out + at + lanes, message, lanes < tl.minimum(length, 1) * states)
        time = 1
        while time < length:
            at += states
            top, weights = _scaled(message)
            arriving = tl.log(tl.maximum(tl.sum(weights[:, None] * matrix, 0), 1e-30))
            scores = tl.load(emissions + at + lanes, real, float("-inf"))
            message = (top + gain) + arriving.to(tl.float64) + scores
            if KEEP:
                tl.store(out + at + lanes, message, real)
            time += 1
        if not KEEP:
            tl.store(out + program * states + lanes, message, real)


@triton.jit
def arrivals(
    filtered: tl.tensor,
    chances: tl.tensor,
    mixes: tl.tensor,
    lengths: tl.tensor,
    out: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:
    """Write what arrives in each state from each step's probabilities [row, time, state]."""
    if tl.load(mixes) != 0:
        row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
        matrix = _matrix(chances, states, WIDTH)
        moves, at = tl.load(lengths + row) - 1, row * steps * states
        while moves > 0:
            weights = tl.load(filtered + at + lanes, lanes < states, 0.0)
            tl.store(out + at + lanes, tl.sum(weights[:, None] * matrix, 0), lanes < states)
            at += states
            moves -= 1


@triton.jit
def backward(
    filtered: tl.tensor,
    transposed: tl.tensor,
    mixes: tl.tensor,
    final: tl.tensor,
    lengths: tl.tensor,
    posteriors: tl.tensor,
    arriving: tl.tensor,
    ratios: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    WIDTH: tl.constexpr,
    COUNTS: tl.constexpr,
) -> None:
    """Like `triton_kernels.backward`, all in float32, from the forward messages as probabilities.

    For `counts`, it writes the `ratios` of the next step's posteriors to what arrives there.
    """
    if tl.load(mixes) != 0:
        row = tl.program_id(0).to(tl.int64)
        lanes = tl.arange(0, WIDTH)
        real = lanes < states
        matrix = _matrix(transposed, states, WIDTH)
        left = tl.load(lengths + row)
        at = (row * steps + left - 1) * states
        posterior = tl.load(final + row * states + lanes, real, 0.0)
        tl.store(posteriors + at + lanes, posterior, lanes < tl.minimum(left, 1) * states)
        while left > 1:
            at -= states
            ratio = posterior / tl.maximum(tl.load(arriving + at + lanes, real, 1.0), 1e-30)
            posterior = tl.sum(ratio[:, None] * matrix, 0) * tl.load(
                filtered + at + lanes, real, 0.0
            )
            posterior /= tl.maximum(tl.sum(posterior, 0), 1e-30)  # or the mass would drift
            tl.store(posteriors + at + lanes, posterior, real)
            if COUNTS:
                tl.store(ratios + at + lanes, ratio, real)
            left -= 1


@triton.jit
def counts(
    filtered: tl.tensor,
    mixes: tl.tensor,
    lengths: tl.tensor,
    ratios: tl.tensor,
    out: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write the counts over the chances, [row, WIDTH, WIDTH]; a program takes `BLOCK` columns.

    Beside the matrix, they would not fit into the registers of `backward`.
    """
    if tl.load(mixes) != 0:
        program = tl.program_id(0).to(tl.int64)
        row, lanes = program // (WIDTH // BLOCK), tl.arange(0, WIDTH)
        targets = program % (WIDTH // BLOCK) * BLOCK + tl.arange(0, BLOCK)
        moves, at = tl.load(lengths + row) - 1, row * steps * states
        total = tl.zeros((WIDTH, BLOCK), tl.float32)
        while moves > 0:
            part, pause = tl.zeros((WIDTH, BLOCK), tl.float32), tl.maximum(moves - _PART_STEPS, 0)
            while moves > pause:
                weights = tl.load(filtered + at + lanes, lanes < states, 0.0)
                ratio = tl.load(ratios + at + targets, targets < states, 0.0)
                part += weights[:, None] * ratio[None, :]
                at += states
                moves -= 1
            total += part
        tl.store(out + (row * WIDTH + lanes[:, None]) * WIDTH + targets[None, :], total)
