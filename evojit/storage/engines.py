"""The trials that a stored state of `auto` remembers: its best point, its table of trials, or its front.

Which engine `auto` picks depends on the budget and on the release, and is no part of the format. A stored
state of another engine is read here by the names of its arrays, so no old engine has to stay alive. The
new engine then starts from those trials.
"""

import functools
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space import Layout, Point
from evojit.storage.files import within
from evojit.storage.migrations import Arrays
from evojit.strategies.incumbent import Incumbent, is_ahead
from evojit.strategies.resuming import PastTrials

# Where the engines of all releases keep these, below any wrappers.
_BEST = r"((?:.*/)?)(best|incumbent|earlier)/violation"
_CONSTRAINTS = r"(?:.*/)?(?:multipliers|constraint_sizes)"
_ESTIMATE = "estimate/"  # of an evolution strategy under noise, which has seen so many "values"
_FRONT = "archive/"  # of an engine for several objectives
_PENDING = r"(?:.*/)?pending/(numbers|categories)"
_POPULATION = r"((?:.*/)?pending/)x"
_TOLD_KINDS = 1, 3  # of the rows of the engine "guided" that have been evaluated
_COUNT = r"(?:.*/)?evaluations"


class _Table(NamedTuple):
    """The trials of an engine on models, as they are stored."""

    numbers: np.ndarray  # the reals in search units, and then the integers' positions on their grids
    categories: np.ndarray
    outputs: np.ndarray  # the value and the constraints; see `_are_known`


def trials_in(state: Arrays, layout: Layout, n_objectives: int, evaluations: Any) -> PastTrials:
    """What a state remembers, after so many evaluations. Each array has the state's leading axes of runs."""
    if n_objectives > 1:
        front: Any = within(_FRONT, state)
        points = Point(*(front[f"points/{kind}"] for kind in Point._fields))
        values, constraints, incumbent = front["values"], front["constraints"], None
        count = (values[..., 0] < np.inf).sum(axis=-1)  # a front's used rows come first
    elif (table := _table_in(state)) is not None:
        points, values, constraints, count = _trials_of(layout, *table)
        incumbent = _incumbent_in(state)
    else:
        # An incumbent has its violation but not its constraints, so it is no whole row.
        incumbent = _incumbent_in(state)
        count = np.zeros(incumbent.value.shape)
        points = jax.tree.map(lambda leaf: leaf[..., None, :], incumbent.point)
        values = np.full_like(incumbent.value, np.inf)[..., None]
        constraints = np.repeat(values[..., None], constraints_in(state), axis=-1)
    spent = np.broadcast_to(evaluations, count.shape).astype(np.int32)
    is_warm_start = np.zeros(count.shape, bool)
    return PastTrials(points, values, constraints, count.astype(np.int32), incumbent, spent, is_warm_start)


def _table_in(state: Arrays) -> tuple[_Table, np.ndarray] | None:
    """The rows of an engine on models, the last of which is its best trial; and which rows hold a trial."""
    if "study/history/is_used" in state:
        rows, best, is_trial = "study/history/samples/", "study/incumbent/", state["study/history/is_used"]
    elif "archive/kinds" in state:
        rows, best, is_trial = "archive/samples/", "leader/", np.isin(state["archive/kinds"], _TOLD_KINDS)
    else:
        return None
    columns: list[Any] = [
        np.concatenate([state[rows + name], state[best + name][..., None, :]], axis=-2)
        for name in _Table._fields
    ]
    table = _Table(*columns)
    is_in_rows = (state[rows + "numbers"] == state[best + "numbers"][..., None, :]).all(-1)
    is_in_rows &= (state[rows + "categories"] == state[best + "categories"][..., None, :]).all(-1)
    is_best_missing = _are_known(state[best + "outputs"][..., 0]) & ~(is_trial & is_in_rows).any(-1)
    return table, np.concatenate([is_trial, is_best_missing[..., None]], axis=-1)


def _trials_of(layout: Layout, table: _Table, is_trial: np.ndarray) -> tuple[Point, Any, Any, Any]:
    """The points, values and constraints of a table, with its trials first; and their count."""
    order = np.argsort(~is_trial, axis=-1, kind="stable")[..., None]
    numbers, categories, outputs = (
        np.take_along_axis(np.asarray(column), order, axis=-2) for column in table
    )
    is_known = np.take_along_axis(is_trial[..., None], order, axis=-2) & _are_known(outputs)
    outputs = np.where(is_known, outputs, np.inf)
    points_of: Any = functools.partial(_point_of, layout)
    for _ in is_trial.shape:
        points_of = jax.vmap(points_of)
    points = jax.device_get(points_of(numbers, categories))
    return points, outputs[..., 0], outputs[..., 1:], is_trial.sum(axis=-1)


def _are_known(outputs: np.ndarray) -> np.ndarray:
    """A table has a quarter of the largest float in the place of a failure."""
    return outputs < np.finfo(outputs.dtype).max / 4


def _point_of(layout: Layout, numbers: jax.Array, categories: jax.Array) -> Point:
    n = layout.n_continuous
    return Point(numbers[:n], layout.grids.nearest(numbers[n:]).astype(layout.index_dtype), categories)


def _incumbent_in(state: Arrays) -> Incumbent:
    """The best of the incumbents that an engine and its wrappers keep; under noise, its evaluated centre."""
    found: list[Any] = []
    for match in filter(None, (re.fullmatch(_BEST, name) for name in state)):
        own: Any = within(match[1] + match[2] + "/", state)
        if match[2] == "earlier":  # of which there is none until an episode has ended
            has_ended = state[match[1] + "count"] > 0
            own |= {name: np.where(has_ended, own[name], np.inf) for name in ("value", "violation")}
        found.append(_as_incumbent(own))

    luckiest = functools.reduce(lambda old, new: _in_each_run(is_ahead(new, old), new, old), found)
    centre = within(_ESTIMATE, state)
    return _in_each_run(state["values"] > 0, _as_incumbent(centre), luckiest) if centre else luckiest


def _as_incumbent(own: Any) -> Incumbent:
    return Incumbent(Point(own["point/x"], own["point/z"], own["point/c"]), own["value"], own["violation"])


def _in_each_run(condition: np.ndarray, if_true: Incumbent, if_false: Incumbent) -> Incumbent:
    """One of two incumbents, by a condition on their leading axes."""
    return jax.tree.map(lambda a, b: np.where(np.transpose(condition), a.T, b.T).T, if_true, if_false)


def pending_in(state: Arrays, new: Arrays) -> Arrays:
    """The points of the last ask as arrays of the `new` state, if that keeps as many in the same form."""
    names = [name for name in new if re.fullmatch(_PENDING, name)]
    fits = all(name in state and state[name].size == new[name].size for name in names)
    return {name: state[name].reshape(new[name].shape) for name in names if fits}


def population_in(state: Arrays) -> Point | None:
    """The points of the last ask, if the state is of one run of an evolution strategy."""
    for match in filter(None, (re.fullmatch(_POPULATION, name) for name in state)):
        own: Any = within(match[1], state)
        if own["x"].ndim != 2:
            return None
        if not within(_ESTIMATE, state):
            return Point(own["x"], own["z"], own["c"])
        # Under noise a population begins with the centre.
        parts: Any = [np.concatenate([state[f"asked/{kind}"][:1], own[kind]]) for kind in Point._fields]
        return Point(*parts)
    return None


def evaluations_in(state: Arrays) -> np.ndarray | int:
    """The count of an engine that keeps one, or else 0."""
    return next((array for name, array in state.items() if re.fullmatch(_COUNT, name)), 0)


def constraints_in(state: Arrays, n_objectives: int = 1) -> int:
    """The number of constraints."""
    if n_objectives > 1:
        return state[_FRONT + "constraints"].shape[-1]
    return next((array.shape[-1] for name, array in state.items() if re.fullmatch(_CONSTRAINTS, name)), 0)
