"""Assign sequences to SIMD lanes, and split long ones into overlapping chunks to fill the lanes.

A lane schedule is an array [group, field, lane]; the lanes of a group run together. A mixing chain
forgets its initial distribution, so a chunk may start from a uniform one, `overlap` steps outside
its valid range. Whether that was enough is checked: at each boundary, the two chunks must have
reached the same messages, up to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harhmm._types import Array
from harhmm.inference._backends.cpu.batch_parallel.microkernels import (
    CHUNK,
    OFFSET,
    SIZE,
    VALID_FROM,
    VALID_TO,
)
from harhmm.inference._backends.cpu.problem import TIME_BLOCK, longest_first

_OVERLAPS_PER_CHUNK = 16  # longer chunks would waste less, but no longer fit in the cache
_OVERLAP_GROWTH = 4
_MAX_ELEMENTS = 2**31  # in a lane


class Chunks(NamedTuple):
    """The valid range of each chunk, in order. Each begins at a multiple of `TIME_BLOCK`."""

    sequence: Array
    begin: Array
    end: Array


class LaneScheduler(NamedTuple):
    """Makes lane schedules for a batch, given the lanes and threads that are available."""

    lengths: Array
    steps: int
    states: int
    lanes: int
    threads: int

    def schedule_whole(self) -> Array | None:
        """Schedule the sequences unsplit; None if their elements overflow a 32-bit index."""
        if self.steps * self.states >= _MAX_ELEMENTS:
            return None
        order = longest_first(self.lengths)
        sizes = self.lengths[order] * self.states
        return self._group(order * (self.steps * self.states), sizes, 0 * sizes, sizes, order)

    def split(self, overlap: int) -> Chunks:
        """Split the sequences into chunks that fill the lanes nearly a whole number of times."""
        total, slots = int(self.lengths.sum()), self.lanes * self.threads
        rounds = -(-total // (slots * overlap * _OVERLAPS_PER_CHUNK))
        # Each sequence may leave a short last chunk.
        full = max(rounds * slots - len(self.lengths) + 1, rounds * slots // 2)
        length = max(overlap, -(-total // (full * TIME_BLOCK)) * TIME_BLOCK)
        counts = -(-self.lengths // length)
        sequence = np.arange(len(counts)).repeat(counts)
        begin = (np.arange(len(sequence)) - (counts.cumsum() - counts)[sequence]) * length
        return Chunks(sequence, begin, np.minimum(begin + length, self.lengths[sequence]))

    def schedule_chunks(self, chunks: Chunks, chosen: Array, overlap: int) -> Array:
        """Schedule the `chosen` chunks, each extended by `overlap` steps on both sides."""
        sequence, begin, end = (part[chosen] for part in chunks)
        first = np.maximum(begin - overlap, 0)
        length = np.minimum(end + overlap, self.lengths[sequence]) - first
        order = longest_first(length)
        fields = (sequence * self.steps + first, length, begin - first, end - first)
        return self._group(*(column[order] * self.states for column in fields), chosen[order])

    def _group(self, *fields: Array) -> Array:
        """Pack the chunks into groups. An idle lane repeats the last chunk, with no valid range."""
        count = len(fields[OFFSET])
        rounds = -(-count // (self.lanes * self.threads))
        size = -(-count // (rounds * self.threads))
        leaders = np.arange(0, count, size)[:, None]
        wanted = leaders + np.arange(self.lanes)
        given = np.minimum(wanted, np.minimum(leaders + size, count) - 1)
        table = np.array(fields)[:, given]
        idle = given != wanted
        table[VALID_FROM][idle], table[VALID_TO][idle], table[CHUNK][idle] = 0, 0, -1
        return np.ascontiguousarray(table.swapaxes(0, 1))

    def makespan(self, groups: Array) -> float:
        """Return the steps that the busiest thread has to take."""
        longest = groups[:, SIZE, 0]
        return max(int(longest.sum()) / self.threads, int(longest[0])) / self.states


def _boundary_mismatches(chunks: Chunks, boundaries: Array, tolerance: float) -> Array:
    """Return the chunks at boundaries where the log messages differ by more than a constant."""
    after = np.flatnonzero(chunks.begin)
    gaps = boundaries[after, 0] - boundaries[after - 1, 1]
    after = after[~(np.ptp(gaps, axis=2) <= tolerance).all(1)]
    return np.union1d(after - 1, after) if len(after) else after


def run_in_chunks(
    scheduler: LaneScheduler,
    chunks: Chunks,
    overlap: int,
    budget: float,
    run: Callable[[Array], Array],
    tolerance: float,
) -> bool:
    """Run the chunks, and rerun those with a boundary mismatch with ever longer overlaps.

    `run` takes a schedule and returns all log messages so far, [chunk, side, direction, state].
    Returns False, with the work unfinished, rather than take more than `budget` steps.
    """
    chosen = np.arange(len(chunks.begin))
    while len(chosen):
        groups = scheduler.schedule_chunks(chunks, chosen, overlap)
        budget -= scheduler.makespan(groups)
        if budget < 0:
            return False
        chosen = _boundary_mismatches(chunks, run(groups), tolerance)
        overlap *= _OVERLAP_GROWTH
    return True
