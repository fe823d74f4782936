"""Plots of single trials, the rows of `Result.trials()`: the value over time, and by variable."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evojit.experiments.plots.axes import AS_TEXT, add_grid_and_legend, given_or_new_axes, pyplot
from evojit.experiments.text import plain
from evojit.running.display.table import Column, outcomes_of, variables_of
from evojit.running.result import Result, record_of
from evojit.space import Categorical, Permutation, Simplex
from evojit.space.description import free_name
from evojit.space.variables import labels_of
from evojit.storage.trials import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PANELS = 24
_COLUMNS = 4
_MAX_LABELS = 30  # a categorical variable with more labels than this shows indices on its axis
_LABEL_WIDTH = 20  # in characters; a longer label is cut, and labels that together exceed it are rotated
_FAILURE_HEIGHT = 0.98  # where the tick of a failed trial is drawn, as a share of the panel's height
_LOG_SPAN = 100  # positive values that differ by this factor get a logarithmic axis
_NARROW_SPAN = 10  # within this factor, a logarithmic axis has evenly spaced numbers
_INFEASIBLE: dict[str, Any] = {"s": 12, "facecolors": "none", "edgecolors": "0.6", "linewidths": 0.7}
_STOPPED: dict[str, Any] = {"s": 12, "marker": "x", "color": "0.6", "linewidths": 0.7}


class _Trials(NamedTuple):
    """The trials of a result, for one of its objectives. Each array has an entry for each trial."""

    objective_name: str
    maximize: bool
    values: np.ndarray  # NaN for a failure
    is_feasible: np.ndarray  # false for a failure too, and for a stopped trial
    is_stopped: np.ndarray
    runs: np.ndarray  # the index of the trial's run
    counts: np.ndarray  # the trial's position within its run, from 1

    @property
    def has_failed(self) -> np.ndarray:
        """Which trials have no value."""
        return np.isnan(self.values)

    @property
    def is_infeasible(self) -> np.ndarray:
        """Which trials ran to their end and have a value, but violate a constraint."""
        return ~self.is_feasible & ~self.has_failed & ~self.is_stopped


def progress(result: Result, *, objective: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the value of each evaluation in turn, with a line for the best feasible value so far.

    Infeasible points are hollow circles, trials that were stopped early are crosses, and failed trials are
    ticks along the top. A batch gets one line for each run.

    Args:
        result: a `Result` that has `trials()`. With a traced objective, that needs `record=True`.
        objective: the index of the objective to show, from 0. It is required if there are several.
        ax: the axes to draw on. By default a new figure is made.
    """
    trials = _trials_of(result, objective)
    ax = given_or_new_axes(ax)
    counts = trials.counts
    values = trials.values
    is_feasible = trials.is_feasible
    ax.scatter(counts[is_feasible], values[is_feasible], s=12, alpha=0.6, linewidths=0, label="evaluation")
    if trials.is_stopped.any():
        ax.scatter(counts[trials.is_stopped], values[trials.is_stopped], label="stopped", **_STOPPED)
    is_infeasible = trials.is_infeasible
    if is_infeasible.any():
        ax.scatter(counts[is_infeasible], values[is_infeasible], label="infeasible", **_INFEASIBLE)
    if trials.has_failed.any():
        _draw_failures(ax, counts[trials.has_failed], label="failed")
    _draw_best_so_far(ax, trials)
    # A stopped trial costs less than one evaluation, so then the axis does not count evaluations.
    x_label = "trials" if trials.is_stopped.any() else "evaluations"
    ax.set(xlabel=x_label, ylabel=trials.objective_name, yscale=_scale_of(values))
    return add_grid_and_legend(ax)


def slices(
    result: Result,
    variables: Sequence[str] | None = None,
    *,
    objective: int | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """Plot the value of each evaluation against each variable, with one panel for each variable.

    Later evaluations are darker. Infeasible points are hollow circles, trials that were stopped early are
    crosses, and failed trials are ticks along the top.

    An array variable has a panel for each element, a `Simplex` has one for each share, and a `Permutation`
    has one for the position of each item. A variable inside a `Choice` shows only the evaluations in which it
    was active.

    Args:
        result: a `Result` that has `trials()`. With a traced objective, that needs `record=True`.
        variables: the variables to show, named as in `result.trials()`, or single elements such as `"x[2]"`
            or `"mix[iron]"`. By default all that are not constant are shown. A selection that needs more
            than 24 panels raises a `ValueError`.
        objective: the index of the objective to show, from 0. It is required if there are several.
        ax: the axes to draw on, one for each panel. By default a new figure is made.
    """
    trials = _trials_of(result, objective)
    panels = _panel_columns(variables_of(result._layout, record_of(result)), variables)
    axes = _grid(len(panels)) if ax is None else list(np.ravel(np.array(ax, object)))
    if len(axes) < len(panels):
        raise ValueError(f"{len(panels)} axes are needed, for {', '.join(panels)}, but got {len(axes)}")
    for (name, column), panel in zip(panels.items(), axes, strict=False):
        dots = _draw_slice(panel, name, column, trials)
    # In our own grid the panels share their y axis, so only the first of each row is labelled.
    labelled_axes = axes[::_COLUMNS] if ax is None else axes
    for panel in labelled_axes:
        panel.set_ylabel(trials.objective_name)
    if ax is None:
        axes[0].figure.colorbar(dots, ax=axes, label="evaluation", aspect=30)
    return axes


def _draw_best_so_far(ax: "Axes", trials: _Trials) -> None:
    """Draw each run's best feasible value so far. Only the first line has an entry in the legend."""
    better = np.fmax if trials.maximize else np.fmin
    feasible_values = np.where(trials.is_feasible, trials.values, np.nan)
    for run in np.unique(trials.runs).tolist():
        is_in_run = trials.runs == run
        best = better.accumulate(feasible_values[is_in_run])
        label = "best so far" if run == trials.runs[0] else ""
        ax.step(trials.counts[is_in_run], best, where="post", color="C1", label=label)


def _draw_failures(ax: "Axes", positions: np.ndarray, label: str | None = None) -> None:
    """Draw a tick along the top of the axes at each of these x positions."""
    heights = np.full(positions.size, _FAILURE_HEIGHT)
    ax.plot(positions, heights, "|", color="C3", transform=ax.get_xaxis_transform(), label=label)


def _draw_slice(ax: "Axes", name: str, column: Column, trials: _Trials) -> Any:
    """Draw one panel of `slices`. Return the dots of the feasible trials, which a colour bar needs."""
    numbers = column.leaf
    is_stopped = column.is_active & trials.is_stopped
    is_infeasible = column.is_active & trials.is_infeasible
    is_feasible = column.is_active & trials.is_feasible
    if is_stopped.any():
        ax.scatter(numbers[is_stopped], trials.values[is_stopped], **_STOPPED)
    ax.scatter(numbers[is_infeasible], trials.values[is_infeasible], **_INFEASIBLE)
    dots = ax.scatter(
        numbers[is_feasible],
        trials.values[is_feasible],
        s=14,
        c=trials.counts[is_feasible],
        cmap="viridis_r",
        vmin=1,
        vmax=trials.counts.max(),
    )
    _draw_failures(ax, numbers[column.is_active & trials.has_failed])

    variable = column.slot.variable
    _set_variable_axis(ax, variable, numbers)
    x_label = f"{plain(name)} position" if isinstance(variable, Permutation) else plain(name)
    ax.set_xlabel(x_label, **AS_TEXT)
    ax.set_yscale(_scale_of(trials.values))
    ax.grid(alpha=0.3)
    return dots


def _trials_of(result: Result, objective: int | None) -> _Trials:
    """Check the arguments of a plot, and return the result's trials for the chosen objective."""
    if not isinstance(result, Result):
        raise TypeError(f"expected the Result of minimize or an Optimizer, but got {type(result).__name__}")
    table = outcomes_of(record_of(result))
    n_trials = len(table["value"])
    if not n_trials:
        raise ValueError("there is nothing to plot: no evaluation has been made yet")
    all_values = table["value"].astype(float).reshape(n_trials, -1)
    n_objectives = all_values.shape[1]
    index = _objective_index(objective, n_objectives)

    # A trial that is infinitely bad in any objective counts as failed.
    maximize = np.broadcast_to(result._maximize, n_objectives)
    is_infinitely_bad = (all_values == np.where(maximize, -np.inf, np.inf)).any(axis=1)
    values = np.where(is_infinitely_bad, np.nan, all_values[:, index])

    statuses = table.get("status", np.full(n_trials, Status.DONE))
    is_stopped = statuses == Status.STOPPED
    constraints = table.get("constraints", np.zeros((n_trials, 0)))
    runs = table.get("run", np.zeros(n_trials, int))
    first_row_of_run = np.searchsorted(runs, runs)  # the rows are sorted by run
    return _Trials(
        objective_name=f"objective {index}" if n_objectives > 1 else "value",
        maximize=bool(maximize[index]),
        values=values,
        is_feasible=(constraints <= 0).all(axis=1) & ~np.isnan(values) & ~is_stopped,
        is_stopped=is_stopped,
        runs=runs,
        counts=np.arange(1, n_trials + 1) - first_row_of_run,
    )


def _objective_index(objective: int | None, n_objectives: int) -> int:
    if objective is None and n_objectives == 1:
        return 0
    if objective not in range(n_objectives):
        raise ValueError(f"objective= must be one of {list(range(n_objectives))}, but it is {objective!r}")
    return int(objective or 0)


def _panel_columns(columns: dict[str, Column], names: Sequence[str] | None) -> dict[str, Column]:
    """Return the numbers to show in each panel, by the panel's name. `names` is the user's selection."""
    panels: dict[str, Column] = {}
    if names is None:
        for name, column in columns.items():
            panels.update(_elements(name, column, skip_constants=True))
    else:
        for name in [names] if isinstance(names, str) else names:
            panels.update(_selected_elements(name, columns))
    if not 0 < len(panels) <= _MAX_PANELS:
        raise ValueError(f"choose 1 to {_MAX_PANELS} variables with variables=, of {list(columns)}")
    return panels


def _selected_elements(name: str, columns: dict[str, Column]) -> dict[str, Column]:
    """Return all elements of the variable with this name, or the one element with a name like "x[2]"."""
    selected: dict[str, Column] = {}
    if name in columns:
        selected = dict(_elements(name, columns[name], skip_constants=False))
    elif owners := [variable for variable in columns if str(name).startswith(f"{variable}[")]:
        elements = _elements(owners[0], columns[owners[0]], skip_constants=False)
        selected = {element_name: column for element_name, column in elements if element_name == name}
    if not selected:
        raise ValueError(f"there is no variable {name!r}; the variables are {list(columns)}")
    return selected


def _elements(name: str, column: Column, skip_constants: bool) -> Iterator[tuple[str, Column]]:
    """Yield the name and the column of each element of a variable.

    The elements of a Permutation are its items, and an item's numbers are its positions.
    """
    variable = column.slot.variable
    shape = column.leaf.shape[1:]
    numbers = column.leaf.reshape(len(column.leaf), -1)
    labels: Sequence[Any] = variable.parts if isinstance(variable, Simplex) else ()
    flat_indices: Iterable[int] = range(numbers.shape[1])
    if isinstance(variable, Permutation):
        labels = labels_of(variable)
        numbers = np.argsort(numbers, axis=1)
        flat_indices = range(variable.size)
    elif skip_constants:
        flat_indices = column.slot.free[: _MAX_PANELS + 1]  # one too many is enough for the caller to refuse

    taken: set[str] = set()  # labels such as 1 and "1" print alike
    for flat_index in flat_indices:
        if labels:
            element_name = free_name(f"{name}[{labels[flat_index]}]", taken)
        elif shape:
            index = [int(along_axis) for along_axis in np.unravel_index(flat_index, shape)]
            element_name = f"{name}{index}"
        else:
            element_name = name
        taken.add(element_name)
        yield element_name, column._replace(leaf=numbers[:, flat_index])


def _grid(count: int) -> "list[Axes]":
    """Return the axes of a new figure, arranged in rows and with a shared y axis."""
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / _COLUMNS)
    figure = pyplot().figure(figsize=(1.4 + 2.4 * columns, 2.6 * rows), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    others = [figure.add_subplot(rows, columns, place, sharey=first) for place in range(2, count + 1)]
    for place, other in enumerate(others, 1):
        other.tick_params(which="both", labelleft=place % columns == 0)
    return [first, *others]


def _set_variable_axis(ax: "Axes", variable: Any, numbers: np.ndarray) -> None:
    """Give the x axis the scale and the ticks that suit a variable."""
    if getattr(variable, "log", False):
        _set_log_axis(ax)
    elif numbers.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    is_category = isinstance(variable, Categorical) and not isinstance(variable, Permutation)
    if is_category and 0 < len(variable.choices or ()) <= _MAX_LABELS:
        _set_category_axis(ax, variable.choices)


def _set_log_axis(ax: "Axes") -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    low, high = ax.get_xlim()
    if high < _LOG_SPAN * low:  # ticks at the powers of ten might give so short an axis one label, or none
        is_narrow = high < _NARROW_SPAN * low
        ax.xaxis.set_major_locator(ticker.MaxNLocator(3) if is_narrow else ticker.LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")


def _set_category_axis(ax: "Axes", choices: Sequence[Any]) -> None:
    texts = [plain(choice) for choice in choices]
    labels = [text if len(text) <= _LABEL_WIDTH else text[: _LABEL_WIDTH - 1] + "…" for text in texts]
    is_crowded = sum(map(len, labels)) > _LABEL_WIDTH
    ax.set_xticks(range(len(labels)), labels, rotation=90 if is_crowded else 0, **AS_TEXT)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def _scale_of(values: np.ndarray) -> str:
    """Return "log" if the values are all positive and span a wide range, and otherwise "linear"."""
    finite = values[np.isfinite(values)]
    return "log" if finite.size and 0 < _LOG_SPAN * finite.min() < finite.max() else "linear"
