"""Batcher's bitonic sorting network, three layers at a time. All lanes share its comparisons."""

import math

import numpy as np

from harhmm._jit.compile import helper
from harhmm._jit.simd import LANES, Vec, full, item, load, maximum, minimum, no_unrolling, store
from harhmm._types import Array


def sorting_network(count: int) -> Array:
    """Return [group, 8] offsets to sort in turn. Samples from `count` on are taken as +inf."""
    bits = max(3, (count - 1).bit_length())
    passes = [np.arange(2**bits).reshape(-1, 8)]
    for merged in range(4, bits + 1):
        indices: Array = np.arange(2**bits).reshape(-1, 2, 2 ** (merged - 1))
        indices[:, 1] = indices[:, 1, ::-1]  # reversing one of two sorted runs makes them bitonic
        for shift in range(merged - 3, -3, -3):
            passes.append(indices.reshape(-1, 8, 2 ** max(shift, 0)).swapaxes(1, 2).reshape(-1, 8))
            indices = np.arange(2**bits)
    groups = np.sort(np.concatenate(passes))
    return np.asarray(groups[groups[:, 1] < count] * LANES)


@helper
def _min_max(a: Vec, b: Vec) -> tuple[Vec, Vec]:
    return minimum(a, b), maximum(a, b)


@helper
def _sort_four(out: Array, network: Array, i: int) -> tuple[Vec, Vec, Vec, Vec]:
    a, b = _min_max(load(out, item(network, i)), load(out, item(network, i + 1)))
    c, d = _min_max(load(out, item(network, i + 2)), load(out, item(network, i + 3)))
    (a, c), (b, d) = _min_max(a, c), _min_max(b, d)
    b, c = _min_max(b, c)
    return a, b, c, d


@helper
def _store_four(out: Array, network: Array, i: int, values: tuple[Vec, ...]) -> None:
    store(out, item(network, i), values[0])
    store(out, item(network, i + 1), values[1])
    store(out, item(network, i + 2), values[2])
    store(out, item(network, i + 3), values[3])


@helper
def sort(signal: Array, network: Array, out: Array) -> None:
    """Write the sorted samples to the start of `out`, which has room for twice as many."""
    no_unrolling()
    for offset in range(0, signal.size, LANES):
        store(out, offset, load(signal, offset))
        store(out, signal.size + offset, full(out, math.inf))
    for offset in range(0, network.size, 8):
        a, b, c, d = _sort_four(out, network, offset)
        e, f, g, h = _sort_four(out, network, offset + 4)
        (a, e), (b, f) = _min_max(a, e), _min_max(b, f)
        (c, g), (d, h) = _min_max(c, g), _min_max(d, h)
        (c, e), (d, f) = _min_max(c, e), _min_max(d, f)
        (b, c), (d, e), (f, g) = _min_max(b, c), _min_max(d, e), _min_max(f, g)
        _store_four(out, network, offset, (a, b, c, d))
        _store_four(out, network, offset + 4, (e, f, g, h))
