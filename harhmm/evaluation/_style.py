"""The style, colours and legend that all plots share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from harhmm.evaluation._png import png

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a label starts no formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "legend.frameon": False,
}
_GREYS = {"unknown": "#333333", "unworn": "#dddddd"}
WIDTH = 9.0


class _NotebookFigure(Figure):
    """A figure that displays in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


@contextmanager
def style() -> Iterator[None]:
    """Apply the plot style, as a context or a decorator, and then restore the user's settings."""
    with mpl.rc_context(_STYLE):
        yield


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """Make an empty figure of this size in inches."""
    return _NotebookFigure((width, height), layout="constrained")


def shortened(names: Sequence[str]) -> list[str]:
    """Cut long names down to their ends, which tell them apart."""
    return [name if len(name) <= 28 else f"...{name[-25:]}" for name in map(str, names)]


def colours_for(activities: Sequence[str]) -> dict[str, Any]:
    """Assign a colour to each activity: ten saturated ones first, then their pale versions."""
    palette = mpl.colormaps["tab20"]
    colours = {
        name: palette((2 * n + n // 10) % 20)
        for n, name in enumerate(a for a in activities if a not in _GREYS)
    }
    return colours | {name: grey for name, grey in _GREYS.items() if name in activities}


def add_legend(figure: Figure, colours: Mapping[str, Any]) -> None:
    """Add a legend below the figure, in as many columns as fit."""
    columns = max(2, min(len(colours), 105 // (max(map(len, shortened(list(colours)))) + 7)))
    figure.legend(
        [Patch(color=colour) for colour in colours.values()],
        shortened(list(colours)),
        loc="outside lower center",
        ncols=columns,
    )
