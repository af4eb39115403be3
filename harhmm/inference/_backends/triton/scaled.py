"""Triton kernels in scaled float32 probabilities, for transitions that meet the mixing condition.

The matrix stays in registers, and a step multiplies by it. Alpha is stored as its float64 log, as
in `triton_log_space`, so a step takes `states` exponentials, and no float64 work on the matrix.
Unless `mixing` is set, each kernel returns at once.
"""

import triton
import triton.language as tl

from harhmm.inference._backends.triton.log_space import first_step

_PART_STEPS = tl.constexpr(256)  # counts are summed in two levels, or float32 would lose them


@triton.jit
def _load_matrix(probabilities: tl.tensor, states: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    lanes = tl.arange(0, WIDTH)
    mask = (lanes[:, None] < states) & (lanes[None, :] < states)
    return tl.load(probabilities + lanes[:, None] * states + lanes[None, :], mask, 0.0)


@triton.jit
def _rescale(log_alpha: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the maximum of log alpha, and alpha divided by its maximum."""
    peak = tl.max(log_alpha, 0)
    gaps = log_alpha - tl.where(peak > float("-inf"), peak, 0.0)
    return peak, tl.exp(tl.maximum(gaps, -1000.0).to(tl.float32))


@triton.jit
def forward(
    emissions: tl.tensor, probabilities: tl.tensor, shift: tl.tensor, mixing: tl.tensor,
    start: tl.tensor, lengths: tl.tensor, out: tl.tensor, steps: tl.tensor, states: tl.tensor,
    runs: tl.tensor, WIDTH: tl.constexpr, STORE_ALL: tl.constexpr,
) -> None:  # fmt: skip
    """Write log alpha as `triton_log_space.forward` does, for `probabilities` * e^`shift`."""
    if tl.load(mixing) != 0:
        lanes = tl.arange(0, WIDTH)
        mask = lanes < states
        matrix, log_scale = _load_matrix(probabilities, states, WIDTH), tl.load(shift)
        length, offset, log_alpha = first_step(
            emissions, start, lengths, out, steps, states, runs, WIDTH, STORE_ALL
        )
        time = 1
        while time < length:
            offset += states
            peak, weights = _rescale(log_alpha)
            predicted = tl.log(tl.maximum(tl.sum(weights[:, None] * matrix, 0), 1e-30))
            scores = tl.load(emissions + offset + lanes, mask, float("-inf"))
            log_alpha = (peak + log_scale) + predicted.to(tl.float64) + scores
            if STORE_ALL:
                tl.store(out + offset + lanes, log_alpha, mask)
            time += 1
        if not STORE_ALL:
            tl.store(out + tl.program_id(0).to(tl.int64) * states + lanes, log_alpha, mask)


@triton.jit
def predict(
    filtered: tl.tensor, probabilities: tl.tensor, mixing: tl.tensor, lengths: tl.tensor,
    out: tl.tensor, steps: tl.tensor, states: tl.tensor, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Write the one-step prediction from each step of `filtered` [row, time, state]."""
    if tl.load(mixing) != 0:
        row, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
        matrix = _load_matrix(probabilities, states, WIDTH)
        remaining, offset = tl.load(lengths + row) - 1, row * steps * states
        while remaining > 0:
            weights = tl.load(filtered + offset + lanes, lanes < states, 0.0)
            tl.store(out + offset + lanes, tl.sum(weights[:, None] * matrix, 0), lanes < states)
            offset += states
            remaining -= 1


@triton.jit
def backward(
    filtered: tl.tensor, transposed: tl.tensor, mixing: tl.tensor, final: tl.tensor,
    lengths: tl.tensor, posteriors: tl.tensor, predicted: tl.tensor, ratios: tl.tensor,
    steps: tl.tensor, states: tl.tensor, WIDTH: tl.constexpr, COUNTS: tl.constexpr,
) -> None:  # fmt: skip
    """Write the posteriors from the filtered and predicted probabilities, all in float32.

    If `COUNTS`, also write the `ratios` of the next step's posteriors to their predictions.
    """
    if tl.load(mixing) != 0:
        row = tl.program_id(0).to(tl.int64)
        lanes = tl.arange(0, WIDTH)
        mask = lanes < states
        matrix = _load_matrix(transposed, states, WIDTH)
        remaining = tl.load(lengths + row)
        offset = (row * steps + remaining - 1) * states
        posterior = tl.load(final + row * states + lanes, mask, 0.0)
        tl.store(posteriors + offset + lanes, posterior, lanes < tl.minimum(remaining, 1) * states)
        while remaining > 1:
            offset -= states
            ratio = posterior / tl.maximum(tl.load(predicted + offset + lanes, mask, 1.0), 1e-30)
            posterior = tl.sum(ratio[:, None] * matrix, 0) * tl.load(
                filtered + offset + lanes, mask, 0.0
            )
            posterior /= tl.maximum(tl.sum(posterior, 0), 1e-30)  # or the mass would drift
            tl.store(posteriors + offset + lanes, posterior, mask)
            if COUNTS:
                tl.store(ratios + offset + lanes, ratio, mask)
            remaining -= 1


@triton.jit
def counts(
    filtered: tl.tensor, mixing: tl.tensor, lengths: tl.tensor, ratios: tl.tensor, out: tl.tensor,
    steps: tl.tensor, states: tl.tensor, WIDTH: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Write the transition counts divided by the transition probabilities, [row, WIDTH, WIDTH].

    A program takes `BLOCK` columns. They would not fit into the registers of `backward`.
    """
    if tl.load(mixing) != 0:
        program = tl.program_id(0).to(tl.int64)
        row, lanes = program // (WIDTH // BLOCK), tl.arange(0, WIDTH)
        targets = program % (WIDTH // BLOCK) * BLOCK + tl.arange(0, BLOCK)
        remaining, offset = tl.load(lengths + row) - 1, row * steps * states
        total = tl.zeros((WIDTH, BLOCK), tl.float32)
        while remaining > 0:
            part, part_end = (
                tl.zeros((WIDTH, BLOCK), tl.float32),
                tl.maximum(remaining - _PART_STEPS, 0),
            )
            while remaining > part_end:
                weights = tl.load(filtered + offset + lanes, lanes < states, 0.0)
                ratio = tl.load(ratios + offset + targets, targets < states, 0.0)
                part += weights[:, None] * ratio[None, :]
                offset += states
                remaining -= 1
            total += part
        tl.store(out + (row * WIDTH + lanes[:, None]) * WIDTH + targets[None, :], total)
