"""The PNG files of a results folder. They use no pyplot, so they need no display and set no backend."""

import io
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from evojit.experiments.cell import Cell, Outcome
from evojit.experiments.plots import panels
from evojit.experiments.plots.axes import AS_TEXT
from evojit.experiments.results.folder import by_labels
from evojit.experiments.results.profiles import TAUS, ClassProfiles
from evojit.experiments.results.tables import tau_text
from evojit.experiments.text import plain

_PANELS_PER_FILE = 12
_COLUMNS = 3


def png_files(
    finished: Sequence[tuple[Cell, Outcome]], by_class: dict[str, ClassProfiles]
) -> Iterator[tuple[str, bytes]]:
    """The name and content of each plot: a panel for each problem, in as many files as that takes."""
    by_problem = by_labels(finished)
    cells = {cell.problem_label: cell for cell, _ in finished}
    with_target = list(dict.fromkeys(cell.problem_label for cell, _ in finished if cell.target is not None))
    single = [label for label in by_problem if cells[label].n_objectives == 1]
    several = [label for label in by_problem if cells[label].n_objectives > 1]
    kinds = {"convergence": single, "success": with_target, "front": several, "hypervolume": several}
    for kind, labels in kinds.items():
        for page, first in enumerate(range(0, len(labels), _PANELS_PER_FILE), 1):
            shown = labels[first : first + _PANELS_PER_FILE]
            figure, axes = panel_grid(
                len(shown),
                [i for i, own in enumerate(shown) if kind == "front" and cells[own].n_objectives == 3],
            )
            for label, ax in zip(shown, axes, strict=True):
                if kind == "success":
                    panels.success(by_problem[label], ax=ax)
                elif kind == "front":
                    panels.front(by_problem[label], ax=ax)
                else:
                    draw = panels.convergence if kind == "convergence" else panels.hypervolume
                    draw(by_problem[label], optimum=cells[label].best_known, ax=ax)
                set_title(ax, label)
            yield f"{kind}{f'-{page}' * (page > 1)}.png", png(figure)
    if by_class:
        figure, axes = panel_grid(len(by_class) * len(TAUS))
        for (name, tau), ax in zip([(name, tau) for name in by_class for tau in TAUS], axes, strict=True):
            panels.draw_profiles(by_class[name].profiles[tau], ax)
            set_title(ax, f"{by_class[name].n_problems} {name}, tau = {tau_text(tau)}")
        yield "data-profile.png", png(figure)


def inside_png(cell: Cell, run: int, trace: Mapping[str, Any]) -> bytes:
    """One run's inside."""
    count = len(panels.inside_panels(trace))
    figure = _figure(6.4, 0.4 + 1.8 * count)
    panels.inside(trace, ax=figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    title = f"{cell.strategy_label} on {cell.problem_label}, run {run}"
    figure.suptitle(textwrap.fill(plain(title), 70), fontsize="medium", **AS_TEXT)
    return png(figure)


def panel_grid(count: int, in_3d: Sequence[int] = ()) -> tuple[Any, list[Any]]:
    """A figure with that many axes, in rows, of which some may have three dimensions."""
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    figure = _figure(6.4, 4.2) if count == 1 else _figure(4.0 * columns, 2.9 * rows + 0.6)
    kinds = ["3d" if index in in_3d else None for index in range(count)]
    return figure, [
        figure.add_subplot(rows, columns, at, projection=kind) for at, kind in enumerate(kinds, 1)
    ]


def set_title(ax: Any, title: str) -> None:
    """A title that stays plain text."""
    ax.set_title(textwrap.fill(plain(title), 44), fontsize="medium", **AS_TEXT)


def png(figure: Any) -> bytes:
    """The figure as a file's content, with one legend below it if all panels have the same."""
    legends = [ax.get_legend() for ax in figure.axes]
    labels = {legend and tuple(text.get_text() for text in legend.get_texts()) for legend in legends}
    if len(legends) > 1 and len(labels) == 1 and (shared := labels.pop()):
        columns = int(np.clip(12 * figure.get_figwidth() // (max(map(len, shared)) + 8), 1, len(shared)))
        legend = figure.legend(
            figure.axes[0].lines[: len(shared)], shared, loc="outside lower center", ncols=columns
        )
        for text in legend.get_texts():
            text.set(**AS_TEXT)
        for own in legends:
            own.remove()
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")
