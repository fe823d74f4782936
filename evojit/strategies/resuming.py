"""Starting any strategy from trials that it did not ask for.

That is how a search goes on without its own state: after a change of budget, engine, space or release, and
for `warm_start=`. A search is made by `init` and taught by `learn`. An engine of `auto` is then told by
`adopt` how much of its budget is gone.

- A search on models learns every trial, in their order.
- An evolution strategy would take a long history for generations of its own, and be misled. So it starts as
  narrowly about the best trial as the best trials lie, and learns those alone (the idea of warm-started
  CMA-ES, arXiv 2012.06932).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evojit.space import Layout, Params, Point, Start
from evojit.space.start import DEFAULT_DEVIATION, moved_to
from evojit.strategies.base import Kernel, signature_of
from evojit.strategies.incumbent import Incumbent, best_of, mark_failures, ranking_merits
from evojit.strategies.state import State

# The least deviation of an evolution strategy, as a share of that of its start.
_NARROWEST_WHEN_RESUMED = 1e-6  # so that it goes on with the digits that it had reached
# Trials of another space may have converged to a bound that is gone. A tenth of the range is the default
# prior of warm-started CMA-ES in the `cmaes` library.
_NARROWEST_WHEN_WARM = 0.1 / DEFAULT_DEVIATION
_NARROWEST_AXIS = 0.1  # of the mean deviation: the best trials may agree in one variable by chance


class PastTrials(NamedTuple):
    """What a search is to go on from. The arrays have a row for each trial, and may have more."""

    points: Point
    values: jax.Array  # +inf for a failed trial and an unused row
    constraints: jax.Array  # +inf where they are unknown
    count: Any  # of the rows that are used, which come first
    incumbent: Incumbent | None  # the best point, even if no row holds it; None with several objectives
    evaluations: Any  # how much of the strategy's budget is gone
    is_warm_start: Any  # whether all the trials come from another search


def past_trials(
    layout: Layout,
    table: tuple[Params, jax.Array, jax.Array],
    count: Any,
    evaluations: Any,
    is_warm_start: Any,
) -> PastTrials:
    """From params, values and constraints in the user's units. A failure and an unused row have NaN."""
    params, values, constraints = table
    points, _ = jax.vmap(layout.from_params)(params)
    marked_values, marked_constraints = mark_failures(values, constraints)
    incumbent = best_of(points, marked_values, marked_constraints) if values.ndim == 1 else None
    return PastTrials(points, marked_values, marked_constraints, count, incumbent, evaluations, is_warm_start)


def start_from_trials(kernel: Kernel, key: jax.Array, start: Start, past: PastTrials) -> State:
    """A state of the kernel that goes on from some trials. It is pure, like `init`."""
    samples_a_distribution = kernel.population_size > 1 and not kernel.overlaps
    if past.incumbent is not None and (samples_a_distribution or kernel.learn is None):
        elite = _best_trials(past, kernel.population_size)
        narrow = kernel.init(key, _start_among(kernel.layout, start, elite))
        search = learn_all(kernel, _with_start(narrow, start), elite)
    else:
        search = learn_all(kernel, kernel.init(key, start), past)
    return State.of(_counted(kernel, search, past), signature_of(kernel))


def with_budget(kernel: Kernel, state: State, size: jax.Array, spent: jax.Array) -> State:
    """The state with so much gone of such a budget, if its kernel goes by that."""
    if kernel.set_budget is None:
        return state
    return state.with_changes(state.changes(kernel.set_budget(state.search, size, spent)), state.asked)


def learn_all(kernel: Kernel, search: Any, past: PastTrials) -> Any:
    """The search after it has learnt each trial in turn."""
    learn = kernel.learn
    if learn is None or not len(past.values):
        return search

    def learn_row(row: jax.Array, search: Any) -> Any:
        trial = jax.tree.map(lambda table: table[row], (past.points, past.values, past.constraints))
        return learn(search, *trial)

    return jax.lax.fori_loop(jnp.int32(0), jnp.asarray(past.count, jnp.int32), learn_row, search)


def _counted(kernel: Kernel, search: Any, past: PastTrials) -> Any:
    """An engine of `auto` times its work by the budget, so it is told how much of that is gone."""
    if kernel.adopt is None or not kernel.engine:
        return search
    best = past.incumbent if kernel.front is None else kernel.front(search)
    return kernel.adopt(search, best, jnp.asarray(past.evaluations, jnp.int32))


def _best_trials(past: PastTrials, most: int) -> PastTrials:
    """At most so many of the best trials that succeeded, the best first.

    If none did, they are the failed trials of least violation, which are the nearest to where one might.
    """
    merits = ranking_merits(past.values, past.constraints)
    rows = jnp.lexsort((merits.value, merits.violation))[:most]
    table = past.points, past.values, past.constraints
    points, values, constraints = jax.tree.map(lambda column: jnp.asarray(column)[rows], table)
    assert past.incumbent is not None
    # If a trial has failed though it met the constraints, they do not show the way.
    are_guides = (past.incumbent.value == jnp.inf) & (merits.value.min() > 0)
    count = jnp.sum(jnp.where(are_guides, merits.value[rows], values) < jnp.inf, dtype=jnp.int32)
    return past._replace(points=points, values=values, constraints=constraints, count=count)


def _start_among(layout: Layout, start: Start, elite: PastTrials) -> Start:
    """A start at the best point, whose deviation in each variable is that of the best trials from it.

    It is never wider than the given start, and is that start itself if there is no trial to go by.
    """
    assert elite.incumbent is not None
    has_succeeded = elite.incumbent.value < jnp.inf
    best = jax.tree.map(
        lambda own, rows: jnp.where(has_succeeded, own, rows[0]), elite.incumbent.point, elite.points
    )
    moved = moved_to(layout, start, best)
    centre = jnp.concatenate([moved.x, moved.z])
    widest = jnp.concatenate([start.x_deviation, start.z_deviation])

    numbers = jnp.concatenate([elite.points.x, layout.grids.position(elite.points.z)], axis=1)
    is_used = (jnp.arange(len(numbers), dtype=jnp.int32) < elite.count)[:, None]
    squares = jnp.where(is_used, ((numbers - centre[None]) / widest[None]) ** 2, 0.0)
    others = jnp.maximum(elite.count - 1, 1).astype(squares.dtype)
    shares = jnp.sqrt(squares.sum(axis=0) / others)

    narrowest = jnp.where(elite.is_warm_start, _NARROWEST_WHEN_WARM, _NARROWEST_WHEN_RESUMED)
    narrowest_axis = _NARROWEST_AXIS * jnp.minimum(shares, 1.0).sum() / max(shares.size, 1)
    bounded = jnp.clip(shares, jnp.maximum(narrowest, narrowest_axis), 1.0)
    measured = layout.where_active(best.c, bounded, 1.0, "xz")
    deviation = widest * jnp.where(elite.count > 1, measured, 1.0).astype(widest.dtype)

    x_deviation, z_deviation = jnp.split(deviation, [layout.n_continuous])
    narrow = moved._replace(x_deviation=x_deviation, z_deviation=z_deviation)
    has_best = has_succeeded | (elite.count > 0)
    return jax.tree.map(lambda new, old: jnp.where(has_best, new, old), narrow, start)


def _with_start(search: Any, start: Start) -> Any:
    """A search that keeps its start, in order to restart, gets the user's wide one back."""

    def is_start(node: Any) -> bool:
        return isinstance(node, Start)

    return jax.tree.map(lambda node: start if is_start(node) else node, search, is_leaf=is_start)
