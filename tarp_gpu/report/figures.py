"""Drawing a figure for the page, in one style whatever the user's matplotlib settings are."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

from matplotlib import style
from matplotlib.figure import Figure

from tarp_gpu.report.page import picture

BLUE = "#1f6aa5"
ORANGE = "#d1651b"
GREY = "#8a949f"
PALE = "#dfe7ee"

# In inches. The page scales a figure to fit, and these give both the same size of letter.
HALF = (4.5, 3.5)
WHOLE = (9.3, 3.0)

_RASTER_DPI = 130  # of the marks, which are too many to list one by one in a small page
_LONGEST_LABEL = 24  # characters
# Areas, in square points.
_LARGEST_DOT = 22.0
_SMALLEST_DOT = 2.0
_ALL_DOTS = 4000.0
_STYLE = {
    "svg.fonttype": "none",  # The browser sets the text, as it has fonts for every script.
    "svg.hashsalt": "tarp_gpu",  # The same fit gives the same bytes.
    "text.parse_math": False,  # A name may have dollar signs.
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.edgecolor": PALE,
}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def figure(draw: Callable[[Any], None], size: tuple[float, float], caption: str) -> Element:
    """`draw` takes the axes. It should mark any large set of points as `rasterized`."""
    svg = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of glyphs and layout, and not of the data
        canvas = Figure(figsize=size, layout="constrained")
        draw(canvas.subplots())
        canvas.savefig(svg, format="svg", dpi=_RASTER_DPI, metadata=_NO_METADATA)
    return picture(svg.getvalue(), caption)


def label(name: object) -> str:
    """A user's text, on one short line. SVG cannot hold control characters."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    if len(text) <= _LONGEST_LABEL:
        return text
    half = _LONGEST_LABEL // 2
    return f"{text[: half - 1]}…{text[-half:]}"  # long names often differ only at the end


def dots(count: int) -> dict[str, Any]:
    """Options for `scatter`. The dots get smaller as they become more."""
    area = min(_LARGEST_DOT, max(_SMALLEST_DOT, _ALL_DOTS / count))
    return {"s": area, "linewidths": 0, "alpha": 0.75, "rasterized": True}


def legend_above(ax: Any) -> None:
    """In a frame, so that its marks are not taken for data."""
    legend = ax.legend(loc="lower left", bbox_to_anchor=(0, 1.02), borderaxespad=0, ncols=3)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([_LARGEST_DOT])
