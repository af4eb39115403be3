"""The evaluation of predictions against labels: all metrics, in percent, and their summary."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from harhmm._errors import InputError, counted, first_few, require_choice
from harhmm._types import Array
from harhmm.data import activity_index, natural_order
from harhmm.evaluation._bouts import disputed_bouts, duration_metrics, pieces_of
from harhmm.evaluation._detection import (
    DETECTION_TITLES,
    detection_curves,
    detection_metrics,
    probability_column,
)
from harhmm.evaluation._measures import (
    RIVALS,
    bootstrap_interval,
    calibration_error,
    paired_tests,
    segment_metrics,
    time_metrics,
)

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
        target: an activity to detect, whose figures are then in `metrics["target"]`. For its
            curves, `windows` needs its probability in a column `p_NAME`.

    Attributes:
        windows: a row for each decoded window; `truth` is missing where it is not scored.
        predictions: the scored rows.
        activities: those that occur in them, as the truth or as a prediction.
        target: that activity as the tables spell it, or None.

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
        target: str | None = None,
    ) -> None:
        self.windows, self._known = windows, known
        self._seconds = None if seconds is None or seconds.empty else seconds
        self.predictions = windows[windows["truth"].notna()].reset_index(drop=True)
        if self.predictions.empty:
            raise InputError("there is no labelled window to score")
        self.activities = natural_order(
            [*self.predictions["truth"].unique(), *self.predictions["predicted"].unique()]
        )
        self.target = None
        if target is not None:
            scored = [column[2:] for column in windows if column.startswith("p_")]
            names = list(known or dict.fromkeys([*scored, *self.activities]))
            self.target = names[activity_index(target, names, "target")]

    def _pieces(self, answers: str = "predicted") -> pd.DataFrame:
        return pieces_of(self.windows, self._seconds, answers)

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
            "arer_interval": bootstrap_interval(subjects["arer"], totals[subjects.index]),
            "accuracy": 100 - pooled["arer"],
            **{name: float(values.mean()) for name, values in by_class.items()},
            **segment_metrics(table, truth, predicted),
            "calibration_error": calibration_error(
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
            result = time_metrics(self._seconds, result["per_subject"]) | result
        pieces = self._pieces()
        for name, durations in duration_metrics(pieces).items():
            if name in result["per_activity"]:  # a brief activity may hold no window's centre
                result["per_activity"][name] |= durations
        labelled_s = pieces.groupby("truth")["seconds"].sum()
        result["commonest_activity"] = str(labelled_s.idxmax())
        result["commonest_error"] = float(100 - 100 * labelled_s.max() / labelled_s.sum())
        if self.target is not None:
            result["target"] = self._target_metrics(self.target)
        if self._known is not None:
            labelled = set(table["truth"])
            result["only_in_labels"] = natural_order(labelled - set(self._known))
            result["only_in_model"] = natural_order(set(self._known) - labelled)
        return dict(result | ({"paired_tests": tests} if tests else {}))

    def _target_metrics(self, target: str) -> dict[str, Any]:
        pooled: dict[str, Any] = {"activity": target}
        subjects: dict[str, dict[str, Any]] = defaultdict(dict)
        for answers, suffix in (("predicted", ""), ("predicted_before", "_before")):
            if answers not in self.windows:
                continue
            pieces, column = self._pieces(answers), probability_column(target, answers)
            figures = detection_metrics(pieces, self.predictions, target, column)
            pooled |= {name + suffix: value for name, value in figures.items()}
            for subject, own in pieces.groupby("subject"):
                windows = self.predictions[self.predictions["subject"] == subject]
                figures = detection_metrics(own, windows, target, column)
                subjects[str(subject)] |= {name + suffix: value for name, value in figures.items()}
        return pooled | {"per_subject": {name: subjects[name] for name in natural_order(subjects)}}

    def curves(
        self, subject: str | None = None, *, before: bool = False
    ) -> dict[str, pd.DataFrame]:
        """Compute the target's ROC and precision-recall curves, by varying a threshold on `p_NAME`.

        Args:
            subject: whose windows to take; by default everyone's.
            before: whether to take the probabilities before adaptation.

        Returns:
            The tables "roc", of `sensitivity` and `specificity`, and "precision_recall", of
            `sensitivity` and `precision`, in percent. It is empty unless the windows have the
            target and another activity.
        """
        if self.target is None:
            raise InputError("these curves need a target: give evaluate(target=NAME)")
        windows = self.predictions
        if subject is not None:
            require_choice("subject", subject, natural_order(windows["subject"]))
            windows = windows[windows["subject"] == subject]
        if before and "predicted_before" not in windows:
            raise InputError("this evaluation has no answers from before an adaptation")
        column = probability_column(self.target, "predicted_before" if before else "predicted")
        return detection_curves(windows, self.target, column) or {}

    def disagreements(self, count: int = 10) -> pd.DataFrame:
        """List the labelled bouts that the model contradicts longest. Their labels may be wrong.

        Args:
            count: the maximum number of bouts.

        Returns:
            Each bout's `subject`, `recording`, `start`, `end`, `truth` and `seconds`; the other
            activity that is `predicted` most in it; and the `disputed_s` under any other.
        """
        return disputed_bouts(self._pieces(), count)

    def _target_summary(self) -> dict[str, str]:
        figures, rows = self.metrics.get("target", {}), {}
        for key, title in DETECTION_TITLES.items():
            if figures.get(key) is None:
                continue
            pattern = "{:.1f}" if key == "false_alarms_per_hour" else "{:.1f}%"
            text = pattern.format(figures[key])
            if key == "event_sensitivity":
                text += f" of {figures['n_events']}"
            if (before := figures.get(f"{key}_before")) is not None:
                text += f" ({pattern.format(before)} before adaptation)"
            rows[f"{self.target}: {title}"] = text
        return rows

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
        labelled = {name: own for name, own in metrics["per_activity"].items() if own["n_windows"]}
        hardest = min(labelled, key=lambda name: labelled[name]["recall"])
        first = next(iter(rows))
        context = {
            first: rows[first],
            "baseline error": (
                f"{metrics['commonest_error']:.2f}%, by always answering "
                f"{metrics['commonest_activity']}"
            ),
            "lowest recall": f"{hardest} ({labelled[hardest]['recall']:.1f}% of it is found)",
        }
        rows = self._target_summary() | context | rows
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
        width = 2 + max(map(len, rows := self.summary()))
        return "\n".join(f"{title:<{width}}{text}" for title, text in rows.items())

    def _repr_html_(self) -> str:
        return str(pd.Series(self.summary()).to_frame().to_html(header=False))
