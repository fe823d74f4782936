"""What is drawn on a pair of axes: convergence, success, fronts, data profiles and the inside of a run."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evojit.experiments.plots.axes import AS_TEXT, finish, label_log_axis, log_floor, or_new, pyplot, styles
from evojit.experiments.results import statistics
from evojit.experiments.results.statistics import Yardstick, check_result, histories, quartiles
from evojit.experiments.text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PROBABILITY_ROWS = 200

# A trace's key, the title of its panel, and whether it spans decades.
_PANELS = {
    "best_value": ("best value", True),
    "hypervolume": ("hypervolume", False),
    "step_size": ("step size", True),
    "axis_lengths": ("axis lengths", True),
    "probabilities": ("category probabilities", False),
    "mutation_rates": ("integer mutation rates", False),
}


def convergence(results: Any, *, optimum: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """The median of the best feasible value against evaluations, in a band between the quartiles.

    A logarithmic axis shows 0 at its lowest positive value.

    Args:
        results: a `Result`, a dict of them by label, or a `Comparison`.
        optimum: a value to subtract, so that the plot shows the gap to it.
        ax: the axes to draw on.
    """
    ax = or_new(ax)
    curves = {label: histories(result) for label, result in _by_label(results).items()}
    bands = {label: quartiles(values) - (optimum or 0.0) for label, (_, values) in curves.items()}
    floor = log_floor(np.concatenate([band.ravel() for band in bands.values()]), optimum is not None)
    lines, last_change = [], 0
    for (label, (counts, _)), style in zip(curves.items(), styles(ax), strict=False):
        band = bands[label] if floor is None else np.maximum(bands[label], floor)
        low, median, high = np.where(np.isfinite(band), band, np.nan)
        (line,) = ax.plot(counts, median, label=label, **style)
        ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        lines.append(line)
        last_change = max(last_change, counts[(band == band[:, -1:]).all(axis=0).argmax()])
    ax.set(xlabel="evaluations", ylabel="best value - optimum" if optimum else "best value")
    ax.set_yscale("linear" if floor is None else "log")
    if len(ax.lines) == len(lines):  # runs that end early would leave most of the axis empty
        longest = max(counts[-1] for counts, _ in curves.values())
        ax.set_xlim(0, min(longest, 1.1 * last_change), auto=None)
    else:
        ax.autoscale(axis="x")
    return finish(ax)


def success(results: Any, *, target: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """The share of runs that have reached the target, against evaluations.

    Args:
        results: a `Result`, a dict of them by label, or a `Comparison`.
        target: a value to look for in the histories; by default, the target that the runs were given.
        ax: the axes to draw on.
    """
    ax = or_new(ax)
    for (label, result), style in zip(_by_label(results).items(), styles(ax), strict=False):
        counts, values = histories(result)
        if target is None:
            needed = np.asarray(result.evaluations_to_target).ravel()
        else:
            needed = np.where((values <= target).any(axis=1), counts[(values <= target).argmax(axis=1)], -1)
        reached = np.sort(needed[needed >= 0])
        steps = np.unique([max(1, reached.min(initial=counts[-1]) // 2), *reached, counts[-1]])
        shares = np.searchsorted(reached, steps, side="right") / needed.size
        ax.step(steps, shares, where="post", label=label, **style)
    ax.set(xlabel="evaluations", xscale="log", ylabel="share of runs at the target", ylim=(-0.02, 1.02))
    label_log_axis(ax)
    return finish(ax)


def front(results: Any, *, names: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """The points of a front; of a batch, those of the run with the median hypervolume.

    Points beyond the reference point would dwarf the rest, and are left out unless there are no others.

    Args:
        results: a `Result` of two or three objectives, or a dict of them by label.
        names: of the objectives, for the axes. They are shown as plain text, and never as formulas.
        ax: the axes to draw on; for three objectives, with `projection="3d"`.
    """
    fronts = {label: _median_front(result) for label, result in _by_label(results).items()}
    count, *others = {values.shape[1] for values, _ in fronts.values()}
    has_any_inside = any(is_inside.any() for _, is_inside in fronts.values())
    names = [f"objective {index}" for index in range(count)] if names is None else names
    if others or len(names) != count:
        raise ValueError("the results must all have the same number of objectives, and names one for each")
    ax = or_new(ax, projection="3d" if count == 3 else None)
    if (ax.name == "3d") != (count == 3):
        raise ValueError('three objectives need axes with projection="3d", and two need flat ones')
    for label, (values, is_inside) in fronts.items():
        shown = values[is_inside] if has_any_inside else values
        marker = "o^sDv"[len(ax.lines) % 5]
        ax.plot(*shown.T, label=label, linestyle="", marker=marker, markersize=3, alpha=0.7)
    for axis, name in zip("xyz", names, strict=False):
        lines = [plain(line) for line in str(name).split("\n")]
        getattr(ax, f"set_{axis}label")("\n".join(lines), **AS_TEXT)
    if count == 3:
        space: Any = ax
        space.view_init(elev=25, azim=35)  # from the side of the reference point, which a front faces
        space.set_box_aspect(None, zoom=0.85)  # or the labels are cut off
        space.locator_params(nbins=3)
    return finish(ax)


def hypervolume(results: Any, *, optimum: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """The median hypervolume against evaluations, in a band between the quartiles.

    Args:
        results: a `Result` of several objectives, or a dict of them by label. It warns unless all runs have
            the same reference point.
        optimum: the greatest possible hypervolume, which is drawn as a line.
        ax: the axes to draw on.
    """
    by_label = _by_label(results)
    curves = {label: histories(result, has_several=True) for label, result in by_label.items()}
    points = [np.asarray(result.reference_point, np.float32) for result in by_label.values()]
    if len({row.tobytes() for own in points for row in own.reshape(-1, own.shape[-1])}) > 1:
        message = "these runs have different reference points, so their hypervolumes cannot be compared"
        warnings.warn(f"{message}; give them all one reference_point=", stacklevel=2)
    ax = or_new(ax)
    for (label, (counts, volumes)), style in zip(curves.items(), styles(ax), strict=False):
        low, median, high = quartiles(volumes)
        (line,) = ax.plot(counts, median, label=label, **style)
        ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if optimum is not None:
        ax.axhline(optimum, color="0.4", linestyle=":", linewidth=1)
    ax.set(xlabel="evaluations", xscale="log", ylabel="hypervolume")
    label_log_axis(ax)
    return finish(ax)


def data_profile(
    results: Any, yardsticks: Sequence[Yardstick], *, tau: float = 1e-3, ax: "Axes | None" = None
) -> "Axes":
    """The share of instances solved to the accuracy `tau`, against evaluations in units of n + 1.

    Args:
        results: a list with a `Result` for each problem, a dict of such lists by label, or a `Comparison`.
        yardsticks: for each problem, `Yardstick(n_variables, f0, f_star)`.
        tau: the share of the gap between `f0` and `f_star` that may remain.
        ax: the axes to draw on.
    """
    by_solver = _by_strategy(results) if _is_comparison(results) else results
    by_label = {
        label: statistics.data_profile([entry] if hasattr(entry, "history") else entry, yardsticks, tau)
        for label, entry in _by_label(by_solver).items()
    }
    return draw_profiles(by_label, ax)


def draw_profiles(by_label: Mapping[str, statistics.DataProfile], ax: "Axes | None") -> "Axes":
    """Data profiles that are already computed."""
    ax = or_new(ax)
    for (label, profile), style in zip(_by_label(by_label).items(), styles(ax), strict=False):
        ax.step(*profile, where="post", label=label, **style)
    ax.set(xlabel="evaluations / (n + 1)", ylabel="share of instances solved", ylim=(-0.02, 1.02))
    return finish(ax)


def inside(trace: Mapping[str, Any], *, ax: "Sequence[Axes] | None" = None) -> "list[Axes]":
    """One run's best value, step size, axis lengths, category probabilities and integer mutation rates.

    Args:
        trace: what `evojit.trace` returns. Each part that it holds gets a panel.
        ax: axes to draw on, one for each panel.
    """
    if not isinstance(trace, Mapping) or np.ndim(trace.get("evaluations", 0)) != 1:
        raise TypeError("inside takes the dict that evojit.trace returns for one run")
    names = inside_panels(trace)
    if ax is None:
        size = (6.4, 1.8 * len(names))
        _, grid = pyplot().subplots(
            len(names), sharex=True, squeeze=False, figsize=size, layout="constrained"
        )
    axes = list(np.ravel(grid if ax is None else np.array(ax, object)))
    if len(axes) < len(names):
        raise ValueError(f"this trace needs {len(names)} axes, for {', '.join(names)}, but got {len(axes)}")
    counts = np.asarray(trace["evaluations"])
    for name, panel in zip(names, axes, strict=False):
        values = np.asarray(trace[name], float)
        title, spans_decades = _PANELS.get(name, (name.replace("_", " "), bool((values > 0).all())))
        if name == "probabilities":
            _draw_probabilities(panel, counts, values.reshape(counts.size, -1, values.shape[-1]))
        else:
            values = values.reshape(counts.size, -1)
            floor = log_floor(values, False) if spans_decades else None
            panel.plot(counts, values if floor is None else np.maximum(values, floor), linewidth=1)
            panel.set_yscale("linear" if floor is None else "log")
            panel.grid(alpha=0.3)
        panel.set_title(plain(title), loc="left", fontsize="medium", **AS_TEXT)
    axes[len(names) - 1].set_xlabel("evaluations")
    return axes


def inside_panels(trace: Mapping[str, Any]) -> list[str]:
    """The keys of a trace that `inside` draws, in order."""
    known = [name for name in _PANELS if name in trace]
    return known + [name for name in trace if name not in _PANELS and name != "evaluations"]


def _draw_probabilities(ax: "Axes", counts: np.ndarray, probabilities: np.ndarray) -> None:
    """A band for each variable, which its categories share in proportion to their probabilities."""
    variables = probabilities[:, : max(1, _MOST_PROBABILITY_ROWS // probabilities.shape[2])]
    for variable in range(variables.shape[1]):
        edges = variable - 0.45 + 0.9 * np.cumsum(np.pad(variables[:, variable], ((0, 0), (1, 0))), axis=1)
        for category in range(variables.shape[2]):
            ax.fill_between(counts, *edges[:, category : category + 2].T, color=f"C{category}", linewidth=0)
    ax.set_ylabel("variable")
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)


def _median_front(result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Its values, and which rows lie within the reference point."""
    check_result(result, has_several=True)
    values, order = np.asarray(result.front.values, float), np.argsort(np.ravel(result.hypervolume))
    run = order[len(order) // 2]
    values = values.reshape(-1, *values.shape[-2:])[run]
    values, reference = (
        values[~np.isnan(values[:, 0])],
        np.reshape(result.reference_point, (len(order), -1))[run],
    )
    return values, np.where(
        getattr(result, "_maximize", False), values >= reference, values <= reference
    ).all(1)


def _by_label(results: Any) -> Mapping[str, Any]:
    if not isinstance(results, Mapping):
        return {"": results}
    if not results:
        raise ValueError("there is nothing to plot: the dict of results is empty")
    flat = _by_pair(results) if _is_comparison(results) else results
    # matplotlib leaves a label that starts with "_" out of the legend.
    return {" " * str(label).startswith("_") + plain(label): result for label, result in flat.items()}


def _is_comparison(results: Any) -> bool:
    """Whether they are by problem and then by strategy, as from `compare` and `load_results`."""
    return isinstance(results, Mapping) and all(isinstance(entry, Mapping) for entry in results.values())


def _by_pair(comparison: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Any]:
    """Each cell under one label, which names its problem only if there are several."""
    if len(comparison) == 1:
        return next(iter(comparison.values()))
    return {
        f"{strategy} on {problem}": result
        for problem, of_problem in comparison.items()
        for strategy, result in of_problem.items()
    }


def _by_strategy(comparison: Mapping[str, Mapping[str, Any]]) -> Mapping[str, list[Any]]:
    """For each strategy, its results in the order of the problems."""
    by_strategy: dict[str, list[Any]] = {}
    for of_problem in comparison.values():
        for strategy, result in of_problem.items():
            by_strategy.setdefault(strategy, []).append(result)
    return by_strategy
