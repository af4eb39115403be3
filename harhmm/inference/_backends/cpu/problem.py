"""A problem as NumPy arrays, which is how the kernels read it."""

from typing import NamedTuple

import numpy as np

from harhmm._types import Array
from harhmm.inference._backends.cpu import schedule
from harhmm.inference._backends.problem import Problem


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
            total_steps, max_length, schedule.thread_count(total_steps, len(initial)),
        )  # fmt: skip

    @property
    def is_ragged(self) -> bool:
        """Whether a sequence ends before the time axis does."""
        return self.total_steps < len(self.lengths) * int(self.emissions.shape[1])

    def steps_per_thread(self, two_sided: bool) -> float:
        """The steps of the busiest thread, if a sequence gets one thread, or one per direction."""
        return max(self.total_steps / self.threads, self.max_length / (2 if two_sided else 1))
