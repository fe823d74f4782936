"""Plots of whole runs: convergence, success, fronts, hypervolume, data profiles, and one run's trace."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evojit.experiments.plots.axes import (
    AS_TEXT,
    add_grid_and_legend,
    given_or_new_axes,
    label_log_axis,
    line_styles,
    log_floor,
    pyplot,
)
from evojit.experiments.results import statistics
from evojit.experiments.results.statistics import Yardstick, check_result, histories, quartiles
from evojit.experiments.text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PROBABILITY_AREAS = 200  # one is drawn for each category of each variable; later variables are left out
_SHARE_LIMITS = (-0.02, 1.02)  # a little wider than 0 to 1, so that the frame hides no line
_MARKERS = "o^sDv"

# For each known key of a trace: the title of its panel, and whether its values suit a logarithmic axis.
_PANELS = {
    "best_value": ("best value", True),
    "hypervolume": ("hypervolume", False),
    "step_size": ("step size", True),
    "axis_lengths": ("axis lengths", True),
    "probabilities": ("category probabilities", False),
    "mutation_rates": ("integer mutation rates", False),
}


def convergence(results: Any, *, optimum: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the best feasible value so far against the number of evaluations.

    The line is the median over the runs, and the band reaches from the lower to the upper quartile. The value
    axis is logarithmic if the values allow it, and then 0 is drawn at the smallest positive value.

    Args:
        results: a `Result`, a dict that maps labels to results, or a `Comparison`.
        optimum: a value to subtract, so that the plot shows the gap to it.
        ax: the axes to draw on. By default a new figure is made.
    """
    ax = given_or_new_axes(ax)
    curves = {label: histories(result) for label, result in _by_label(results).items()}
    bands = {label: quartiles(values) - (optimum or 0.0) for label, (_, values) in curves.items()}
    all_values = np.concatenate([band.ravel() for band in bands.values()])
    floor = log_floor(all_values, is_gap=optimum is not None)
    was_empty = not ax.lines
    last_change = 0
    for (label, (counts, _)), style in zip(curves.items(), line_styles(ax), strict=False):
        band = bands[label] if floor is None else np.maximum(bands[label], floor)
        _draw_band(ax, counts, np.where(np.isfinite(band), band, np.nan), label, style)
        is_final = (band == band[:, -1:]).all(axis=0)
        last_change = max(last_change, counts[is_final.argmax()])
    ax.set(xlabel="evaluations", ylabel="best value - optimum" if optimum else "best value")
    ax.set_yscale("linear" if floor is None else "log")
    if was_empty:
        # End the axis soon after the last change, since runs that end early would leave most of it flat.
        longest = max(counts[-1] for counts, _ in curves.values())
        ax.set_xlim(0, min(longest, 1.1 * last_change), auto=None)
    else:
        ax.autoscale(axis="x")
    return add_grid_and_legend(ax)


def success(results: Any, *, target: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of runs that have reached the target against the number of evaluations.

    Args:
        results: a `Result`, a dict that maps labels to results, or a `Comparison`.
        target: the value that counts as success. It is looked up in each run's `history`. By default the plot
            uses the target that the runs were given.
        ax: the axes to draw on. By default a new figure is made.
    """
    ax = given_or_new_axes(ax)
    for (label, result), style in zip(_by_label(results).items(), line_styles(ax), strict=False):
        counts, values = histories(result)
        if target is None:
            to_target = np.asarray(result.evaluations_to_target).ravel()
        else:
            is_at_target = values <= target
            to_target = np.where(is_at_target.any(axis=1), counts[is_at_target.argmax(axis=1)], -1)
        successes = np.sort(to_target[to_target >= 0])
        budget = counts[-1]
        left_end = max(1, successes.min(initial=budget) // 2)  # the line starts before the first success
        steps = np.unique([left_end, *successes, budget])
        shares = np.searchsorted(successes, steps, side="right") / to_target.size
        ax.step(steps, shares, where="post", label=label, **style)
    ax.set(xlabel="evaluations", xscale="log", ylabel="share of runs at the target", ylim=_SHARE_LIMITS)
    label_log_axis(ax)
    return add_grid_and_legend(ax)


def front(results: Any, *, names: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the Pareto front that a search found. For a batch, plot the run with the median hypervolume.

    Points beyond the reference point are left out, because they would stretch the axes. They are drawn only
    if there are no other points.

    Args:
        results: a `Result` with two or three objectives, or a dict that maps labels to such results.
        names: the names of the objectives, which label the axes. They are shown as plain text, never as math.
        ax: the axes to draw on. For three objectives they need `projection="3d"`. By default a new figure is
            made.
    """
    fronts = {label: _median_front(result) for label, result in _by_label(results).items()}
    count, *other_counts = {values.shape[1] for values, _ in fronts.values()}
    has_any_inside = any(is_inside.any() for _, is_inside in fronts.values())
    names = [f"objective {index}" for index in range(count)] if names is None else names
    if other_counts or len(names) != count:
        raise ValueError("the results must all have the same number of objectives, and names one for each")
    ax = given_or_new_axes(ax, projection="3d" if count == 3 else None)
    if (ax.name == "3d") != (count == 3):
        raise ValueError('three objectives need axes with projection="3d", and two need flat ones')
    for label, (values, is_inside) in fronts.items():
        shown = values[is_inside] if has_any_inside else values
        marker = _MARKERS[len(ax.lines) % len(_MARKERS)]
        ax.plot(*shown.T, label=label, linestyle="", marker=marker, markersize=3, alpha=0.7)
    for axis, name in zip("xyz", names, strict=False):
        lines = [plain(line) for line in str(name).split("\n")]
        getattr(ax, f"set_{axis}label")("\n".join(lines), **AS_TEXT)
    if count == 3:
        ax_3d: Any = ax
        ax_3d.view_init(elev=25, azim=35)  # look from the side of the reference point, which a front faces
        ax_3d.set_box_aspect(None, zoom=0.85)  # at full size the labels are cut off
        ax_3d.locator_params(nbins=3)
    return add_grid_and_legend(ax)


def hypervolume(results: Any, *, optimum: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the hypervolume of the front so far against the number of evaluations.

    The line is the median over the runs, and the band reaches from the lower to the upper quartile.
    Hypervolumes can be compared only if all runs have the same reference point, so it warns if they do not.

    Args:
        results: a `Result` with several objectives, or a dict that maps labels to such results.
        optimum: the greatest possible hypervolume, which is drawn as a dotted line.
        ax: the axes to draw on. By default a new figure is made.
    """
    by_label = _by_label(results)
    curves = {label: histories(result, has_several=True) for label, result in by_label.items()}
    reference_points = set()
    for result in by_label.values():
        of_runs = np.asarray(result.reference_point, np.float32)
        reference_points |= {point.tobytes() for point in of_runs.reshape(-1, of_runs.shape[-1])}
    if len(reference_points) > 1:
        message = "these runs have different reference points, so their hypervolumes cannot be compared"
        warnings.warn(f"{message}; give them all one reference_point=", stacklevel=2)
    ax = given_or_new_axes(ax)
    for (label, (counts, volumes)), style in zip(curves.items(), line_styles(ax), strict=False):
        _draw_band(ax, counts, quartiles(volumes), label, style)
    if optimum is not None:
        ax.axhline(optimum, color="0.4", linestyle=":", linewidth=1)
    ax.set(xlabel="evaluations", xscale="log", ylabel="hypervolume")
    label_log_axis(ax)
    return add_grid_and_legend(ax)


def data_profile(
    results: Any, yardsticks: Sequence[Yardstick], *, tau: float = 1e-3, ax: "Axes | None" = None
) -> "Axes":
    """Plot data profiles: the share of instances that are solved, against evaluations in units of n + 1.

    An instance is one run on one problem with n variables. `evojit.experiments.data_profile` defines when it
    counts as solved.

    Args:
        results: a list with a `Result` for each problem, a dict that maps labels to such lists, or a
            `Comparison`.
        yardsticks: a `Yardstick(n_variables, f0, f_star)` for each problem, in the same order.
        tau: the share of the gap between `f0` and `f_star` that may remain.
        ax: the axes to draw on. By default a new figure is made.
    """
    by_solver = _by_strategy(results) if _is_comparison(results) else results
    profiles = {}
    for label, entry in _by_label(by_solver).items():
        is_single_result = hasattr(entry, "history")
        profiles[label] = statistics.data_profile([entry] if is_single_result else entry, yardsticks, tau)
    return draw_profiles(profiles, ax)


def draw_profiles(by_label: Mapping[str, statistics.DataProfile], ax: "Axes | None") -> "Axes":
    """Plot data profiles that are already computed."""
    ax = given_or_new_axes(ax)
    for (label, profile), style in zip(_by_label(by_label).items(), line_styles(ax), strict=False):
        ax.step(*profile, where="post", label=label, **style)
    ax.set(xlabel="evaluations / (n + 1)", ylabel="share of instances solved", ylim=_SHARE_LIMITS)
    return add_grid_and_legend(ax)


def inside(trace: Mapping[str, Any], *, ax: "Sequence[Axes] | None" = None) -> "list[Axes]":
    """Plot how a strategy's state changed during one run, against the number of evaluations.

    Each entry of the trace gets a panel. Depending on the strategy, they include the best value, the step
    size, the Gaussian's axis lengths, the category probabilities and the integer mutation rates.

    Args:
        trace: the dict that `evojit.trace` returns for one run.
        ax: the axes to draw on, one for each panel. By default a new figure is made.
    """
    if not isinstance(trace, Mapping) or np.ndim(trace.get("evaluations", 0)) != 1:
        raise TypeError("inside takes the dict that evojit.trace returns for one run")
    names = inside_panels(trace)
    axes = _stacked_axes(len(names)) if ax is None else list(np.ravel(np.array(ax, object)))
    if len(axes) < len(names):
        raise ValueError(f"this trace needs {len(names)} axes, for {', '.join(names)}, but got {len(axes)}")
    counts = np.asarray(trace["evaluations"])
    for name, panel in zip(names, axes, strict=False):
        values = np.asarray(trace[name], float)
        if name in _PANELS:
            title, prefers_log = _PANELS[name]
        else:
            title = name.replace("_", " ")
            prefers_log = bool((values > 0).all())
        if name == "probabilities":
            _draw_probabilities(panel, counts, values.reshape(counts.size, -1, values.shape[-1]))
        else:
            _draw_lines(panel, counts, values.reshape(counts.size, -1), prefers_log)
        panel.set_title(plain(title), loc="left", fontsize="medium", **AS_TEXT)
    axes[len(names) - 1].set_xlabel("evaluations")
    return axes


def inside_panels(trace: Mapping[str, Any]) -> list[str]:
    """Return the keys of a trace that `inside` draws, in the order of their panels."""
    known = [name for name in _PANELS if name in trace]
    return known + [name for name in trace if name not in _PANELS and name != "evaluations"]


def _stacked_axes(count: int) -> "list[Axes]":
    """Return the axes of a new figure, one above another and with a shared x axis."""
    size = (6.4, 1.8 * count)
    _, grid = pyplot().subplots(count, sharex=True, squeeze=False, figsize=size, layout="constrained")
    return list(np.ravel(grid))


def _draw_band(ax: "Axes", counts: np.ndarray, band: np.ndarray, label: str, style: dict[str, Any]) -> None:
    """Draw a median as a line, and shade the area between its quartiles."""
    low, median, high = band
    (line,) = ax.plot(counts, median, label=label, **style)
    ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _draw_lines(ax: "Axes", counts: np.ndarray, values: np.ndarray, prefers_log: bool) -> None:
    """Draw a line for each column of `values`."""
    floor = log_floor(values, is_gap=False) if prefers_log else None
    ax.plot(counts, values if floor is None else np.maximum(values, floor), linewidth=1)
    ax.set_yscale("linear" if floor is None else "log")
    ax.grid(alpha=0.3)


def _draw_probabilities(ax: "Axes", counts: np.ndarray, probabilities: np.ndarray) -> None:
    """Draw a horizontal band for each variable, which its categories share by their probabilities."""
    _, n_variables, n_categories = probabilities.shape
    max_variables = max(1, _MAX_PROBABILITY_AREAS // n_categories)
    for variable in range(min(n_variables, max_variables)):
        with_leading_zero = np.pad(probabilities[:, variable], ((0, 0), (1, 0)))
        # The band is 0.9 high and centred on the variable's index, which leaves a gap to the next one.
        edges = variable - 0.45 + 0.9 * np.cumsum(with_leading_zero, axis=1)
        for category in range(n_categories):
            lower, upper = edges[:, category], edges[:, category + 1]
            ax.fill_between(counts, lower, upper, color=f"C{category}", linewidth=0)
    ax.set_ylabel("variable")
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)


def _median_front(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the front of the run with the median hypervolume, and which rows are within its reference."""
    check_result(result, has_several=True)
    runs_by_hypervolume = np.argsort(np.ravel(result.hypervolume))
    n_runs = len(runs_by_hypervolume)
    run = runs_by_hypervolume[n_runs // 2]

    all_fronts = np.asarray(result.front.values, float)
    padded = all_fronts.reshape(-1, *all_fronts.shape[-2:])[run]
    values = padded[~np.isnan(padded[:, 0])]
    reference_point = np.reshape(result.reference_point, (n_runs, -1))[run]
    maximize = getattr(result, "_maximize", False)  # a cell's result is always minimised
    is_within = np.where(maximize, values >= reference_point, values <= reference_point)
    return values, is_within.all(axis=1)


def _by_label(results: Any) -> Mapping[str, Any]:
    """Return a result, a dict of results or a comparison as a flat dict, by labels fit for a legend."""
    if not isinstance(results, Mapping):
        return {"": results}
    if not results:
        raise ValueError("there is nothing to plot: the dict of results is empty")
    flat = _by_pair(results) if _is_comparison(results) else results
    return {_legend_label(label): result for label, result in flat.items()}


def _legend_label(label: Any) -> str:
    text = plain(label)
    return f" {text}" if text.startswith("_") else text  # matplotlib hides a label that starts with "_"


def _is_comparison(results: Any) -> bool:
    """Return whether the results are nested by problem and strategy, as `compare` returns them."""
    return isinstance(results, Mapping) and all(isinstance(entry, Mapping) for entry in results.values())


def _by_pair(comparison: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Any]:
    """Flatten a comparison. A label names the strategy, and the problem too if there are several."""
    if len(comparison) == 1:
        return next(iter(comparison.values()))
    return {
        f"{strategy} on {problem}": result
        for problem, of_problem in comparison.items()
        for strategy, result in of_problem.items()
    }


def _by_strategy(comparison: Mapping[str, Mapping[str, Any]]) -> Mapping[str, list[Any]]:
    """Return, for each strategy, its results in the order of the problems."""
    by_strategy: dict[str, list[Any]] = {}
    for of_problem in comparison.values():
        for strategy, result in of_problem.items():
            by_strategy.setdefault(strategy, []).append(result)
    return by_strategy
