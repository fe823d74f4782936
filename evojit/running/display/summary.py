"""The summary that a `Result` prints as.

A summary has a title, some *facts* with a name and a text each, and then the best point or part of the front.
Below, `shape` is the shape of a result's axes of runs, which is `()` for one run.
"""

import itertools
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space import Layout, Params, labels
from evojit.strategies.incumbent import first_best

_SHOWN_ELEMENTS = 8
_SHOWN_VARIABLES = 20
_SHOWN_OUTER_ELEMENTS = 2  # This applies to all axes of an array but its last.
_SHOWN_FRONT_ROWS = 5  # The balanced point is shown besides these.
_POINT_WIDTH = 100  # A point in a row of the front is cut to this many characters.


class _Numbers(NamedTuple):
    """A result's numbers on one objective, as NumPy floats with an entry for each run."""

    values: np.ndarray
    violations: np.ndarray
    evaluations: np.ndarray
    evaluations_to_target: np.ndarray


def summary(result: Any) -> list[str]:
    """Return the lines that a `Result` prints as."""
    return _value_summary(result) if result.front is None else _front_summary(result)


def _lines(shape: tuple[int, ...], facts: dict[str, str], details: list[str]) -> list[str]:
    """Lay out the title, the facts in two columns, and the further lines."""
    title = "Result"
    if shape:
        count = " x ".join(f"{length:,}" for length in shape)
        title += f" of {count} runs" if max(shape) > 1 else f" of {count} run"
    width = max(map(len, facts))
    aligned = [f"{name:<{width}}  {text}" for name, text in facts.items()]
    return [title, *(f"  {line}" for line in aligned + details)]


# One objective.


def _value_summary(result: Any) -> list[str]:
    """Summarise a search on one objective. For a batch, show the point of the best run."""
    shape = np.shape(result.best_value)
    fields = (result.best_value, result.violation, result.evaluations, result.evaluations_to_target)
    numbers = _Numbers(*(np.asarray(field).astype(float).reshape(shape) for field in fields))
    minimised = -numbers.values if result._maximize else numbers.values
    best_run = _index_of_run(first_best(minimised, numbers.violations, np), shape)
    best_value = _value_text(result, numbers.values[best_run], numbers.violations[best_run])

    if shape:
        facts = _facts_of_batch(numbers, result._has_target)
        facts["best run"] = f"{_run_text(best_run)}, with value {best_value}"
    else:
        facts = {"best value": best_value, "evaluations": f"{numbers.evaluations:,.0f}"}
        if result._stop is not None and result.stop_reason in ("converged", "exhausted"):
            facts["stopped early"] = result.stop_reason
        if result._has_target:
            facts["reached the target"] = "yes" if numbers.evaluations_to_target >= 0 else "no"
    params = jax.tree.map(lambda leaf: np.asarray(leaf)[best_run], result.best_params)
    return _lines(shape, facts, _point_lines(result._layout, params))


def _facts_of_batch(numbers: _Numbers, has_target: bool) -> dict[str, str]:
    facts = {}
    n_runs = numbers.values.size
    if has_target:
        has_reached = numbers.evaluations_to_target >= 0
        n_reached = int(has_reached.sum())
        facts["reached the target"] = f"{n_reached:,} of {n_runs:,} ({n_reached / n_runs:.1%})"
        if n_reached:
            facts["evaluations to target"] = _quartiles(numbers.evaluations_to_target[has_reached], ",.0f")
    is_feasible = numbers.violations == 0
    if (numbers.violations > 0).any():
        facts["feasible"] = f"{int(is_feasible.sum()):,} of {n_runs:,}"
    if is_feasible.any():
        facts["best value"] = _quartiles(numbers.values[is_feasible], ".4g")
    facts["evaluations"] = _quartiles(numbers.evaluations, ",.0f")
    return facts


def _value_text(result: Any, value: float, violation: float) -> str:
    value_of_failure = -np.inf if result._maximize else np.inf
    if value == value_of_failure:
        return f"{value} (no evaluation succeeded)"
    if violation > 0:
        return f"{value:.6g} (infeasible, violation {violation:.3g})"
    return f"{value:.6g}"


# Several objectives.


def _front_summary(result: Any) -> list[str]:
    """Summarise a search on several objectives.

    For a batch, show the front of the best run. If the runs' reference points differ, their hypervolumes
    cannot be compared, so show the first run.
    """
    shape = np.shape(result.violation)
    volumes = np.asarray(result.hypervolume, float).reshape(shape)
    evaluations = np.asarray(result.evaluations, float).reshape(shape)
    sizes = (~np.isnan(np.asarray(result.front.values)[..., 0])).sum(-1)
    references = np.asarray(result.reference_point).reshape(volumes.size, -1)
    is_reference_shared = (references == references[0]).all() or volumes.size == 1
    if is_reference_shared:
        against = f"against {_brief(references[0].tolist(), references[0].shape)}"
    else:
        against = "each against its own reference point"
    run = _index_of_run(volumes.argmax() if is_reference_shared else 0, shape)

    if shape:
        name_of_run = "best run" if is_reference_shared else "run"
        facts = {
            "hypervolume": f"{_quartiles(volumes, '.4g')}, {against}",
            "evaluations": _quartiles(evaluations, ",.0f"),
            "points on the front": _quartiles(sizes, ",.0f"),
            name_of_run: f"{_run_text(run)}, with hypervolume {volumes[run]:.6g}",
        }
    else:
        facts = {
            "hypervolume": f"{volumes:.6g}, {against}",
            "evaluations": f"{evaluations:,.0f}",
            "points on the front": f"{sizes:,}",
        }

    of_all_runs = result.front, result.best_params, result.best_value, result.violation
    front, params, value, violation = jax.tree.map(lambda leaf: np.asarray(leaf)[run], of_all_runs)
    if sizes[run]:
        return _lines(shape, facts, _front_lines(result._layout, front, int(sizes[run]), value))
    # The front is empty, so say why and show the least violating point.
    reason = "no evaluation succeeded" if np.isinf(value).all() else f"infeasible, violation {violation:.3g}"
    facts["best value"] = f"{_brief(value.tolist(), value.shape)} ({reason})"
    return _lines(shape, facts, _point_lines(result._layout, params))


def _front_lines(layout: Layout, front: Any, size: int, balanced_values: np.ndarray) -> list[str]:
    """Return a table of evenly spaced rows of a front, and of its balanced point, which is marked "best"."""
    is_balanced = (front.values == balanced_values).all(1)
    spaced_rows = np.linspace(0, size - 1, _SHOWN_FRONT_ROWS).round().astype(int)

    table = [["row", *(f"value {index}" for index in range(len(balanced_values)))]]
    points = ["params"]
    for row in np.union1d(spaced_rows, np.flatnonzero(is_balanced)):
        name = f"best {row}" if is_balanced[row] else f"{row}"
        table.append([name, *(f"{value:.6g}" for value in front.values[row])])
        params = jax.tree.map(operator.itemgetter(row), front.params)
        text = inline(labels(layout.space, params))
        points.append(text if len(text) <= _POINT_WIDTH else text[: _POINT_WIDTH - 3] + "...")

    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([*map(str.rjust, cells, widths), point]) for cells, point in zip(table, points, strict=True)
    ]


# Numbers and points as text.


def _index_of_run(flat_index: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(int(index) for index in np.unravel_index(flat_index, shape))


def _run_text(run: tuple[int, ...]) -> str:
    return ", ".join(map(str, run))


def inline(value: Any) -> str:
    """Format a point that has labels on one short line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {inline(entry)}" for name, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        rest = ", ..." if len(value) > _SHOWN_ELEMENTS else ""
        return f"[{', '.join(map(inline, value[:_SHOWN_ELEMENTS]))}{rest}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _quartiles(numbers: np.ndarray, style: str) -> str:
    # Interpolating next to an infinite value gives NaN. The higher neighbour is taken there instead.
    with np.errstate(invalid="ignore"):
        interpolated = np.quantile(numbers, [0.25, 0.5, 0.75])
    higher = np.quantile(numbers, [0.25, 0.5, 0.75], method="higher")
    lower, median, upper = np.where(np.isnan(interpolated), higher, interpolated)
    return f"median {median:{style}}, quartiles {lower:{style}} to {upper:{style}}"


def _point_lines(layout: Layout, params: Params) -> list[str]:
    """Return a line for each active variable of a point, up to a limit."""
    leaves = layout.treedef.flatten_up_to(params)
    active = list(itertools.compress(zip(layout.slots, leaves, strict=True), layout.active_slots(leaves)))
    lines = [
        f"params{slot.name.removeprefix('space')} = {_brief(labels(slot.variable, leaf), leaf.shape)}"
        for slot, leaf in active[:_SHOWN_VARIABLES]
    ]
    n_hidden = len(active) - len(lines)
    if n_hidden > 0:
        lines.append(f"and {n_hidden:,} more variables")
    return lines


def _brief(value: Any, shape: tuple[int, ...]) -> str:
    """Format the value of one variable, whose array has this shape. A long array is cut short."""
    if not shape:
        return f"{value:.6g}" if isinstance(value, float) else repr(value)
    if isinstance(value, dict):  # These are the shares of a Simplex, by part.
        entries = [f"{part!r}: {share:.6g}" for part, share in value.items()][:_SHOWN_ELEMENTS]
        return "{" + _joined(entries, n_hidden=len(value) - len(entries)) + "}"
    n_shown = _SHOWN_ELEMENTS if len(shape) == 1 else _SHOWN_OUTER_ELEMENTS
    entries = [_brief(entry, shape[1:]) for entry in value[:n_shown]]
    return "[" + _joined(entries, n_hidden=shape[0] - n_shown) + "]"


def _joined(entries: list[str], n_hidden: int) -> str:
    return ", ".join([*entries, f"... {n_hidden:,} more"] if n_hidden > 0 else entries)
