"""The sparsity pattern of a step, as small dense products that skip forbidden transitions.

The kernels keep a row of nodes: the last step's message, then each block's exit and entry if the
matrix has a block structure, then the prediction for the states. Tiles fill them in that order,
each a few consecutive nodes from a list of earlier ones. A tile may overwrite the node after it.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harhmm._jit.simd import HAS_AVX512
from harhmm._types import Array
from harhmm.inference._backends.cpu.batch_parallel.microkernels import COLUMNS

_MAX_CANDIDATES = 3


class Blocks(NamedTuple):
    """The structure of an activity graph: diagonal blocks of states, and a low-rank rest, in logs.

    Outside the blocks, log p(i to j) is `leave[i] + switch[block of i, block of j] + enter[j]`.
    That is inferred from the numbers and then checked against them, so any matrix may have it.
    """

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


def find_blocks(log_transition: Array, precision: float) -> Blocks | None:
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


class SparsityPattern(NamedTuple):
    """Tiles and their edges. A tile's edges are consecutive, with a weight for each node."""

    tiles: Array  # [direction, tile, (first edge, edges, first node, nodes)]
    sources: Array  # [edge]: a node
    weights: Array  # [edge, column], logs

    @property
    def n_nodes(self) -> int:
        """The number of nodes, with one more for the last tile to overwrite."""
        return int(self.tiles[0, -1, 2:].sum()) + 1


def _factored_matrix(blocks: Blocks) -> Array:
    """Return the log weights [(states, exits, entries), (exits, entries, states)]."""
    states, count = np.arange(len(blocks.block)), len(blocks.firsts)
    matrix = np.full((len(states) + 2 * count,) * 2, -np.inf)
    matrix[states, blocks.block] = blocks.leave
    matrix[len(states) : -count, count : 2 * count] = blocks.switch
    matrix[len(states) + count + blocks.block, 2 * count + states] = blocks.enter
    matrix[: len(states), 2 * count :] = blocks.within
    return matrix


def _sparse(matrices: Array, states: int, firsts: Sequence[int], columns: int) -> SparsityPattern:
    """Tile the allowed edges of [direction, source, target], with a tile from each of `firsts`."""
    directions, count, _ = matrices.shape
    starts = np.array(firsts)
    used = np.logical_or.reduceat(matrices.swapaxes(1, 2) > -np.inf, starts, 1)
    direction, tile, sources = np.nonzero(used)
    targets = np.minimum(starts[:, None] + np.arange(columns), count - 1)
    weights = matrices.take(((direction * count + sources) * count)[:, None] + targets[tile])
    tiles = np.empty((directions, len(starts), 4), np.int64)
    tiles[..., 1] = edges = used.sum(2)
    tiles[..., 0] = edges.cumsum().reshape(edges.shape) - edges
    tiles[..., 2] = states + starts
    tiles[..., 3] = np.append(starts[1:], count) - starts
    return SparsityPattern(tiles, np.ascontiguousarray(sources), weights)


@lru_cache(64)
def _dense_tiles(states: int, directions: int) -> tuple[Array, Array]:
    """Return the tiles and sources of a dense matrix. With AVX-512, tiles are merged in pairs."""
    n, firsts = -(-states // COLUMNS), list(range(0, states, COLUMNS))
    for first in firsts[1::2] if HAS_AVX512 else ():
        if first + COLUMNS <= states:
            firsts.remove(first)
    tiles = [
        [
            ((direction * n + first // COLUMNS) * states, states, states + first, end - first)
            for first, end in pairwise([*firsts, states])
        ]
        for direction in range(directions)
    ]
    return np.array(tiles), np.tile(np.arange(states), directions * n)


def _dense(matrices: Sequence[Array]) -> SparsityPattern:
    """Tile whole matrices without a search. Forbidden edges stay, with a weight of -inf."""
    states = len(matrices[0])
    padded = np.zeros((len(matrices), states, states + -states % COLUMNS))
    for out, matrix in zip(padded, matrices, strict=True):
        out[:, :states] = matrix
    weights = padded.reshape(len(matrices), states, -1, COLUMNS).swapaxes(1, 2)
    return SparsityPattern(*_dense_tiles(states, len(matrices)), weights.reshape(-1, COLUMNS))


def sparsity_pattern(
    log_transition: Array, blocks: Blocks | None, columns: int, directions: int
) -> SparsityPattern:
    """Make tiles of up to `columns` nodes, for the forward direction or for both."""
    states = len(log_transition)
    if blocks is None:
        both = [log_transition, log_transition.T][:directions]
        if columns == COLUMNS and 4 * np.count_nonzero(log_transition > -np.inf) >= states**2:
            return _dense(both)
        return _sparse(np.array(both), states, range(0, states, min(columns, 4)), columns)
    count = len(blocks.firsts)
    bounds = [count, *(2 * count + blocks.firsts).tolist(), 2 * count + states]
    firsts = list(range(0, count, min(columns, 2)))  # no two exits share a source
    for first, end in pairwise(bounds):
        firsts += range(first, end, columns)
    both_ways = (blocks, blocks.transposed())[:directions]
    matrices = np.array([_factored_matrix(way) for way in both_ways])
    return _sparse(matrices, states, firsts, columns)


def split_logs(logs: Array) -> Array:
    """Return e^logs as [..., (mantissa, base-2 exponent)]."""
    exponents = np.floor(logs / math.log(2))
    return np.stack([np.exp(np.fmin(np.fmax(logs - exponents * math.log(2), 0), 1)), exponents], -1)
