"""Freezing of gait, leaving one patient out: `python -m benchmarks.freezing DATA`.

The rival is the freeze index of Bächlin et al. (2010): the power of the ankle's vertical
acceleration from 3 to 8 Hz, over that from 0.5 to 3 Hz, unless both together are too weak.
"""

import shlex
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.metrics import roc_auc_score

import harhmm
from benchmarks.arena import WORK, require_sets
from benchmarks.publish import publish, table
from benchmarks.runs import Runs
from harhmm.evaluation import Evaluation

_WINDOW_S, _HOP_S, _SENSITIVITY = 4.0, 0.5, 80
_COLUMNS = {
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "auroc": "AUROC",
    "event_sensitivity": "events found",
    "false_alarms_per_hour": "false alarms an hour",
}


def _band_powers(recording: harhmm.Recording) -> pd.DataFrame:
    size, hop = (round(seconds * recording.rate_hz) for seconds in (_WINDOW_S, _HOP_S))
    signal = recording.samples[:, recording.channels.index("ankle_acc_y")]
    windows = sliding_window_view(np.nan_to_num(signal), size)[::hop]
    power = abs(np.fft.rfft(windows - windows.mean(1, keepdims=True))) ** 2
    hertz = np.fft.rfftfreq(size, 1 / recording.rate_hz)
    assert recording.labels is not None
    labels = recording.labels[size // 2 :: hop][: len(windows)]
    return pd.DataFrame({
        "subject": recording.subject,
        "recording": recording.name,
        "truth": np.array([*recording.activities, None])[labels],
        "walking": power[:, (hertz >= 0.5) & (hertz < 3)].sum(1),
        "trembling": power[:, (hertz >= 3) & (hertz <= 8)].sum(1),
    })  # fmt: skip


def _index(windows: pd.DataFrame, least_power: float) -> pd.Series:
    """Give the freeze index as a share of the power, which ranks the windows in the same order."""
    total = windows["walking"] + windows["trembling"]
    return (windows["trembling"] / total).where(total > least_power, 0.0)


def freeze_index(folder: Path) -> Any:
    """Choose both thresholds on the other patients: the power's by AUROC, then the index's."""
    windows = pd.concat(map(_band_powers, harhmm.read_recordings(folder)), ignore_index=True)
    tested = []
    for subject, own in windows.groupby("subject"):
        others = windows[(windows["subject"] != subject) & windows["truth"].notna()]
        freezes = others["truth"] == "freeze"
        powers = (others["walking"] + others["trembling"]).quantile(np.linspace(0, 0.9, 19))
        least = max(powers, key=lambda power: roc_auc_score(freezes, _index(others, power)))
        threshold = _index(others[freezes], least).quantile(1 - _SENSITIVITY / 100)
        index = _index(own, least)
        answers = np.where(index > threshold, "freeze", "other")
        tested.append(own.assign(p_freeze=index, predicted=answers))
    scored = pd.concat(tested).assign(confidence=1.0, hop_s=_HOP_S)
    return Evaluation(scored, target="freeze").metrics["target"]


def _row(title: str, figures: Any, suffix: str = "") -> list[str]:
    own = [subject[f"auroc{suffix}"] for subject in figures["per_subject"].values()]
    mean = np.mean([auroc for auroc in own if auroc is not None])
    return [title, *(f"{figures[key + suffix]:.1f}" for key in _COLUMNS), f"{mean:.1f}"]


def main(data: str) -> None:
    """Run the default in three ways, and publish it beside the freeze index."""
    require_sets(data, ["daphnet"])
    runs, folder = Runs(data, WORK), Path(data, "daphnet").resolve()
    plain = f"data=table data.path={shlex.quote(str(folder))} protocol=loso target=freeze"
    commands = [plain, f"{plain} model.sensitivity={{freeze:{_SENSITIVITY}}}", f"{plain} adapt=map"]
    runs.start(*commands)
    general, weighted, adapted = (runs.metrics(command)["target"] for command in commands)
    rows = [
        _row("the default", general),
        _row(f"with `model.sensitivity={{freeze:{_SENSITIVITY}}}`", weighted),
        _row(f"freeze index, set for {_SENSITIVITY}%", freeze_index(folder)),
        _row("the default, on half of the bouts", adapted, "_before"),
        _row("after `adapt=map` on the other half", adapted),
    ]
    header = ["%", *_COLUMNS.values(), "AUROC within a patient"]
    publish("rare-activities.md", "freezing", table(header, rows))


if __name__ == "__main__":
    main(sys.argv[1])
