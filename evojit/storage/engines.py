"""Reading the trials that a stored state of `auto` remembers, whichever engine wrote it.

An *engine* is the kernel that `auto` picks. The pick depends on the budget and on the release, and is not
part of the format. So a stored state may be of another engine than the one that is to go on. Such a state is
read here by the names of its arrays alone, which means that no old engine's code has to be kept. The new
engine then starts from the trials that were found.

What a state remembers depends on its engine:

- An engine for several objectives has its Pareto front.
- A model-based engine has a table of trials, and its incumbent.
- Any other engine, such as an evolution strategy, has only its incumbent.

Every array may have leading axes of runs.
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

# The paths under which the engines of all releases keep their arrays. A pattern also matches below wrappers.
_INCUMBENT = r"(?P<parent>(?:.*/)?)(?P<field>best|incumbent|earlier)/violation"
_CONSTRAINTS = r"(?:.*/)?(?:multipliers|constraint_sizes)"  # an array with an entry for each constraint
_ESTIMATE = "estimate/"  # the evaluated centre of an evolution strategy under noise
_FRONT = "archive/"  # the front of an engine for several objectives
_PENDING = r"(?:.*/)?pending/(numbers|categories)"  # the last ask of a model-based engine
_POPULATION = r"(?P<prefix>(?:.*/)?pending/)x"  # the last ask of an evolution strategy
_EVALUATIONS = r"(?:.*/)?evaluations"
# In the table of the engine "guided", the rows of these kinds have been evaluated.
_TOLD_KINDS = 1, 3


class _StoredRows(NamedTuple):
    """The table of trials of a model-based engine. The names of the fields are those in the file."""

    numbers: np.ndarray  # the reals in search units, and then the integers' positions on their grids
    categories: np.ndarray
    outputs: np.ndarray  # the value, and then the constraints; see `_are_known`


class _StoredTrials(NamedTuple):
    """A table of trials, whose first `n_used` rows hold a trial."""

    points: Point
    values: Any
    constraints: Any
    n_used: Any


def trials_in(state: Arrays, layout: Layout, n_objectives: int, evaluations: Any) -> PastTrials:
    """Return the trials that a state remembers. `evaluations` is how much of its budget it has spent."""
    incumbent = None
    if n_objectives > 1:
        trials = _trials_of_front(within(_FRONT, state))
    elif (table := _table_in(state)) is not None:
        rows, is_trial = table
        trials = _trials_of_table(layout, rows, is_trial)
        incumbent = _incumbent_in(state)
    else:
        incumbent = _incumbent_in(state)
        trials = _no_trials(incumbent, constraints_in(state))
    batch_shape = trials.n_used.shape
    return PastTrials(
        points=trials.points,
        values=trials.values,
        constraints=trials.constraints,
        count=trials.n_used.astype(np.int32),
        incumbent=incumbent,
        evaluations=np.broadcast_to(evaluations, batch_shape).astype(np.int32),
        is_warm_start=np.zeros(batch_shape, bool),
    )


def _trials_of_front(front: Any) -> _StoredTrials:
    """Return the trials on a stored front, whose used rows come first and have finite values."""
    points = Point(*(front[f"points/{kind}"] for kind in Point._fields))
    n_used = (front["values"][..., 0] < np.inf).sum(axis=-1)
    return _StoredTrials(points, front["values"], front["constraints"], n_used)


def _no_trials(incumbent: Incumbent, n_constraints: int) -> _StoredTrials:
    """Return a table with one unused row.

    The incumbent only lends its shapes. It cannot be a row, since it has a violation but no constraints.
    """
    points = jax.tree.map(lambda leaf: leaf[..., None, :], incumbent.point)
    values = np.full_like(incumbent.value, np.inf)[..., None]
    constraints = np.repeat(values[..., None], n_constraints, axis=-1)
    return _StoredTrials(points, values, constraints, n_used=np.zeros(incumbent.value.shape))


def _table_in(state: Arrays) -> tuple[_StoredRows, np.ndarray] | None:
    """Return the table of a model-based engine, and whether each row holds a trial; None for other engines.

    The engine's best trial is appended as the last row. That row counts only if the table lacks the trial.
    """
    if "study/history/is_used" in state:
        rows = within("study/history/samples/", state)
        best = within("study/incumbent/", state)
        is_trial = state["study/history/is_used"]
    elif "archive/kinds" in state:  # the engine "guided" of an earlier release
        rows = within("archive/samples/", state)
        best = within("leader/", state)
        is_trial = np.isin(state["archive/kinds"], _TOLD_KINDS)
    else:
        return None
    columns = [
        np.concatenate([rows[name], best[name][..., None, :]], axis=-2) for name in _StoredRows._fields
    ]
    has_best_numbers = (rows["numbers"] == best["numbers"][..., None, :]).all(-1)
    has_best_categories = (rows["categories"] == best["categories"][..., None, :]).all(-1)
    is_best_in_rows = (is_trial & has_best_numbers & has_best_categories).any(-1)
    should_add_best = _are_known(best["outputs"][..., 0]) & ~is_best_in_rows
    return _StoredRows(*columns), np.concatenate([is_trial, should_add_best[..., None]], axis=-1)


def _trials_of_table(layout: Layout, rows: _StoredRows, is_trial: np.ndarray) -> _StoredTrials:
    """Return the trials in a model-based engine's table, moved to the front. Unknown outputs become inf."""
    order = np.argsort(~is_trial, axis=-1, kind="stable")[..., None]
    ordered = _StoredRows(*(np.take_along_axis(np.asarray(column), order, axis=-2) for column in rows))
    is_known = np.take_along_axis(is_trial[..., None], order, axis=-2) & _are_known(ordered.outputs)
    outputs = np.where(is_known, ordered.outputs, np.inf)
    points_of: Any = functools.partial(_point_of_stored_row, layout)
    for _ in is_trial.shape:
        points_of = jax.vmap(points_of)
    points = jax.device_get(points_of(ordered.numbers, ordered.categories))
    return _StoredTrials(points, outputs[..., 0], outputs[..., 1:], n_used=is_trial.sum(axis=-1))


def _are_known(outputs: np.ndarray) -> np.ndarray:
    """Return whether each output is known. A table stores a failure as a quarter of the largest float."""
    return outputs < np.finfo(outputs.dtype).max / 4


def _point_of_stored_row(layout: Layout, numbers: jax.Array, categories: jax.Array) -> Point:
    """Return the point in one row of a stored table.

    The model-based engine has the same conversion. This one is separate because it must go on reading what
    earlier releases stored, however that engine changes.
    """
    x = numbers[: layout.n_continuous]
    z = layout.grids.nearest(numbers[layout.n_continuous :]).astype(layout.index_dtype)
    return Point(x, z, categories)


def _incumbent_in(state: Arrays) -> Incumbent:
    """Return the best of the incumbents that an engine and its wrappers keep.

    Under noise the best value seen is mostly luck. An evolution strategy then also evaluates the centre of
    its distribution, and once it has done so, that centre is returned instead.
    """
    incumbents: list[Any] = []
    for match in _matches(_INCUMBENT, state):
        parent = match["parent"]
        arrays: Any = within(f"{parent}{match['field']}/", state)
        if match["field"] == "earlier":  # the best of the earlier episodes, which is void until one has ended
            has_ended = state[parent + "count"] > 0
            arrays |= {name: np.where(has_ended, arrays[name], np.inf) for name in ("value", "violation")}
        incumbents.append(_as_incumbent(arrays))

    best_seen = functools.reduce(lambda old, new: _where_by_run(is_ahead(new, old), new, old), incumbents)
    centre = within(_ESTIMATE, state)
    if not centre:
        return best_seen
    is_centre_evaluated = state["values"] > 0  # "values" counts the values that the strategy has seen
    return _where_by_run(is_centre_evaluated, _as_incumbent(centre), best_seen)


def _matches(pattern: str, state: Arrays) -> list[re.Match[str]]:
    """Return the match of each of a state's paths that fits a pattern."""
    return [match for name in state if (match := re.fullmatch(pattern, name))]


def _as_incumbent(arrays: Any) -> Incumbent:
    point = Point(arrays["point/x"], arrays["point/z"], arrays["point/c"])
    return Incumbent(point, arrays["value"], arrays["violation"])


def _where_by_run(condition: np.ndarray, if_true: Incumbent, if_false: Incumbent) -> Incumbent:
    """Choose between two incumbents in each run. The condition has the shape of the runs."""
    # The transposes put the axes of the runs last, where the condition broadcasts against them.
    return jax.tree.map(lambda a, b: np.where(np.transpose(condition), a.T, b.T).T, if_true, if_false)


def pending_in(state: Arrays, new: Arrays) -> Arrays:
    """Return the points of a stored state's last ask, as arrays of the `new` state.

    The result is empty unless both states keep the same number of points under the same paths.
    """
    names = [name for name in new if re.fullmatch(_PENDING, name)]
    if not all(name in state and state[name].size == new[name].size for name in names):
        return {}
    return {name: state[name].reshape(new[name].shape) for name in names}


def population_in(state: Arrays) -> Point | None:
    """Return the points of the last ask, or None unless the state is one run of an evolution strategy."""
    matches = _matches(_POPULATION, state)
    if not matches:
        return None
    pending: Any = within(matches[0]["prefix"], state)
    if pending["x"].ndim != 2:  # the state is a batch of runs
        return None
    if not within(_ESTIMATE, state):
        return Point(pending["x"], pending["z"], pending["c"])
    # Under noise a population begins with the centre.
    parts: Any = [np.concatenate([state[f"asked/{kind}"][:1], pending[kind]]) for kind in Point._fields]
    return Point(*parts)


def evaluations_in(state: Arrays) -> np.ndarray | int:
    """Return how many evaluations a state has counted, or 0 if its engine keeps no count."""
    return next((array for name, array in state.items() if re.fullmatch(_EVALUATIONS, name)), 0)


def constraints_in(state: Arrays, n_objectives: int = 1) -> int:
    """Return the number of constraints that a state was made for."""
    if n_objectives > 1:
        return state[_FRONT + "constraints"].shape[-1]
    return next((array.shape[-1] for name, array in state.items() if re.fullmatch(_CONSTRAINTS, name)), 0)
