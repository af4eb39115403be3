"""The figures of the ready-made model's card: `python -m benchmarks.everyday DATA [PART ...]`.

DATA holds the training sets, and `hapt`, `forth_wrist` and `forth_torso`.
"""

import argparse
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf
from scipy.spatial.transform import Rotation

from benchmarks.publish import machine, publish, require, table
from benchmarks.scale import command, write_week
from harhmm import Recognizer, Recording, datasets, read_recordings
from harhmm.experiments import compose

ACTIVITIES = ("still", "walking", "stairs", "running", "cycling", "other")
_HAPT = dict.fromkeys(("sitting", "standing", "laying"), "still") | {
    "walking": "walking",
    "walking_upstairs": "stairs",
    "walking_downstairs": "stairs",
}
_FORTH = dict.fromkeys(("sitting", "standing", "sitting_talking"), "still") | {
    f"{name}{ending}": name for name in ("walking", "stairs") for ending in ("", "_talking")
}
_PLACES = {
    "wisdm_watch": "wrist", "wisdm_phone": "pocket", "weda_fall": "wrist", "galaxy_e4": "wrist",
    "tug_phone": "pocket", "tug_watch": "wrist", "dsads_torso": "chest", "dsads_arm": "arm",
    "dsads_leg": "leg",
}  # fmt: skip
_STEPS_WITHOUT_A_STUDY = 1500


def _turned(recordings: Iterable[Recording], names: dict[str, str]) -> Iterator[Recording]:
    """The accelerometer alone, turned at random, with our labels; the others are not scored."""
    for number, recording in enumerate(recordings):
        assert recording.labels is not None
        codes = [ACTIVITIES.index(names[a]) if a in names else -1 for a in recording.activities]
        turn = Rotation.from_quat(np.random.default_rng(number).normal(size=4)).as_matrix()
        yield replace(
            recording, samples=(recording.samples[:, :3] @ turn).astype(np.float32),
            channels=recording.channels[:3], units=recording.units[:3],
            labels=np.array([*codes, -1])[recording.labels], activities=ACTIVITIES,
        )  # fmt: skip


def _errors(model: Recognizer, recordings: list[Recording]) -> list[str]:
    """The error by time, and then the share of each activity's windows that is missed."""
    evaluation = model.evaluate(recordings)
    windows = evaluation.windows[evaluation.windows["truth"].notna()]
    missed = 100 * (windows["truth"] != windows["predicted"]).groupby(windows["truth"]).mean()
    cells = (f"{missed[name]:.0f}" if name in missed else "" for name in ACTIVITIES)
    return [f"**{evaluation.metrics['time_error']:.1f}**", *cells]


def _boundary_error(model: Recognizer, recordings: list[Recording]) -> str:
    """The median seconds from each change between two labels to the nearest predicted change."""
    distances = []
    for recording in recordings:
        assert recording.labels is not None
        known = np.flatnonzero(recording.labels >= 0)
        times, labels = recording.times[known], recording.labels[known]
        before = np.flatnonzero((np.diff(labels) != 0) & (np.diff(times) < 5))
        predicted = model.predict(recording)["start"].to_numpy()[1:]
        for first, last in zip(times[before], times[before + 1], strict=True):
            distances.append(np.abs(predicted - predicted.clip(first, last)).min(initial=np.inf))
    return f"{np.median(distances):.1f} s" if distances else ""


def other_studies(data: str) -> None:
    """The shipped model on continuous recordings that it was never trained on."""
    sets = {"`hapt`, waist": _turned(datasets.hapt(data), _HAPT)} | {
        f"`forth_{place}`": _turned(read_recordings(Path(data, f"forth_{place}")), _FORTH)
        for place in ("wrist", "torso")
    }
    model, rows = Recognizer.load("everyday"), []
    for name, found in sets.items():
        recordings = list(found)
        boundary = _boundary_error(model, recordings)
        rows.append([name, *_errors(model, recordings)[:4], boundary])
    header = ["error, %", "by time", *ACTIVITIES[:3], "boundaries"]
    publish("everyday.md", "other studies", table(header, rows))


def leaving_one_out(data: str) -> None:
    """The same recipe with fewer steps, trained without each study in turn."""
    config: Any = OmegaConf.to_container(compose(["experiment=everyday"]))
    options = config["model"] | {"validation": 0, "refit": True}
    options["encoder_training"]["steps"] = _STEPS_WITHOUT_A_STUDY
    recordings, rows = list(datasets.everyday(data)), []
    for study in dict.fromkeys(name.partition("_")[0] for name in _PLACES):
        others = [r for r in recordings if not r.name.startswith(study)]
        model = Recognizer.fit(others, "hmm_mle", features=config["features"], **options)
        for name in (name for name in _PLACES if name.startswith(study)):
            tested = [r for r in recordings if r.name.startswith(name)]
            rows.append([f"`{name}`", _PLACES[name], *_errors(model, tested)])
    publish(
        "everyday.md", "leaving one out", table(["error, %", "place", "by time", *ACTIVITIES], rows)
    )


def as_a_start(_: str) -> None:
    """`hmm_conv` on the shoulder exercises of `watch`, with a new encoder and with this one."""
    recordings = list(datasets.watch())
    tested = [r for r in recordings if r.subject in ("3", "6", "9")]
    starts: dict[str, dict[str, Any]] = {"new encoder": {}, "`everyday`'s": {"encoder": "everyday"}}
    rows = []
    for subjects in (["1"], ["1", "2"], ["1", "2", "4", "5", "7"]):
        given = [r for r in recordings if r.subject in subjects]
        models = [
            Recognizer.fit(given),
            *(Recognizer.fit(given, "hmm_conv", **o) for o in starts.values()),
        ]
        rows.append(
            [len(subjects), *(f"{m.evaluate(tested).metrics['time_error']:.1f}" for m in models)]
        )
    publish("everyday.md", "as a start", table(["labelled subjects", "no encoder", *starts], rows))


def week(_: str) -> None:
    """From a device's dump to segments and a summary of each day."""
    with tempfile.TemporaryDirectory() as name:
        write_week(path := Path(name, "week.cwa"))
        outputs = ("--out", Path(name, "out.csv"), "--summary", days := Path(name, "days.csv"))
        seconds, peak = command("predict", "everyday", path, *outputs, cache=name)
        worn = np.allclose(pd.read_csv(days)[["worn", "unworn"]], [960, 480], atol=1)
        require(worn, "the week's summary is not 16 hours of wear and 8 without, each day")
    text = f"A week's Axivity dump at 100 Hz takes {seconds:.0f} s and {peak:.2f} GB ({machine()})."
    publish("everyday.md", "week", text)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (other_studies, leaving_one_out, as_a_start, week)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(parts)}")
    arguments = parser.parse_args()
    for part in arguments.parts or parts:
        parts[part](arguments.data)
