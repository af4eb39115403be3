"""A problem as the kernels read it."""

from typing import NamedTuple

import numpy as np

from harhmm.inference._cpu import schedule
from harhmm.inference._cpu.rows import Array
from harhmm.inference._problem import Problem


class Call(NamedTuple):
    """The arrays, and how much work they are."""

    emissions: Array  # [batch, time, state], logs
    transition: Array  # [from, to], float64 logs
    initial: Array  # [state], logs
    lengths: Array  # [batch]
    total: int  # steps
    longest: int
    threads: int

    @classmethod
    def of(cls, problem: Problem) -> "Call":
        """Contiguous emissions on the CPU are not copied."""
        emissions, transition, initial, lengths = (part.cpu().numpy() for part in problem)
        total, longest = int(lengths.sum()), int(lengths.max(initial=0))
        return cls(
            np.ascontiguousarray(emissions), transition.astype(np.float64), initial, lengths,
            total, longest, schedule.thread_count(total, len(initial)),
        )  # fmt: skip

    @property
    def is_ragged(self) -> bool:
        """Whether a sequence ends before the time axis does."""
        return self.total < len(self.lengths) * int(self.emissions.shape[1])

    def steps_of_a_thread(self, both_ends: bool) -> float:
        """If each sequence has one thread, or one for each direction."""
        return max(self.total / self.threads, self.longest / (1 + both_ends))
