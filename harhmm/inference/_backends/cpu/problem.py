"""A problem as NumPy arrays, and its division among threads and into the passes of a kernel."""

from typing import NamedTuple

import numpy as np
import torch

from harhmm._types import Array
from harhmm.inference._backends.problem import Outputs, Problem

TIME_BLOCK = 64  # steps that a kernel processes together, in the L1 cache
MAX_DRIFT = 1e4  # Viterbi's best score is brought back to 0 once it is this far away
# The modes of a pass, which `state_parallel.rows` explains.
LIKELIHOOD, STORE, SMOOTH, SMOOTH_AFTER_FIRST = range(4)
_MIN_WORK_PER_THREAD = 1_000_000  # multiply-adds; less is done sooner than a thread wakes


def thread_count(steps: int, states: int) -> int:
    """Return how many of torch's threads this much work can use."""
    work = steps * (states * states + 32 * states + 128)
    return max(1, min(torch.get_num_threads(), work // _MIN_WORK_PER_THREAD))


def longest_first(lengths: Array) -> Array:
    """Return the indices of the non-empty sequences, by decreasing length."""
    return np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]


def distribute(work: Array, threads: int) -> list[Array]:
    """Distribute items sorted by size among the threads in snake order, which balances the load."""
    slot = np.arange(len(work)) % (2 * threads)
    slot = np.minimum(slot, 2 * threads - 1 - slot)
    return [work[slot == thread] for thread in range(min(threads, len(work)))]


def _job_table(sequences: Array, *passes: tuple[Array | int, ...]) -> Array:
    """Tabulate passes (direction, first step, steps, mode, is_first) for each of the sequences."""
    table = np.empty((len(sequences), len(passes), 6), np.int64)
    for index, columns in enumerate(passes):
        for column, value in enumerate((sequences, *columns)):
            table[:, index, column] = value
    return table.reshape(-1, 6)


def pass_rounds(order: Array, lengths: Array, threads: int, outputs: Outputs) -> list[list[Array]]:
    """Return rounds of job tables, one table per thread. Rounds run one after another."""
    batches = [(part, lengths[part]) for part in distribute(order, threads)]
    if outputs < Outputs.POSTERIORS:
        mode = STORE if outputs == Outputs.FILTERED else LIKELIHOOD
        return [[_job_table(part, (0, 0, n, mode, 1)) for part, n in batches]]
    if 2 * len(batches) > threads or lengths[order[-1]] < 2:
        return [[_job_table(s, (0, 0, n, STORE, 1), (1, n - 1, n, SMOOTH, 1)) for s, n in batches]]
    # With threads to spare, both recursions start at once and cross in the middle.
    to_middle, past_middle = [], []
    for part, n in batches:
        half = n // 2
        to_middle += [
            _job_table(part, (0, 0, half, STORE, 1)),
            _job_table(part, (1, n - 1, n - half, STORE, 1)),
        ]
        past_middle += [
            _job_table(part, (0, half, n - half, SMOOTH_AFTER_FIRST, 0)),
            _job_table(part, (1, half - 1, half, SMOOTH, 0)),
        ]
    return [to_middle, past_middle]


class CpuProblem(NamedTuple):
    """The inputs of one call, and the amount of work in them."""

    emissions: Array  # [batch, time, state], logs
    transition: Array  # [from, to], float64 logs; with leading axes if it varies
    initial: Array  # [state], logs
    lengths: Array  # [batch]
    total_steps: int
    max_length: int
    threads: int

    @classmethod
    def of(cls, problem: Problem) -> "CpuProblem":
        """Convert a problem, without copying contiguous emissions on the CPU."""
        emissions, transition, initial, lengths = (part.cpu().numpy() for part in problem)
        total_steps, max_length = int(lengths.sum()), int(lengths.max(initial=0))
        if transition.ndim < 4:
            transition = transition.astype(np.float64)
        return cls(
            np.ascontiguousarray(emissions), transition, initial, lengths,
            total_steps, max_length, thread_count(total_steps, len(initial)),
        )  # fmt: skip

    @property
    def is_ragged(self) -> bool:
        """Whether a sequence ends before the time axis does."""
        return self.total_steps < len(self.lengths) * int(self.emissions.shape[1])

    def steps_per_thread(self, two_sided: bool) -> float:
        """The steps of the busiest thread, if a sequence gets one thread, or one per direction."""
        return max(self.total_steps / self.threads, self.max_length / (2 if two_sided else 1))
