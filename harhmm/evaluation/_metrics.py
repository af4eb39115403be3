"""Frame-level and event-level figures, in percent."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data import natural_order

OVERLAP = 0.5
_RESAMPLES = 2000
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
    """Predictions beside the truth.

    Args:
        windows: a table with the columns `subject`, `truth`, `predicted` and `confidence`.
        seconds: if there are raw signals, the `seconds` of labelled time for each `subject`,
            `truth` and `predicted`, which is empty for time without an answer.

    Attributes:
        windows: a row for each decoded window; `truth` is missing where it is not scored.
        predictions: the scored rows.
        activities: those that occur in them, as the truth or as an answer.

    Example:
        >>> rows = {"subject": "ann", "truth": list("aabb"), "predicted": list("abbb")}
        >>> Evaluation(pd.DataFrame(rows).assign(confidence=0.9)).metrics["arer"]
        25.0
    """

    def __init__(self, windows: pd.DataFrame, seconds: pd.DataFrame | None = None) -> None:
        self.windows = windows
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
    def confusion(self) -> pd.DataFrame:
        """Counts of windows: a row for the truth, a column for the answer."""
        counts = pd.crosstab(self.predictions["truth"], self.predictions["predicted"])
        return counts.reindex(index=self.activities, columns=self.activities, fill_value=0)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """What `metrics.json` holds."""
        from torchmetrics.functional import classification as measures

        table = self.predictions
        answers, truth = torch.tensor(self._codes("predicted")), torch.tensor(self._codes("truth"))
        classes = max(2, len(self.activities))
        by_class = {
            name: 100
            * measure(answers, truth, classes, average=None)[: len(self.activities)].double()
            for name, measure in (
                ("precision", measures.multiclass_precision),
                ("recall", measures.multiclass_recall),
                ("f1", measures.multiclass_f1_score),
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
        subjects = (
            errors.groupby(table["subject"])
            .mean()
            .assign(n_windows=table["subject"].value_counts())
        )
        subjects = subjects.loc[natural_order(subjects.index)]
        confidence = torch.tensor(table["confidence"].to_numpy())
        result = errors.mean().to_dict() | {
            "arer_interval": _interval(subjects["arer"], subjects["n_windows"]),
            "accuracy": 100 - float(errors["arer"].mean()),
            **{name: float(values.mean()) for name, values in by_class.items()},
            **_events(table, truth.numpy(), answers.numpy()),
            "calibration_error": 100
            * float(measures.binary_calibration_error(confidence, (answers == truth).long())),
            "n_windows": len(table),
            "per_subject": subjects.to_dict("index"),
            "per_activity": {
                name: {measure: float(values[code]) for measure, values in by_class.items()}
                | {"n_windows": int((truth == code).sum())}
                for code, name in enumerate(self.activities)
            },
        }
        rivals = {
            name: _paired(subjects["arer"], subjects[f"arer_{name}"])
            for name in RIVALS.values()
            if f"arer_{name}" in subjects
        }
        if self._seconds is not None:
            result = _by_time(self._seconds, result["per_subject"]) | result
        return dict(result | ({"paired_tests": rivals} if rivals else {}))

    def summary(self) -> dict[str, str]:
        """Put the headline figures into words.

        Returns:
            The text of each figure, by its title.
        """
        metrics = self.metrics
        rows = {title: f"{metrics[key]:.2f}%" for key, title in HEADLINES.items() if key in metrics}
        for key in ("time_error", "arer"):
            if interval := metrics.get(f"{key}_interval"):
                rows[HEADLINES[key]] += " (95% over subjects: {:.1f} to {:.1f})".format(*interval)
        rows["fragmentation"] = f"{metrics['fragmentation']:.2f} pieces a segment"
        for name, tests in metrics.get("paired_tests", {}).items():
            if tests["t_test_p"] is not None:
                rows[f"against {name.replace('_', '-')}"] = (
                    "p = {t_test_p:.2g} (paired t), {wilcoxon_p:.2g} (Wilcoxon)".format(**tests)
                )
        count = len(metrics["per_subject"])
        return rows | {
            "scored": f"{metrics['n_windows']:,} windows of {count} subject{'s' * (count > 1)}"
        }

    def __repr__(self) -> str:
        return "\n".join(f"{title:<28}{text}" for title, text in self.summary().items())

    def _repr_html_(self) -> str:
        return str(pd.Series(self.summary()).to_frame().to_html(header=False))


def _by_time(seconds: pd.DataFrame, per_subject: dict[str, Any]) -> dict[str, Any]:
    """The figures over all labelled time. Each subject's error is added to `per_subject`."""
    seconds = seconds.astype({"seconds": float})
    seconds["wrong"] = seconds["seconds"] * (seconds["truth"] != seconds["predicted"])
    result: dict[str, Any] = {}
    for column, own in seconds.assign(answers=seconds.get("answers", "predicted")).groupby(
        "answers"
    ):
        suffix = f"_{RIVALS[str(column)]}" if column in RIVALS else ""
        result[f"time_error{suffix}"] = float(100 * own["wrong"].sum() / own["seconds"].sum())
        if suffix:
            continue
        subjects = own.groupby("subject")[["wrong", "seconds"]].sum()
        errors = 100 * subjects["wrong"] / subjects["seconds"]
        for subject in errors.index.intersection(list(per_subject)):
            per_subject[subject]["time_error"] = float(errors[subject])
        true, lost = (own.groupby("truth")[key].sum() for key in ("seconds", "wrong"))
        given = own.groupby("predicted")["seconds"].sum().reindex(true.index, fill_value=0)
        result |= {
            "time_error_interval": _interval(errors, subjects["seconds"]),
            "time_f1": float((200 * (true - lost) / (true + given)).mean()),
            "labelled_s": float(true.sum()),
        }
    return result


def _interval(errors: pd.Series, weights: pd.Series) -> list[float] | None:
    """95% for the pooled error, by resampling subjects: their windows are far from independent."""
    if len(errors) < 2:
        return None
    drawn = np.random.default_rng(0).integers(len(errors), size=(_RESAMPLES, len(errors)))
    pooled = np.average(errors.to_numpy()[drawn], 1, weights.to_numpy()[drawn])
    return [float(bound) for bound in np.quantile(pooled, [0.025, 0.975])]


def _paired(ours: pd.Series, theirs: pd.Series) -> dict[str, float | None]:
    """Two-sided p values over subjects."""
    from scipy import stats

    tests = {
        "t_test_p": stats.ttest_rel,
        "wilcoxon_p": stats.wilcoxon,
        "mann_whitney_p": stats.mannwhitneyu,
    }
    varied = (ours - theirs).nunique() > 1
    return {
        name: float(test(ours, theirs).pvalue) if varied else None for name, test in tests.items()
    }


def _events(table: pd.DataFrame, truth: Array, answers: Array) -> dict[str, float]:
    """Segment F1 and fragmentation, over the scored windows.

    A segment is found if one of its activity overlaps it by more than `OVERLAP` of their union.
    Fragmentation is how many answers follow each other within a true segment.
    """
    chains = table[[key for key in ("subject", "recording", "stretch") if key in table]]
    breaks = chains.ne(chains.shift()).any(axis=1).to_numpy()
    true, given = (
        (breaks | (codes != np.roll(codes, 1))).cumsum() - 1 for codes in (truth, answers)
    )
    firsts = np.flatnonzero(np.diff(true + given, prepend=-1))
    shared = np.diff(firsts, append=len(truth))
    union = np.bincount(true)[true[firsts]] + np.bincount(given)[given[firsts]] - shared
    found = ((truth[firsts] == answers[firsts]) & (shared > OVERLAP * union)).sum()
    return {
        "segment_f1": float(200 * found / (true[-1] + given[-1] + 2)),
        "fragmentation": float(len(firsts) / (true[-1] + 1)),
    }
