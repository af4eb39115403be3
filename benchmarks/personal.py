"""MAP adaptation on 15 s of labels for an activity: `python -m benchmarks.personal DATA`."""

import shlex
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import harhmm
from benchmarks.arena import WORK, geometric_means, require_sets
from benchmarks.publish import publish, table
from benchmarks.runs import Runs
from harhmm.data import Bouts, Recording
from harhmm.evaluation import Evaluation

SETS = ("motionsense", "hapt", "tug_watch", "weda_fall")
_SHARES = {"all": 1.0, "half": 0.5}
_LABELLED_S, _DRAWS = 15.0, 3


def _bouts(recordings: list[Recording]) -> pd.DataFrame:
    tables = (
        pd.DataFrame({"start": b.starts, "end": b.ends, "name": np.array(b.activities)[b.labels]})
        for b in map(Bouts.of, recordings)
    )
    return pd.concat(t.assign(recording=number) for number, t in enumerate(tables))


def split(
    recordings: list[Recording], share: float, seed: int
) -> tuple[list[Recording], list[Recording]]:
    """Cut out the middle of one bout of some activities, and hide those bouts from the score."""
    chosen = _bouts(recordings).sample(frac=1, random_state=seed).groupby("name").head(1)
    chosen = chosen.sample(max(1, int(share * len(chosen))), random_state=seed)
    given, scored = [], []
    for number, recording in enumerate(recordings):
        assert recording.labels is not None
        own, times = chosen[chosen["recording"] == number], recording.times[:, None]
        starts, ends = own["start"].to_numpy(), own["end"].to_numpy()
        inside = (starts <= times) & (times < ends)
        middle = (inside & (abs(times - (starts + ends) / 2) <= _LABELLED_S / 2)).any(1)
        if len(own):
            given.append(replace(recording, labels=np.where(middle, recording.labels, -1)))
        scored.append(replace(recording, labels=np.where(inside.any(1), -1, recording.labels)))
    return given, scored


def _trials(
    general: harhmm.Recognizer, recordings: list[Recording], share: float
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame, float]]:
    """Yield the scored windows before and after each adaptation, and its seconds."""
    by_subject = defaultdict(list)
    for recording in recordings:
        by_subject[recording.subject].append(recording)
    for number, own in enumerate(by_subject.values()):
        for draw in range(_DRAWS):
            given, scored = split(own, share, _DRAWS * number + draw)
            started = time.perf_counter()
            personal = general.adapt(given, "map")
            seconds = time.perf_counter() - started
            labelled = {name for recording in given for name in _bouts([recording])["name"]}
            before, after = (model.evaluate(scored).predictions for model in (general, personal))
            yield before, after.assign(other=~after["truth"].isin(labelled)), seconds


def measure(folder: Path, recordings: list[Recording]) -> dict[str, float]:
    """Adapt a run's model to each of its test subjects."""
    general, figures = harhmm.Recognizer.load(folder), {}
    tested = set(pd.read_csv(folder / "predictions.csv", dtype=str)["subject"])
    recordings = [recording for recording in recordings if recording.subject in tested]
    for case, share in _SHARES.items():
        befores, afters, seconds = zip(*_trials(general, recordings, share), strict=True)
        before, after = (pd.concat(tables, ignore_index=True) for tables in (befores, afters))
        old, new = (Evaluation(windows).metrics for windows in (before, after))
        figures[case] = new["arer"] / old["arer"]
        if case == "all":
            figures |= {"general": old["arer"], "seconds": max(seconds)}
            figures |= {"ece before": old["calibration_error"], "ece": new["calibration_error"]}
        else:
            wrong = [(t["truth"] != t["predicted"])[after["other"]].sum() for t in (before, after)]
            figures["others"] = wrong[1] / wrong[0]
    return figures


def main(data: str) -> None:
    """Train on each set's usual split, and publish the table."""
    require_sets(data, SETS)
    runs, paths = Runs(data, WORK), {name: Path(data, name).resolve() for name in SETS}
    commands = {
        name: f"data={'hapt' if name == 'hapt' else 'table'} data.path={shlex.quote(str(path))}"
        for name, path in paths.items()
    }
    runs.start(*commands.values())
    rows, ratios = [], []
    for name, path in paths.items():
        read = harhmm.datasets.hapt if name == "hapt" else harhmm.read_recordings
        found = measure(runs.folder(commands[name]), list(read(path)))
        ratios.append([found[key] for key in ("all", "half", "others")])
        calibration = f"{found['ece before']:.1f} to {found['ece']:.1f}"
        shares = (f"{ratio:.2f}" for ratio in ratios[-1])
        rows.append([f"`{name}`", f"{found['general']:.1f}", *shares, calibration])
        print(name, found, file=sys.stderr)
    rows.append(["geometric mean", "", *(f"**{m:.2f}**" for m in geometric_means(ratios)), ""])
    header = ["", "general ARER, %", "all", "half", "the other half", "calibration error, %"]
    publish("results.md", "personal", table(header, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
