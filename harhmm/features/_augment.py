"""A recording as another wearer might have made it: the device turned, the pace changed."""

import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harhmm.data._recording import Array, Recording
from harhmm.data._units import SENSOR_UNITS, sensor_of, triads


def variants(
    recording: Recording, count: int, turn_deg: float, pace: float, mirror: float = 0.0
) -> Iterator[tuple[Recording, float]]:
    """Each copy, and the factor by which its times are stretched.

    The draws depend on the recording's length, subject and label changes alone, so cached features
    serve every seed, and the same data gives the same copies whichever file it came from.
    """
    from scipy.spatial.transform import Rotation  # slow to import, and prediction does without

    changes = (
        np.flatnonzero(np.diff(recording.labels)) if recording.labels is not None else np.zeros(0)
    )
    random = np.random.default_rng(
        [len(recording), zlib.crc32(recording.subject.lstrip("0").encode()), int(changes.sum())]
    )
    for number in range(count):
        flipped = number >= round(count * (1 - mirror))
        samples = recording.samples.copy()
        turns = dict[str, Array]()
        for stem, axes in triads(recording.channels).items():
            units = {recording.units[axis] for axis in axes}
            # Raw counts have an offset, and would not turn about the origin.
            if len(units) == 1 and units <= set(SENSOR_UNITS.get(sensor_of(f"{stem}_x"), ())):
                place = stem.rpartition("_")[0]
                if place not in turns:
                    turns[place] = Rotation.from_rotvec(
                        random.normal(0, turn_deg, 3), degrees=True
                    ).as_matrix()
                    if flipped:  # as on the other limb, or upside down
                        turns[place] = turns[place] * random.choice([-1, 1], 3)
                # In a mirror, a rotation turns the other way.
                axial = sensor_of(f"{stem}_x") in ("gyro", "mag")
                sign = np.sign(np.linalg.det(turns[place])) if axial else 1
                samples[:, axes] = samples[:, axes] @ (sign * turns[place])
        stretch = float(np.exp(pace * np.clip(random.normal(), -2, 2)))
        yield (
            replace(
                recording,
                samples=samples,
                times=recording.times * stretch,
                rate_hz=recording.rate_hz / stretch,
            ),
            stretch,
        )
