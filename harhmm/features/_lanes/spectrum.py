"""The power spectrum of a real signal, by Stockham's form of the fast Fourier transform.

Complex numbers are [(real, imaginary), lane]. An even number of real samples is transformed as
half as many complex ones.
"""

import numpy as np

from harhmm._jit.compile import helper
from harhmm._jit.simd import LANES, full, item, load, no_unrolling, store
from harhmm._types import Array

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
    """The twiddle factors [power, (real, imaginary)]: the powers of e^(-2 pi i / count)."""
    return np.exp(-2j * np.pi * np.arange(count) / count).view(np.float64).reshape(count, 2)


@helper
def _radix_2_stage(work: Array, old: int, new: int, parts: int, run: int, roots: Array) -> None:
    """Run the radix-2 butterflies of `parts` pairs of runs of `run` elements."""
    no_unrolling()
    stride = len(roots) // parts
    for part in range(parts):
        real, imaginary = item(roots, part * stride), item(roots, part * stride + 1)
        for offset in range(0, run, _COMPLEX):
            a, target = old + part * run + offset, new + 2 * part * run + offset
            b = a + parts * run
            a_re, a_im = load(work, a), load(work, a + LANES)
            b_re, b_im = load(work, b), load(work, b + LANES)
            store(work, target, a_re + b_re)
            store(work, target + LANES, a_im + b_im)
            store(work, target + run, (a_re - b_re) * real - (a_im - b_im) * imaginary)
            store(work, target + run + LANES, (a_re - b_re) * imaginary + (a_im - b_im) * real)


@helper
def _stage(work: Array, old: int, new: int, radix: int, parts: int, run: int, roots: Array) -> None:
    """Run the butterflies of a stage of any radix."""
    no_unrolling()
    stride = len(roots) // (parts * radix)
    for part in range(parts):
        for branch in range(radix):
            for offset in range(0, run, _COMPLEX):
                total_re = total_im = full(work, 0)
                power = stride * branch * part
                for index in range(part * run + offset, radix * parts * run, parts * run):
                    real, imaginary = item(roots, 2 * power), item(roots, 2 * power + 1)
                    re, im = load(work, old + index), load(work, old + index + LANES)
                    total_re = total_re + (re * real - im * imaginary)
                    total_im = total_im + (re * imaginary + im * real)
                    power += stride * branch * parts
                    power = power - len(roots) if power >= len(roots) else power
                target = new + (radix * part + branch) * run + offset
                store(work, target, total_re)
                store(work, target + LANES, total_im)


@helper
def power_spectrum(signal: Array, factors: Array, roots: Array, work: Array) -> int:
    """Write the power at each frequency above zero to `work`, and return its offset there.

    `work` has room for four signals.
    """
    no_unrolling()
    count, odd = len(signal), len(signal) % 2
    for sample in range(count):
        store(work, sample * (1 + odd) * LANES + odd * LANES, full(work, 0))
        store(work, sample * (1 + odd) * LANES, load(signal, sample * LANES))
    length = parts = count // (2 - odd)
    old, new, run = 0, count * _COMPLEX, _COMPLEX
    for radix in factors:
        parts //= radix
        if radix == 2:
            _radix_2_stage(work, old, new, parts, run, roots)
        else:
            _stage(work, old, new, radix, parts, run, roots)
        old, new, run = new, old, run * radix
    for k in range(1, count // 2 + 1):
        index, mirror = old + (k if k < length else 0) * _COMPLEX, old + (length - k) * _COMPLEX
        re, im = load(work, index), load(work, index + LANES)
        if not odd:  # separate the transforms of the even and odd samples, then combine them
            other_re, other_im = load(work, mirror), load(work, mirror + LANES)
            odd_re, odd_im = im + other_im, other_re - re
            real, imaginary = item(roots, 2 * k), item(roots, 2 * k + 1)
            re = (re + other_re + odd_re * real - odd_im * imaginary) * 0.5
            im = (im - other_im + odd_re * imaginary + odd_im * real) * 0.5
        store(work, new + (k - 1) * LANES, (re * re + im * im) * (2 / count**2))
    return new
