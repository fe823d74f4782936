"""What a run, or a batch of runs, gives back."""

import dataclasses
from typing import Any

import jax
import numpy as np
from flax import struct

from evojit.running.generation import Run
from evojit.running.schedule import Schedule
from evojit.space import Layout, Params, labels
from evojit.strategies.base import Best
from evojit.strategies.incumbent import first_best
from evojit.strategies.state import State

_SHOWN_ELEMENTS = 8
_SHOWN_VARIABLES = 20


@struct.dataclass
class Result:
    """The outcome of `run` or `minimize`: a pytree, with a leading axis on each leaf for a batch of runs.

    It prints as a summary, with labels for the categories. `result[i]` is run i of a batch, and a slice or
    a mask gives a smaller batch.

    Attributes:
        best_params: the best feasible point or, failing that, the least violating one.
        best_value: its value; +inf if every evaluation failed.
        violation: its sum of max(0, g)^2; 0 if it is feasible.
        evaluations: the evaluations used, never above the budget.
        evaluations_to_target: the count at the end of the generation that reached the target, or -1.
        history: the best feasible value so far at each of `history_evaluations`; +inf before there is one.
        history_evaluations: increasing evaluation counts, the same for every run.
        state: the strategy's final state.
    """

    best_params: Params
    best_value: jax.Array
    violation: jax.Array
    evaluations: jax.Array
    evaluations_to_target: jax.Array
    history: jax.Array
    history_evaluations: jax.Array
    state: State
    _layout: Layout = struct.field(pytree_node=False)
    _has_target: bool = struct.field(pytree_node=False)

    def __getitem__(self, runs: Any) -> "Result":
        shape = np.shape(self.best_value)
        if not shape:
            raise TypeError("this Result is of one run, so it has no axis of runs to index")
        if not any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(runs)):
            # JAX would clamp an index that is out of range, and would reach past the axes of the runs.
            runs = tuple(np.broadcast_to(axis, shape)[runs] for axis in np.indices(shape, sparse=True))
        return jax.tree.map(lambda leaf: leaf[runs], self)

    def __repr__(self) -> str:
        try:
            return "\n".join(_summary(self))
        except (TypeError, ValueError, IndexError, AttributeError, RuntimeError):
            # A pytree's leaves may be anything: tracers, shapes, or the means of a batch's categories.
            names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
            return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


def make_result(
    run: Run, best: Best, noted: Any, schedule: Schedule, layout: Layout, has_target: bool, xp: Any
) -> Result:
    """The result of a run or a batch whose values at the schedule's marks are `noted`, by `np` or `jnp`."""
    evaluations = run.generation * schedule.population_size
    history = noted[..., schedule.history_marks]
    counts = xp.broadcast_to(schedule.history_evaluations, history.shape)
    to_target = xp.where(run.reached, evaluations, -1)
    return Result(*best, evaluations, to_target, history, counts, run.state, layout, has_target)


def _summary(result: Result) -> list[str]:
    fields = (result.best_value, result.violation, result.evaluations, result.evaluations_to_target)
    shape = np.shape(result.best_value)
    values, violations, evaluations, to_target = (np.asarray(f).astype(float).reshape(shape) for f in fields)
    best = tuple(int(i) for i in np.unravel_index(first_best(values, violations, np), shape))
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
        rows["best run"] = f"{', '.join(map(str, best))}, with value {_value(values[best], violations[best])}"
    else:
        title = "Result"
        rows["best value"] = _value(values[best], violations[best])
        rows["evaluations"] = f"{evaluations:,.0f}"
        if result._has_target:
            rows["reached the target"] = "yes" if to_target >= 0 else "no"
    width = max(map(len, rows))
    lines = [f"  {name:<{width}}  {text}" for name, text in rows.items()]
    params = jax.tree.map(lambda leaf: np.asarray(leaf)[best], result.best_params)
    return [title, *lines, *(f"  {line}" for line in _point(result._layout, params))]


def _value(value: float, violation: float) -> str:
    if value == np.inf:
        return "inf (no evaluation succeeded)"
    return f"{value:.6g}" + (f" (infeasible, violation {violation:.3g})" if violation > 0 else "")


def _quartiles(numbers: np.ndarray, style: str) -> str:
    with np.errstate(invalid="ignore"):
        between = np.quantile(numbers, [0.25, 0.5, 0.75])  # NaN next to an infinite value
    nearest = np.quantile(numbers, [0.25, 0.5, 0.75], method="higher")
    lower, median, upper = np.where(np.isnan(between), nearest, between)
    return f"median {median:{style}}, quartiles {lower:{style}} to {upper:{style}}"


def _point(layout: Layout, params: Params) -> list[str]:
    leaves = layout.treedef.flatten_up_to(params)
    lines = [
        f"params{slot.name.removeprefix('space')} = {_brief(labels(slot.variable, leaf), leaf.shape)}"
        for slot, leaf in zip(layout.slots[:_SHOWN_VARIABLES], leaves, strict=False)
    ]
    hidden = len(leaves) - len(lines)
    return lines + [f"and {hidden:,} more variables"] * (hidden > 0)


def _brief(value: Any, shape: tuple[int, ...]) -> str:
    if not shape:
        return f"{value:.6g}" if isinstance(value, float) else repr(value)
    shown = _SHOWN_ELEMENTS if len(shape) == 1 else 2
    entries = [_brief(entry, shape[1:]) for entry in value[:shown]]
    return f"[{', '.join(entries + [f'... {shape[0] - shown:,} more'] * (shape[0] > shown))}]"
