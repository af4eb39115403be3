"""Made-up wearers: a posture and a rhythm for each activity, which differ a little by person."""

from unittest import mock

import numpy as np
import pandas as pd

from harhmm import Recognizer, Recording, read_recordings
from harhmm._config.settings import merged

ACTIVITIES = ("lie", "run", "sit", "walk")
CHANNELS = ("acc_x", "acc_y", "acc_z", "gyro_x", "gyro_y", "gyro_z")
UNITS = ("g",) * 3 + ("rad/s",) * 3
BRIEF_ENCODER = {"hmm_conv": {"encoder_training": {"steps": 20, "epochs": 1, "crops": 8}}}
_TILT, _HERTZ, _SWING = np.array(
    [[1.4, 0.1, 0.5, 0.0], [0.3, 2.8, 0.4, 1.8], [0.01, 0.5, 0.02, 0.2]]
)


def wearer(number, *, runs=8, seconds=15.0, rate=50.0, quirk=0.05, session=0, noise=0.02):
    person, random = np.random.default_rng(number), np.random.default_rng([number, session])
    order = np.concatenate([random.permutation(4) for _ in range(-(-runs // 4))])[:runs]
    times = np.arange(round(runs * seconds * rate)) / rate
    labels = order[(times / seconds + 1e-9).astype(int)]
    tilt = (_TILT + quirk * person.normal(size=4))[labels]
    swing = (_SWING * np.exp(2 * quirk * person.normal(size=4)))[labels]
    phase = 2 * np.pi * (_HERTZ * np.exp(quirk * person.normal(size=4)))[labels] * times
    waves = swing[:, None] * np.sin(phase[:, None] * [1, 2, 1, 1, 1, 2] + np.arange(6))
    # Noise below 20 Hz that is the same function of time at every rate.
    grid = np.arange(0, times[-1] + 1, 1 / 30)
    rough = np.stack([np.interp(times, grid, random.normal(size=len(grid))) for _ in range(6)], 1)
    samples = waves + noise * rough
    samples[:, 0] += np.sin(tilt)
    samples[:, 2] += np.cos(tilt)
    return Recording(
        samples.astype(np.float32),
        times,
        rate,
        CHANNELS,
        UNITS,
        labels,
        ACTIVITIES,
        str(number),
        f"wearer{number}",
    )


def frame(recording, labelled=True):
    table = pd.DataFrame(recording.samples, columns=recording.channels)
    table.insert(0, "time", recording.times)
    if labelled:
        table.insert(0, "subject", recording.subject)
        table["activity"] = np.array([*recording.activities, None], object)[recording.labels]
    return table


def write(recording, path, labelled=True):
    frame(recording, labelled).to_csv(path, index=False)
    return path


def tiny(data, model="hmm_mmie", **changes):
    """Run each stage of a preset once and for a few steps, where the accuracy does not matter."""
    network = {"network": {"hidden": 8, "epochs": 1, "most_steps": 4}}
    encoder = {"encoder_training": {"steps": 4, "epochs": 1, "crops": 4}}
    brief = {"hmm_mmie": network, "hmm_conv": network | encoder}.get(model, {})
    trainer = {} if model in ("lda", "tree", "forest", "hmm_recursive") else {"max_epochs": 1}
    shared = {"features": "basic", "validation": 0, "trainer": trainer}
    return Recognizer.fit(data, model, **merged(shared, brief, changes))


def error(recognizer, recording):
    return recognizer.evaluate(recording).metrics["arer"]


def corpus_of(recognizer, data):
    return recognizer._pipeline.corpus(read_recordings(data))


def without_pictures():
    """For runs whose report is not looked at: to draw it takes longer than to train."""
    return mock.patch("harhmm.evaluation._report.png", return_value=b"")
