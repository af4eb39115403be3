"""Batcher's bitonic sort, three layers at a time: the same comparisons serve every lane."""

import math

import numpy as np

from harhmm._compile import helper
from harhmm._vectors.simd import (
    LANES,
    Vec,
    full,
    item,
    keep_loops_short,
    load,
    maximum,
    minimum,
    store,
)
from harhmm.data._recording import Array


def sorting_network(count: int) -> Array:
    """[group, 8]: offsets that are sorted in turn. From `count` on, the samples are infinite."""
    bits = max(3, (count - 1).bit_length())
    passes = [np.arange(2**bits).reshape(-1, 8)]
    for merged in range(4, bits + 1):
        places: Array = np.arange(2**bits).reshape(-1, 2, 2 ** (merged - 1))
        places[:, 1] = places[:, 1, ::-1]  # two rising runs are one that rises and falls
        for shift in range(merged - 3, -3, -3):
            passes.append(places.reshape(-1, 8, 2 ** max(shift, 0)).swapaxes(1, 2).reshape(-1, 8))
            places = np.arange(2**bits)
    groups = np.sort(np.concatenate(passes))
    return np.asarray(groups[groups[:, 1] < count] * LANES)


@helper
def _in_order(a: Vec, b: Vec) -> tuple[Vec, Vec]:
    return minimum(a, b), maximum(a, b)


@helper
def _four(out: Array, network: Array, at: int) -> tuple[Vec, Vec, Vec, Vec]:
    a, b = _in_order(load(out, item(network, at)), load(out, item(network, at + 1)))
    c, d = _in_order(load(out, item(network, at + 2)), load(out, item(network, at + 3)))
    (a, c), (b, d) = _in_order(a, c), _in_order(b, d)
    b, c = _in_order(b, c)
    return a, b, c, d


@helper
def _put_four(out: Array, network: Array, at: int, values: tuple[Vec, ...]) -> None:
    store(out, item(network, at), values[0])
    store(out, item(network, at + 1), values[1])
    store(out, item(network, at + 2), values[2])
    store(out, item(network, at + 3), values[3])


@helper
def sort(signal: Array, network: Array, out: Array) -> None:
    """Write the sorted samples to the start of `out`, which has room for twice as many."""
    keep_loops_short()
    for at in range(0, signal.size, LANES):
        store(out, at, load(signal, at))
        store(out, signal.size + at, full(out, math.inf))
    for at in range(0, network.size, 8):
        (a, b, c, d), (e, f, g, h) = _four(out, network, at), _four(out, network, at + 4)
        (a, e), (b, f) = _in_order(a, e), _in_order(b, f)
        (c, g), (d, h) = _in_order(c, g), _in_order(d, h)
        (c, e), (d, f) = _in_order(c, e), _in_order(d, f)
        (b, c), (d, e), (f, g) = _in_order(b, c), _in_order(d, e), _in_order(f, g)
        _put_four(out, network, at, (a, b, c, d))
        _put_four(out, network, at + 4, (e, f, g, h))
