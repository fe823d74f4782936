"""Draws the PNG files of a results folder.

It does not use pyplot, so it needs no display and leaves matplotlib's backend alone.
"""

import io
import itertools
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from evojit.experiments.cell import Cell, CellResult
from evojit.experiments.plots import panels
from evojit.experiments.plots.axes import AS_TEXT
from evojit.experiments.results.comparison import by_labels
from evojit.experiments.results.profiles import TAUS, ClassProfiles
from evojit.experiments.results.tables import tau_text
from evojit.experiments.text import plain

_PANELS_PER_FILE = 12
_COLUMNS = 3
# For fitting a legend below a figure, in characters: an inch of its text, and the line and gap of an entry.
_LEGEND_CHARACTERS_PER_INCH = 12
_LEGEND_ENTRY_MARGIN = 8


def png_files(
    finished: Sequence[tuple[Cell, CellResult]], by_class: dict[str, ClassProfiles]
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each file. A kind of plot has a panel for each problem that it suits."""
    by_problem = by_labels(finished)
    cells = {cell.problem_label: cell for cell, _ in finished}
    with_target = list(dict.fromkeys(cell.problem_label for cell, _ in finished if cell.target is not None))
    single = [label for label in by_problem if cells[label].n_objectives == 1]
    several = [label for label in by_problem if cells[label].n_objectives > 1]
    labels_by_kind = {"convergence": single, "success": with_target, "front": several, "hypervolume": several}
    for kind, labels in labels_by_kind.items():
        for page, first in enumerate(range(0, len(labels), _PANELS_PER_FILE), 1):
            on_page = [cells[label] for label in labels[first : first + _PANELS_PER_FILE]]
            file_name = f"{kind}.png" if page == 1 else f"{kind}-{page}.png"
            yield file_name, _problems_png(kind, on_page, by_problem)
    if by_class:
        yield "data-profile.png", _profiles_png(by_class)


def _problems_png(kind: str, cells: list[Cell], by_problem: dict[str, dict[str, CellResult]]) -> bytes:
    """Draw one kind of plot, with a panel for the problem of each of these cells."""
    in_3d = [index for index, cell in enumerate(cells) if kind == "front" and cell.n_objectives == 3]
    figure, axes = panel_grid(len(cells), in_3d)
    for cell, ax in zip(cells, axes, strict=True):
        results = by_problem[cell.problem_label]
        if kind == "convergence":
            panels.convergence(results, optimum=cell.best_known, ax=ax)
        elif kind == "success":
            panels.success(results, ax=ax)
        elif kind == "front":
            panels.front(results, ax=ax)
        else:
            panels.hypervolume(results, optimum=cell.best_known, ax=ax)
        set_title(ax, cell.problem_label)
    return png(figure)


def _profiles_png(by_class: dict[str, ClassProfiles]) -> bytes:
    """Draw the data profiles, with a panel for each class of problems and each tau."""
    figure, axes = panel_grid(len(by_class) * len(TAUS))
    for (name, tau), ax in zip(itertools.product(by_class, TAUS), axes, strict=True):
        panels.draw_profiles(by_class[name].profiles[tau], ax)
        set_title(ax, f"{by_class[name].n_problems} {name}, tau = {tau_text(tau)}")
    return png(figure)


def inside_png(cell: Cell, run: int, trace: Mapping[str, Any]) -> bytes:
    """Return a PNG file of `panels.inside` for one run of a cell."""
    count = len(panels.inside_panels(trace))
    figure = _figure(6.4, 0.4 + 1.8 * count)
    panels.inside(trace, ax=figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    title = f"{cell.strategy_label} on {cell.problem_label}, run {run}"
    figure.suptitle(textwrap.fill(plain(title), 70), fontsize="medium", **AS_TEXT)
    return png(figure)


def panel_grid(count: int, in_3d: Sequence[int] = ()) -> tuple[Any, list[Any]]:
    """Return a figure and its `count` axes, arranged in rows. Those at the indices `in_3d` are 3D."""
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    figure = _figure(6.4, 4.2) if count == 1 else _figure(4.0 * columns, 2.9 * rows + 0.6)
    axes = []
    for index in range(count):
        projection = "3d" if index in in_3d else None
        axes.append(figure.add_subplot(rows, columns, index + 1, projection=projection))
    return figure, axes


def set_title(ax: Any, title: str) -> None:
    """Set a panel's title, wrapped and as plain text."""
    ax.set_title(textwrap.fill(plain(title), 44), fontsize="medium", **AS_TEXT)


def png(figure: Any) -> bytes:
    """Return a figure as the content of a PNG file, with one legend below it if all panels have the same."""
    _merge_equal_legends(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _merge_equal_legends(figure: Any) -> None:
    """Replace the panels' legends by one below the figure, if there are several and all are the same."""
    legends = [ax.get_legend() for ax in figure.axes]
    if len(legends) < 2 or any(legend is None for legend in legends):
        return
    distinct_labels = {tuple(text.get_text() for text in legend.get_texts()) for legend in legends}
    labels = distinct_labels.pop()
    if distinct_labels or not labels:
        return
    figure_width = _LEGEND_CHARACTERS_PER_INCH * figure.get_figwidth()
    entry_width = max(map(len, labels)) + _LEGEND_ENTRY_MARGIN
    n_columns = int(np.clip(figure_width // entry_width, 1, len(labels)))
    lines = figure.axes[0].lines[: len(labels)]
    merged = figure.legend(lines, labels, loc="outside lower center", ncols=n_columns)
    for text in merged.get_texts():
        text.set(**AS_TEXT)
    for legend in legends:
        legend.remove()


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")
