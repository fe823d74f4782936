"""What all plots do with their axes: making them, scales, line styles and legends."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INSTALL_ADVICE = "plots need matplotlib: pip install matplotlib"
# For a user's text, in which matplotlib would read what lies between two dollar signs as a formula.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def log_floor(values: np.ndarray, is_gap: bool) -> float | None:
    """Where a log axis shows a value of 0; None if the values need a linear axis."""
    finite = values[np.isfinite(values)]
    if not (finite > 0).any() or ((finite < 0).any() and not is_gap):
        return None
    return float(finite[finite > 0].min())


def label_log_axis(ax: "Axes") -> None:
    """Plain counts on the x axis. Within a decade or so, matplotlib's own labels run into each other."""
    from matplotlib import ticker

    low, high = ax.get_xlim()
    if high < 4 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,)))
    ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def styles(ax: "Axes") -> Iterator[dict[str, Any]]:
    """The colours repeat after ten lines, so each further ten get other dashes."""
    while True:
        yield {"linestyle": ("-", "--", ":", "-.")[len(ax.lines) // 10 % 4]}


def finish(ax: "Axes") -> "Axes":
    """Add the grid, and a legend in plain text."""
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[1]:
        for text in ax.legend(fontsize="small").get_texts():
            text.set(**AS_TEXT)
    return ax


def or_new(ax: "Axes | None", **options: Any) -> "Axes":
    """The given axes, or those of a new figure."""
    return pyplot().subplots(layout="constrained", subplot_kw=options)[1] if ax is None else ax


def pyplot() -> Any:
    """matplotlib's, which loads only now."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(INSTALL_ADVICE) from None
    return pyplot
