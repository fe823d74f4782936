"""Start any strategy from trials that it did not ask for.

That is how a search goes on without its own state: after a change of budget, engine, space or release, and
for `warm_start=`. The kernel's `init` makes a search, and its `learn` takes in the trials. An engine of
`auto` is then told by `adopt` how much of its budget is spent.

- A search on models learns every trial, in their order.
- An evolution strategy would take a long history for generations of its own, and be misled. So it learns only
  the *elite*, which is one population of the best trials. It starts at the best of them, with deviations as
  wide as the elite is spread (the idea of warm-started CMA-ES, arXiv 2012.06932).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evojit.space import Layout, Params, Point, Start
from evojit.space.start import DEFAULT_DEVIATION, moved_to
from evojit.strategies.base import Kernel, signature_of
from evojit.strategies.incumbent import Incumbent, best_of, mark_failures, ranking_merits
from evojit.strategies.state import State

# The next two are the least deviation of an evolution strategy, as a share of its starting deviation.
_NARROWEST_WHEN_RESUMED = 1e-6  # A resumed search goes on with the digits that it had reached.
# Trials of another space may have converged to a bound that is gone. A tenth of the range is the default
# prior of warm-started CMA-ES in the `cmaes` library.
_NARROWEST_WHEN_WARM = 0.1 / DEFAULT_DEVIATION
# The elite may agree in one variable by chance, so each variable gets at least this part of the mean share.
_NARROWEST_AXIS = 0.1


class PastTrials(NamedTuple):
    """The trials that a search is to go on from. The arrays have a row for each, and may have unused rows."""

    points: Point
    values: jax.Array  # +inf for a failed trial and an unused row
    constraints: jax.Array  # +inf where they are unknown
    count: Any  # the number of used rows, which come first
    incumbent: Incumbent | None  # the best point, even if no row holds it; None with several objectives
    evaluations: Any  # how much of the strategy's budget is spent
    is_warm_start: Any  # whether all the trials come from another search


def past_trials(
    layout: Layout,
    table: tuple[Params, jax.Array, jax.Array],
    count: Any,
    evaluations: Any,
    is_warm_start: Any,
) -> PastTrials:
    """Make `PastTrials` from a table of params, values and constraints in the user's units.

    In that table, a failed trial and an unused row have NaN.
    """
    params, values, constraints = table
    points, _ = jax.vmap(layout.from_params)(params)
    marked_values, marked_constraints = mark_failures(values, constraints)
    incumbent = best_of(points, marked_values, marked_constraints) if values.ndim == 1 else None
    return PastTrials(points, marked_values, marked_constraints, count, incumbent, evaluations, is_warm_start)


def start_from_trials(kernel: Kernel, key: jax.Array, start: Start, past: PastTrials) -> State:
    """Return a state of the kernel that goes on from the trials. This function is pure, like `init`."""
    samples_a_distribution = kernel.population_size > 1 and not kernel.overlaps
    if past.incumbent is not None and (samples_a_distribution or kernel.learn is None):
        elite = _best_trials(past, kernel.population_size)
        narrow = kernel.init(key, _start_among(kernel.layout, start, elite))
        search = learn_all(kernel, _with_start(narrow, start), elite)
    else:
        search = learn_all(kernel, kernel.init(key, start), past)
    return State.of(_adopted(kernel, search, past), signature_of(kernel))


def with_budget(kernel: Kernel, state: State, size: jax.Array, spent: jax.Array) -> State:
    """Tell the search the size of its budget and how much is spent, if its kernel has a `set_budget`."""
    if kernel.set_budget is None:
        return state
    search = kernel.set_budget(state.search, size, spent)
    return state.with_changes(state.changes(search), state.asked)


def learn_all(kernel: Kernel, search: Any, past: PastTrials) -> Any:
    """Return the search after it has learnt each trial in turn."""
    learn = kernel.learn
    if learn is None or not len(past.values):
        return search

    def learn_row(row: jax.Array, search: Any) -> Any:
        trial = jax.tree.map(lambda table: table[row], (past.points, past.values, past.constraints))
        return learn(search, *trial)

    return jax.lax.fori_loop(jnp.int32(0), jnp.asarray(past.count, jnp.int32), learn_row, search)


def _adopted(kernel: Kernel, search: Any, past: PastTrials) -> Any:
    """Give an engine of `auto` the best of the trials, and the spent budget by which it schedules."""
    if kernel.adopt is None or not kernel.engine:
        return search
    best = past.incumbent if kernel.front is None else kernel.front(search)
    return kernel.adopt(search, best, jnp.asarray(past.evaluations, jnp.int32))


def _best_trials(past: PastTrials, most: int) -> PastTrials:
    """Return the elite: at most `most` of the best successful trials, the best first.

    If no trial has succeeded, the elite is the failed trials of least violation, since those are the nearest
    to where an evaluation might succeed.
    """
    merits = ranking_merits(past.values, past.constraints)
    rows = jnp.lexsort((merits.value, merits.violation))[:most]
    table = past.points, past.values, past.constraints
    points, values, constraints = jax.tree.map(lambda column: jnp.asarray(column)[rows], table)
    assert past.incumbent is not None
    # If a trial has failed although it met the constraints, the constraints do not explain the failures.
    should_use_failures = (past.incumbent.value == jnp.inf) & (merits.value.min() > 0)
    is_usable = jnp.where(should_use_failures, merits.value[rows], values) < jnp.inf
    count = jnp.sum(is_usable, dtype=jnp.int32)
    return past._replace(points=points, values=values, constraints=constraints, count=count)


def _start_among(layout: Layout, start: Start, elite: PastTrials) -> Start:
    """Return a start at the best point, whose deviation in each variable is that of the elite from it.

    It is never wider than the given start. If there is no trial to go by, it is the given start.
    """
    assert elite.incumbent is not None
    has_succeeded = elite.incumbent.value < jnp.inf
    best = jax.tree.map(
        lambda own, rows: jnp.where(has_succeeded, own, rows[0]), elite.incumbent.point, elite.points
    )
    moved = moved_to(layout, start, best)
    centre = jnp.concatenate([moved.x, moved.z])
    widest = jnp.concatenate([start.x_deviation, start.z_deviation])

    measured = layout.where_active(best.c, _spread_of(layout, elite, centre, widest), 1.0, "xz")
    deviation = widest * jnp.where(elite.count > 1, measured, 1.0).astype(widest.dtype)

    x_deviation, z_deviation = jnp.split(deviation, [layout.n_continuous])
    narrow = moved._replace(x_deviation=x_deviation, z_deviation=z_deviation)
    has_best = has_succeeded | (elite.count > 0)
    return jax.tree.map(lambda new, old: jnp.where(has_best, new, old), narrow, start)


def _spread_of(layout: Layout, elite: PastTrials, centre: jax.Array, widest: jax.Array) -> jax.Array:
    """Return the elite's deviation from `centre` in each real and integer, as a bounded share of `widest`."""
    numbers = jnp.concatenate([elite.points.x, layout.grids.position(elite.points.z)], axis=1)
    is_used = (jnp.arange(len(numbers), dtype=jnp.int32) < elite.count)[:, None]
    squares = jnp.where(is_used, ((numbers - centre[None]) / widest[None]) ** 2, 0.0)
    n_others = jnp.maximum(elite.count - 1, 1).astype(squares.dtype)  # The best trial is the centre itself.
    shares = jnp.sqrt(squares.sum(axis=0) / n_others)

    narrowest = jnp.where(elite.is_warm_start, _NARROWEST_WHEN_WARM, _NARROWEST_WHEN_RESUMED)
    narrowest_axis = _NARROWEST_AXIS * jnp.minimum(shares, 1.0).sum() / max(shares.size, 1)
    return jnp.clip(shares, jnp.maximum(narrowest, narrowest_axis), 1.0)


def _with_start(search: Any, start: Start) -> Any:
    """Put the user's wide start back into a search that keeps its start in order to restart from it."""

    def is_start(node: Any) -> bool:
        return isinstance(node, Start)

    return jax.tree.map(lambda node: start if is_start(node) else node, search, is_leaf=is_start)
