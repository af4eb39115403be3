"""Detect the structure of an activity graph in a transition matrix, to save work in each step.

That is diagonal blocks, and a low-rank rest: outside the blocks, log p(i to j) is
`leave[i] + switch[block of i, block of j] + enter[j]`. The structure is inferred from the numbers
and then checked against them, so any matrix may have it.
"""

from typing import NamedTuple

import numpy as np

from harhmm._types import Array

_MAX_CANDIDATES = 3


class Blocks(NamedTuple):
    """A factorised transition matrix, in logs. Each block is a run of consecutive states."""

    firsts: Array  # [block]: its first state
    block: Array  # [state]: its block
    within: Array  # [from, to]; -inf outside the blocks
    leave: Array  # [state]
    switch: Array  # [block, block]
    enter: Array  # [state]

    def transposed(self) -> "Blocks":
        """Return the factorisation of the transposed matrix."""
        return Blocks(self.firsts, self.block, self.within.T, self.enter, self.switch.T, self.leave)


def _spans(log_transition: Array, tolerance: float) -> tuple[Array, Array]:
    """For each pair of adjacent states, return the first and last state that tells them apart.

    Two states of one block have weights in a constant ratio to and from every state outside it.
    That ratio is read at the farthest state with which either has an edge.
    """
    states = len(log_transition)
    both = np.stack([log_transition, log_transition.T])
    ratios = both[:, 1:] - both[:, :-1]
    pairs = np.arange(states - 1)
    linked = ratios == ratios
    first, last = linked.argmax(2), states - 1 - linked[..., ::-1].argmax(2)
    farthest = np.where(pairs - first > last - pairs - 1, first, last)
    ratios -= np.take_along_axis(ratios, farthest[..., None], 2)
    differs = (np.abs(ratios, out=ratios) > tolerance).any(0)
    differs[pairs, pairs] = differs[pairs, pairs + 1] = True
    return differs.argmax(1), states - 1 - differs[:, ::-1].argmax(1)


def _partitions(log_transition: Array, tolerance: float) -> list[Array]:
    """Return candidates for the first states of the blocks, those with the fewest edges first."""
    low, high = _spans(log_transition, tolerance)
    states, pairs = len(log_transition), np.arange(len(low))[:, None]
    # Two neighbours are joined by the shortest span that covers them both.
    joined_at = np.where((low <= pairs) & (pairs < high), high - low, states).min(1)
    levels = sorted(set(joined_at[2 * joined_at < states].tolist()))
    found = [np.flatnonzero(np.append(True, joined_at > level)) for level in levels]

    def cost(firsts: Array) -> int:
        sizes = np.append(firsts[1:], states) - firsts
        return int(sizes @ sizes) + len(firsts) ** 2

    return sorted(found, key=cost)


def _factorised(log_transition: Array, firsts: Array, tolerance: float) -> Blocks | None:
    block = np.searchsorted(firsts, np.arange(len(log_transition)), "right") - 1
    same = block[:, None] == block
    outside = np.where(same, -np.inf, log_transition)
    switch = np.maximum.reduceat(np.maximum.reduceat(outside, firsts, 0), firsts, 1)
    # `fmax` turns the NaN of a block without a way out, or in, into -inf.
    leave, enter = (np.fmax(outside.max(n) - switch.max(n)[block], -np.inf) for n in (1, 0))
    rebuilt = (switch[:, block] + enter)[block] + leave[:, None]
    if (np.abs(rebuilt - outside) > tolerance).any():
        return None
    return Blocks(firsts, block, np.where(same, log_transition, -np.inf), leave, switch, enter)


def find(log_transition: Array, precision: float) -> Blocks | None:
    """Find blocks that at least halve the edges, and reproduce each weight up to rounding."""
    # Two neighbours of one block have the same ratio towards the first two states, or the last two.
    ends = np.diff(log_transition[:, [0, 1, -2, -1]], axis=0)
    if (np.abs(ends[:, ::2] - ends[:, 1::2]) > 64 * precision).all():
        return None
    allowed = log_transition > -np.inf
    # The tolerance is capped at the rounding of a weight of e^-32, however large the logs are.
    tolerance = 2 * precision * min(32.0, -float(log_transition.min(where=allowed, initial=-1)))
    for firsts in _partitions(log_transition, tolerance)[:_MAX_CANDIDATES]:
        if (blocks := _factorised(log_transition, firsts, tolerance)) is not None:
            edges = sum(np.count_nonzero(part > -np.inf) for part in blocks[2:])
            return blocks if 2 * edges <= np.count_nonzero(allowed) else None
    return None
