"""Data augmentation: random rotations, reflections and uniform time warps of a recording."""

import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harhmm._types import Array
from harhmm.data import SENSOR_UNITS, Recording, sensor_of, triads
from harhmm.features._settings import FeatureSettings


def augmentations(
    recording: Recording, settings: FeatureSettings
) -> Iterator[tuple[Recording, float]]:
    """Yield each augmented recording, and the factor by which its times are multiplied.

    The seed depends on the recording's length, subject and label changes alone, so cached features
    serve runs with any seed, and the same data is augmented alike whichever file it came from.
    """
    from scipy.spatial.transform import Rotation  # slow to import, and prediction does without

    changes = (
        np.flatnonzero(np.diff(recording.labels)) if recording.labels is not None else np.zeros(0)
    )
    random = np.random.default_rng(
        [len(recording), zlib.crc32(recording.subject.lstrip("0").encode()), int(changes.sum())]
    )
    for number in range(settings.copies):
        flipped = number >= round(settings.copies * (1 - settings.mirror))
        samples = recording.samples.copy()
        rotations = dict[str, Array]()
        for stem, axes in triads(recording.channels).items():
            units = {recording.units[axis] for axis in axes}
            # Raw counts have an offset, and would not rotate about the origin.
            if len(units) == 1 and units <= set(SENSOR_UNITS.get(sensor_of(f"{stem}_x"), ())):
                place = stem.rpartition("_")[0]
                if place not in rotations:
                    rotations[place] = Rotation.from_rotvec(
                        random.normal(0, settings.turn_deg, 3), degrees=True
                    ).as_matrix()
                    if flipped:  # as on the other limb, or upside down
                        rotations[place] = rotations[place] * random.choice([-1, 1], 3)
                # Axial vectors change their sign under a reflection.
                axial = sensor_of(f"{stem}_x") in ("gyro", "mag")
                sign = np.sign(np.linalg.det(rotations[place])) if axial else 1
                samples[:, axes] = samples[:, axes] @ (sign * rotations[place])
        warp = float(np.exp(settings.pace * np.clip(random.normal(), -2, 2)))
        yield (
            replace(
                recording,
                samples=samples,
                times=recording.times * warp,
                rate_hz=recording.rate_hz / warp,
            ),
            warp,
        )
