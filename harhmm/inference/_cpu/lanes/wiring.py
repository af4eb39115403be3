"""A step of the chain as a list of small products, which leave out what is forbidden or repeated.

The kernels keep a row of nodes: the message that leaves the states, each block's exit, each block's
entry, and the message that arrives at the states. Tiles fill them in that order, each a few
consecutive nodes from a list of earlier ones. A tile may spill into the node after its last.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harhmm._vectors.simd import WIDE
from harhmm.inference._cpu.lanes.blocks import Blocks
from harhmm.inference._cpu.lanes.tiles import COLUMNS
from harhmm.inference._cpu.rows import Array


class Wiring(NamedTuple):
    """The edges of one tile are consecutive, and each has a weight for all of the tile's nodes."""

    tiles: Array  # [direction, tile, (first edge, edges, first node, nodes)]
    sources: Array  # [edge]: a node
    weights: Array  # [edge, column], logs

    @property
    def n_nodes(self) -> int:
        """With room for the last tile's spill."""
        return int(self.tiles[0, -1, 2:].sum()) + 1


def _through_hubs(blocks: Blocks) -> Array:
    """[(states, exits, entries), (exits, entries, states)], logs."""
    states, count = np.arange(len(blocks.owner)), len(blocks.firsts)
    matrix = np.full((len(states) + 2 * count,) * 2, -np.inf)
    matrix[states, blocks.owner] = blocks.leave
    matrix[len(states) : -count, count : 2 * count] = blocks.switch
    matrix[len(states) + count + blocks.owner, 2 * count + states] = blocks.enter
    matrix[: len(states), 2 * count :] = blocks.within
    return matrix


def _wired(matrices: Array, states: int, firsts: Sequence[int], columns: int) -> Wiring:
    """From [direction, source, target], with a tile from each of the targets `firsts`."""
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
    return Wiring(tiles, np.ascontiguousarray(sources), weights)


@lru_cache(64)
def _dense_tiles(states: int, directions: int) -> tuple[Array, Array]:
    """Tiles and sources. Where registers suffice, a tile takes the next one's edges as well."""
    each, firsts = -(-states // COLUMNS), list(range(0, states, COLUMNS))
    for first in firsts[1::2] if WIDE else ():
        if first + COLUMNS <= states:
            firsts.remove(first)
    tiles = [
        [
            ((direction * each + first // COLUMNS) * states, states, states + first, end - first)
            for first, end in pairwise([*firsts, states])
        ]
        for direction in range(directions)
    ]
    return np.array(tiles), np.tile(np.arange(states), directions * each)


def _dense(matrices: Sequence[Array]) -> Wiring:
    """What `_wired` would find, without the search."""
    states = len(matrices[0])
    padded = np.zeros((len(matrices), states, states + -states % COLUMNS))
    for own, matrix in zip(padded, matrices, strict=True):
        own[:, :states] = matrix
    weights = padded.reshape(len(matrices), states, -1, COLUMNS).swapaxes(1, 2)
    return Wiring(*_dense_tiles(states, len(matrices)), weights.reshape(-1, COLUMNS))


def wire(log_transition: Array, blocks: Blocks | None, columns: int, directions: int) -> Wiring:
    """Tiles of up to `columns` nodes, for the forward direction and perhaps the backward one."""
    states = len(log_transition)
    if blocks is None:
        both = [log_transition, log_transition.T][:directions]
        if columns == COLUMNS and 4 * np.count_nonzero(log_transition > -np.inf) >= states**2:
            return _dense(both)
        return _wired(np.array(both), states, range(0, states, min(columns, 4)), columns)
    count = len(blocks.firsts)
    bounds = [count, *(2 * count + blocks.firsts).tolist(), 2 * count + states]
    firsts = list(range(0, count, min(columns, 2)))  # no two exits share a source
    for first, end in pairwise(bounds):
        firsts += range(first, end, columns)
    matrices = np.array([_through_hubs(own) for own in (blocks, blocks.reversed())[:directions]])
    return _wired(matrices, states, firsts, columns)


def in_parts(logs: Array) -> Array:
    """[..., (mantissa, power of two)] of e^logs."""
    powers = np.floor(logs / math.log(2))
    return np.stack([np.exp(np.fmin(np.fmax(logs - powers * math.log(2), 0), 1)), powers], -1)
