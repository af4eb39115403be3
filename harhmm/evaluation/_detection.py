"""The figures of one target activity against all others, in percent.

Events are scored by any overlap, the rule OVLP of Shah, Golmohammadi, Obeid and Picone, "Objective
Evaluation Metrics for Automatic Classification of EEG Events" (2021). A labelled bout is found if
a predicted one overlaps it at all, and a predicted bout that overlaps none is a false alarm.
"""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from harhmm.evaluation._bouts import run_numbers

_REPEATS_PER_HOP = 8
DETECTION_TITLES = {
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "precision": "precision",
    "auroc": "area under the ROC curve",
    "average_precision": "average precision",
    "event_sensitivity": "events found",
    "false_alarms_per_hour": "false alarms an hour",
}


def probability_column(activity: str, answers: str = "predicted") -> str:
    """Name the column with an activity's probability, under the model behind these answers."""
    return f"p_{activity}" if answers == "predicted" else f"{answers}_p_{activity}"


def _ranked(windows: pd.DataFrame, target: str, column: str) -> tuple[Tensor, Tensor] | None:
    """Return the windows' probabilities and truths, or None if no curve is defined."""
    is_target = torch.tensor((windows["truth"] == target).to_numpy(bool))
    if column not in windows or is_target.all() or not is_target.any():
        return None
    scores = torch.tensor(windows[column].fillna(0).to_numpy(float)).clamp(0, 1)
    if "hop_s" not in windows or windows["hop_s"].nunique() == 1:
        return scores, is_target.long()
    # torchmetrics takes no weights, so a window is repeated in proportion to its time.
    hops = torch.tensor(windows["hop_s"].to_numpy(float))
    repeats = (_REPEATS_PER_HOP * hops / hops.min()).round().long()
    return scores.repeat_interleave(repeats), is_target.long().repeat_interleave(repeats)


def _percent(part: float, whole: float) -> float | None:
    return float(100 * part / whole) if whole else None


def detection_metrics(
    pieces: pd.DataFrame, windows: pd.DataFrame, target: str, column: str
) -> dict[str, Any]:
    """Score the answers in `pieces`, and the probabilities in a column of the scored `windows`.

    A figure that is not defined, such as the sensitivity without any event, is None.
    """
    from torchmetrics.functional import classification

    seconds = pieces["seconds"]
    is_target, is_alarm = pieces["truth"] == target, pieces["predicted"] == target
    hits = is_target & is_alarm
    found = hits.groupby(run_numbers(pieces, "truth")).any().sum()
    n_events = is_target.groupby(run_numbers(pieces, "truth")).any().sum()
    alarms = pd.DataFrame({"is_alarm": is_alarm, "hits": hits})
    alarms = alarms.groupby(run_numbers(pieces, "predicted")).any()
    n_false = (alarms["is_alarm"] & ~alarms["hits"]).sum()
    ranked = _ranked(windows, target, column)
    return {
        "sensitivity": _percent(seconds[hits].sum(), seconds[is_target].sum()),
        "specificity": _percent(seconds[~is_target & ~is_alarm].sum(), seconds[~is_target].sum()),
        "precision": _percent(seconds[hits].sum(), seconds[is_alarm].sum()),
        "auroc": ranked and 100 * classification.binary_auroc(*ranked).item(),
        "average_precision": ranked
        and 100 * classification.binary_average_precision(*ranked).item(),
        "event_sensitivity": _percent(found, n_events),
        "false_alarms_per_hour": float(3600 * n_false / seconds.sum()),
        "n_events": int(n_events),
        "n_false_alarms": int(n_false),
    }


def detection_curves(
    windows: pd.DataFrame, target: str, column: str
) -> dict[str, pd.DataFrame] | None:
    """Compute the curves "roc" and "precision_recall" of the scored windows, if they have any."""
    from torchmetrics.functional import classification

    if (ranked := _ranked(windows, target, column)) is None:
        return None
    false_rate, true_rate, _ = classification.binary_roc(*ranked)
    precision, recall, _ = classification.binary_precision_recall_curve(*ranked)
    roc = {"sensitivity": true_rate.numpy(), "specificity": 1 - false_rate.numpy()}
    trade_off = {"sensitivity": recall.numpy(), "precision": precision.numpy()}
    return {"roc": 100 * pd.DataFrame(roc), "precision_recall": 100 * pd.DataFrame(trade_off)}
