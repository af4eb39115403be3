"""Data augmentation: random rotations, reflections and uniform time warps of a recording."""

import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harhmm.data import Recording, rotating_sensors, sensor_of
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
        for sensors in rotating_sensors(recording.channels, recording.units):
            turn = random.normal(0, settings.turn_deg, 3)
            rotation = Rotation.from_rotvec(turn, degrees=True).as_matrix()
            if flipped:  # as on the other limb, or upside down
                rotation = rotation * random.choice([-1, 1], 3)
            for axes in sensors:
                # Axial vectors change their sign under a reflection.
                axial = sensor_of(recording.channels[axes[0]]) in ("gyro", "mag")
                sign = np.sign(np.linalg.det(rotation)) if axial else 1
                samples[:, axes] = samples[:, axes] @ (sign * rotation)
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
