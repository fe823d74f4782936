"""The proposer of local search: one solve on quadratic models at a time, with the categories fixed.

The incumbent comes first, whenever `refinement` says that it needs a solve. The other solves begin at the
challengers of the `race`, and are called *challenges*. The tests that end a solve are in `termination`.

    for the incumbent:  IDLE --------------------------> SOLVING --> IDLE
    for a challenger:   IDLE --> STARTING --> READY --> SOLVING --> IDLE

A challenger first gets one or a few *starting trials*, and its solve begins at the best of them. The stage is
STARTING while some of those are still to be asked for, and READY after that. If the race then refuses the
challenger a solve, the stage goes back to IDLE.

The local search waits for one trial at a time, which it knows by the tag in `awaited`:

1. `propose` leaves an `offer` in the state. If it is going to wait for that trial, it clears `awaited`.
2. `after_ask` fills an empty `awaited` with the tag of the point that was really asked for.
3. While that trial is under way, a solve makes no new plan. If its turn comes meanwhile, it offers the other
   geometry points of its last plan, which improve the next models.
4. `learn` recognises the trial by its tag.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import stored_booleans
from evojit._jax.batching import select, update_if
from evojit.space import float_dtype
from evojit.strategies.incumbent import Merit
from evojit.strategies.portfolio import history, race, refinement, termination
from evojit.strategies.portfolio.screening import Screening
from evojit.strategies.portfolio.study import Settings, Stream, Study, ToldTrial, are_new
from evojit.strategies.portfolio.under_way import NO_TAG
from evojit.strategies.trust_region import solver, warm_start
from evojit.strategies.trust_region.box import Sample, huge
from evojit.strategies.trust_region.edges import Edges
from evojit.strategies.trust_region.region import N_GEOMETRY_POINTS, n_free

IDLE, STARTING, READY, SOLVING = (np.int32(stage) for stage in range(4))

# The region of a final solve shrinks slowly, so that it can follow a kink. These radii are in widths.
_FINAL_RADIUS = 0.01  # after a rough solve, a final one begins with this radius, and shrinks slowly at once
_CAREFUL_RADIUS = 3e-3  # a final solve that had no rough one before it shrinks slowly below this radius


class Local(NamedTuple):
    """The state of the proposer."""

    stage: jax.Array
    solve: solver.Solve  # in STARTING and READY, its centre is the challenger's best starting trial
    is_challenge: jax.Array  # whether the solve began at a challenger, and has not overtaken the incumbent
    n_steps: jax.Array  # the awaited trials of the solve that have been told, geometry points included
    is_judged: jax.Array  # whether the rungs and the stall test, which must see each step once, saw the last
    n_numbers: jax.Array  # how many numbers were free when the solve began
    checkpoint: Merit  # the merit of the solve's centre when the present window of the stall test began
    awaited: jax.Array  # the tag of the solve's last step, or of the challenger's last starting trial
    last_solve: refinement.LastSolve  # of an incumbent
    race: race.Race
    offer: Sample  # of the last turn
    has_offer: jax.Array


class ChallengerSources(NamedTuple):
    """What a challenger is made from."""

    parent: Sample  # the incumbent, with its inactive variables at their best known values
    random_point: Sample
    screening: Screening


def first_local(settings: Settings, start: Sample) -> Local:
    """Return the idle state. Its solve is a placeholder of the right shapes."""
    false = jnp.asarray(False)
    one = jnp.ones((), float_dtype())
    no_slack = jnp.zeros(settings.n_constraints, float_dtype())
    return Local(
        stage=jnp.asarray(IDLE),
        solve=solver.begin(start, one, jnp.ones(start.numbers.size, bool), false, no_slack, None),
        is_challenge=false,
        n_steps=jnp.zeros((), jnp.int32),
        is_judged=~false,
        n_numbers=jnp.zeros((), jnp.int32),
        checkpoint=Merit(one, one),
        awaited=jnp.asarray(NO_TAG),
        last_solve=refinement.no_solve(settings.n_constraints),
        race=race.first_race(settings.layout, start),
        offer=start,
        has_offer=false,
    )


def serves_incumbent(settings: Settings, study: Study, local: Local) -> jax.Array:
    """Return whether the next turn of the local search would go to the incumbent, and not to a challenger."""
    needs_solve = refinement.needs_solve(settings, study, local.race, local.last_solve)
    return needs_solve | _is_solving_incumbent(local)


def is_finished(settings: Settings, study: Study, local: Local) -> jax.Array:
    """Return whether the incumbent has had its final solve, and has won the race."""
    has_digits = local.last_solve.has_digits & ~serves_incumbent(settings, study, local)
    return has_digits & race.is_decided(settings.layout, local.race)


def is_blocked(study: Study, local: Local) -> jax.Array:
    """Return whether the local search has nothing more to offer until its awaited trial is told."""
    return study.under_way.holds(local.awaited) & ~local.has_offer


def propose(
    settings: Settings,
    study: Study,
    sources: ChallengerSources,
    key: jax.Array,
    is_turn: jax.Array,
    local: Local,
) -> Local:
    """Return the state after a turn, with a new `offer` if there is one.

    If `is_turn` is false, the costly parts are skipped, and the caller must discard the result.
    """
    shape = N_GEOMETRY_POINTS, study.box.low.size
    for_geometry, for_jump = random.uniforms(key, shape, (), stream=Stream.GEOMETRY)
    begun = _with_solve_if_due(settings, study, local)
    # Under `vmap` a branch costs as much as both of its sides. So both are computed, and the stage picks one.
    if_solving = _with_next_step(settings, study, begun, for_geometry, is_turn)
    if_starting = _with_next_starting_trial(settings, study, sources, begun, key, for_jump, is_turn)
    return select(begun.stage == SOLVING, if_solving, if_starting)


def after_ask(local: Local, tag: jax.Array, is_own: jax.Array) -> Local:
    """Await the trial with this tag, if the local search proposed it and awaits no other."""
    return local._replace(awaited=jnp.where(is_own & (local.awaited == NO_TAG), tag, local.awaited))


def rating_of(study: Study, local: Local, trial: ToldTrial) -> tuple[jax.Array, jax.Array]:
    """Return whether a trial of the local search counts for its success rate, and whether it was a success.

    Only a model step counts, and only for the incumbent or in a new branch. It succeeds if it beats the
    solve's centre. A geometry point is not meant to gain, and most other challengers are bound to lose.
    """
    is_solve_rated = ~local.is_challenge | (local.race.challenger.kind == race.NEW_BRANCH)
    is_rated = _is_awaited_step(local, trial) & local.solve.took_step & is_solve_rated
    return is_rated, _beats_centre(study, local.solve, trial.sample)


def learn(study: Study, local: Local, trial: ToldTrial, is_own: jax.Array) -> Local:
    """Return the state after a trial, which `study` already holds.

    A solve learns from its awaited step, and from any other trial that lies near. If such a trial is a
    significant new incumbent, a challenge becomes the incumbent's solve. Any other significant new incumbent
    interrupts the local search, which will then turn to that incumbent.
    """
    solve = local.solve
    sample = trial.sample
    is_solving = local.stage == SOLVING
    is_starting = (local.stage == STARTING) | (local.stage == READY)
    is_better, is_step, is_better_start = stored_booleans(
        _beats_centre(study, solve, sample),
        _is_awaited_step(local, trial),
        is_own & is_starting & solver.beats(sample, solve.centre, study.sizes),
    )
    after_step = solver.tell(study.box, solve, sample, is_better, study.sizes)
    after_other, is_near = solver.add_if_near(study.box, solve, sample, is_better)
    informed = select(is_step, after_step, select(is_solving, after_other, solve))

    is_own_gain = trial.is_gain & is_solving & (is_step | is_near)
    is_significant = ~refinement.is_solved(study, local.last_solve)
    is_interrupted = trial.is_gain & ~is_own_gain & is_significant
    return local._replace(
        stage=jnp.where(is_interrupted, IDLE, local.stage),
        solve=informed._replace(centre=select(is_better_start, sample, informed.centre)),
        is_challenge=local.is_challenge & ~(is_own_gain & is_significant),
        n_steps=local.n_steps + is_step.astype(jnp.int32),
        is_judged=local.is_judged & ~is_step,
        race=race.for_new_incumbent(local.race, trial.is_elsewhere),
    )


def with_edges(local: Local, edges: Edges) -> Local:
    """Return the state whose solve keeps its steps on the allowed side of these edges."""
    region = local.solve.region._replace(edges=edges)
    return local._replace(solve=local.solve._replace(region=region))


def for_new_objective(local: Local) -> Local:
    """Drop the present solve and all recorded merits, because the objective has changed."""
    return local._replace(
        stage=jnp.full_like(local.stage, IDLE),
        awaited=jnp.full_like(local.awaited, NO_TAG),
        last_solve=refinement.no_solve(local.last_solve.prices.size),
        race=race.without_records(local.race),
    )


def _with_solve_if_due(settings: Settings, study: Study, local: Local) -> Local:
    """Begin a solve at the incumbent if that needs one, or else at a challenger that has qualified."""
    is_incumbent_due = serves_incumbent(settings, study, local) & ~_is_solving_incumbent(local)
    ranked, has_qualified = _with_challenger_ranked(study, local, may_rank=~is_incumbent_due)
    should_begin, is_at_incumbent, follows_rough_solve = stored_booleans(
        is_incumbent_due | has_qualified,
        is_incumbent_due,
        is_incumbent_due & refinement.is_solved(study, local.last_solve),
    )
    challenger = local.race.challenger
    centre = select(is_at_incumbent, study.incumbent, local.solve.centre)
    may_move = is_at_incumbent | challenger.is_free
    is_free = settings.layout.where_active(centre.categories, may_move, False, "xz")

    trials = study.history
    neighbours = warm_start.neighbours_of(study.box, centre, is_free, trials.samples, trials.is_used)
    warm_radius = warm_start.radius_among(neighbours, is_free)
    incumbent_radius = jnp.where(follows_rough_solve, _FINAL_RADIUS, warm_radius)
    radius = jnp.where(is_at_incumbent, incumbent_radius, challenger.radius)
    slack = study.scales.slack(is_refinement=is_at_incumbent & (local.last_solve.merit.violation == 0))
    fresh = solver.begin(centre, radius, is_free, follows_rough_solve, slack, local.solve)
    begun = ranked._replace(
        stage=jnp.asarray(SOLVING),
        solve=warm_start.with_neighbours(fresh, neighbours),
        is_challenge=~is_at_incumbent,
        n_steps=jnp.zeros_like(local.n_steps),
        is_judged=jnp.ones_like(local.is_judged),
        n_numbers=n_free(fresh.region),
        checkpoint=termination.centre_merit(study, fresh),
        awaited=jnp.asarray(NO_TAG),
    )
    return select(should_begin, begun, ranked)


def _with_challenger_ranked(study: Study, local: Local, may_rank: jax.Array) -> tuple[Local, jax.Array]:
    """Rank a challenger whose last starting trial is told. Return the state, and whether it gets a solve."""
    is_due = may_rank & (local.stage == READY) & ~study.under_way.holds(local.awaited)
    promise = race.promise_of(study, local.last_solve.prices, local.solve.centre.outputs)
    later_race, has_qualified = race.after_qualifying(local.race, promise, is_due)
    return local._replace(stage=jnp.where(is_due, IDLE, local.stage), race=later_race), has_qualified


def _with_next_step(
    settings: Settings, study: Study, local: Local, uniforms: jax.Array, is_turn: jax.Array
) -> Local:
    """Offer the solve's next point, or end the solve if its latest models say so.

    While the solve waits for a trial, only the offer changes.
    """
    is_waiting = study.under_way.holds(local.awaited)

    def are_steps_new(numbers: jax.Array) -> jax.Array:
        steps = history.repeated(local.solve.centre, len(numbers))._replace(numbers=numbers)
        return are_new(settings, study, steps)

    should_plan = is_turn & (local.stage == SOLVING) & ~is_waiting
    point, has_point, solve = solver.ask(
        settings.layout, study.box, local.solve, uniforms, are_steps_new, should_plan
    )
    is_final = ~local.is_challenge & refinement.is_final_due(settings, study, local.race)
    judged, should_end = _judged(settings, study, local._replace(solve=solve), is_final)
    (has_ended,) = stored_booleans(should_end | ~has_point)
    ends_refinement = has_ended & ~local.is_challenge
    planned = judged._replace(
        race=select(has_ended, _race_after_solve(settings, study, judged), judged.race),
        stage=jnp.where(has_ended, IDLE, SOLVING),
        awaited=jnp.asarray(NO_TAG),
        last_solve=select(ends_refinement, refinement.after_solve(study, solve, is_final), local.last_solve),
    )
    later = select(is_waiting, local, planned)
    return later._replace(offer=point, has_offer=has_point & (is_waiting | ~has_ended))


def _judged(settings: Settings, study: Study, local: Local, is_final: jax.Array) -> tuple[Local, jax.Array]:
    """Judge the solve after its latest step. Return the state, and whether the solve should end.

    The state records the solve's merit if this step reaches a rung of the race, or the end of a window.
    """
    solve = local.solve
    accuracy = refinement.accuracy_for(settings, study, local.race, local.is_challenge)
    merit = termination.centre_merit(study, solve)
    window = accuracy.window * (local.n_numbers + 1)
    is_end_of_window = ~local.is_judged & (local.n_steps % window == 0)
    steps_in_race = jnp.where(local.is_challenge & ~local.is_judged, local.n_steps, 0)  # 0 is at no rung
    later_race = race.at_rung(local.race, merit, steps_in_race, local.n_numbers)

    should_end = (
        solver.has_converged(solve, study.sizes)
        | (solve.centre.value == huge())
        | (termination.is_hopeless(study, solve) & ~(local.is_challenge & later_race.is_promoted))
        | termination.is_within(study, solve, accuracy.tolerance)
        | (termination.has_stalled(study, solve, local.checkpoint, accuracy.tolerance) & is_end_of_window)
        | (termination.is_in_known_basin(settings.layout, study, solve) & local.is_challenge)
    )
    is_narrow = (solve.region.radius < _CAREFUL_RADIUS) & ~termination.has_slack(solve)
    judged = local._replace(
        solve=solve._replace(shrinks_slowly=solve.shrinks_slowly | (is_final & is_narrow)),
        is_judged=jnp.ones_like(local.is_judged),
        checkpoint=select(is_end_of_window, merit, local.checkpoint),
        race=later_race,
    )
    return judged, should_end


def _race_after_solve(settings: Settings, study: Study, local: Local) -> race.Race:
    """Return the race as it will be if the present solve ends now."""
    centre = local.solve.centre
    # If all starting trials failed, the centre is a placeholder, whose categories may be another solve's.
    has_no_start = local.is_challenge & (centre.value == huge())
    categories = jnp.where(has_no_start, local.race.challenger.categories, centre.categories)
    voted = race.after_vote(settings.layout, study, local.race, centre)
    voted_if_challenge = select(local.is_challenge, voted, local.race)
    return race.after_solve_in(settings.layout, voted_if_challenge, categories, local.is_challenge)


def _with_next_starting_trial(
    settings: Settings,
    study: Study,
    sources: ChallengerSources,
    local: Local,
    key: jax.Array,
    uniform: jax.Array,
    is_turn: jax.Array,
) -> Local:
    """Offer a starting trial of the challenger. If the local search is idle, first choose a new one."""
    layout = settings.layout
    is_idle = local.stage == IDLE

    def with_next_challenger(old: race.Race) -> race.Race:
        promise_of_each = jax.vmap(race.promise_of, (None, None, 0))
        promises = promise_of_each(study, local.last_solve.prices, sources.screening.outputs)
        return race.with_next_challenger(layout, study, sources.parent, promises, key, old)

    later_race = update_if(is_turn & is_idle, with_next_challenger, local.race)
    challenger = later_race.challenger
    has_trial = challenger.n_trials > 0
    n_left = jnp.maximum(challenger.n_trials - 1, 0)

    # A new challenger has no best trial yet. A failure stands in for it, which its first success will beat.
    centre = local.solve.centre
    best_start = centre._replace(outputs=jnp.where(is_idle, huge(), centre.outputs))
    return local._replace(
        stage=jnp.where(n_left > 0, STARTING, READY),
        solve=local.solve._replace(centre=best_start),
        awaited=jnp.where(has_trial, NO_TAG, local.awaited),
        race=later_race._replace(challenger=challenger._replace(n_trials=n_left)),
        offer=race.starting_trial(layout, study, sources.parent, challenger, sources.random_point, uniform),
        has_offer=has_trial,
    )


def _beats_centre(study: Study, solve: solver.Solve, sample: Sample) -> jax.Array:
    return solver.beats(solver.relaxed(solve, sample), solver.relaxed(solve, solve.centre), study.sizes)


def _is_solving_incumbent(local: Local) -> jax.Array:
    return (local.stage == SOLVING) & ~local.is_challenge


def _is_awaited_step(local: Local, trial: ToldTrial) -> jax.Array:
    return (local.stage == SOLVING) & (trial.origin.tag == local.awaited) & (local.awaited != NO_TAG)
