"""The training data of the ready-made model: trials of several studies, spliced into recordings."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np

from harhmm._types import Array
from harhmm.data._recording import UNLABELLED, Recording
from harhmm.data._units import factor

ACTIVITIES = ("cycling", "other", "running", "stairs", "still", "walking")
RATE_HZ = 20

Names = Mapping[str, str]  # from each of our activities to a study's, separated by commas
_EATING = "soup, chips, pasta, drinking, sandwich"
_WISDM = {"walking": "walking", "running": "jogging", "stairs": "stairs"}
_DSADS = {
    "still": "sitting, standing, lying on back, lying on right side, standing in elevator",
    "walking": "walking in parking lot, treadmill flat, treadmill inclined",
    "stairs": "ascending stairs, descending stairs",
    "running": "treadmill running",
    "other": "rowing, jumping, basketball",
}
_TUG = {"still": "seated", "walking": "walking, turning"}
# An activity that a place cannot show, such as clapping in a pocket, is left out there.
STUDIES: dict[str, Names] = {
    "wisdm_watch": _WISDM | {
        "still": f"sitting, standing, typing, writing, {_EATING}",
        "other": "kicking, catch, dribbling, folding, clapping, teeth",
    },
    "wisdm_phone": _WISDM | {
        "still": f"sitting, standing, typing, writing, teeth, {_EATING}",
        "other": "kicking, dribbling",
    },
    "weda_fall": _WISDM | {"other": "jump, clapping"},
    "galaxy_e4": {
        "still": "baseline, meditation, screen_reading, keyboard_typing, mobile_typing, "
        "standing, tsst_speech",
        "walking": "walking",
        "running": "jogging, running",
    },
    "tug_phone": _TUG,
    "tug_watch": _TUG,
    "dsads_torso": _DSADS,
    "dsads_arm": _DSADS,
    "dsads_leg": _DSADS | {"cycling": "cycling horizontal, cycling vertical"},
}  # fmt: skip
# The hours that are spliced from each, and so how often training draws from it.
HOURS = {
    "wisdm_watch": 5.0, "wisdm_phone": 6.0, "weda_fall": 1.5, "galaxy_e4": 0.7, "tug_phone": 0.8,
    "tug_watch": 0.5, "dsads_torso": 4.0, "dsads_arm": 2.0, "dsads_leg": 3.0,
}  # fmt: skip
_AT_REST_G = 0.02  # a second with less deviation is a pause in the trial, whatever its label
_PIECE_S = (5, 25)
_TWICE_AS_OFTEN = ("still", "walking", "cycling")  # two fill most of a day; one study has the third

Trial = tuple[Array, Array]  # samples [sample, 3] in g at `RATE_HZ`, and labels [sample]


def relabelled(recording: Recording, names: Names) -> Array:
    """Return the recording's labels as indices into `ACTIVITIES`; other activities get none."""
    assert recording.labels is not None
    ours = {own: ACTIVITIES.index(name) for name, text in names.items() for own in text.split(", ")}
    table = [*(ours.get(name, UNLABELLED) for name in recording.activities), UNLABELLED]
    labels: Array = np.array(table)[recording.labels]
    return labels


def trial_of(recording: Recording, stem: str, names: Names) -> Trial:
    """Take one accelerometer at `RATE_HZ`. Any gaps are closed."""
    from scipy.signal import resample_poly

    columns = [recording.channels.index(f"{stem}_{axis}") for axis in "xyz"]
    samples = recording.samples[:, columns] * factor("acc_x", recording.units[columns[0]], "g")
    present = np.isfinite(samples).all(1)
    steps = np.diff(recording.times[present], prepend=recording.times[0]).clip(max=0.5)
    times, rate = (
        np.where(steps < 0.5, steps, 1 / recording.rate_hz).cumsum(),
        round(recording.rate_hz),
    )
    grid = np.arange(0, times[-1], 1 / rate)
    even = np.stack([np.interp(grid, times, axis) for axis in samples[present].T], 1)
    samples = resample_poly(even, *Fraction(RATE_HZ, rate).as_integer_ratio(), padtype="line")
    nearest = np.searchsorted(times, np.arange(len(samples)) / RATE_HZ).clip(max=len(times) - 1)
    labels = relabelled(recording, names)[present][nearest]
    whole = len(samples) // RATE_HZ * RATE_HZ
    motion = samples[:whole].reshape(-1, RATE_HZ, 3).std(1).max(1).repeat(RATE_HZ)
    pauses = (motion < _AT_REST_G) & (labels[:whole] != ACTIVITIES.index("still"))
    return samples[:whole].astype(np.float32), np.where(pauses, UNLABELLED, labels[:whole])


def _as_another_wearer(samples: Array, random: np.random.Generator) -> Array:
    """Distort the motion by a random linear map, and leave gravity as it is."""
    from scipy.ndimage import gaussian_filter1d

    motion = samples - gaussian_filter1d(samples, 0.45 * RATE_HZ, axis=0)
    return np.asarray(samples + motion @ random.normal(0, 0.15, (3, 3)))


def _as_another_device(samples: Array, random: np.random.Generator) -> Array:
    """Imitate errors of scale and of zero, and sometimes a range of 2 g or a rate of 10 Hz."""
    from scipy.signal import resample_poly
    from scipy.spatial.transform import Rotation

    samples = samples * np.exp(random.normal(0, 0.03, 3)) + random.normal(0, 0.02, 3)
    if random.random() < 0.2:
        samples = samples.clip(-2, 2)
    if random.random() < 0.15:
        samples = resample_poly(samples[::2], 2, 1, padtype="line")[: len(samples)]
    return Rotation.from_quat(random.normal(size=4)).apply(samples).astype(np.float32)  # type: ignore[no-any-return]


def spliced(trials: Sequence[Trial], seconds: float, random: np.random.Generator) -> Trial:
    """Join random pieces of one wearer's trials, drawing the activity first."""
    by_activity = defaultdict(list)
    for trial in trials:
        for label in np.unique(trial[1][trial[1] >= 0]):
            by_activity[label].append(trial)
    pieces, total, labels = [], 0, sorted(by_activity)
    shares = np.array([2 if ACTIVITIES[label] in _TWICE_AS_OFTEN else 1 for label in labels])
    while total < seconds * RATE_HZ:
        label = random.choice(labels, p=shares / shares.sum())
        samples, known = by_activity[label][random.integers(len(by_activity[label]))]
        size = int(RATE_HZ * random.uniform(*_PIECE_S))
        first = max(0, random.choice(np.flatnonzero(known == label)) - size // 2)
        piece = slice(first, first + size)
        pieces.append((_as_another_wearer(samples[piece], random), known[piece]))
        total += len(pieces[-1][1])
    samples, known = map(np.concatenate, zip(*pieces, strict=True))
    return _as_another_device(samples, random), known


def recordings_of(
    study: str, sources: Iterable[tuple[Recording, str]], hours: float
) -> Iterator[Recording]:
    """Splice so many hours from a study's recordings, each given with its accelerometer's name."""
    by_wearer = defaultdict(list)
    for recording, stem in sources:
        if (relabelled(recording, STUDIES[study]) >= 0).any():
            by_wearer[recording.subject, stem].append(trial_of(recording, stem, STUDIES[study]))
    random, seconds = np.random.default_rng(list(study.encode())), 3600 * hours / len(by_wearer)
    for (subject, stem), trials in by_wearer.items():
        parts = [
            spliced(trials, min(seconds, 120), random) for _ in range(max(1, round(seconds / 120)))
        ]
        samples, labels = map(np.concatenate, zip(*parts, strict=True))
        yield Recording(
            samples, np.arange(len(labels)) / RATE_HZ, float(RATE_HZ), ("acc_x", "acc_y", "acc_z"),
            ("g",) * 3, labels, ACTIVITIES, f"{study.partition('_')[0]}_{subject}",
            f"{study}_{subject}_{stem}",
        )  # fmt: skip
