"""Render a figure without pyplot."""

import io
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def png(figure: "Figure") -> bytes:
    """Render the figure as a PNG image."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    image, dpi = io.BytesIO(), figure.dpi
    figure.set_dpi(120)
    # `savefig` would draw twice.
    FigureCanvasAgg(figure).print_png(image)  # type: ignore[no-untyped-call]
    figure.set_dpi(dpi)
    return image.getvalue()
