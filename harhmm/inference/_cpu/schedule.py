"""How a batch is shared among threads."""

import numpy as np
import torch

from harhmm.inference._cpu.rows import COMBINE, COMBINE_AFTER_FIRST, KEEP, SCORE, Array
from harhmm.inference._problem import Outputs

_WORTH_A_THREAD = 1_000_000  # multiply-adds; less is done sooner than a thread wakes


def thread_count(steps: int, states: int) -> int:
    """How many of torch's threads this much work can use."""
    work = steps * (states * states + 32 * states + 128)
    return max(1, min(torch.get_num_threads(), work // _WORTH_A_THREAD))


def longest_first(lengths: Array) -> Array:
    """The sequences that are not empty."""
    return np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]


def deal(work: Array, threads: int) -> list[Array]:
    """Share out items that are sorted by size, back and forth."""
    seat = np.arange(len(work)) % (2 * threads)
    seat = np.minimum(seat, 2 * threads - 1 - seat)
    return [work[seat == thread] for thread in range(min(threads, len(work)))]


def _jobs(sequences: Array, *sweeps: tuple[Array | int, ...]) -> Array:
    """For each sequence the given (direction, first, count, mode, fresh), as the kernels' table."""
    table = np.empty((len(sequences), len(sweeps), 6), np.int64)
    for index, sweep in enumerate(sweeps):
        for column, value in enumerate((sequences, *sweep)):
            table[:, index, column] = value
    return table.reshape(-1, 6)


def sweep_rounds(order: Array, lengths: Array, count: int, outputs: Outputs) -> list[list[Array]]:
    """Rounds of job tables, one table for each of `count` threads."""
    shares = [(share, lengths[share]) for share in deal(order, count)]
    if outputs < Outputs.POSTERIORS:
        mode = KEEP if outputs == Outputs.FILTERED else SCORE
        return [[_jobs(share, (0, 0, n, mode, 1)) for share, n in shares]]
    if 2 * len(shares) > count or lengths[order[-1]] < 2:
        return [[_jobs(s, (0, 0, n, KEEP, 1), (1, n - 1, n, COMBINE, 1)) for s, n in shares]]
    # Threads to spare: the directions start at once, and cross in the middle.
    to_middle, past_middle = [], []
    for share, n in shares:
        half = n // 2
        to_middle += [
            _jobs(share, (0, 0, half, KEEP, 1)),
            _jobs(share, (1, n - 1, n - half, KEEP, 1)),
        ]
        past_middle += [
            _jobs(share, (0, half, n - half, COMBINE_AFTER_FIRST, 0)),
            _jobs(share, (1, half - 1, half, COMBINE, 0)),
        ]
    return [to_middle, past_middle]
