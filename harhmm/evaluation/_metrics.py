"""Frame-level and event-level metrics, in percent."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from harhmm._errors import InputError, counted, first_few
from harhmm._types import Array
from harhmm.data import natural_order

MIN_IOU = 0.5
_RESAMPLES, _CONFIDENCE_BINS = 2000, 15
# The columns of baseline predictions, and the suffix of each one's metrics.
RIVALS = {"predicted_before": "before", "predicted_user": "user_dependent"}
HEADLINES = {
    "time_error": "error by time",
    "time_error_before": "by time, before adaptation",
    "time_f1": "F1 by time (macro)",
    "arer": "error (ARER)",
    "arer_before": "error before adaptation",
    "arer_user_dependent": "error, wearer's data alone",
    "accuracy": "accuracy",
    "precision": "precision (macro)",
    "recall": "recall (macro)",
    "f1": "F1 (macro)",
    "segment_f1": "segment F1",
    "calibration_error": "calibration error",
}


class Evaluation:
    """The metrics of predictions against the true labels.

    Args:
        windows: a table with the columns `subject`, `truth`, `predicted` and `confidence`. With a
            column `hop_s`, each window counts in proportion to that time.
        seconds: if there are raw signals, the `seconds` of labelled time for each `subject`,
            `truth` and `predicted`, which is empty for time without a prediction. A column `cause`
            may say why there is none.
        known: the activities that the model can answer. The metrics then say which are
            `only_in_labels` and which `only_in_model`.

    Attributes:
        windows: a row for each decoded window; `truth` is missing where it is not scored.
        predictions: the scored rows.
        activities: those that occur in them, as the truth or as a prediction.

    Examples:
        >>> rows = {"subject": "ann", "truth": list("aabb"), "predicted": list("abbb")}
        >>> Evaluation(pd.DataFrame(rows).assign(confidence=0.9)).metrics["arer"]
        25.0
    """

    def __init__(
        self,
        windows: pd.DataFrame,
        seconds: pd.DataFrame | None = None,
        known: Sequence[str] | None = None,
    ) -> None:
        self.windows, self._known = windows, known
        self._seconds = None if seconds is None or seconds.empty else seconds
        self.predictions = windows[windows["truth"].notna()].reset_index(drop=True)
        if self.predictions.empty:
            raise InputError("there is no labelled window to score")
        self.activities = natural_order(
            [*self.predictions["truth"].unique(), *self.predictions["predicted"].unique()]
        )

    def _codes(self, column: str) -> Array:
        return np.asarray(pd.Index(self.activities).get_indexer(self.predictions[column]))

    @property
    def _weights(self) -> pd.Series:
        """Each window's weight: its hop, in units of the shortest, since folds may differ in it."""
        hops = self.predictions.get("hop_s")
        if hops is None or hops.nunique() == 1:
            return pd.Series(1, self.predictions.index)
        return hops / hops.min()

    @property
    def confusion(self) -> pd.DataFrame:
        """The confusion matrix in windows: a row for the truth, a column for the prediction.

        If the windows have several hops, it counts in the shortest.
        """
        pairs = [self.predictions[key] for key in ("truth", "predicted")]
        counts = self._weights.groupby(pairs).sum().unstack(fill_value=0)
        return counts.reindex(index=self.activities, columns=self.activities, fill_value=0)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """All the metrics, as `metrics.json` holds them."""
        table, weights = self.predictions, self._weights
        predicted, truth = self._codes("predicted"), self._codes("truth")
        confusion = self.confusion.to_numpy()
        right, true, answered = np.diag(confusion), confusion.sum(1), confusion.sum(0)
        by_class = {
            name: np.divide(100.0 * right, total, out=np.zeros(len(right)), where=total > 0)
            for name, total in (
                ("precision", answered),
                ("recall", true),
                ("f1", (true + answered) / 2),
            )
        }
        errors = pd.DataFrame(
            {
                "arer" + (f"_{RIVALS[column]}" if column in RIVALS else ""): 100.0
                * (table[column] != table["truth"])
                for column in ("predicted", *RIVALS)
                if column in table
            }
        )
        weighted, totals = errors.mul(weights, axis=0), weights.groupby(table["subject"]).sum()
        subjects = weighted.groupby(table["subject"]).sum().div(totals, axis=0)
        subjects["n_windows"] = table["subject"].value_counts()
        subjects = subjects.loc[natural_order(subjects.index)]
        pooled = (weighted.sum() / weights.sum()).to_dict()
        result = pooled | {
            "arer_interval": _bootstrap_interval(subjects["arer"], totals[subjects.index]),
            "accuracy": 100 - pooled["arer"],
            **{name: float(values.mean()) for name, values in by_class.items()},
            **_segment_metrics(table, truth, predicted),
            "calibration_error": _calibration_error(
                table["confidence"], predicted == truth, weights
            ),
            "n_windows": len(table),
            "per_subject": subjects.to_dict("index"),
            "per_activity": {
                name: {measure: float(values[code]) for measure, values in by_class.items()}
                | {"n_windows": int((truth == code).sum())}
                for code, name in enumerate(self.activities)
            },
        }
        tests = {
            name: paired_tests(subjects["arer"], subjects[f"arer_{name}"])
            for name in RIVALS.values()
            if f"arer_{name}" in subjects
        }
        if self._seconds is not None:
            result = _time_metrics(self._seconds, result["per_subject"]) | result
        if self._known is not None:
            labelled = set(table["truth"])
            result["only_in_labels"] = natural_order(labelled - set(self._known))
            result["only_in_model"] = natural_order(set(self._known) - labelled)
        return dict(result | ({"paired_tests": tests} if tests else {}))

    def summary(self) -> dict[str, str]:
        """Format the headline metrics.

        Returns:
            The text of each metric, by its title.
        """
        metrics = self.metrics
        rows = {title: f"{metrics[key]:.2f}%" for key, title in HEADLINES.items() if key in metrics}
        for key in ("time_error", "arer"):
            if interval := metrics.get(f"{key}_interval"):
                rows[HEADLINES[key]] += " (95% over subjects: {:.1f} to {:.1f})".format(*interval)
        if (share := metrics.get("unanswered_s", 0) / metrics.get("labelled_s", 1)) >= 5e-5:
            causes = [f"{cause} ({s:,.1f} s)" for cause, s in metrics["unanswered"].items()]
            rows["no answer, counted as wrong"] = f"{share:.2%}: {first_few(causes, 3, '; ')}"
        rows["fragmentation"] = f"{metrics['fragmentation']:.2f} pieces a segment"
        for name, tests in metrics.get("paired_tests", {}).items():
            if tests["t_test_p"] is not None:
                rows[f"against {name.replace('_', '-')}"] = (
                    "p = {t_test_p:.2g} (paired t), {wilcoxon_p:.2g} (Wilcoxon)".format(**tests)
                )
        for side in ("labels", "model"):
            if names := metrics.get(f"only_in_{side}"):
                rows[f"only in the {side}"] = ", ".join(names)
        subjects = counted(len(metrics["per_subject"]), "subject")
        return rows | {"scored": f"{metrics['n_windows']:,} windows of {subjects}"}

    def __repr__(self) -> str:
        return "\n".join(f"{title:<28}{text}" for title, text in self.summary().items())

    def _repr_html_(self) -> str:
        return str(pd.Series(self.summary()).to_frame().to_html(header=False))


def _time_metrics(seconds: pd.DataFrame, per_subject: dict[str, Any]) -> dict[str, Any]:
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
            "time_error_interval": _bootstrap_interval(errors, subjects["seconds"]),
            "time_f1": float((200 * (true_s - missed_s) / (true_s + predicted_s)).mean()),
            "labelled_s": float(true_s.sum()),
        }
        unanswered = rows.assign(cause=rows.get("cause", "no prediction")).query("predicted == ''")
        by_cause = unanswered.groupby("cause")["seconds"].sum().sort_values(ascending=False)
        result |= {"unanswered_s": float(by_cause.sum()), "unanswered": by_cause.to_dict()}
    return result


def _calibration_error(confidence: pd.Series, is_right: Array, weights: pd.Series) -> float:
    """Compute the expected calibration error in percent. Unlike torchmetrics', it takes weights."""
    bins = (confidence.to_numpy() * _CONFIDENCE_BINS).astype(int)
    excess = np.bincount(bins, weights * (confidence - is_right))
    return float(100 * np.abs(excess).sum() / weights.sum())


def _bootstrap_interval(errors: pd.Series, weights: pd.Series) -> list[float] | None:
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


def _segment_metrics(table: pd.DataFrame, truth: Array, predicted: Array) -> dict[str, float]:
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
