"""A picture of days of wear."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from harhmm.evaluation._style import add_legend, colours_for, new_figure, shortened, styled

_MOST_INCHES = 200.0


@styled
def picture(days: pd.DataFrame, activities: Sequence[str]) -> Figure:
    """A row for each day, from segments with `day`, `activity`, and `start` and `end` in hours."""
    colours = colours_for(list(dict.fromkeys([*activities, *days["activity"]])))
    rows = days.groupby([key for key in ("recording", "day") if key in days], sort=False)
    figure = new_figure(min(_MOST_INCHES, 1.4 + 0.3 * len(rows) + 0.04 * len(colours)))
    axes = figure.subplots()
    for row, (_, day) in enumerate(rows):
        bars = list(zip(day["start"], day["end"] - day["start"], strict=True))
        faces = [colours[name] for name in day["activity"]]
        axes.broken_barh(bars, (row - 0.4, 0.8), facecolors=faces, linewidth=0, antialiased=False)
    titles = [" ".join([*(Path(name).stem for name in key[:-1]), key[-1]]) for key, _ in rows]
    axes.set_yticks(range(len(rows)), shortened(titles))
    axes.set(xlim=(0, 24), ylim=(len(rows) - 0.5, -0.5), xticks=range(0, 25, 3), xlabel="hour")
    add_legend(figure, colours)
    return figure
