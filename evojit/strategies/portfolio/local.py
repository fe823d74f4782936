"""The proposer of local search: one solve on quadratic models at a time, with the categories fixed.

The incumbent comes first, whenever `champion` says that it is owed a solve. The other solves begin at the
challengers of the `race`. The rules that end a solve are in `endings`.

    IDLE -------------------------------------------> SOLVING --> IDLE     for the incumbent
    IDLE --> STARTING (its trials are made) --> READY --> SOLVING --> IDLE     for a challenger

A solve has one step under way at a time. If its turn comes meanwhile, it offers the few geometry points of
its last plan, which improve the next models.

A turn goes like this. `propose` leaves an `offer` in the state, and clears `awaited` if it wants to hear of
that one. `after_ask` fills in the tag of the point that was really asked for. For as long as that trial is
under way, the solve waits. `learn` knows the trial by that tag.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import decided
from evojit._jax.batching import select, update_if
from evojit.space import float_dtype
from evojit.strategies.incumbent import Merit
from evojit.strategies.portfolio import champion, endings, history, race
from evojit.strategies.portfolio.screening import Screening
from evojit.strategies.portfolio.study import Outcome, Settings, Stream, Study, are_new
from evojit.strategies.portfolio.under_way import NO_TAG
from evojit.strategies.trust_region import solver, warm_start
from evojit.strategies.trust_region.box import Sample, huge
from evojit.strategies.trust_region.edges import Edges
from evojit.strategies.trust_region.region import N_GEOMETRY_POINTS, n_free

IDLE, STARTING, READY, SOLVING = (np.int32(stage) for stage in range(4))
_FINAL_RADIUS = 0.01  # widths: where a final solve begins after a rough one. It then shrinks slowly.
_CAREFUL_RADIUS = 3e-3  # one that had none before it shrinks slowly from here on, to follow a kink


class Local(NamedTuple):
    """The state."""

    stage: jax.Array
    solve: solver.Solve  # before it begins, its centre is the challenger's best trial
    is_challenge: jax.Array  # whether the solve began at a challenger, and has not overtaken the incumbent
    n_steps: jax.Array  # of the solve so far, counting its geometry points
    is_judged: jax.Array  # whether that count has been before the rungs and checkpoints, which take it once
    n_numbers: jax.Array  # that were free when it began
    checkpoint: Merit  # the solve's, when its present stretch began
    awaited: jax.Array  # the tag of its last step, or of the challenger's last trial
    last_solve: champion.LastSolve  # of an incumbent
    race: race.Race
    offer: Sample  # of the last turn
    has_offer: jax.Array


class Ingredients(NamedTuple):
    """What a challenger is made from."""

    parent: Sample  # the incumbent, ready to be changed
    anywhere: Sample  # a random point
    screened: Screening


def first_local(settings: Settings, start: Sample) -> Local:
    """No solve yet."""
    no = jnp.asarray(False)
    one = jnp.ones((), float_dtype())
    no_slack = jnp.zeros(settings.n_constraints, float_dtype())
    return Local(
        stage=jnp.asarray(IDLE),
        solve=solver.begin(start, one, jnp.ones(start.numbers.size, bool), no, no_slack, None),
        is_challenge=no,
        n_steps=jnp.zeros((), jnp.int32),
        is_judged=~no,
        n_numbers=jnp.zeros((), jnp.int32),
        checkpoint=Merit(one, one),
        awaited=jnp.asarray(NO_TAG),
        last_solve=champion.nobody(settings.n_constraints),
        race=race.first_race(settings.layout, start),
        offer=start,
        has_offer=no,
    )


def serves_incumbent(settings: Settings, study: Study, local: Local) -> jax.Array:
    """Whether its next turn would go to the incumbent, and not to a challenger."""
    return champion.needs_solve(settings, study, local.race, local.last_solve) | _is_solving_incumbent(local)


def is_finished(settings: Settings, study: Study, local: Local) -> jax.Array:
    """Whether the incumbent has won the race, and has its last digits."""
    has_digits = local.last_solve.has_digits & ~serves_incumbent(settings, study, local)
    return has_digits & race.is_decided(settings.layout, local.race)


def is_blocked(study: Study, local: Local) -> jax.Array:
    """Whether it has nothing more to offer until a trial of its own is told."""
    return study.under_way.holds(local.awaited) & ~local.has_offer


def propose(
    settings: Settings,
    study: Study,
    ingredients: Ingredients,
    key: jax.Array,
    is_turn: jax.Array,
    local: Local,
) -> Local:
    """The state with a new `offer`, if it has one. Unless it `is_turn`, the result is to be discarded."""
    shape = N_GEOMETRY_POINTS, study.box.low.size
    for_geometry, for_jump = random.uniforms(key, shape, (), stream=Stream.GEOMETRY)
    begun = _with_solve_if_due(settings, study, local)
    # Under `vmap` a branch costs as much as both of its sides. So both are computed, and the stage picks one.
    stepped = _with_next_step(settings, study, begun, for_geometry, is_turn)
    challenged = _with_next_start(settings, study, ingredients, begun, key, for_jump, is_turn)
    return select(begun.stage == SOLVING, stepped, challenged)


def after_ask(local: Local, tag: jax.Array, is_own: jax.Array) -> Local:
    """The state once an ask has been made. If that `is_own`, and nothing else is awaited, it is."""
    return local._replace(awaited=jnp.where(is_own & (local.awaited == NO_TAG), tag, local.awaited))


def verdict_on(study: Study, local: Local, outcome: Outcome) -> tuple[jax.Array, jax.Array]:
    """Whether a trial of its own counts for its success rate, and whether it was a success.

    A step on the models counts, for the incumbent or in a new branch. It succeeds if it improves the solve's
    centre. A geometry point is not meant to gain, and most other challengers are bound to lose.
    """
    is_rated = ~local.is_challenge | (local.race.challenger.kind == race.NEW_BRANCH)
    counts = _is_awaited_step(local, outcome) & local.solve.took_step & is_rated
    return counts, _wins(study, local.solve, outcome.sample)


def learn(study: Study, local: Local, outcome: Outcome, is_own: jax.Array) -> Local:
    """The state after a trial, which `study` already holds.

    A solve learns from its own step, and from any other trial that lies near. A material gain
    elsewhere ends it. One of its own turns a challenger's solve into the incumbent's.
    """
    solve, trial, sizes = local.solve, outcome.sample, study.sizes
    is_solving = local.stage == SOLVING
    is_starting = (local.stage == STARTING) | (local.stage == READY)
    wins, is_step, is_better_start = decided(
        _wins(study, solve, trial),
        _is_awaited_step(local, outcome),
        is_own & is_starting & solver.beats(trial, solve.centre, sizes),
    )
    after_step = solver.tell(study.box, solve, trial, wins, sizes)
    after_other, is_near = solver.add(study.box, solve, trial, wins)
    informed = select(is_step, after_step, select(is_solving, after_other, solve))
    is_own_gain = outcome.is_gain & is_solving & (is_step | is_near)
    is_material = ~champion.is_solved(study, local.last_solve)
    is_interrupted = outcome.is_gain & ~is_own_gain & is_material
    return local._replace(
        stage=jnp.where(is_interrupted, IDLE, local.stage),
        solve=informed._replace(centre=select(is_better_start, trial, informed.centre)),
        is_challenge=local.is_challenge & ~(is_own_gain & is_material),
        n_steps=local.n_steps + is_step.astype(jnp.int32),
        is_judged=local.is_judged & ~is_step,
        race=race.for_new_incumbent(local.race, outcome.is_elsewhere),
    )


def with_edges(local: Local, edges: Edges) -> Local:
    """The state whose solve keeps its steps on the allowed side of these edges."""
    return local._replace(solve=local.solve._replace(region=local.solve.region._replace(edges=edges)))


def for_new_objective(local: Local) -> Local:
    """The state when the objective has changed."""
    return local._replace(
        stage=jnp.full_like(local.stage, IDLE),
        awaited=jnp.full_like(local.awaited, NO_TAG),
        last_solve=champion.nobody(local.last_solve.prices.size),
        race=race.without_records(local.race),
    )


def _after_heat(study: Study, local: Local, may_run: jax.Array) -> tuple[Local, jax.Array]:
    """The state once a challenger whose trials are all told has been ranked; and whether it gets a solve."""
    is_due = may_run & (local.stage == READY) & ~study.under_way.holds(local.awaited)
    promise = race.promise_of(study, local.last_solve.prices, local.solve.centre.outputs)
    raced, gets_solve = race.after_heat(local.race, promise, is_due)
    return local._replace(stage=jnp.where(is_due, IDLE, local.stage), race=raced), gets_solve


def _with_solve_if_due(settings: Settings, study: Study, local: Local) -> Local:
    """Begin a solve at the incumbent if that needs one, or else at a challenger whose trials are all told."""
    needs_incumbent = serves_incumbent(settings, study, local) & ~_is_solving_incumbent(local)
    after_heat, gets_solve = _after_heat(study, local, may_run=~needs_incumbent)
    should_begin, is_at_incumbent, is_solved_before = decided(
        needs_incumbent | gets_solve,
        needs_incumbent,
        needs_incumbent & champion.is_solved(study, local.last_solve),
    )
    challenger = local.race.challenger
    centre = select(is_at_incumbent, study.incumbent, local.solve.centre)
    is_free = settings.layout.where_active(
        centre.categories, is_at_incumbent | challenger.is_free, False, "xz"
    )

    trials, is_used, _ = study.history
    neighbours = warm_start.neighbours_of(study.box, centre, is_free, trials, is_used)
    own_radius = jnp.where(is_solved_before, _FINAL_RADIUS, warm_start.radius_among(neighbours, is_free))
    radius = jnp.where(is_at_incumbent, own_radius, challenger.radius)
    slack = study.scales.slack(is_refinement=is_at_incumbent & (local.last_solve.merit.violation == 0))
    fresh = solver.begin(centre, radius, is_free, is_solved_before, slack, local.solve)
    begun = after_heat._replace(
        stage=jnp.asarray(SOLVING),
        solve=warm_start.with_neighbours(fresh, neighbours),
        is_challenge=~is_at_incumbent,
        n_steps=jnp.zeros_like(local.n_steps),
        is_judged=jnp.ones_like(local.is_judged),
        n_numbers=n_free(fresh.region),
        checkpoint=endings.centre_merit(study, fresh),
        awaited=jnp.asarray(NO_TAG),
    )
    return select(should_begin, begun, after_heat)


def _with_next_step(
    settings: Settings, study: Study, local: Local, uniforms: jax.Array, is_turn: jax.Array
) -> Local:
    """Offer the solve's next point, or end the solve if its latest models say so."""
    old = local.solve
    is_waiting = study.under_way.holds(local.awaited)

    def are_steps_new(numbers: jax.Array) -> jax.Array:
        return are_new(settings, study, history.repeated(old.centre, len(numbers))._replace(numbers=numbers))

    should_plan = is_turn & (local.stage == SOLVING) & ~is_waiting
    point, has_point, solve = solver.ask(
        settings.layout, study.box, old, uniforms, are_steps_new, should_plan
    )
    is_final = ~local.is_challenge & champion.deserves_digits(settings, study, local.race)
    judged, is_over = _judged(settings, study, local._replace(solve=solve), is_final)
    (ends,) = decided(is_over | ~has_point)
    solves_incumbent = ends & ~local.is_challenge
    has_no_start = local.is_challenge & (solve.centre.outputs[0] == huge())  # all its trials failed
    categories = jnp.where(has_no_start, local.race.challenger.categories, solve.centre.categories)
    voted = select(
        local.is_challenge, race.after_vote(settings.layout, study, judged.race, solve.centre), judged.race
    )
    raced = race.after_solve_in(settings.layout, voted, categories, local.is_challenge)
    planned = judged._replace(
        race=select(ends, raced, judged.race),
        stage=jnp.where(ends, IDLE, SOLVING),
        awaited=jnp.asarray(NO_TAG),
        last_solve=select(solves_incumbent, champion.after_solve(study, solve, is_final), local.last_solve),
    )
    return select(is_waiting, local, planned)._replace(
        offer=point, has_offer=has_point & (is_waiting | ~ends)
    )


def _judged(settings: Settings, study: Study, local: Local, is_final: jax.Array) -> tuple[Local, jax.Array]:
    """The state with this step on record, and whether the solve is over."""
    solve = local.solve
    standard = champion.standard_for(settings, study, local.race, local.is_challenge)
    merit = endings.centre_merit(study, solve)
    stretch = standard.stretch * (local.n_numbers + 1)
    is_checkpoint = ~local.is_judged & (local.n_steps % stretch == 0)
    steps_in_race = jnp.where(local.is_challenge & ~local.is_judged, local.n_steps, 0)
    raced = race.at_rung(local.race, merit, steps_in_race, local.n_numbers)

    is_over = (
        solver.has_converged(solve, study.sizes)
        | (solve.centre.outputs[0] == huge())
        | (endings.is_hopeless(study, solve) & ~(local.is_challenge & raced.is_promoted))
        | endings.is_within(study, solve, standard.tolerance)
        | (endings.has_stalled(study, solve, local.checkpoint, standard.tolerance) & is_checkpoint)
        | (endings.is_in_known_basin(settings.layout, study, solve) & local.is_challenge)
    )
    is_narrow = (solve.region.radius < _CAREFUL_RADIUS) & ~endings.has_slack(solve)
    judged = local._replace(
        solve=solve._replace(shrinks_slowly=solve.shrinks_slowly | (is_final & is_narrow)),
        is_judged=jnp.ones_like(local.is_judged),
        checkpoint=select(is_checkpoint, merit, local.checkpoint),
        race=raced,
    )
    return judged, is_over


def _with_next_start(
    settings: Settings,
    study: Study,
    ingredients: Ingredients,
    local: Local,
    key: jax.Array,
    uniform: jax.Array,
    is_turn: jax.Array,
) -> Local:
    """Offer a trial of the challenger, after entering a new one if there is none."""
    layout = settings.layout
    parent, anywhere, screened = ingredients
    is_idle = local.stage == IDLE

    def with_next_challenger(old: race.Race) -> race.Race:
        promises = jax.vmap(race.promise_of, (None, None, 0))(
            study, local.last_solve.prices, screened.outputs
        )
        return race.with_next_challenger(layout, study, parent, promises, key, old)

    entered = update_if(is_turn & is_idle, with_next_challenger, local.race)
    challenger = entered.challenger
    has_trial = challenger.n_trials > 0
    n_left = jnp.maximum(challenger.n_trials - 1, 0)

    # A new challenger has no best trial yet, which a failure stands for: its first success will beat that.
    centre = local.solve.centre
    best_start = centre._replace(outputs=jnp.where(is_idle, huge(), centre.outputs))
    return local._replace(
        stage=jnp.where(n_left > 0, STARTING, READY),
        solve=local.solve._replace(centre=best_start),
        awaited=jnp.where(has_trial, NO_TAG, local.awaited),
        race=entered._replace(challenger=challenger._replace(n_trials=n_left)),
        offer=race.trial_of(layout, study, parent, challenger, anywhere, uniform),
        has_offer=has_trial,
    )


def _wins(study: Study, solve: solver.Solve, trial: Sample) -> jax.Array:
    return solver.beats(solver.relaxed(solve, trial), solver.relaxed(solve, solve.centre), study.sizes)


def _is_solving_incumbent(local: Local) -> jax.Array:
    return (local.stage == SOLVING) & ~local.is_challenge


def _is_awaited_step(local: Local, outcome: Outcome) -> jax.Array:
    return (local.stage == SOLVING) & (outcome.origin.tag == local.awaited) & (local.awaited != NO_TAG)
