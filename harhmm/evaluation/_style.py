"""The style, colours and legend that all plots share."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib as mpl
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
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
_CJK_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "Yu Gothic", "PingFang SC", "Hiragino Sans")
_GLYPH = r"^(Glyph \d+ .* missing from|Matplotlib currently does not support).*"
_NO_FONT = (
    "the plots show boxes for some characters; install a font for them, such as Noto Sans CJK"
)
_GREYS = {"unknown": "#333333", "unworn": "#dddddd"}
WIDTH = 9.0


class _NotebookFigure(Figure):
    """A figure that displays in a notebook without pyplot."""

    def draw(self, renderer: Any) -> None:
        # Matplotlib warns of each character that its fonts lack; one note says it all.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            super().draw(renderer)
        for message, category in dict.fromkeys(
            (re.sub(_GLYPH, _NO_FONT, str(w.message)), w.category) for w in caught
        ):
            warnings.warn(message, category, stacklevel=1)

    def _repr_png_(self) -> bytes:
        return png(self)


@contextmanager
def style() -> Iterator[None]:
    """Apply the plot style, as a context or a decorator, and then restore the user's settings."""
    installed = {font.name for font in fontManager.ttflist}
    families = [*mpl.rcParams["font.family"], *(name for name in _CJK_FONTS if name in installed)]
    with mpl.rc_context(_STYLE | {"font.family": families}):
        yield


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """Make an empty figure of this size in inches."""
    return _NotebookFigure((width, height), layout="constrained")


def shortened(names: Sequence[str]) -> list[str]:
    """Cut long names down to their ends, which tell them apart."""
    return [name if len(name) <= 28 else f"...{name[-25:]}" for name in map(str, names)]


def colours_for(activities: Sequence[str]) -> dict[str, Any]:
    """Assign a colour to each activity: ten saturated ones first, then their pale versions."""
    strong = to_rgba_array(mpl.color_sequences["petroff10"])  # they suit colour-blind readers
    palette = cycle(map(tuple, [*strong, *(strong + 1) / 2]))
    colours = {name: next(palette) for name in activities if name not in _GREYS}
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
