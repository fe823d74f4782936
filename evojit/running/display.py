"""A result for people: its printed summary, and its evaluations as a table."""

import itertools
from typing import Any

import jax
import numpy as np

from evojit.space import Layout, Params, labels
from evojit.space.conversion import plain_leaf
from evojit.strategies.incumbent import first_best

_SHOWN_ELEMENTS = 8
_SHOWN_VARIABLES = 20


def columns(layout: Layout, record: Any) -> dict[str, list[Any]]:
    """The evaluations of each run. A nested variable is named by its path, joined with dots."""
    counts = np.asarray(record.length)
    is_real = np.arange(np.shape(record.values)[-1]) < counts[..., None]
    table = {"value": np.asarray(record.values)[is_real].tolist()}
    if np.shape(record.constraints)[-1]:
        table["constraints"] = np.asarray(record.constraints)[is_real].tolist()
    if counts.ndim:
        table["run"] = np.nonzero(is_real.reshape(counts.size, -1))[0].tolist()
    variables: dict[str, list[Any]] = {}
    paths = [path for path, _ in jax.tree.leaves_with_path(record.params)]
    leaves = [np.asarray(leaf)[is_real] for leaf in jax.tree.leaves(record.params)]
    for slot, path, leaf, is_active in zip(
        layout.slots, paths, leaves, layout.active_slots(leaves), strict=True
    ):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        while name in table or name in variables:
            name = f"params.{name}"
        variables[name] = plain_leaf(slot.name, slot.variable, leaf)
        if slot.route:
            variables[name] = [v if own else None for v, own in zip(variables[name], is_active, strict=True)]
    return variables | table


def summary(result: Any) -> list[str]:
    """The lines that a `Result` prints as."""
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
        title = f"Result of {' x '.join(f'{length:,}' for length in shape)} run{'s' * (runs > 1)}"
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
        title = "Result"
        rows["best value"] = _value(result, values[best], violations[best])
        rows["evaluations"] = f"{evaluations:,.0f}"
        if result._has_target:
            rows["reached the target"] = "yes" if to_target >= 0 else "no"
    width = max(map(len, rows))
    lines = [f"  {name:<{width}}  {text}" for name, text in rows.items()]
    params = jax.tree.map(lambda leaf: np.asarray(leaf)[best], result.best_params)
    return [title, *lines, *(f"  {line}" for line in _point(result._layout, params))]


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
    if not shape:
        return f"{value:.6g}" if isinstance(value, float) else repr(value)
    shown = _SHOWN_ELEMENTS if len(shape) == 1 else 2
    entries = [_brief(entry, shape[1:]) for entry in value[:shown]]
    return f"[{', '.join(entries + [f'... {shape[0] - shown:,} more'] * (shape[0] > shown))}]"
