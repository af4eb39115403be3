"""The power spectrum of a real signal, by Stockham's form of the fast Fourier transform.

Complex numbers are [(real, imaginary), lane]. An even count of samples is read as half as many.
"""

import numpy as np

from harhmm._compile import helper
from harhmm._vectors.simd import LANES, full, item, keep_loops_short, load, store
from harhmm.data._recording import Array

_COMPLEX = 2 * LANES


def radices(count: int) -> Array:
    """The prime factors of the complex transform's length."""
    length, factor, found = count // (2 - count % 2), 2, []
    while length > 1:
        if length % factor:
            factor += 1
        else:
            found.append(factor)
            length //= factor
    return np.array(found, np.int64)


def roots_of_unity(count: int) -> Array:
    """[power, (real, imaginary)] of e^(-2 pi i / count)."""
    return np.exp(-2j * np.pi * np.arange(count) / count).view(np.float64).reshape(count, 2)


@helper
def _halve(work: Array, old: int, new: int, parts: int, run: int, roots: Array) -> None:
    """A stage of radix 2, over `parts` pairs of runs of `run` elements."""
    keep_loops_short()
    turn = len(roots) // parts
    for part in range(parts):
        real, imaginary = item(roots, part * turn), item(roots, part * turn + 1)
        for offset in range(0, run, _COMPLEX):
            a, to = old + part * run + offset, new + 2 * part * run + offset
            b = a + parts * run
            a_re, a_im = load(work, a), load(work, a + LANES)
            b_re, b_im = load(work, b), load(work, b + LANES)
            store(work, to, a_re + b_re)
            store(work, to + LANES, a_im + b_im)
            store(work, to + run, (a_re - b_re) * real - (a_im - b_im) * imaginary)
            store(work, to + run + LANES, (a_re - b_re) * imaginary + (a_im - b_im) * real)


@helper
def _split(work: Array, old: int, new: int, radix: int, parts: int, run: int, roots: Array) -> None:
    """A stage of any radix."""
    keep_loops_short()
    turn = len(roots) // (parts * radix)
    for part in range(parts):
        for branch in range(radix):
            for offset in range(0, run, _COMPLEX):
                total_re = total_im = full(work, 0)
                power = turn * branch * part
                for at in range(part * run + offset, radix * parts * run, parts * run):
                    real, imaginary = item(roots, 2 * power), item(roots, 2 * power + 1)
                    re, im = load(work, old + at), load(work, old + at + LANES)
                    total_re = total_re + (re * real - im * imaginary)
                    total_im = total_im + (re * imaginary + im * real)
                    power += turn * branch * parts
                    power -= len(roots) * (power >= len(roots))
                to = new + (radix * part + branch) * run + offset
                store(work, to, total_re)
                store(work, to + LANES, total_im)


@helper
def power_spectrum(signal: Array, factors: Array, roots: Array, work: Array) -> int:
    """The mean square that each frequency above zero holds; returns where in `work` they begin.

    `work` has room for four signals.
    """
    keep_loops_short()
    count, odd = len(signal), len(signal) % 2
    for sample in range(count):
        store(work, sample * (1 + odd) * LANES + odd * LANES, full(work, 0))
        store(work, sample * (1 + odd) * LANES, load(signal, sample * LANES))
    length = parts = count // (2 - odd)
    old, new, run = 0, count * _COMPLEX, _COMPLEX
    for radix in factors:
        parts //= radix
        if radix == 2:
            _halve(work, old, new, parts, run, roots)
        else:
            _split(work, old, new, radix, parts, run, roots)
        old, new, run = new, old, run * radix
    for wave in range(1, count // 2 + 1):
        at, mirror = old + wave * (wave < length) * _COMPLEX, old + (length - wave) * _COMPLEX
        re, im = load(work, at), load(work, at + LANES)
        if not odd:  # part the transforms of the even and the odd samples, and join them
            other_re, other_im = load(work, mirror), load(work, mirror + LANES)
            odd_re, odd_im = im + other_im, other_re - re
            real, imaginary = item(roots, 2 * wave), item(roots, 2 * wave + 1)
            re = (re + other_re + odd_re * real - odd_im * imaginary) * 0.5
            im = (im - other_im + odd_re * imaginary + odd_im * real) * 0.5
        store(work, new + (wave - 1) * LANES, (re * re + im * im) * (2 / count**2))
    return new
