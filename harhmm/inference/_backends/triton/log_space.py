"""Triton kernels in log space, for any transitions. A program runs one row through time.

Messages are float64, so a path that is far behind keeps its precision. The states^2 exponentials of
a step act on differences from a maximum, for which the caller's dtype, `EXP_DTYPE`, is enough. A
small transition matrix stays in registers; a large one is read `BLOCK` columns at a time. If
`mixing` is set, `forward` and `backward` return at once, and `triton_scaled` does their work.

If `VARIES`, each row has `n_matrices` matrices of its own: one, or one for each transition.
"""

import triton
import triton.language as tl


@triton.jit
def _columns(
    transition: tl.tensor, states: tl.tensor, block: tl.tensor, WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    sources, targets = tl.arange(0, WIDTH)[:, None], block * BLOCK + tl.arange(0, BLOCK)[None, :]
    mask = (sources < states) & (targets < states)
    return tl.load(transition + sources * states + targets, mask, float("-inf"))


@triton.jit
def _matrix_index(time: tl.tensor, n_matrices: tl.tensor) -> tl.tensor:
    """Return the index of this row's matrix for the transition into step `time`."""
    return tl.program_id(0).to(tl.int64) * n_matrices + tl.minimum(time, n_matrices) - 1


@triton.jit
def _shifted_exp(terms: tl.tensor, EXP_DTYPE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Return each column's maximum, and e^(term - that maximum)."""
    peak = tl.max(terms, 0)
    gaps = terms - tl.where(peak > float("-inf"), peak, 0.0)[None, :]
    return peak, tl.exp(tl.maximum(gaps, -1000.0).to(EXP_DTYPE))


@triton.jit
def predict(terms: tl.tensor, EXP_DTYPE: tl.constexpr, MAXIMISE: tl.constexpr) -> tl.tensor:
    if MAXIMISE:
        predicted = tl.max(terms, 0)
    else:
        peak, weights = _shifted_exp(terms, EXP_DTYPE)
        predicted = peak + tl.log(tl.maximum(tl.sum(weights, 0), 1.0)).to(tl.float64)
    return predicted


@triton.jit
def first_step(
    emissions: tl.tensor, start: tl.tensor, lengths: tl.tensor, out: tl.tensor, steps: tl.tensor,
    states: tl.tensor, runs: tl.tensor, WIDTH: tl.constexpr, STORE_ALL: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Return the length and offset of this program's row, and its first log alpha."""
    program, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    row = program // runs
    length, offset = tl.load(lengths + row), row * steps * states
    log_alpha = tl.load(start + program * states + lanes, lanes < states, float("-inf"))
    log_alpha += tl.load(emissions + offset + lanes, lanes < states, 0.0)
    if STORE_ALL:
        tl.store(out + offset + lanes, log_alpha, lanes < tl.minimum(length, 1) * states)
    return length, offset, log_alpha


@triton.jit
def forward(
    emissions: tl.tensor, transition: tl.tensor, mixing: tl.tensor, start: tl.tensor,
    lengths: tl.tensor, out: tl.tensor, steps: tl.tensor, states: tl.tensor, runs: tl.tensor,
    n_matrices: tl.tensor, VARIES: tl.constexpr, WIDTH: tl.constexpr, BLOCK: tl.constexpr,
    EXP_DTYPE: tl.constexpr, MAXIMISE: tl.constexpr, STORE_ALL: tl.constexpr,
) -> None:  # fmt: skip
    """Write log alpha at every step if `STORE_ALL`, else at the last. A row has `runs` starts."""
    if tl.load(mixing) == 0:
        lanes, blocks = tl.arange(0, WIDTH), tl.arange(0, WIDTH // BLOCK)[:, None]
        mask = lanes < states
        if not VARIES:
            matrix = _columns(transition, states, 0, WIDTH, BLOCK)
        length, offset, log_alpha = first_step(
            emissions, start, lengths, out, steps, states, runs, WIDTH, STORE_ALL
        )
        time = 1
        while time < length:
            offset += states
            if BLOCK == WIDTH and not VARIES:
                predicted = predict(log_alpha[:, None] + matrix, EXP_DTYPE, MAXIMISE)
            else:
                current = transition + VARIES * _matrix_index(time, n_matrices) * states * states
                parts = tl.zeros((WIDTH // BLOCK, BLOCK), tl.float64)
                for block in range(WIDTH // BLOCK):
                    terms = log_alpha[:, None] + _columns(current, states, block, WIDTH, BLOCK)
                    part = predict(terms, EXP_DTYPE, MAXIMISE)
                    parts = tl.where(blocks == block, part[None, :], parts)
                predicted = tl.reshape(parts, (WIDTH,))
            log_alpha = predicted + tl.load(emissions + offset + lanes, mask, 0.0)
            if STORE_ALL:
                tl.store(out + offset + lanes, log_alpha, mask)
            time += 1
        if not STORE_ALL:
            tl.store(out + tl.program_id(0).to(tl.int64) * states + lanes, log_alpha, mask)


@triton.jit
def xi(terms: tl.tensor, posterior: tl.tensor, EXP_DTYPE: tl.constexpr) -> tl.tensor:
    """Return xi: each column's posterior, divided among that state's predecessors."""
    _, weights = _shifted_exp(terms, EXP_DTYPE)
    wide = weights.to(tl.float64)  # columns must sum to 1, or the mass drifts over time
    return wide * (posterior / tl.maximum(tl.sum(wide, 0), 1.0))[None, :]


@triton.jit
def backward(
    log_alphas: tl.tensor, transition: tl.tensor, mixing: tl.tensor, final: tl.tensor,
    lengths: tl.tensor, posteriors: tl.tensor, counts: tl.tensor, steps: tl.tensor,
    states: tl.tensor, n_matrices: tl.tensor, VARIES: tl.constexpr, WIDTH: tl.constexpr,
    BLOCK: tl.constexpr, EXP_DTYPE: tl.constexpr, COUNTS: tl.constexpr,
) -> None:  # fmt: skip
    """Write the posteriors, and add xi to the zeros `counts` [row, matrix, WIDTH, WIDTH]."""
    if tl.load(mixing) == 0:
        row = tl.program_id(0).to(tl.int64)
        lanes, blocks = tl.arange(0, WIDTH), tl.arange(0, WIDTH // BLOCK)[:, None]
        mask = lanes < states
        if not VARIES:
            matrix = _columns(transition, states, 0, WIDTH, BLOCK)
        tile = lanes[:, None] * WIDTH + tl.arange(0, BLOCK)[None, :]
        remaining = tl.load(lengths + row)
        offset = (row * steps + remaining - 1) * states
        posterior = tl.load(final + row * states + lanes, mask, 0.0)
        tl.store(posteriors + offset + lanes, posterior, lanes < tl.minimum(remaining, 1) * states)
        total = tl.zeros((WIDTH, BLOCK), tl.float64)
        while remaining > 1:
            offset -= states
            log_alpha = tl.load(log_alphas + offset + lanes, mask, float("-inf"))[:, None]
            if BLOCK == WIDTH and not VARIES:
                shares = xi(log_alpha + matrix, posterior, EXP_DTYPE)
                posterior = tl.sum(shares, 1)
                if COUNTS:
                    total += shares
            else:
                index = _matrix_index(remaining - 1, n_matrices)
                current = transition + VARIES * index * states * states
                sums = counts + index * WIDTH * WIDTH + tile
                parts = tl.reshape(posterior, (WIDTH // BLOCK, BLOCK))
                posterior = tl.zeros((WIDTH,), tl.float64)
                for block in range(WIDTH // BLOCK):
                    terms = log_alpha + _columns(current, states, block, WIDTH, BLOCK)
                    shares = xi(terms, tl.sum(tl.where(blocks == block, parts, 0.0), 0), EXP_DTYPE)
                    posterior += tl.sum(shares, 1)
                    if COUNTS:
                        tl.atomic_add(sums + block * BLOCK, shares, sem="relaxed")
            tl.store(posteriors + offset + lanes, posterior, mask)
            remaining -= 1
        if COUNTS and (BLOCK == WIDTH and not VARIES):
            tl.store(counts + row * WIDTH * WIDTH + tile, total)


@triton.jit
def viterbi(
    emissions: tl.tensor, transition: tl.tensor, start: tl.tensor, end: tl.tensor,
    lengths: tl.tensor, backpointers: tl.tensor, paths: tl.tensor, scores: tl.tensor,
    steps: tl.tensor, states: tl.tensor, n_matrices: tl.tensor, VARIES: tl.constexpr,
    WIDTH: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Run the Viterbi recursion, then follow the backpointers."""
    row = tl.program_id(0).to(tl.int64)
    lanes, blocks = tl.arange(0, WIDTH), tl.arange(0, WIDTH // BLOCK)[:, None]
    mask = lanes < states
    if not VARIES:
        matrix = _columns(transition, states, 0, WIDTH, BLOCK)
    length, offset, delta = first_step(
        emissions, start, lengths, scores, steps, states, 1, WIDTH, False
    )
    time = 1
    while time < length:
        offset += states
        if BLOCK == WIDTH and not VARIES:
            predicted, source = tl.max(delta[:, None] + matrix, 0, return_indices=True)
            tl.store(backpointers + offset + lanes, source, mask)
        else:
            current = transition + VARIES * _matrix_index(time, n_matrices) * states * states
            parts = tl.zeros((WIDTH // BLOCK, BLOCK), tl.float64)
            for block in range(WIDTH // BLOCK):
                terms = delta[:, None] + _columns(current, states, block, WIDTH, BLOCK)
                best, source = tl.max(terms, 0, return_indices=True)
                targets = block * BLOCK + tl.arange(0, BLOCK)
                tl.store(backpointers + offset + targets, source, targets < states)
                parts = tl.where(blocks == block, best[None, :], parts)
            predicted = tl.reshape(parts, (WIDTH,))
        delta = predicted + tl.load(emissions + offset + lanes, mask, 0.0)
        time += 1
    delta += tl.load(end + row * states + lanes, mask, 0.0)
    score, state = tl.max(delta, 0, return_indices=True)
    tl.store(scores + row, score)
    tl.debug_barrier()  # the backpointers were written by other threads of this program
    while length > 0:
        length -= 1
        tl.store(paths + row * steps + length, state.to(tl.int64))
        state = tl.load(backpointers + (row * steps + length) * states + state, length > 0, 0)
