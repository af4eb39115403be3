"""Which sequence sits in which lane, and how long sequences are cut so that they fill the lanes.

A chain that mixes forgets where it began. So a piece may start from nothing a margin before the
steps that it answers for, and run on a margin past them. Whether that was enough is checked, not
assumed: at each seam both pieces must have reached the same messages, up to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harhmm.inference._cpu.lanes.tiles import FIRST, KEPT_FROM, KEPT_TO, PIECE, SIZE
from harhmm.inference._cpu.rows import BLOCK, Array
from harhmm.inference._cpu.schedule import longest_first

_MARGINS_IN_A_PIECE = 16  # longer pieces would waste less, but no longer fit in the cache
_WIDENING = 4
_MOST_ELEMENTS = 2**31  # in a lane


class Pieces(NamedTuple):
    """The steps that each piece answers for, in order. They begin at a multiple of `BLOCK`."""

    sequence: Array
    begin: Array
    end: Array


class Hall(NamedTuple):
    """A batch, and the lanes and threads that there are for it."""

    lengths: Array
    steps: int
    states: int
    lanes: int
    threads: int

    def whole(self) -> Array | None:
        """Seats for the uncut sequences, if a lane can count their elements."""
        if self.steps * self.states >= _MOST_ELEMENTS:
            return None
        order = longest_first(self.lengths)
        sizes = self.lengths[order] * self.states
        return self._grouped(order * (self.steps * self.states), sizes, 0 * sizes, sizes, order)

    def cut(self, margin: int) -> Pieces:
        """Pieces that fill every lane a whole number of times, or nearly."""
        total, slots = int(self.lengths.sum()), self.lanes * self.threads
        rounds = -(-total // (slots * margin * _MARGINS_IN_A_PIECE))
        # Each sequence may leave a short last piece.
        full = max(rounds * slots - len(self.lengths) + 1, rounds * slots // 2)
        length = max(margin, -(-total // (full * BLOCK)) * BLOCK)
        counts = -(-self.lengths // length)
        sequence = np.arange(len(counts)).repeat(counts)
        begin = (np.arange(len(sequence)) - (counts.cumsum() - counts)[sequence]) * length
        return Pieces(sequence, begin, np.minimum(begin + length, self.lengths[sequence]))

    def seated(self, pieces: Pieces, chosen: Array, margin: int) -> Array:
        """Seats for the `chosen` pieces with their margins."""
        sequence, begin, end = (part[chosen] for part in pieces)
        first = np.maximum(begin - margin, 0)
        length = np.minimum(end + margin, self.lengths[sequence]) - first
        order = longest_first(length)
        fields = (sequence * self.steps + first, length, begin - first, end - first)
        return self._grouped(*(own[order] * self.states for own in fields), chosen[order])

    def _grouped(self, *fields: Array) -> Array:
        """[group, field, lane]. An idle lane repeats its group's last piece, and keeps nothing."""
        count = len(fields[FIRST])
        rounds = -(-count // (self.lanes * self.threads))
        size = -(-count // (rounds * self.threads))
        leaders = np.arange(0, count, size)[:, None]
        wanted = leaders + np.arange(self.lanes)
        given = np.minimum(wanted, np.minimum(leaders + size, count) - 1)
        seats = np.array(fields)[:, given]
        idle = given != wanted
        seats[KEPT_FROM][idle], seats[KEPT_TO][idle], seats[PIECE][idle] = 0, 0, -1
        return np.ascontiguousarray(seats.swapaxes(0, 1))

    def duration(self, groups: Array) -> float:
        """The steps that the busiest thread has to take."""
        longest = groups[:, SIZE, 0]
        return max(int(longest.sum()) / self.threads, int(longest[0])) / self.states


def _torn(pieces: Pieces, seams: Array, tolerance: float) -> Array:
    """The pieces beside a seam at which the log messages differ by more than a constant."""
    after = np.flatnonzero(pieces.begin)
    gaps = seams[after, 0] - seams[after - 1, 1]
    after = after[~(np.ptp(gaps, axis=2) <= tolerance).all(1)]
    return np.union1d(after - 1, after) if len(after) else after


def run_in_pieces(
    hall: Hall,
    pieces: Pieces,
    margin: int,
    budget: float,
    run: Callable[[Array], Array],
    tolerance: float,
) -> bool:
    """Run the pieces, and those whose seams do not meet again with wider margins.

    `run` takes seats and returns all log messages so far, [piece, side, direction, state]. Gives
    up, and returns False, rather than take more than `budget` steps.
    """
    chosen = np.arange(len(pieces.begin))
    while len(chosen):
        groups = hall.seated(pieces, chosen, margin)
        budget -= hall.duration(groups)
        if budget < 0:
            return False
        chosen, margin = _torn(pieces, run(groups), tolerance), _WIDENING * margin
    return True
