"""Plots of recordings, predictions and models. Each is a matplotlib figure, without a display."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from harhmm.data import natural_order
from harhmm.evaluation._metrics import Evaluation
from harhmm.evaluation._signal_plots import draw_band, signal, timeline
from harhmm.evaluation._style import WIDTH, add_legend, colours_for, new_figure, shortened, style

__all__ = [
    "comparison",
    "confusion",
    "curves",
    "detection",
    "error_by_activity",
    "error_by_subject",
    "signal",
    "timeline",
    "timelines",
    "training",
    "transitions",
]

_STAGE_TITLES = {"em": "Baum-Welch", "mmie": "MMIE", "joint": "MMIE of the network"}
_CURVES = (("roc", "specificity", "sensitivity"), ("precision_recall", "sensitivity", "precision"))
_ERROR_STYLES = {
    "arer_user_dependent": ("wearer's data alone", "#e0b080"),
    "arer_before": ("before", "#b8bec6"),
    "arer": ("after", "#2b6cb0"),
}


def _heatmap(percents: pd.DataFrame, rows: str, columns: str) -> Figure:
    count = len(percents)
    side = min(WIDTH, 3.2 + 0.3 * count)
    figure = new_figure(side, side)
    axes = figure.subplots()
    axes.imshow(percents, cmap="Blues", norm=PowerNorm(0.5, 0, 100))
    for (row, column), percent in np.ndenumerate(percents.to_numpy()):
        if percent >= 0.05 and count <= 30:
            # A decimal keeps values just below 100 from being rounded up to it.
            text = f"{percent:.1f}" if percent < 9.95 or 99 < percent < 99.95 else f"{percent:.0f}"
            colour = "white" if percent > 40 else "black"
            axes.text(
                column, row, text, ha="center", va="center", size=8, color=colour, in_layout=False
            )
    axes.set_xticks(
        range(count), shortened(percents.columns), rotation=45, ha="right", rotation_mode="anchor"
    )
    axes.set_yticks(range(count), shortened(percents.index))
    axes.set(xlabel=columns, ylabel=rows)
    return figure


@style()
def confusion(evaluation: Evaluation) -> Figure:
    """Plot the confusion matrix, in percent of each true activity's windows.

    Args:
        evaluation: from `Recognizer.evaluate`.

    Returns:
        A matplotlib figure.
    """
    counts = evaluation.confusion
    return _heatmap(
        100 * counts.div(counts.sum(axis=1).clip(lower=1), axis=0), "truth", "answer (% of the row)"
    )


@style()
def transitions(matrix: pd.DataFrame) -> Figure:
    """Plot a transition matrix, such as `Recognizer.transition`, in percent.

    Args:
        matrix: [from, to] probabilities, with the activities as its index.

    Returns:
        A matplotlib figure.
    """
    return _heatmap(100 * pd.DataFrame(matrix), "from", "to (% of the row)")


@style()
def error_by_subject(evaluation: Evaluation) -> Figure:
    """Plot each subject's error; under adaptation, before and after.

    Args:
        evaluation: from `Recognizer.evaluate`.

    Returns:
        A matplotlib figure.
    """
    table = pd.DataFrame(evaluation.metrics["per_subject"]).T
    shown = [key for key in _ERROR_STYLES if key in table]
    figure = new_figure(2.8, min(WIDTH, 3.5 + 0.3 * len(table) * len(shown)))
    axes, width = figure.subplots(), 0.8 / len(shown)
    for number, key in enumerate(shown):
        axes.bar(
            np.arange(len(table)) + (number + 0.5) * width - 0.4,
            table[key],
            width,
            label=_ERROR_STYLES[key][0] if len(shown) > 1 else None,
            color=_ERROR_STYLES[key][1],
        )
    axes.axhline(
        evaluation.metrics["arer"], color="black", linewidth=0.8, linestyle="--", label="pooled"
    )
    rotation = 90 if sum(map(len, table.index)) > 75 else 0
    axes.set_xticks(range(len(table)), shortened(table.index), rotation=rotation)
    axes.set(xlabel="subject", ylabel="error (%)", ylim=(0, None))
    figure.legend(loc="outside upper right", ncols=4)
    return figure


@style()
def error_by_activity(evaluation: Evaluation) -> Figure:
    """Plot the percentage of each activity's windows that were misclassified.

    Args:
        evaluation: from `Recognizer.evaluate`.

    Returns:
        A matplotlib figure.
    """
    table = pd.DataFrame(evaluation.metrics["per_activity"]).T.query("n_windows > 0")
    figure = new_figure(0.9 + 0.22 * len(table), 6.5)
    axes = figure.subplots()
    bars = axes.barh(range(len(table)), 100 - table["recall"], color=_ERROR_STYLES["arer"][1])
    axes.bar_label(
        bars,
        [
            f"{100 - r:.1f}% of {n:,.0f}"
            for r, n in zip(table["recall"], table["n_windows"], strict=True)
        ],
        padding=3,
        size=8,
    )
    axes.set_yticks(range(len(table)), shortened(table.index))
    axes.set(
        xlabel="error (%)",
        ylim=(len(table) - 0.4, -0.6),
        xlim=(0, max(1, 1.35 * (100 - table["recall"].min()))),
    )
    return figure


@style()
def timelines(evaluation: Evaluation, count: int = 4) -> Figure:
    """Plot the true and predicted activities of `count` subjects, from the best to the worst.

    A subject's decoded time stands side by side. A black line marks a new recording, and a dotted
    one a gap.

    Args:
        evaluation: from `Recognizer.evaluate`.
        count: the maximum number of subjects.

    Returns:
        A matplotlib figure.
    """
    subjects = pd.DataFrame(evaluation.metrics["per_subject"]).T
    errors = subjects.get("time_error", subjects["arer"]).sort_values(kind="stable")
    chosen = errors.iloc[np.unique(np.linspace(len(errors) - 1, 0, count).round().astype(int))]
    columns = {"truth": "truth", "predicted_before": "before", "predicted": "answer"}
    columns = {key: title for key, title in columns.items() if key in evaluation.windows}
    colours = colours_for(
        natural_order([*evaluation.activities, *evaluation.windows["predicted"].unique()])
    )
    figure = new_figure(0.7 + len(colours) / 22 + len(chosen) * (0.55 + 0.22 * len(columns)))
    for axes, (subject, error) in zip(
        figure.subplots(len(chosen), squeeze=False)[:, 0], chosen.items(), strict=True
    ):
        table = evaluation.windows[evaluation.windows["subject"] == subject]
        edges = np.append(0, np.cumsum(table.get("hop_s", np.ones(len(table)))))
        for row, column in enumerate(columns):
            names = table[column].fillna("").to_numpy()
            firsts = np.flatnonzero(np.concatenate([[True], names[1:] != names[:-1]]))
            ends = np.append(edges[firsts[1:]], edges[-1])
            draw_band(axes, edges[firsts], ends, names[firsts], colours, row)
        for key, line in (("stretch", "dotted"), ("recording", "solid")):
            if key in table:
                changes = np.flatnonzero(table[key] != table[key].shift())[1:]
                axes.vlines(edges[changes], -0.5, len(columns), "black", line, linewidth=1)
        axes.set_yticks(range(len(columns)), list(columns.values()))
        axes.set(
            title=f"subject {subject}: {error:.1f}% wrong",
            xlim=(0, edges[-1]),
            ylim=(len(columns) - 0.5, -0.5),
        )
        axes.spines["left"].set_visible(False)
    unit = "seconds" if "hop_s" in evaluation.windows else "window"
    axes.set_xlabel(f"{unit} (white: not scored; {len(chosen)} of {len(errors)} subjects)")
    add_legend(figure, colours)
    return figure


@style()
def detection(evaluation: Evaluation) -> Figure:
    """Plot the target's ROC and precision-recall curves, pooled and for each subject.

    A dot marks the operating point of the answers. Under adaptation, a dashed line is from before.

    Args:
        evaluation: from `Recognizer.evaluate`, with a `target`.

    Returns:
        A matplotlib figure.
    """
    lines = [(evaluation.curves(), "pooled", "", {"color": "#2b6cb0", "zorder": 3})]
    pooled = evaluation.metrics["target"]
    if "sensitivity_before" in pooled:
        look = {"color": "#c05621", "linestyle": "--", "zorder": 2}
        lines.append((evaluation.curves(before=True), "before adaptation", "_before", look))
    own = [evaluation.curves(subject) for subject in evaluation.metrics["per_subject"]]
    figure = new_figure(4.2, 8)
    for axes, (name, x, y) in zip(figure.subplots(1, 2), _CURVES, strict=True):
        for number, tables in enumerate(filter(None, own)):
            label = None if number else "subjects"
            axes.plot(tables[name][x], tables[name][y], color="#b8bec6", linewidth=0.7, label=label)
        for tables, label, suffix, look in (line for line in lines if line[0]):
            axes.plot(tables[name][x], tables[name][y], label=label, **look)
            axes.plot([pooled[x + suffix]], [pooled[y + suffix]], marker="o", **look)
        axes.set(xlabel=f"{x} (%)", ylabel=f"{y} (%)", xlim=(-1, 101), ylim=(-1, 101))
    figure.axes[0].invert_xaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


@style()
def training(history: Mapping[str, Sequence[Mapping[str, float]]]) -> Figure:
    """Plot the loss per window by epoch, and the error on any validation data.

    `history` is a fold's `stages` in a run's `training.json`.

    Args:
        history: for each stage, its metrics by epoch.

    Returns:
        A matplotlib figure.
    """
    panels: dict[str, dict[str, pd.Series]] = {}
    for stage, rows in history.items():
        table, name = pd.DataFrame(rows).set_index("epoch"), stage.removeprefix("validation_")
        line, name = "first pass" if name != stage else "all data", _STAGE_TITLES.get(name, name)
        if "loss" in table:
            panels.setdefault(f"{name}\ntraining loss", {})[line] = table["loss"].dropna()
        if 0 in table.index:  # the validation data chose this stage's length
            panels[f"{name}\nvalidation error (%)"] = {line: table["validation_error"].dropna()}
    columns = min(3, len(panels))
    figure = new_figure(2.3 * -(-len(panels) // columns), 3 * columns)
    for number, (title, lines) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(
            -(-len(panels) // columns), columns, number, title=title, xlabel="epoch"
        )
        for line, values in lines.items():
            axes.plot(values, marker=".", label=line, color=f"C{int(line == 'all data')}")
        if number == 1:
            axes.legend()
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.ticklabel_format(useOffset=False)
    return figure


@style()
def curves(panels: Mapping[str, pd.DataFrame]) -> Figure:
    """Plot each table in a panel, with its columns against its index.

    Args:
        panels: a table for each title.

    Returns:
        A matplotlib figure.
    """
    columns = min(3, len(panels))
    lines = -(-len(panels) // columns)
    figure = new_figure(0.4 + 2.6 * lines, min(WIDTH, 4.2 * columns))
    for number, (title, table) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(lines, columns, number, title=title, xlabel=table.index.name)
        axes.plot(
            table, marker=".", label=list(table.columns) if table.shape[1] > 1 else table.columns[0]
        )
        if table.index.dtype.kind == "i":
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if table.index.min() > 0 and table.index.max() > 50 * table.index.min():
            axes.set_xscale("log")
            axes.set_xticks(table.index, [f"{value:g}" for value in table.index])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


@style()
def comparison(table: pd.DataFrame, per_subject: pd.DataFrame, labels: Sequence[str]) -> Figure:
    """Plot each setting's validation and test error, with their spread over seeds and subjects.

    Args:
        table, per_subject, labels: the attributes of a `Comparison`.

    Returns:
        A matplotlib figure.
    """
    figure, rows = new_figure(1.3 + 0.28 * len(table)), np.arange(len(table))
    validation, test = figure.subplots(1, 2, sharey=True)
    subjects = per_subject.to_numpy()
    test.plot(
        subjects.ravel(), rows.repeat(subjects.shape[1]), "|", color="#9aa5b1", label="subject"
    )
    for axes, name in ((validation, "validation"), (test, "test")):
        mean, sd = table[f"{name}_error"], table[f"{name}_error_sd"].fillna(0)
        axes.errorbar(mean, rows, xerr=sd, fmt="o", color="#2b6cb0", label="mean and sd over seeds")
        axes.set(xlabel=f"{name} error (%)", xlim=(0, None))
        axes.grid(axis="y", color="#edf0f4")
    validation.set_yticks(
        rows, [label if len(label) < 60 else f"{label[:56]}..." for label in labels]
    )
    validation.set_ylim(len(table) - 0.5, -0.5)
    figure.legend(*test.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
