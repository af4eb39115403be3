"""Lay out the feature vector of a set of channels, and compute it for eight windows at a time."""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from harhmm._jit.compile import helper, long_kernel
from harhmm._jit.memory import scratch_arrays
from harhmm._jit.simd import LANES, gather, item, load, no_unrolling, store
from harhmm._types import Array
from harhmm.data import triads
from harhmm.features._lanes import sensors, signal, spectrum
from harhmm.features._lanes.sensors import (
    N_GRAVITY_FEATURES,
    N_SLICE_FEATURES,
    correlation_and_lead,
    describe_gravity,
    describe_slices,
    magnitude,
)
from harhmm.features._lanes.signal import centre, describe_power, describe_quantiles
from harhmm.features._lanes.sorting import sort, sorting_network
from harhmm.features._lanes.spectrum import power_spectrum
from harhmm.features._statistics import SLICES, TINY, band_edges


class Plan(NamedTuple):
    """The layout and tables that all windows share. Signals are motion, jerk and magnitudes."""

    sensors: Array  # [sensor, (three channels, its first feature, its first row of gravity or -1)]
    pairs: Array  # [pair, (two signals, the feature of their correlation, that of the lead or -1)]
    order: Array  # the channels, those of accelerometers first
    n_accelerations: int
    slices: Array  # bounds, in samples
    factors: Array  # the radices of the FFT
    roots: Array  # its twiddle factors
    network: Array  # the sorting network
    frequencies: Array
    bands: Array  # bounds, among `frequencies`
    jerk_scale: float
    first_statistic: int  # the feature at which the statistics of single signals begin


@lru_cache(16)
def plan_for(channels: tuple[str, ...], count: int, rate_hz: float) -> Plan:
    """Build the plan for windows of `count` samples of these channels."""
    rows, pairs, devices, column, acc = [], [], dict[str, list[int]](), 0, list[int]()
    for stem, axes in triads(channels).items():
        location, _, sensor = stem.rpartition("_")
        devices[location] = devices.get(location, []) + axes
        rows.append([*axes, column, len(acc) if sensor == "acc" else -1])
        column += N_SLICE_FEATURES
        if sensor == "acc":
            column += N_GRAVITY_FEATURES
            acc += axes
    for axes in devices.values():
        axis_pairs = list(combinations(axes, 2))
        for number, pair in enumerate(axis_pairs):
            pairs.append([*pair, column + number, column + len(axis_pairs) + number])
        column += 2 * len(axis_pairs)
    for row in rows:
        jerks = [len(channels) + axis for axis in row[:3]]
        pairs += [[jerks[n], jerks[(n + 1) % 3], column + n, -1] for n in range(3)]
        column += 3
    frequencies = np.fft.rfftfreq(count, 1 / rate_hz)[1:]
    return Plan(
        np.array(rows, np.int64).reshape(-1, 5), np.array(pairs, np.int64).reshape(-1, 4),
        np.array(acc + [n for n in range(len(channels)) if n not in acc]), len(acc),
        np.cumsum([0, *map(len, np.array_split(np.arange(count), SLICES))]),
        spectrum.radices(count), spectrum.roots_of_unity(count), sorting_network(count),
        frequencies, np.append(band_edges(frequencies), len(frequencies)), rate_hz / 50, column,
    )  # fmt: skip


@helper
def _read_channel(windows: Array, first: int, channel: int, offsets: Array, out: Array) -> None:
    """Gather one channel of the windows from `first` on. Spare lanes repeat the last window."""
    no_unrolling()
    for lane in range(LANES):
        window = min(first + lane, len(windows) - 1)
        offsets[lane] = (window * windows.shape[1] + channel) * len(out)
    for sample in range(len(out)):
        store(out, sample * LANES, gather(windows, sample, offsets, 0))


@long_kernel
def _describe(
    plan: Plan,
    windows: Array,  # [window, channel, sample], like the next three
    body_acc: Array,
    gravity: Array,
    smooth: Array,
    out: Array,  # [window, feature]
    signals: Array,  # scratch, like the rest: [signal, sample, lane]
    work: Array,  # [4, sample, lane]
    energies: Array,  # [signal, lane]
    features: Array,  # [feature, lane]
    statistics: Array,  # a view of `features`: [feature, signal, lane]
    bands: Array,  # a view of `features`: [signal, band, lane]
    offsets: Array,  # [lane]
) -> None:
    no_unrolling()
    width = windows.shape[1]
    for first in range(0, len(windows), LANES):
        for channel in range(width):
            motion, jerk = signals[plan.order[channel]], signals[width + plan.order[channel]]
            is_acc = channel < gravity.shape[1]
            row = channel if is_acc else channel - gravity.shape[1]
            _read_channel(body_acc if is_acc else smooth, first, row, offsets, motion)
            for offset in range(0, motion.size, LANES):
                change = load(motion, offset) - load(motion, max(offset - LANES, 0))
                store(jerk, offset, change * plan.jerk_scale)
        for number in range(len(plan.sensors)):
            sensor = plan.sensors[number]
            for axis in range(3):
                _read_channel(windows, first, sensor[axis], offsets, work[axis])
            describe_slices(work, plan.slices, sensor[4] >= 0, features[sensor[3] :])
            if sensor[4] >= 0:
                for axis in range(3):
                    _read_channel(gravity, first, sensor[4] + axis, offsets, work[axis])
                describe_gravity(work, features[sensor[3] + N_SLICE_FEATURES :])
            for derivative in range(2):
                axes = signals[derivative * width :]
                norm = signals[2 * (width + number) + derivative]
                magnitude(axes[sensor[0]], axes[sensor[1]], axes[sensor[2]], norm)
        for number in range(len(signals)):
            squares = centre(signals[number], statistics, number * LANES)
            store(energies, number * LANES, squares + TINY)
        for pair in plan.pairs:
            energy = load(energies, pair[0] * LANES) * load(energies, pair[1] * LANES)
            correlation, lead = correlation_and_lead(signals[pair[0]], signals[pair[1]], energy)
            store(features, pair[2] * LANES, correlation)
            if pair[3] >= 0:
                store(features, pair[3] * LANES, lead)
        for number in range(len(signals)):
            offset = power_spectrum(signals[number], plan.factors, plan.roots, work)
            slot = number * LANES
            describe_power(
                work, offset, plan.frequencies, plan.bands, statistics, slot, bands[number]
            )
            sort(signals[number], plan.network, work)
            describe_quantiles(work, signals.shape[1], statistics, slot)
        for lane in range(min(LANES, len(windows) - first)):
            result = out[first + lane]
            for offset in range(len(result)):
                result[offset] = item(features, offset * LANES + lane)


def describe(plan: Plan, windows: Array, body_acc: Array, gravity: Array, smooth: Array) -> Array:
    """Compute features [window, feature] from raw and filtered samples [window, channel, sample].

    `body_acc` and `gravity` split the accelerations, and `smooth` holds the other channels, all in
    `plan.order`.
    """
    batch, width, count = windows.shape
    n_signals = 2 * (width + len(plan.sensors))
    first_band = plan.first_statistic + signal.N_STATISTICS * n_signals
    out = np.empty((batch, first_band + n_signals * (len(plan.bands) - 1)))
    shapes = (n_signals, count), (4, count), (n_signals,), out.shape[1:]
    *scratch, features = scratch_arrays(*(((*shape, LANES), np.float64) for shape in shapes))
    _describe(
        plan, windows, body_acc, gravity, smooth, out, *scratch, features,
        features[plan.first_statistic : first_band].reshape(-1, n_signals, LANES),
        features[first_band:].reshape(n_signals, -1, LANES), np.empty(LANES, np.int64),
    )  # fmt: skip
    for first in plan.sensors[plan.sensors[:, 4] >= 0, 3] + N_SLICE_FEATURES + sensors.ANGLES:
        out[:, first : first + 3] = np.arcsin(out[:, first : first + 3].clip(-1, 1))
    # The mean of an accelerometer's motion is 0 but for rounding, and stored models have scaled
    # that rounding up into a feature. So it is summed exactly as in the NumPy bank.
    out[:, plan.first_statistic + plan.order[: plan.n_accelerations]] = body_acc.mean(-1)
    return out
