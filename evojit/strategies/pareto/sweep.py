"""`auto` with models on several objectives: the guided search, aimed at one gap of the front after another.

A *goal* minimises one objective while the others stay below some levels (the epsilon-constraint method of
Haimes et al. 1971). Unlike a Chebyshev sum that has no kink, so each objective keeps a smooth model of its
own, and it reaches concave parts of the front too. What the search has learnt carries over to the next goal,
since its outputs only shift.

While the Gaussian process leads, each point has a new goal, as in ParEGO (Knowles 2006). After that a goal
lasts for one solve and its probes. Some evaluations go to *blends* of two neighbours on the front, which
fill it in for one evaluation a point.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import stored
from evojit._jax.batching import in_turn, select, update_if
from evojit._jax.precision import float_dtype
from evojit.space import Layout, Point, Start
from evojit.strategies.base import Kernel
from evojit.strategies.guided import kernel as guided
from evojit.strategies.guided import phases
from evojit.strategies.guided.asking import ask_one
from evojit.strategies.guided.state import Search, Settings
from evojit.strategies.guided.telling import tell_one
from evojit.strategies.incumbent import first_best
from evojit.strategies.pareto import archive as archives
from evojit.strategies.pareto.gaps import N_DICE, Gap, gap
from evojit.strategies.trust_region.box import Sample, huge, snap, to_points
from evojit.strategies.trust_region.solver import shortfall

_SIDE_WEIGHT = 1e-3  # of the other objectives in a goal, so that its best point is not weakly dominated
_NO_LEVEL = 10.0  # ranges of the front: a level that is too far off to matter
_END_SHARE = {2: 0.15, 3: 0.3}  # of the goals have no levels, and so seek an end of the front
_DRAW_SHARE = 0.2  # of the goals begin with a draw, which may find another basin, and not at the front
_LONGEST_GOAL = {2: 0.1, 3: 0.03}  # of the budget; a surface needs more goals than a curve
_BLEND_SHARE = 0.4  # of the evaluations at the end of the budget; it grows from 0
# A solve measures its progress against so many ranges of the front, since the last digits add little. A front
# of one point has no range, and its second point may lie along a narrow valley, so there the digits count.
_COARSENESS = 10.0


class Goal(NamedTuple):
    """Minimise sum_j weights_j (f_j - levels_j), subject to f_j <= levels_j."""

    weights: jax.Array
    levels: jax.Array


class Sweep(NamedTuple):
    """The state. The search's outputs are the goal's value, the constraints, and f - levels."""

    search: Search
    goal: Goal
    age: jax.Array  # asks since the goal was set
    extremes: jax.Array  # (2, n_objectives) the least and greatest values told
    archive: archives.Archive


def sweep_kernel(
    layout: Layout, budget: int, n_objectives: int, n_constraints: int, population_size: int
) -> Kernel:
    """The search that this module describes, with the arguments of `auto`."""
    settings = guided.settings_for(layout, budget, n_constraints + n_objectives, population_size, False)

    def init(key: jax.Array, start: Start) -> Sweep:
        search, ones = guided.init(settings, key, start), jnp.ones(n_objectives, float_dtype())
        archive = archives.empty(search.best.point, n_objectives, n_constraints)
        return Sweep(search, Goal(ones, 0 * ones), jnp.int32(0), jnp.tile(jnp.inf * ones, (2, 1)), archive)

    def ask(key: jax.Array, state: Sweep) -> tuple[Point, Sweep]:
        keys = random.split(key, population_size)
        state, pending = in_turn(functools.partial(_ask, settings), state, keys)
        return to_points(layout, pending), state._replace(search=state.search._replace(pending=pending))

    def told(state: Sweep, samples: Sample, values: jax.Array, constraints: jax.Array) -> Sweep:
        samples = samples._replace(outputs=_outputs(state.goal, values, constraints))
        search, _ = in_turn(
            lambda search, one: (tell_one(settings, search, one), None), state.search, samples
        )
        archive = archives.add(state.archive, to_points(layout, samples), values, constraints)
        return state._replace(
            search=search, archive=archive, extremes=archives.widened(state.extremes, values)
        )

    def learn(state: Sweep, point: Point, value: jax.Array, constraints: jax.Array) -> Sweep:
        one = guided.sample_at(layout, point, state.search.leader), value, constraints
        return told(state, *jax.tree.map(lambda leaf: leaf[None], one))

    def adopt(state: Sweep, archive: archives.Archive, evaluations: jax.Array) -> Sweep:
        search = guided.rescheduled(settings, guided.without_design(state.search), evaluations)
        extremes = archives.widened(state.extremes, archive.values)
        return state._replace(search=search, archive=archive, extremes=extremes)

    return Kernel(
        name=f"sweep(max_evaluations={settings.budget}, population_size={population_size})",
        layout=layout,
        population_size=population_size,
        n_constraints=n_constraints,
        init=init,
        ask=ask,
        tell=lambda state, values, constraints: told(state, state.search.pending, values, constraints),
        best=lambda state: archives.balanced(state.archive),
        should_stop=lambda state: guided.should_stop(settings, state.search),
        diagnostics=lambda state: {"levels": state.goal.levels, "phase": state.search.schedule.phase},
        learn=learn,
        adopt=adopt,
        enlarge=lambda fresh, old: old._replace(search=guided.enlarge(settings, fresh.search, old.search)),
        front=lambda state: state.archive,
        n_objectives=n_objectives,
        overlaps=True,
    )


def _ask(settings: Settings, state: Sweep, key: jax.Array) -> tuple[Sweep, Sample]:
    layout, schedule = settings.layout, state.search.schedule
    dice, for_gap, coins = random.uniforms(random.fold_in(key, 1), (3,), (N_DICE,), (layout.n_variables,))
    place = gap(state.archive.values, for_gap)
    longest = _LONGEST_GOAL[state.goal.levels.size] * settings.budget
    is_over = phases.has_settled(state.search) | (state.age > longest)
    is_due = state.archive.is_used.any() & (schedule.is_exploring | is_over)
    state = update_if(is_due, lambda old: _aimed(settings, old, place, dice), state)

    search, blend = state.search, _blend(layout, state, place, coins)
    blends = dice[2] * settings.budget < _BLEND_SHARE * search.evaluations
    blends &= ~schedule.is_exploring & ~settings.memory.holds(search.seen, settings.tag(blend)[None])[0]
    if_blend = search._replace(seen=settings.memory.add(search.seen, settings.tag(blend), blends))
    search, point = select(blends, (if_blend, blend), ask_one(settings, search, key))
    return state._replace(search=search, age=state.age + ~blends), point


def _aimed(settings: Settings, state: Sweep, place: Gap, dice: jax.Array) -> Sweep:
    """The state under a new goal: a random place in a gap of the front, or one of its ends."""
    archive, search, k = state.archive, state.search, state.goal.levels.size
    (low, span), (_, whole) = archives.extent(archive.values), archives.extent(state.extremes)
    coarseness = jnp.where((span > 0).any(), _COARSENESS, 0.0)
    span = jnp.where(span > 0, span, jnp.where(whole > 0, whole, 1.0))
    is_own, one, other, share = place
    levels = archive.values[one] + share * (archive.values[other] - archive.values[one])
    is_end = (dice[0] < _END_SHARE[k]) | (one == other)
    levels = jnp.where(is_own | is_end, low + _NO_LEVEL * span, levels)
    # With three objectives a corner of the front is the best in one of them, or in all but one.
    counts = is_own ^ (dice[0] < _END_SHARE[k] / 2)
    goal = Goal(jnp.where(counts, 1.0, _SIDE_WEIGHT) / span, levels)

    def restated(outputs: jax.Array) -> jax.Array:
        return jnp.clip(
            _outputs(goal, outputs[:, -k:] + state.goal.levels[None], outputs[:, 1:-k]), -huge(), huge()
        )

    sizes = search.scales.constraint_sizes.at[-k:].set(span)
    numbers = jax.vmap(lambda point: guided.sample_at(settings.layout, point, search.leader).numbers)(
        archive.points
    )
    front = Sample(numbers, archive.points.c, jnp.clip(_outputs(goal, *archive[1:]), -huge(), huge()))
    row = first_best(front.outputs[:, 0], jax.vmap(shortfall, (0, None))(front, sizes))
    curvature = search.solve.curvature
    search = search._replace(
        scales=search.scales._replace(
            constraint_sizes=sizes,
            least=search.scales.least.at[-k:].set(-span),
            good_value=front.outputs[row, 0] + coarseness,
        ),
        solve=search.solve._replace(
            curvature=curvature.at[0].set(jnp.sum(goal.weights[:, None, None] * curvature[-k:], 0))
        ),
    )
    leader = jax.tree.map(lambda table: table[row], front)
    return state._replace(
        search=phases.turned_to(search, leader, restated, dice[1] < _DRAW_SHARE),
        goal=goal,
        age=jnp.int32(0),
    )


def _blend(layout: Layout, state: Sweep, place: Gap, coins: jax.Array) -> Sample:
    """A point between two neighbours on the front. Each discrete value is that of one or the other."""
    _, *rows, share = place
    one, other = (
        guided.sample_at(
            layout, jax.tree.map(lambda t, row=row: t[row], state.archive.points), state.search.leader
        )
        for row in rows
    )
    n = one.numbers.size
    shares = jnp.where(np.arange(n) < layout.n_continuous, share, coins[:n])
    numbers = stored(snap(layout, state.search.box, one.numbers + shares * (other.numbers - one.numbers)))
    return one._replace(
        numbers=numbers, categories=jnp.where(coins[n:] < share, other.categories, one.categories)
    )


def _outputs(goal: Goal, values: jax.Array, constraints: jax.Array) -> jax.Array:
    """What the guided search sees of some evaluations."""
    excess = values - goal.levels[None]
    return jnp.concatenate(
        [jnp.sum(goal.weights[None] * excess, 1, keepdims=True), constraints, excess], axis=1
    )
