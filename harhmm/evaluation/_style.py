"""What all plots share: their look, the colours of activities, and the way to an image."""

import io
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch

_Arguments = ParamSpec("_Arguments")
_STYLE: Any = {
    "text.parse_math": False,  # a label is text, whatever it holds
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "legend.frameon": False,
}
_GREYS = {"unknown": "#333333", "unworn": "#dddddd"}
WIDTH = 9.0


class _Shown(Figure):
    """Displays in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    """The figure as an image."""
    image, before = io.BytesIO(), figure.dpi
    figure.set_dpi(120)
    # `savefig` would draw twice.
    FigureCanvasAgg(figure).print_png(image)  # type: ignore[no-untyped-call]
    figure.set_dpi(before)
    return image.getvalue()


def styled(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Draw in our style, and leave the user's settings alone."""

    @wraps(draw)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return wrapped


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """Sizes are in inches."""
    return _Shown((width, height), layout="constrained")


def shortened(names: Sequence[str]) -> list[str]:
    """Long names keep their ends, which tell them apart."""
    return [name if len(name) <= 28 else f"...{name[-25:]}" for name in map(str, names)]


def colours_for(activities: Sequence[str]) -> dict[str, Any]:
    """Ten strong colours first, then their pale twins."""
    palette = mpl.colormaps["tab20"]
    colours = {
        name: palette((2 * n + n // 10) % 20)
        for n, name in enumerate(a for a in activities if a not in _GREYS)
    }
    return colours | {name: grey for name, grey in _GREYS.items() if name in activities}


def add_legend(figure: Figure, colours: Mapping[str, Any]) -> None:
    """Below the figure, in as many columns as fit."""
    columns = max(2, min(len(colours), 105 // (max(map(len, shortened(list(colours)))) + 7)))
    figure.legend(
        [Patch(color=colour) for colour in colours.values()],
        shortened(list(colours)),
        loc="outside lower center",
        ncols=columns,
    )
