"""Errors by time, by segment and of the confidence, in percent, and tests over subjects."""

from typing import Any

import numpy as np
import pandas as pd

from harhmm._types import Array

MIN_IOU = 0.5
_RESAMPLES, _CONFIDENCE_BINS = 2000, 15
# The columns of baseline predictions, and the suffix of each one's metrics.
RIVALS = {"predicted_before": "before", "predicted_user": "user_dependent"}


def time_metrics(seconds: pd.DataFrame, per_subject: dict[str, Any]) -> dict[str, Any]:
    """Compute the metrics weighted by time, and add each subject's error to `per_subject`."""
    seconds = seconds.astype({"seconds": float})
    seconds["wrong"] = seconds["seconds"] * (seconds["truth"] != seconds["predicted"])
    result: dict[str, Any] = {}
    for column, rows in seconds.assign(answers=seconds.get("answers", "predicted")).groupby(
        "answers"
    ):
        suffix = f"_{RIVALS[str(column)]}" if column in RIVALS else ""
        result[f"time_error{suffix}"] = float(100 * rows["wrong"].sum() / rows["seconds"].sum())
        if suffix:
            continue
        subjects = rows.groupby("subject")[["wrong", "seconds"]].sum()
        errors = 100 * subjects["wrong"] / subjects["seconds"]
        for subject in errors.index.intersection(list(per_subject)):
            per_subject[subject]["time_error"] = float(errors[subject])
        true_s, missed_s = (rows.groupby("truth")[key].sum() for key in ("seconds", "wrong"))
        predicted_s = rows.groupby("predicted")["seconds"].sum().reindex(true_s.index, fill_value=0)
        result |= {
            "time_error_interval": bootstrap_interval(errors, subjects["seconds"]),
            "time_f1": float((200 * (true_s - missed_s) / (true_s + predicted_s)).mean()),
            "labelled_s": float(true_s.sum()),
        }
        unanswered = rows.assign(cause=rows.get("cause", "no prediction")).query("predicted == ''")
        by_cause = unanswered.groupby("cause")["seconds"].sum().sort_values(ascending=False)
        result |= {"unanswered_s": float(by_cause.sum()), "unanswered": by_cause.to_dict()}
    return result


def calibration_error(confidence: pd.Series, is_right: Array, weights: pd.Series) -> float:
    """Compute the expected calibration error in percent. Unlike torchmetrics', it takes weights."""
    bins = (confidence.to_numpy() * _CONFIDENCE_BINS).astype(int)
    excess = np.bincount(bins, weights * (confidence - is_right))
    return float(100 * np.abs(excess).sum() / weights.sum())


def bootstrap_interval(errors: pd.Series, weights: pd.Series) -> list[float] | None:
    """Bootstrap a 95% interval of the pooled error over subjects, since windows are correlated."""
    if len(errors) < 2:
        return None
    resamples = np.random.default_rng(0).integers(len(errors), size=(_RESAMPLES, len(errors)))
    pooled = np.average(errors.to_numpy()[resamples], 1, weights.to_numpy()[resamples])
    return [float(bound) for bound in np.quantile(pooled, [0.025, 0.975])]


def paired_tests(errors: pd.Series, baseline: pd.Series) -> dict[str, float | None]:
    """Test the difference between two methods' errors over subjects, with two-sided p values."""
    from scipy import stats

    tests = {
        "t_test_p": stats.ttest_rel,
        "wilcoxon_p": stats.wilcoxon,
        "mann_whitney_p": stats.mannwhitneyu,
    }
    varied = (errors - baseline).nunique() > 1
    return {
        name: float(test(errors, baseline).pvalue) if varied else None
        for name, test in tests.items()
    }


def segment_metrics(table: pd.DataFrame, truth: Array, predicted: Array) -> dict[str, float]:
    """Compute segment F1 and fragmentation over the scored windows.

    A segment is found if one of its activity overlaps it by more than `MIN_IOU` of their union.
    Fragmentation is the mean number of pieces in which a true segment is found, over those that
    are found at all (Ward, Lukowicz and Gellersen, 2011). A late boundary makes no second piece.
    """
    sequences = table[[key for key in ("subject", "recording", "stretch") if key in table]]
    breaks = sequences.ne(sequences.shift()).any(axis=1).to_numpy()
    true_id, predicted_id = (
        (breaks | (codes != np.roll(codes, 1))).cumsum() - 1 for codes in (truth, predicted)
    )
    firsts = np.flatnonzero(np.diff(true_id + predicted_id, prepend=-1))
    intersection = np.diff(firsts, append=len(truth))
    union = (
        np.bincount(true_id)[true_id[firsts]]
        + np.bincount(predicted_id)[predicted_id[firsts]]
        - intersection
    )
    agrees = truth[firsts] == predicted[firsts]
    matched = (agrees & (intersection > MIN_IOU * union)).sum()
    pieces = np.unique(true_id[firsts][agrees], return_counts=True)[1]
    return {
        "segment_f1": float(200 * matched / (true_id[-1] + predicted_id[-1] + 2)),
        "fragmentation": float(pieces.mean()) if len(pieces) else 1.0,
    }
