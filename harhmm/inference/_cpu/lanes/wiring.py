"""A step of the chain as a list of small products, which leave out what is forbidden or repeated.

The kernels keep a row of nodes: the message that leaves the states, each block's exit, each block's
entry, and the message that arrives at the states. Tiles fill them in that order, each a few
consecutive nodes from a list of earlier ones. A tile may spill into the node after its last.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harhmm.inference._cpu.lanes.blocks import Blocks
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


def wire(log_transition: Array, blocks: Blocks | None, columns: int, directions: int) -> Wiring:
    """Tiles of up to `columns` nodes, for the forward direction and perhaps the backward one."""
    states = len(log_transition)
    if blocks is None:
        matrices = np.array([log_transition, log_transition.T][:directions])
        sparse = 4 * np.count_nonzero(log_transition > -np.inf) < states**2
        return _wired(matrices, states, range(0, states, min(columns, 4 if sparse else 8)), columns)
    count = len(blocks.firsts)
    bounds = [count, *(2 * count + blocks.firsts).tolist(), 2 * count + states]
    firsts = list(range(0, count, min(columns, 2)))  # no two exits share a source
    for first, end in pairwise(bounds):
        firsts += range(first, end, columns)
    matrices = np.array([_through_hubs(own) for own in (blocks, blocks.reversed())[:directions]])
    return _wired(matrices, states, firsts, columns)


def in_parts(logs: Array) -> Array:
    """[..., (mantissa, power of two)] of e^logs, which must be finite."""
    powers = np.floor(logs / math.log(2))
    return np.stack([np.exp((logs - powers * math.log(2)).clip(-1, 1)), powers], -1)
