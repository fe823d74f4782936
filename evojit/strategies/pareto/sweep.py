"""`auto` with models on several objectives: the portfolio, aimed at one gap of the front after another.

A *goal* minimises one objective while the others stay below some levels (the epsilon-constraint method of
Haimes et al. 1971). Unlike a Chebyshev sum that has no kink, so each objective keeps a smooth model of its
own, and it reaches concave parts of the front too. What the portfolio has learnt carries over to the next
goal, since its outputs only shift.

A goal lasts while a local solve is working on it. Otherwise each trial has a new goal, as in
ParEGO (Knowles 2006). Some trials are *blends* of two neighbours on the front, which fill it in for one
evaluation a point. With a reference point, no level lies beyond it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import row_of
from evojit._jax.batching import in_turn, update_if, varying_together
from evojit._jax.precision import float_dtype, tiny
from evojit.space import Layout, Point, Start
from evojit.strategies.base import Kernel
from evojit.strategies.incumbent import first_best
from evojit.strategies.pareto import archive as archives
from evojit.strategies.pareto.gaps import N_DICE, Gap, gap
from evojit.strategies.portfolio import history, sharing, trials
from evojit.strategies.portfolio import kernel as portfolio
from evojit.strategies.portfolio.memory import memory_for
from evojit.strategies.portfolio.redirection import redirection_of
from evojit.strategies.portfolio.study import Budget, Settings, Stream
from evojit.strategies.portfolio.trials import Portfolio, Suggestion
from evojit.strategies.trust_region.box import Sample, huge, sample_at, snap, to_points
from evojit.strategies.trust_region.solver import merit_of

_SIDE_WEIGHT = 1e-3  # of the other objectives in a goal, so that its best point is not weakly dominated
_NO_LEVEL = 10.0  # ranges of the front: a level that is too far off to matter
_END_SHARE = {2: 0.15, 3: 0.3}  # of the goals have no levels, and so seek an end of the front
# A front that is this much narrower in one objective than in another is probably a sliver of the true one.
_SLIVER = 1e-3
_END_SHARE_OF_A_SLIVER = 0.6
_THOROUGH_SHARE = 0.1  # of the goals in gaps are thorough, as all those at the ends are
_N_FIRST = 8
_LONGEST_GOAL = {2: 0.1, 3: 0.03}  # of the budget; a surface needs more goals than a curve
_BLEND_SHARE = 0.4  # of the evaluations at the end of the budget; it grows from 0
# A solve takes so many ranges of the front for the gain so far, of which its tolerance is a share. A front
# of one point has no range, and its second point may lie along a narrow valley, so there the digits count.
_COARSENESS = 10.0


class Goal(NamedTuple):
    """Minimise sum_j (f_j - levels_j) / units_j, subject to f_j <= levels_j."""

    units: jax.Array
    levels: jax.Array
    is_thorough: jax.Array  # whether it lasts for a screening and a challenger, which may find another basin


class Ranges(NamedTuple):
    """The extent of each objective."""

    low: jax.Array  # its least value on the front
    span: jax.Array  # its range there, or a positive stand-in if it has none
    usual: jax.Array  # how far the median of the first trials lies above `low`
    has_width: jax.Array  # whether the front has a range in any objective


class Sweep(NamedTuple):
    """The state. The portfolio's outputs are the goal's value, the constraints, and f - levels."""

    search: Portfolio
    goal: Goal
    age: jax.Array  # asks since the goal was set
    first_values: jax.Array  # (_N_FIRST, n_objectives) of the first successful trials, and then +inf
    archive: archives.Archive


class Dice(NamedTuple):
    """The uniform random numbers of one ask."""

    gap: jax.Array
    end: jax.Array  # whether a new goal seeks an end of the front, and which
    thorough: jax.Array  # whether it is a thorough one
    blend: jax.Array  # whether the trial is a blend
    coins: jax.Array  # (n_variables,) from which of its two parents a blend takes each discrete value


def sweep_kernel(
    layout: Layout,
    budget: Budget,
    n_objectives: int,
    n_constraints: int,
    population_size: int,
    reference: Any = None,
) -> Kernel:
    """The search that this module describes, with the arguments of `auto`."""
    settings = Settings(
        layout, n_constraints + n_objectives, memory_for(layout), is_noisy=False, wants_digits=False
    )

    def init(key: jax.Array, start: Start) -> Sweep:
        search = trials.first_portfolio(settings, budget, population_size, key, start)
        ones = jnp.ones(n_objectives, float_dtype())
        archive = archives.empty(search.best.point, n_objectives, n_constraints)
        zero = jnp.zeros((), jnp.int32)
        no_values = jnp.full((_N_FIRST, n_objectives), jnp.inf, float_dtype())
        return Sweep(search, Goal(ones, 0 * ones, jnp.asarray(False)), zero, no_values, archive)

    def ask(key: jax.Array, state: Sweep) -> tuple[Point, Sweep]:
        worst = jnp.full(n_objectives, jnp.inf, float_dtype()) if reference is None else reference
        ask_one = functools.partial(_ask_one, settings, jnp.asarray(worst, float_dtype()))
        later, pending = in_turn(ask_one, state, random.split(key, population_size))
        return to_points(layout, pending), later._replace(search=later.search._replace(pending=pending))

    def told(state: Sweep, samples: Sample, values: jax.Array, constraints: jax.Array) -> Sweep:
        outputs = _outputs(state.goal, values, constraints, state.archive.is_used.any())
        return state._replace(
            search=portfolio.tell_all(settings, state.search, samples._replace(outputs=outputs)),
            archive=archives.add(state.archive, to_points(layout, samples), values, constraints),
            first_values=_with_first_values(state.first_values, values),
        )

    def learn(state: Sweep, point: Point, value: jax.Array, constraints: jax.Array) -> Sweep:
        one = sample_at(layout, point, value), value, constraints
        return told(state, *jax.tree.map(lambda leaf: leaf[None], one))

    def adopt(state: Sweep, archive: archives.Archive, evaluations: jax.Array) -> Sweep:
        search = portfolio.with_evaluations(state.search, evaluations)
        return state._replace(search=search, archive=archive)

    def diagnostics(state: Sweep) -> dict[str, jax.Array]:
        return portfolio.diagnostics(settings, state.search) | {"levels": state.goal.levels}

    return Kernel(
        name="front_" + portfolio.name_for(budget, population_size),
        layout=layout,
        population_size=population_size,
        n_constraints=n_constraints,
        init=init,
        ask=ask,
        tell=lambda state, values, constraints: told(state, state.search.pending, values, constraints),
        best=lambda state: archives.balanced(state.archive),
        should_stop=lambda state: portfolio.should_stop(settings, state.search),
        diagnostics=diagnostics,
        learn=learn,
        adopt=adopt,
        enlarge=lambda fresh, old: old._replace(search=portfolio.enlarge(fresh.search, old.search)),
        front=lambda state: state.archive,
        n_objectives=n_objectives,
        overlaps=True,
        redirection=redirection_of(settings).within("search"),
    )


def _ask_one(settings: Settings, reference: jax.Array, state: Sweep, key: jax.Array) -> tuple[Sweep, Sample]:
    """Renew the goal if that is due, and ask for a blend or for the portfolio's own trial."""
    layout, study = settings.layout, state.search.study
    dice = Dice(*random.uniforms(key, (N_DICE,), (), (), (), (layout.n_variables,), stream=Stream.SWEEP))
    # Points beyond the reference point are drawn onto its edge, where the gaps between them have no width.
    values = state.archive.values
    of_interest = jnp.where(values < jnp.inf, jnp.minimum(values, reference[None]), jnp.inf)
    place = gap(of_interest, dice.gap)

    longest = _LONGEST_GOAL[reference.size] * study.budget.size.astype(jnp.float32)
    is_too_old = state.age.astype(jnp.float32) > longest
    is_finished = ~trials.is_at_work(state.search, state.goal.is_thorough)
    is_due = state.archive.is_used.any() & (is_finished | is_too_old)

    def renewed(old: Sweep) -> Sweep:
        ranges = _ranges(of_interest, old.first_values)
        goal = _goal_at(of_interest, ranges, reference, place, dice)
        is_opening = sharing.is_opening(layout, study)
        return _aimed(layout, old, goal._replace(is_thorough=goal.is_thorough & ~is_opening), ranges)

    aimed = update_if(is_due, renewed, varying_together(state, key))
    is_blend = (dice.blend.astype(jnp.float32) < _BLEND_SHARE * study.progress) & (place.one != place.other)
    suggestion = Suggestion(_blend(layout, aimed, place, dice.coins), is_blend)
    search, point = trials.ask_one(settings, aimed.search, key, suggestion)
    return aimed._replace(search=search, age=aimed.age + (~is_blend).astype(jnp.int32)), point


def _with_first_values(first_values: jax.Array, values: jax.Array) -> jax.Array:
    """The table of the first successful trials' values, after some more trials."""
    both = jnp.concatenate([first_values, values])
    _, rows = jax.lax.top_k((both[:, 0] < jnp.inf).astype(jnp.float32), len(first_values))
    return both[rows]


def _ranges(values: jax.Array, first_values: jax.Array) -> Ranges:
    """Of a front with these values."""
    low, on_front = archives.extent(values)
    count = jnp.sum(first_values[:, 0] < jnp.inf, dtype=jnp.int32)
    median = row_of(jnp.sort(first_values, axis=0), count // 2)
    usual = jnp.where(median < jnp.inf, jnp.maximum(median - low, 0.0), 0.0)
    # With neither, the size of the values still keeps the search free of their unit.
    fallback = jnp.where(usual > 0, usual, jnp.where(low != 0, jnp.abs(low), 1.0))
    span = jnp.clip(jnp.where(on_front > 0, on_front, fallback), tiny(), _SIDE_WEIGHT * huge())
    return Ranges(low, span, jnp.minimum(usual, _SIDE_WEIGHT * huge()), (on_front > 0).any())


def _goal_at(values: jax.Array, ranges: Ranges, reference: jax.Array, place: Gap, dice: Dice) -> Goal:
    """A goal at a place in a gap of the front, or at one of its ends.

    The front so far may be a tiny piece of the true one. So the search for an end may go at least as far as
    the usual values of the other objectives.
    """
    widths = ranges.span / jnp.maximum(ranges.usual, ranges.span)
    is_sliver = widths.min() < _SLIVER * widths.max()
    end_share = jnp.where(is_sliver, _END_SHARE_OF_A_SLIVER, _END_SHARE[reference.size]).astype(
        dice.end.dtype
    )
    seeks_end = (dice.end < end_share) | (place.one == place.other)
    # With three objectives a corner of the front is the best in one of them, or in all but one.
    is_minimised = place.is_own ^ (dice.end < end_share / 2)
    reach = jnp.maximum(_NO_LEVEL * ranges.span, jnp.where(is_minimised, 0.0, ranges.usual))
    far_off = jnp.minimum(jnp.minimum(ranges.low + reach, reference), huge())
    in_gap = (1 - place.share) * values[place.one] + place.share * values[place.other]
    side_span = jnp.where(seeks_end, jnp.maximum(ranges.span, ranges.usual), ranges.span)
    return Goal(
        units=jnp.where(is_minimised, ranges.span, side_span / _SIDE_WEIGHT),
        levels=jnp.where(place.is_own | seeks_end, far_off, in_gap),
        is_thorough=seeks_end | (dice.thorough < _THOROUGH_SHARE),
    )


def _aimed(layout: Layout, state: Sweep, goal: Goal, ranges: Ranges) -> Sweep:
    """The state under a new goal. The incumbent is the point of the front that meets it best."""
    span = ranges.span
    archive, search, k = state.archive, state.search, span.size
    study = search.study
    has_front = jnp.asarray(True)

    old_outputs = study.history.samples.outputs
    old_values = jnp.where(
        old_outputs[:, :1] < huge(), old_outputs[:, -k:] + state.goal.levels[None], jnp.inf
    )
    history_outputs = jnp.minimum(_outputs(goal, old_values, old_outputs[:, 1:-k], has_front), huge())

    front_outputs = jnp.clip(_outputs(goal, archive.values, archive.constraints, has_front), -huge(), huge())
    front = jax.vmap(functools.partial(sample_at, layout))(archive.points, front_outputs)
    sizes = study.sizes.at[-k:].set(span)
    incumbent = history.sample_in(front, first_best(*jax.vmap(merit_of, (0, None))(front, sizes)))
    # A solve measures its tolerance from the baseline, so that is put _COARSENESS ranges above the incumbent.
    # And a level is no equality, so it is given a least value well below 0: then it gets no slack.
    scales = study.scales._replace(
        baseline=incumbent.outputs[0] + _COARSENESS * ranges.has_width.astype(span.dtype),
        constraint_sizes=sizes,
        least_constraints=study.scales.least_constraints.at[-k:].set(-span),
    )
    restated = trials.with_new_objective(search, history_outputs, incumbent, scales)
    return state._replace(search=_with_curvature_of(goal, restated), goal=goal, age=jnp.zeros_like(state.age))


def _with_curvature_of(goal: Goal, search: Portfolio) -> Portfolio:
    """The next solve begins with the goal's curvature, which follows from that of each objective."""
    if search.local is None:
        return search
    solve = search.local.solve
    of_goal = jnp.sum(solve.curvature[-goal.units.size :] / goal.units[:, None, None], axis=0)
    curvature = solve.curvature.at[0].set(jnp.clip(jnp.nan_to_num(of_goal), -huge(), huge()))
    return search._replace(local=search.local._replace(solve=solve._replace(curvature=curvature)))


def _blend(layout: Layout, state: Sweep, place: Gap, coins: jax.Array) -> Sample:
    """A point between two neighbours on the front. Each discrete value is that of one or the other."""
    study = state.search.study

    def sample_in(row: jax.Array) -> Sample:
        point = jax.tree.map(lambda table: table[row], state.archive.points)
        return sample_at(layout, point, study.incumbent.outputs)

    one, other = sample_in(place.one), sample_in(place.other)
    n = one.numbers.size
    shares = jnp.where(np.arange(n) < layout.n_continuous, place.share, coins[:n])
    return one._replace(
        numbers=snap(layout, study.box, one.numbers + shares * (other.numbers - one.numbers)),
        categories=jnp.where(coins[n:] < place.share, other.categories, one.categories),
    )


def _outputs(goal: Goal, values: jax.Array, constraints: jax.Array, has_front: jax.Array) -> jax.Array:
    """What the portfolio sees of some evaluations.

    Until there is a front, a failed trial counts as meeting the levels, so that its constraints can show the
    way.
    """
    has_succeeded = values[:, :1] < jnp.inf
    excess = jnp.clip(values - goal.levels[None], -huge(), huge())
    value = jnp.sum(jnp.clip(excess / goal.units[None], -huge(), huge()), axis=1, keepdims=True)
    excess_of_failure = jnp.where(has_front, huge(), jnp.zeros_like(excess))
    columns = (
        jnp.where(has_succeeded, value, jnp.inf),
        constraints,
        jnp.where(has_succeeded, excess, excess_of_failure),
    )
    return jnp.concatenate(columns, axis=1)
