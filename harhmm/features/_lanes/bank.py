"""Lay out the features of a set of channels, and run the pass over eight windows at a time."""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from harhmm._compile import helper, kernel
from harhmm._vectors.memory import borrowed
from harhmm._vectors.simd import LANES, gather, item, keep_loops_short, load, store
from harhmm.data._recording import Array
from harhmm.data._units import triads
from harhmm.features._banks import SLICES, TINY, band_edges
from harhmm.features._lanes import sensors, signal, spectrum
from harhmm.features._lanes.sensors import COURSE, POSTURE, coupling, course, magnitude, posture
from harhmm.features._lanes.signal import centre, describe_order, describe_power
from harhmm.features._lanes.sorting import sort, sorting_network
from harhmm.features._lanes.spectrum import power_spectrum


class Plan(NamedTuple):
    """What is the same for all windows. The signals are motion, jerk, and their magnitudes."""

    sensors: Array  # [sensor, (three channels, its first feature, its first row of gravity or -1)]
    pairs: Array  # [pair, (two signals, the feature of their correlation, that of the lead or -1)]
    order: Array  # the channels, those of accelerometers first
    n_accelerations: int
    slices: Array  # bounds, in samples
    factors: Array
    roots: Array
    network: Array
    hertz: Array
    bands: Array  # bounds, among `hertz`
    jerk_scale: float
    described: int  # the first feature of the single signals


@lru_cache(16)
def plan_for(channels: tuple[str, ...], count: int, rate_hz: float) -> Plan:
    """For windows of `count` samples."""
    rows, pairs, units, at, held = [], [], dict[str, list[int]](), 0, list[int]()
    for stem, axes in triads(channels).items():
        place, _, sensor = stem.rpartition("_")
        units[place] = units.get(place, []) + axes
        rows.append([*axes, at, len(held) if sensor == "acc" else -1])
        at, held = at + COURSE + POSTURE * (sensor == "acc"), held + axes * (sensor == "acc")
    for axes in units.values():
        own = list(combinations(axes, 2))
        pairs += [[*pair, at + n, at + len(own) + n] for n, pair in enumerate(own)]
        at += 2 * len(own)
    for row in rows:
        jerks = [len(channels) + axis for axis in row[:3]]
        pairs += [[jerks[n], jerks[(n + 1) % 3], at + n, -1] for n in range(3)]
        at += 3
    hertz = np.fft.rfftfreq(count, 1 / rate_hz)[1:]
    return Plan(
        np.array(rows, np.int64).reshape(-1, 5), np.array(pairs, np.int64).reshape(-1, 4),
        np.array(held + [n for n in range(len(channels)) if n not in held]), len(held),
        np.cumsum([0, *map(len, np.array_split(np.arange(count), SLICES))]),
        spectrum.radices(count), spectrum.roots_of_unity(count), sorting_network(count),
        hertz, np.append(band_edges(hertz), len(hertz)), rate_hz / 50, at,
    )  # fmt: skip


@helper
def _read(windows: Array, first: int, channel: int, places: Array, out: Array) -> None:
    """One channel of the windows from `first`. Past the last window, lanes repeat it."""
    keep_loops_short()
    for lane in range(LANES):
        window = min(first + lane, len(windows) - 1)
        places[lane] = (window * windows.shape[1] + channel) * len(out)
    for sample in range(len(out)):
        store(out, sample * LANES, gather(windows, sample, places, 0))


@kernel
def _describe(
    plan: Plan,
    windows: Array,  # [window, channel, sample], like the next three
    weightless: Array,
    gravity: Array,
    smooth: Array,
    out: Array,  # [window, feature]
    signals: Array,  # scratch, like the rest: [signal, sample, lane]
    work: Array,  # [4, sample, lane]
    energies: Array,  # [signal, lane]
    features: Array,  # [feature, lane]
    described: Array,  # a view of those: [feature, signal, lane]
    bands: Array,  # another: [signal, band, lane]
    places: Array,  # [lane]
) -> None:
    keep_loops_short()
    width = windows.shape[1]
    for first in range(0, len(windows), LANES):
        for channel in range(width):
            own, jerk = signals[plan.order[channel]], signals[width + plan.order[channel]]
            held = channel < gravity.shape[1]
            row = channel if held else channel - gravity.shape[1]
            _read(weightless if held else smooth, first, row, places, own)
            for at in range(0, own.size, LANES):
                store(jerk, at, (load(own, at) - load(own, max(at - LANES, 0))) * plan.jerk_scale)
        for number in range(len(plan.sensors)):
            sensor = plan.sensors[number]
            for axis in range(3):
                _read(windows, first, sensor[axis], places, work[axis])
            course(work, plan.slices, sensor[4] >= 0, features[sensor[3] :])
            if sensor[4] >= 0:
                for axis in range(3):
                    _read(gravity, first, sensor[4] + axis, places, work[axis])
                posture(work, features[sensor[3] + COURSE :])
            for kind in range(2):
                own, size = signals[kind * width :], signals[2 * (width + number) + kind]
                magnitude(own[sensor[0]], own[sensor[1]], own[sensor[2]], size)
        for number in range(len(signals)):
            squares = centre(signals[number], described, number * LANES)
            store(energies, number * LANES, squares + TINY)
        for pair in plan.pairs:
            both = load(energies, pair[0] * LANES) * load(energies, pair[1] * LANES)
            together, ahead = coupling(signals[pair[0]], signals[pair[1]], both)
            store(features, pair[2] * LANES, together)
            if pair[3] >= 0:
                store(features, pair[3] * LANES, ahead)
        for number in range(len(signals)):
            at, to = power_spectrum(signals[number], plan.factors, plan.roots, work), number * LANES
            describe_power(work, at, plan.hertz, plan.bands, described, to, bands[number])
            sort(signals[number], plan.network, work)
            describe_order(work, signals.shape[1], described, to)
        for lane in range(min(LANES, len(windows) - first)):
            result = out[first + lane]
            for at in range(len(result)):
                result[at] = item(features, at * LANES + lane)


def describe(plan: Plan, windows: Array, weightless: Array, gravity: Array, smooth: Array) -> Array:
    """[window, feature], from raw samples [window, channel, sample] and the filtered ones.

    Those are in the plan's order: the accelerations in their two parts, and the other channels.
    """
    batch, width, count = windows.shape
    n_signals = 2 * (width + len(plan.sensors))
    first_band = plan.described + signal.COUNT * n_signals
    out = np.empty((batch, first_band + n_signals * (len(plan.bands) - 1)))
    shapes = (n_signals, count), (4, count), (n_signals,), out.shape[1:]
    *scratch, features = borrowed(*(((*shape, LANES), np.float64) for shape in shapes))
    _describe(
        plan, windows, weightless, gravity, smooth, out, *scratch, features,
        features[plan.described : first_band].reshape(-1, n_signals, LANES),
        features[first_band:].reshape(n_signals, -1, LANES), np.empty(LANES, np.int64),
    )  # fmt: skip
    for first in plan.sensors[plan.sensors[:, 4] >= 0, 3] + COURSE + sensors.ANGLES:
        out[:, first : first + 3] = np.arcsin(out[:, first : first + 3].clip(-1, 1))
    # The mean of an accelerometer's motion is 0 but for rounding, and stored models have scaled
    # that rounding up into a feature. So it is summed exactly as in the plain bank.
    out[:, plan.described + plan.order[: plan.n_accelerations]] = weightless.mean(-1)
    return out
