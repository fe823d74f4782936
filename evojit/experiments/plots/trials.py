"""Plots of single evaluations, the rows of `Result.trials()`: the progress, and the value by variable."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evojit.experiments.plots.axes import AS_TEXT, finish, pyplot
from evojit.experiments.text import plain
from evojit.running.display.table import Column, outcomes_of, variables_of
from evojit.running.result import Result, record_of
from evojit.space import Categorical, Permutation, Simplex
from evojit.space.description import free_name
from evojit.space.variables import labels_of
from evojit.storage.trials import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _COLUMNS = 24, 4
_MOST_LABELS, _LABEL_LENGTH = 30, 20  # on the axis of a categorical variable
_LOG_SPAN = 100  # positive values that differ by this factor get a logarithmic axis
_NARROW_SPAN = 10  # within this factor, a logarithmic axis has evenly spaced numbers
_INFEASIBLE: dict[str, Any] = {"s": 12, "facecolors": "none", "edgecolors": "0.6", "linewidths": 0.7}
_STOPPED: dict[str, Any] = {"s": 12, "marker": "x", "color": "0.6", "linewidths": 0.7}


class _Trials(NamedTuple):
    """A row for each evaluation, in one objective."""

    name: str
    maximize: bool
    values: np.ndarray  # NaN for a failure
    is_feasible: np.ndarray  # false for a failure too, and for a stopped trial
    is_stopped: np.ndarray
    runs: np.ndarray
    counts: np.ndarray  # within its run, from 1


def progress(result: Result, *, objective: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """The value of each evaluation in turn, and the best feasible value so far.

    Infeasible points are hollow, stopped ones are crosses, and failed ones are ticks along the top. A batch
    gets a line for each run.

    Args:
        result: a `Result` that has `trials()`.
        objective: which of several objectives to show, from 0.
        ax: the axes to draw on.
    """
    trials = _trials_of(result, objective)
    ax = pyplot().subplots(layout="constrained")[1] if ax is None else ax
    counts, values, is_feasible = trials.counts, trials.values, trials.is_feasible
    has_failed = np.isnan(values)
    ax.scatter(counts[is_feasible], values[is_feasible], s=12, alpha=0.6, linewidths=0, label="evaluation")
    if trials.is_stopped.any():
        ax.scatter(counts[trials.is_stopped], values[trials.is_stopped], label="stopped", **_STOPPED)
    if (is_outside := ~is_feasible & ~has_failed & ~trials.is_stopped).any():
        ax.scatter(counts[is_outside], values[is_outside], label="infeasible", **_INFEASIBLE)
    if has_failed.any():
        at_top = counts[has_failed], np.full(has_failed.sum(), 0.98)
        ax.plot(*at_top, "|", color="C3", transform=ax.get_xaxis_transform(), label="failed")
    better = np.fmax if trials.maximize else np.fmin
    for run in np.unique(trials.runs).tolist():
        own = trials.runs == run
        best = better.accumulate(np.where(is_feasible, values, np.nan)[own])
        ax.step(
            counts[own], best, where="post", color="C1", label="best so far" * (run == int(trials.runs[0]))
        )
    counted = "trials" if trials.is_stopped.any() else "evaluations"  # a stopped trial is less than one
    ax.set(xlabel=counted, ylabel=trials.name, yscale=_scale_of(values))
    return finish(ax)


def slices(
    result: Result,
    variables: Sequence[str] | None = None,
    *,
    objective: int | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """The value against each variable, in a panel each. Later evaluations are darker.

    A `Simplex` has a panel for each share, and a `Permutation` one for the position of each item. A variable
    of a `Choice` shows the evaluations in which it was active. Infeasible points are hollow, and failed ones
    are ticks along the top.

    Args:
        result: a `Result` that has `trials()`.
        variables: names of its columns, or of elements such as `"x[2]"` or `"mix[iron]"`; by default all
            that are not constant. At most 24 panels are drawn.
        objective: which of several objectives to show, from 0.
        ax: axes to draw on, one for each panel.
    """
    trials = _trials_of(result, objective)
    panels = _chosen(variables_of(result._layout, record_of(result)), variables)
    axes = _grid(len(panels)) if ax is None else list(np.ravel(np.array(ax, object)))
    if len(axes) < len(panels):
        raise ValueError(f"{len(panels)} axes are needed, for {', '.join(panels)}, but got {len(axes)}")
    has_failed, colours = np.isnan(trials.values), {"vmin": 1, "vmax": trials.counts.max()}
    for (name, (slot, numbers, is_active)), panel in zip(panels.items(), axes, strict=False):
        good = is_active & trials.is_feasible
        stopped = is_active & trials.is_stopped
        bad = is_active & ~good & ~stopped & ~has_failed
        if stopped.any():
            panel.scatter(numbers[stopped], trials.values[stopped], **_STOPPED)
        panel.scatter(numbers[bad], trials.values[bad], **_INFEASIBLE)
        dots = panel.scatter(
            numbers[good], trials.values[good], 14, trials.counts[good], cmap="viridis_r", **colours
        )
        failed = numbers[is_active & has_failed]
        panel.plot(failed, np.full(failed.size, 0.98), "|", color="C3", transform=panel.get_xaxis_transform())
        _set_axis(panel, slot.variable, numbers)
        panel.set_xlabel(plain(name) + " position" * isinstance(slot.variable, Permutation), **AS_TEXT)
        panel.set_yscale(_scale_of(trials.values))
        panel.grid(alpha=0.3)
    for panel in axes[:: _COLUMNS if ax is None else 1]:
        panel.set_ylabel(trials.name)
    if ax is None:
        axes[0].figure.colorbar(dots, ax=axes, label="evaluation", aspect=30)
    return axes


def _trials_of(result: Result, objective: int | None) -> _Trials:
    if not isinstance(result, Result):
        raise TypeError(f"expected the Result of minimize or an Optimizer, but got {type(result).__name__}")
    table = outcomes_of(record_of(result))
    values = table["value"].astype(float)
    if not len(values):
        raise ValueError("there is nothing to plot: no evaluation has been made yet")
    count = values[0].size
    if objective not in range(count) and (objective is not None or count > 1):
        raise ValueError(f"objective= must be one of {list(range(count))}, but it is {objective!r}")
    index = int(objective or 0)
    maximize = bool(np.broadcast_to(result._maximize, count)[index])
    rows = values.reshape(len(values), count)
    worst = np.where(np.broadcast_to(result._maximize, count), -np.inf, np.inf)
    values = np.where((rows == worst).any(1), np.nan, rows[:, index])
    is_stopped = table.get("status", np.full(len(values), Status.DONE)) == Status.STOPPED
    is_feasible = (table.get("constraints", rows[:, :0]) <= 0).all(1) & ~np.isnan(values) & ~is_stopped
    runs = table.get("run", np.zeros(len(values), int))
    counts = np.arange(1, len(runs) + 1) - np.searchsorted(runs, runs)
    return _Trials(
        f"objective {index}" if count > 1 else "value",
        maximize,
        values,
        is_feasible,
        is_stopped,
        runs,
        counts,
    )


def _chosen(columns: dict[str, Column], names: Sequence[str] | None) -> dict[str, Column]:
    """A column of numbers for each panel."""
    panels: dict[str, Column] = {}
    for name in columns if names is None else [names] if isinstance(names, str) else names:
        whole = (
            name if name in columns else next((own for own in columns if str(name).startswith(f"{own}[")), "")
        )
        found = dict(_elements(whole, columns[whole], names is None, name)) if whole in columns else {}
        if names is not None and not found:
            raise ValueError(f"there is no variable {name!r}; the variables are {list(columns)}")
        panels |= found
    if not 0 < len(panels) <= _MOST_PANELS:
        raise ValueError(f"choose 1 to {_MOST_PANELS} variables with variables=, of {list(columns)}")
    return panels


def _elements(name: str, column: Column, only_free: bool, wanted: str) -> Iterator[tuple[str, Column]]:
    shape, table = column.leaf.shape[1:], column.leaf.reshape(len(column.leaf), -1)
    variable = column.slot.variable
    seen: set[str] = set()  # labels such as 1 and "1" print alike
    labels: Sequence[Any] = variable.parts if isinstance(variable, Simplex) else ()
    shown = column.slot.free[: _MOST_PANELS + 1] if only_free else range(table.shape[1])
    if isinstance(variable, Permutation):
        labels, table, shown = labels_of(variable), np.argsort(table, axis=1), range(variable.size)
    for flat in shown:
        index = str([int(i) for i in np.unravel_index(flat, shape)]) if shape else ""
        own = free_name(f"{name}[{labels[flat]}]", seen) if labels else name + index
        seen.add(own)
        if wanted in (name, own):
            yield own, column._replace(leaf=table[:, flat])


def _grid(count: int) -> "list[Axes]":
    columns, rows = min(count, _COLUMNS), math.ceil(count / _COLUMNS)
    figure = pyplot().figure(figsize=(1.4 + 2.4 * columns, 2.6 * rows), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    others = [figure.add_subplot(rows, columns, place, sharey=first) for place in range(2, count + 1)]
    for place, other in enumerate(others, 1):
        other.tick_params(which="both", labelleft=place % columns == 0)
    return [first, *others]


def _set_axis(ax: "Axes", variable: Any, numbers: np.ndarray) -> None:
    if getattr(variable, "log", False):
        ax.set_xscale("log")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        low, high = ax.get_xlim()
        if high < _LOG_SPAN * low:  # the powers of ten might give it one label, or none
            from matplotlib import ticker

            is_narrow = high < _NARROW_SPAN * low
            ax.xaxis.set_major_locator(ticker.MaxNLocator(3) if is_narrow else ticker.LogLocator(subs=(1, 3)))
            ax.xaxis.set_major_formatter("{x:g}")
    elif numbers.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    is_category = isinstance(variable, Categorical) and not isinstance(variable, Permutation)
    if is_category and 0 < len(variable.choices or ()) <= _MOST_LABELS:
        labels = [plain(label) for label in variable.choices or ()]
        labels = [text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 1] + "…" for text in labels]
        is_crowded = sum(map(len, labels)) > _LABEL_LENGTH
        ax.set_xticks(range(len(labels)), labels, rotation=90 * is_crowded, **AS_TEXT)
        ax.set_xlim(-0.5, len(labels) - 0.5)


def _scale_of(values: np.ndarray) -> str:
    """Only a linear axis can show 0."""
    finite = values[np.isfinite(values)]
    return "log" if finite.size and 0 < _LOG_SPAN * finite.min() < finite.max() else "linear"
