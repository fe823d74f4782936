"""The summary that a result prints as."""

import itertools
import operator
from typing import Any

import jax
import numpy as np

from evojit.space import Layout, Params, labels
from evojit.strategies.incumbent import first_best

_SHOWN_ELEMENTS = 8
_SHOWN_VARIABLES = 20
_SHOWN_ROWS = 5  # of a front, besides its balanced point
_POINT_WIDTH = 100  # characters, in a row of a front


def summary(result: Any) -> list[str]:
    """The lines that a `Result` prints as."""
    if result.front is not None:
        return _front_summary(result)
    fields = (result.best_value, result.violation, result.evaluations, result.evaluations_to_target)
    shape = np.shape(result.best_value)
    values, violations, evaluations, to_target = (np.asarray(f).astype(float).reshape(shape) for f in fields)
    best = tuple(
        int(i)
        for i in np.unravel_index(first_best(-values if result._maximize else values, violations, np), shape)
    )
    rows = {}
    if shape:
        runs = values.size
        if result._has_target:
            successes = int((to_target >= 0).sum())
            rows["reached the target"] = f"{successes:,} of {runs:,} ({successes / runs:.1%})"
            if successes:
                rows["evaluations to target"] = _quartiles(to_target[to_target >= 0], ",.0f")
        if (violations > 0).any():
            rows["feasible"] = f"{int((violations == 0).sum()):,} of {runs:,}"
        if (violations == 0).any():
            rows["best value"] = _quartiles(values[violations == 0], ".4g")
        rows["evaluations"] = _quartiles(evaluations, ",.0f")
        rows["best run"] = (
            f"{', '.join(map(str, best))}, with value {_value(result, values[best], violations[best])}"
        )
    else:
        rows["best value"] = _value(result, values[best], violations[best])
        rows["evaluations"] = f"{evaluations:,.0f}"
        if result._has_target:
            rows["reached the target"] = "yes" if to_target >= 0 else "no"
    params = jax.tree.map(lambda leaf: np.asarray(leaf)[best], result.best_params)
    return _lines(shape, rows, _point(result._layout, params))


def _lines(shape: tuple[int, ...], rows: dict[str, str], rest: list[str]) -> list[str]:
    runs = f" of {' x '.join(f'{length:,}' for length in shape)} run{'s' * (max(shape) > 1)}" if shape else ""
    width = max(map(len, rows))
    named = [f"{name:<{width}}  {text}" for name, text in rows.items()]
    return [f"Result{runs}", *(f"  {line}" for line in named + rest)]


def _front_summary(result: Any) -> list[str]:
    """Of a batch it shows the best run, if all have one reference point, or else the first."""
    shape = np.shape(result.violation)
    volumes, evaluations = (
        np.asarray(f, float).reshape(shape) for f in (result.hypervolume, result.evaluations)
    )
    sizes = (~np.isnan(np.asarray(result.front.values)[..., 0])).sum(-1)
    references = np.asarray(result.reference_point).reshape(volumes.size, -1)
    is_shared = (references == references[0]).all() or volumes.size == 1
    against = f"against {_brief(references[0].tolist(), references[0].shape)}"
    against = against if is_shared else "each against its own reference point"
    run = tuple(int(i) for i in np.unravel_index(volumes.argmax() if is_shared else 0, shape))
    rows = {
        "hypervolume": f"{_quartiles(volumes, '.4g') if shape else f'{volumes:.6g}'}, {against}",
        "evaluations": _quartiles(evaluations, ",.0f") if shape else f"{evaluations:,.0f}",
        "points on the front": _quartiles(sizes, ",.0f") if shape else f"{sizes:,}",
    }
    if shape:
        rows["best run" if is_shared else "run"] = (
            f"{', '.join(map(str, run))}, with hypervolume {volumes[run]:.6g}"
        )
    own = result.front, result.best_params, result.best_value, result.violation
    front, params, value, violation = jax.tree.map(lambda leaf: np.asarray(leaf)[run], own)
    if sizes[run]:
        return _lines(shape, rows, _front_rows(result._layout, front, int(sizes[run]), value))
    state = "no evaluation succeeded" if np.isinf(value).all() else f"infeasible, violation {violation:.3g}"
    rows["best value"] = f"{_brief(value.tolist(), value.shape)} ({state})"
    return _lines(shape, rows, _point(result._layout, params))


def _front_rows(layout: Layout, front: Any, size: int, balanced: np.ndarray) -> list[str]:
    """Some rows from end to end, and the balanced one."""
    is_balanced = (front.values == balanced).all(1)
    rows = np.union1d(np.linspace(0, size - 1, _SHOWN_ROWS).round().astype(int), np.flatnonzero(is_balanced))
    table = [["row", *(f"value {index}" for index in range(len(balanced)))]]
    table += [
        [f"{'best ' * int(is_balanced[row])}{row}", *(f"{v:.6g}" for v in front.values[row])] for row in rows
    ]
    points = [
        inline(labels(layout.space, jax.tree.map(operator.itemgetter(row), front.params))) for row in rows
    ]
    points = [text if len(text) <= _POINT_WIDTH else text[: _POINT_WIDTH - 3] + "..." for text in points]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([*map(str.rjust, cells, widths), point])
        for cells, point in zip(table, ["params", *points], strict=True)
    ]


def inline(value: Any) -> str:
    """A point with labels, in few characters."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {inline(entry)}" for name, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        rest = ", ..." * (len(value) > _SHOWN_ELEMENTS)
        return f"[{', '.join(map(inline, value[:_SHOWN_ELEMENTS]))}{rest}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _value(result: Any, value: float, violation: float) -> str:
    if value == (-np.inf if result._maximize else np.inf):
        return f"{value} (no evaluation succeeded)"
    return f"{value:.6g}" + (f" (infeasible, violation {violation:.3g})" if violation > 0 else "")


def _quartiles(numbers: np.ndarray, style: str) -> str:
    with np.errstate(invalid="ignore"):
        between = np.quantile(numbers, [0.25, 0.5, 0.75])  # NaN next to an infinite value
    nearest = np.quantile(numbers, [0.25, 0.5, 0.75], method="higher")
    lower, median, upper = np.where(np.isnan(between), nearest, between)
    return f"median {median:{style}}, quartiles {lower:{style}} to {upper:{style}}"


def _point(layout: Layout, params: Params) -> list[str]:
    leaves = layout.treedef.flatten_up_to(params)
    active = list(itertools.compress(zip(layout.slots, leaves, strict=True), layout.active_slots(leaves)))
    lines = [
        f"params{slot.name.removeprefix('space')} = {_brief(labels(slot.variable, leaf), leaf.shape)}"
        for slot, leaf in active[:_SHOWN_VARIABLES]
    ]
    hidden = len(active) - len(lines)
    return lines + [f"and {hidden:,} more variables"] * (hidden > 0)


def _brief(value: Any, shape: tuple[int, ...]) -> str:
    if shape and isinstance(value, dict):  # of a Simplex
        entries = [f"{part!r}: {share:.6g}" for part, share in value.items()][:_SHOWN_ELEMENTS]
        hidden = len(value) - len(entries)
        return f"{{{', '.join(entries + [f'... {hidden:,} more'] * (hidden > 0))}}}"
    if not shape:
        return f"{value:.6g}" if isinstance(value, float) else repr(value)
    shown = _SHOWN_ELEMENTS if len(shape) == 1 else 2
    entries = [_brief(entry, shape[1:]) for entry in value[:shown]]
    return f"[{', '.join(entries + [f'... {shape[0] - shown:,} more'] * (shape[0] > shown))}]"
