"""Helpers that all plots share: creating axes, and choosing their scales, line styles and legends."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INSTALL_ADVICE = "plots need matplotlib: pip install matplotlib"
# The options for drawing a user's text. Without them, matplotlib reads text between dollar signs as math.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

_DASHES = ("-", "--", ":", "-.")
_N_COLOURS = 10  # in matplotlib's default cycle


def log_floor(values: np.ndarray, is_gap: bool) -> float | None:
    """Return the smallest positive value, where a log axis shows 0; or None if the axis must be linear.

    A negative value needs a linear axis, unless `is_gap` says that the values are gaps to an optimum. Then it
    is shown at the floor too.
    """
    finite = values[np.isfinite(values)]
    if not (finite > 0).any() or ((finite < 0).any() and not is_gap):
        return None
    return float(finite[finite > 0].min())


def label_log_axis(ax: "Axes") -> None:
    """Label a logarithmic x axis with plain counts. On a short axis, matplotlib's own labels overlap."""
    from matplotlib import ticker

    low, high = ax.get_xlim()
    # The shorter the axis, the finer the ticks: evenly spaced, at 1, 2 and 5, or at powers of ten.
    if high < 4 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,)))
    ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def line_styles(ax: "Axes") -> Iterator[dict[str, Any]]:
    """Yield the style of the next line on the axes. Each time the colours repeat, the dashes change."""
    while True:
        n_colour_cycles = len(ax.lines) // _N_COLOURS
        yield {"linestyle": _DASHES[n_colour_cycles % len(_DASHES)]}


def add_grid_and_legend(ax: "Axes") -> "Axes":
    """Add the grid and, if anything has a label, a legend in plain text. Return the axes."""
    ax.grid(alpha=0.3)
    _, labels = ax.get_legend_handles_labels()
    if labels:
        for text in ax.legend(fontsize="small").get_texts():
            text.set(**AS_TEXT)
    return ax


def given_or_new_axes(ax: "Axes | None", **options: Any) -> "Axes":
    """Return the given axes or, if they are None, those of a new figure."""
    if ax is not None:
        return ax
    _, new_axes = pyplot().subplots(layout="constrained", subplot_kw=options)
    return new_axes


def pyplot() -> Any:
    """Import and return `matplotlib.pyplot`, or raise an error that says how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(INSTALL_ADVICE) from None
    return pyplot
