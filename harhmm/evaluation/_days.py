"""Plot the activities of several days, a row for each."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_HEIGHT_INCHES = 200.0


def plot_days(days: pd.DataFrame, activities: Sequence[str]) -> "Figure":
    """Plot segments that have the columns `day`, `activity`, and `start` and `end` in hours."""
    from harhmm.evaluation._style import add_legend, colours_for, new_figure, shortened, style

    colours = colours_for(list(dict.fromkeys([*activities, *days["activity"]])))
    rows = days.groupby([key for key in ("recording", "day") if key in days], sort=False)
    titles = [" ".join([*(Path(name).stem for name in key[:-1]), key[-1]]) for key, _ in rows]
    with style():
        figure = new_figure(min(_MAX_HEIGHT_INCHES, 1.4 + 0.3 * len(rows) + 0.04 * len(colours)))
        axes = figure.subplots()
        for row, (_, day) in enumerate(rows):
            bars = list(zip(day["start"], day["end"] - day["start"], strict=True))
            faces = [colours[name] for name in day["activity"]]
            axes.broken_barh(
                bars, (row - 0.4, 0.8), facecolors=faces, linewidth=0, antialiased=False
            )
        axes.set_yticks(range(len(rows)), shortened(titles))
        axes.set(xlim=(0, 24), ylim=(len(rows) - 0.5, -0.5), xticks=range(0, 25, 3), xlabel="hour")
        add_legend(figure, colours)
    return figure
