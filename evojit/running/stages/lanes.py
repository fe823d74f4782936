"""The search on a traced training, as a pure function.

A run trains several trials side by side. Each is in a *lane*, and there are as many lanes as the strategy's
population has members. Time passes in *ticks*, and in each tick

1. each free lane takes a new trial, if the budget has room for a whole training;
2. all lanes advance by one stage, in one `vmap`;
3. the trials that have finished, have failed or are stopped are told to the strategy, and free their lanes.

A generation is as many ticks as a training has stages. So it costs `population_size` whole trainings, as
with any other objective, and a run's schedule, history and checkpoints go by generations in the same way.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.batching import scan_unless_single, select, update_few, update_if, varying_together
from evojit._jax.keys import Plain
from evojit._jax.random import fold_in
from evojit.running.generation import (
    Keys,
    Run,
    evaluation_key,
    first_of_generation,
    has_reached,
    with_stop_flags,
)
from evojit.running.objective import UNSLICED, Slices
from evojit.running.stages import halving
from evojit.running.stages.halving import Curves
from evojit.running.stages.traced import PointLeaves, TracedTraining
from evojit.space import float_dtype
from evojit.strategies.base import Best, State, Strategy, with_member
from evojit.strategies.incumbent import first_best, is_ahead, mark_failures, violation_of
from evojit.strategies.resuming import with_budget


class Lanes(NamedTuple):
    """The trials under way. Every array has a leading axis of lanes.

    Attributes:
        is_busy: whether the lane holds a trial. A free lane advances too, and what it computes is ignored.
        trials: the number of the lane's trial, counted from 0.
        curves: the trial's value at each mark of `halving`, in the form of `Curves.values`.
    """

    is_busy: jax.Array
    trials: jax.Array
    points: PointLeaves
    carries: Any
    stages_done: jax.Array
    curves: jax.Array


class PointQueue(NamedTuple):
    """The population of the latest ask, whose points are handed to free lanes in order."""

    points: PointLeaves
    n_taken: jax.Array  # This many of the points have been handed out.
    n_asks: jax.Array  # The run has asked this many times, which numbers the key of its next ask.


class Trainings(NamedTuple):
    """What a staged run keeps besides its strategy's state. Checkpoints store its fields by name.

    Attributes:
        recent: a ring buffer with the curves of the latest trials that have ended.
        incumbent: one row, with the curve of the best feasible trial that has finished in this search.
        best: the run's best point, with its params as leaves. Unlike the incumbent, it may be infeasible or
            come from `warm_start`.
        best_carry: the final carry of the best trial. Until the best is a trial of this search, its floats
            are NaN and its other leaves are 0.
        n_begun, n_ended: how many trials have begun, and how many have finished, failed or been stopped.
        evaluations: `stages_spent` in whole trainings, rounded up. It is stored for code that does not know
            how many stages a training has.
        is_over: whether the strategy has no more points and the last trial has ended.
    """

    lanes: Lanes
    queue: PointQueue
    recent: Curves
    incumbent: Curves
    best: Best
    best_carry: Any
    has_best_carry: jax.Array
    n_begun: jax.Array
    n_ended: jax.Array
    stages_spent: jax.Array
    evaluations: jax.Array
    is_over: jax.Array


class EndedTrials(NamedTuple):
    """The trials that have ended in a tick. Every array has a leading axis of lanes.

    Attributes:
        values: the value of the trial's last stage, or +inf for a failure.
        stages: how many stages the trial went through. It is 0 for a lane in which no trial has ended.
        forecasts: what the strategy is told: the forecast of a stopped trial, and the value of any other.
    """

    params: PointLeaves
    values: jax.Array
    constraints: jax.Array
    stages: jax.Array
    is_stopped: jax.Array
    forecasts: jax.Array


class LaneSetup(NamedTuple):
    """What stays the same throughout a staged run.

    Attributes:
        generations: the number of generations that the budget pays for.
        data: `()`, or a tuple of the run's slice of `per_run`.
        initial: the user's initial points, which become the first trials.
        n_known: the number of points that need no trial, because they are forbidden or in `warm_start`.
    """

    strategy: Strategy
    training: TracedTraining
    keys: Keys
    generations: Any
    target: Any
    stop_early: bool
    data: tuple[Any, ...] = ()
    initial: PointLeaves | None = None
    n_known: Any = 0
    slices: Slices = UNSLICED


def check_strategy(strategy: Strategy) -> None:
    """Raise unless the strategy can be told its trials one by one, as they end."""
    if strategy.population_size > 1 and strategy.kernel.learn is None:
        raise TypeError(
            f"{strategy.kernel.name} cannot search a traced training in stages, whose trials end one by one, "
            "since its Kernel has no `learn`"
        )


def with_trainings(strategy: Strategy, run: Run, stages: int, carry_shapes: Any) -> Run:
    """Add free lanes to a new run. Its best point is the strategy's, which may know earlier trials."""
    best = strategy.best(run.state)
    return run._replace(trainings=first_trainings(best, strategy.population_size, stages, carry_shapes))


def first_trainings(best: Best, n_lanes: int, stages: int, carry_shapes: Any) -> Trainings:
    """Return the `Trainings` of a new run. Its queue is used up, so that the first tick asks for points."""
    n_marks = len(halving.marks_of(stages))
    zero = jnp.zeros((), jnp.int32)
    false = jnp.zeros((), bool)
    point = jax.tree.leaves(best.params)
    blank_carry = jax.tree.map(_blank, carry_shapes)

    def in_each_lane(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n_lanes, *leaf.shape)), tree)

    def no_curves(n_rows: int) -> Curves:
        values = jnp.full((n_rows, n_marks), jnp.inf, float_dtype())
        return Curves(values, finals=jnp.full(n_rows, jnp.inf, float_dtype()))

    free_lane = Lanes(
        is_busy=false,
        trials=zero,
        points=point,
        carries=blank_carry,
        stages_done=zero,
        curves=no_curves(1).values[0],
    )
    return Trainings(
        lanes=in_each_lane(free_lane),
        queue=PointQueue(in_each_lane(point), n_taken=zero + n_lanes, n_asks=zero),
        recent=no_curves(halving.N_REMEMBERED),
        incumbent=no_curves(1),
        best=best._replace(params=point),
        best_carry=blank_carry,
        has_best_carry=false,
        n_begun=zero,
        n_ended=zero,
        stages_spent=zero,
        evaluations=zero,
        is_over=false,
    )


def empty_log(stages: int, trainings: Trainings, n_constraints: int) -> EndedTrials:
    """Return room for the trials that end in one generation, with leading axes of ticks and lanes."""
    lanes = trainings.lanes
    values = jnp.zeros(lanes.stages_done.shape, float_dtype())
    constraints = jnp.zeros((*lanes.stages_done.shape, n_constraints), float_dtype())
    nothing = EndedTrials(
        params=lanes.points,
        values=values,
        constraints=constraints,
        stages=jnp.zeros_like(lanes.stages_done),
        is_stopped=lanes.is_busy,
        forecasts=values,
    )
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (stages, *leaf.shape)), nothing)


def step(setup: LaneSetup, run: Run) -> Run:
    """Make one generation. It ends early if the target is reached, or if no trial is left."""
    stages = setup.training.stages
    # In the last generation, only a trial that begins in the first tick has the budget to finish.
    is_last = run.generation == setup.generations - 1
    # Under `shard_map`, the loop's carry must vary over every mesh axis that any of these varies over.
    inputs = run, setup.data, setup.target, setup.generations

    def should_go_on(loop: tuple[jax.Array, Run]) -> jax.Array:
        tick, run = loop
        has_work = (tick == 0) | run.trainings.lanes.is_busy.any() | ~(is_last | run.trainings.is_over)
        return (tick < stages) & has_work & ~has_reached(run.trainings.best, setup.target)

    def next_tick(loop: tuple[jax.Array, Run]) -> tuple[jax.Array, Run]:
        tick, run = loop
        later, ended = _tick(setup, run, has_room=(tick == 0) | ~is_last, has_room_later=~is_last)
        if run.log is not None:
            later = later._replace(log=with_member(run.log, tick, ended))
        return varying_together((tick + 1, later), inputs)

    first = varying_together((jnp.zeros((), jnp.int32), run), inputs)
    _, after_ticks = jax.lax.while_loop(should_go_on, next_tick, first)
    counted = after_ticks._replace(generation=run.generation + 1)
    return with_stop_flags(setup.strategy, counted, setup.target, setup.stop_early)


def _tick(
    setup: LaneSetup, run: Run, has_room: jax.Array, has_room_later: jax.Array
) -> tuple[Run, EndedTrials]:
    """Make one tick, as the module's docstring describes it. Return the run and the trials that have ended.

    Args:
        has_room: whether the budget has room for a whole training that begins in this tick.
        has_room_later: whether it has room for one that begins in the next tick.
    """
    filled = _refill(setup, run, has_room)
    lanes, ended = _advance(setup, filled, has_room_later)
    state = _tell(setup, filled.state, ended, lanes.trials)
    trainings = _remember_ended(setup, filled.trainings._replace(lanes=lanes), ended)

    has_points = _n_points_left(setup, state, trainings.n_begun) > 0
    is_over = ~has_points & ~trainings.lanes.is_busy.any()
    return run._replace(state=state, trainings=trainings._replace(is_over=is_over)), ended


# New trials.


def _refill(setup: LaneSetup, run: Run, has_room: jax.Array) -> Run:
    """Begin a new trial in each free lane, as far as the budget and the strategy's points allow."""
    trainings = run.trainings
    lanes = trainings.lanes
    places = _places_among(~lanes.is_busy)
    is_new = ~lanes.is_busy & has_room & (places < _n_points_left(setup, run.state, trainings.n_begun))
    trials = trainings.n_begun + places

    is_initial = trials < _n_initial(setup)
    state, queue, points = _next_points(setup, run, is_new & ~is_initial)
    if setup.initial is not None:
        rows = jnp.minimum(trials, _n_initial(setup) - 1)
        points = _where_lanes(is_initial, [leaf[rows] for leaf in setup.initial], points)

    def with_new_trials(lanes: Lanes) -> Lanes:
        def begin(point: PointLeaves, trial: jax.Array) -> Any:
            return setup.training.begin(point, setup.data, _key_of_trial(setup, run.key, trial))

        new = Lanes(
            is_busy=is_new,
            trials=trials,
            points=points,
            carries=setup.slices.map(lambda lane: begin(*lane), (points, trials)),
            stages_done=jnp.zeros_like(lanes.stages_done),
            curves=jnp.full_like(lanes.curves, jnp.inf),
        )
        return _where_lanes(is_new, new, lanes)

    later = trainings._replace(
        lanes=update_if(is_new.any(), with_new_trials, lanes),
        queue=queue,
        n_begun=trainings.n_begun + is_new.sum(dtype=jnp.int32),
    )
    return run._replace(state=state, trainings=later)


def _next_points(setup: LaneSetup, run: Run, is_wanted: jax.Array) -> tuple[State, PointQueue, PointLeaves]:
    """Take a point for each lane that wants one: first the rest of the queue, and then from a new ask.

    Returns:
        The strategy's state, the queue, and a point for every lane, which means nothing if it is unwanted.
    """
    strategy = setup.strategy
    size = strategy.population_size
    queue = run.trainings.queue
    n_taken = queue.n_taken + is_wanted.sum(dtype=jnp.int32)
    should_ask = n_taken > size

    def ask(before: tuple[State, PointLeaves], key: jax.Array) -> tuple[State, PointLeaves]:
        old_state, _ = before
        candidates, state = strategy.ask(key, old_state)
        return varying_together((state, jax.tree.leaves(candidates)), before)

    key = fold_in(run.key, queue.n_asks.astype(jnp.uint32))
    # Trials differ in cost, so a strategy that plans by its budget is told the budget in stages.
    budget_in_stages = jnp.asarray(setup.generations, jnp.int32) * size * setup.training.stages
    budgeted = with_budget(strategy.kernel, run.state, budget_in_stages, run.trainings.stages_spent)
    state, latest = update_few(should_ask, ask, (varying_together(budgeted), queue.points), key)

    rows = queue.n_taken + _places_among(is_wanted)
    points = [jnp.concatenate([old, new])[rows] for old, new in zip(queue.points, latest, strict=True)]
    n_new_asks = should_ask.astype(jnp.int32)
    later_queue = PointQueue(latest, n_taken=n_taken - size * n_new_asks, n_asks=queue.n_asks + n_new_asks)
    return state, later_queue, points


def _n_points_left(setup: LaneSetup, state: State, n_begun: jax.Array) -> jax.Array:
    """Return how many more trials are worth beginning, whatever the budget.

    A strategy whose asks overlap never repeats a point, unless it is for a noisy objective. So it is done
    when the space has no more points. Its `should_stop` is not consulted, since that may go by a budget which
    it counts in trials and not in stages.
    """
    kernel = setup.strategy.kernel
    plenty = np.iinfo(np.int32).max
    if kernel.overlaps and not kernel.estimates:
        return np.int32(min(kernel.layout.n_points, plenty)) - setup.n_known - n_begun
    if kernel.overlaps or not setup.stop_early:
        return jnp.asarray(plenty, jnp.int32)
    return jnp.where(setup.strategy.should_stop(state), 0, np.int32(plenty))


# A stage.


def _advance(setup: LaneSetup, run: Run, can_refill: jax.Array) -> tuple[Lanes, EndedTrials]:
    """Train all lanes for one stage. Return the lanes, and the trials that end with this stage."""
    training = setup.training
    trainings = run.trainings
    lanes = trainings.lanes
    stages = lanes.stages_done + lanes.is_busy.astype(jnp.int32)

    def advance(point: PointLeaves, carry: Any, stage: jax.Array, trial: jax.Array) -> Any:
        key = _key_of_trial(setup, run.key, trial)
        later, (value, constraints) = training.advance(point, carry, stage, setup.data, key)
        # `lax.map` cannot slice an empty array of constraints.
        return later, value, (constraints if training.n_constraints else None)

    arguments = lanes.points, lanes.carries, stages, lanes.trials
    carries, raw_values, raw_constraints = setup.slices.map(lambda lane: advance(*lane), arguments)
    no_constraints = jnp.zeros((len(stages), 0), float_dtype())
    given_constraints = raw_constraints if training.n_constraints else no_constraints
    values, constraints = mark_failures(raw_values, given_constraints)

    is_mark = lanes.is_busy[:, None] & (stages[:, None] == halving.marks_of(training.stages)[None])
    curves = jnp.where(is_mark, values[:, None], lanes.curves)
    advanced = lanes._replace(carries=carries, stages_done=stages, curves=curves)
    is_behind, forecasts = _test_at_rungs(training, trainings._replace(lanes=advanced), is_mark, can_refill)

    has_failed = values == jnp.inf
    is_stopped = is_behind & ~has_failed
    has_ended = lanes.is_busy & (has_failed | is_stopped | (stages == training.stages))
    ended = EndedTrials(
        params=lanes.points,
        values=values,
        constraints=constraints,
        stages=jnp.where(has_ended, stages, 0),
        is_stopped=is_stopped,
        forecasts=jnp.where(is_stopped, forecasts, values),
    )
    return advanced._replace(is_busy=lanes.is_busy & ~has_ended), ended


def _test_at_rungs(
    training: TracedTraining, trainings: Trainings, is_mark: jax.Array, can_refill: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return, for each lane, whether it is at a rung that it fails, and its forecast at that rung.

    `is_mark` has a row for each lane, which is true at the mark that the lane has just reached, if any.
    """
    lanes = trainings.lanes
    running = jnp.where(lanes.is_busy[:, None], lanes.curves, jnp.inf)
    halves_the_running = can_refill & (training.n_constraints == 0)
    rungs = halving.rungs_from(
        training.stages, trainings.recent, trainings.incumbent, running, halves_the_running, jnp
    )

    # Each lane is tried at every rung, and only the rung that it has just reached counts.
    _, _, is_at_rung = halving.at_rungs(is_mark)
    earlier, previous, own = halving.at_rungs(lanes.curves)
    is_passed = jax.vmap(rungs.is_passed)(earlier, previous, own)
    forecasts = jax.vmap(rungs.forecast)(previous, own)
    is_behind = (is_at_rung & ~is_passed).any(axis=1)
    return is_behind, jnp.where(is_at_rung, forecasts, 0.0).sum(axis=1)


# Trials that have ended.


def _tell(setup: LaneSetup, state: State, ended: EndedTrials, trials: jax.Array) -> State:
    """Tell the strategy each trial that has ended, one at a time, and return its state."""
    strategy = setup.strategy
    kernel = strategy.kernel
    # Trials end in any order, so they are usually told together with their params. But some strategies with a
    # population of one repeat their point until its ask is answered, by a `tell` without params.
    awaits_its_point = strategy.population_size == 1 and (kernel.learn is None or not kernel.overlaps)

    def tell_asked(state: State, one: EndedTrials) -> State:
        return strategy.tell(state, one.forecasts, one.constraints)

    def tell_with_params(state: State, one: EndedTrials) -> State:
        params = kernel.layout.treedef.unflatten(one.params)
        return strategy.tell(state, one.forecasts, one.constraints, params=params)

    def tell_one(state: State, lane: tuple[EndedTrials, jax.Array]) -> tuple[State, None]:
        row, trial = lane
        one = jax.tree.map(lambda leaf: leaf[None], row)
        has_ended = row.stages > 0
        if not awaits_its_point:
            return update_if(has_ended, functools.partial(tell_with_params, one=one), state), None
        is_initial = trial < _n_initial(setup)
        answered = update_if(has_ended & ~is_initial, functools.partial(tell_asked, one=one), state)
        if setup.initial is None:
            return answered, None
        return update_if(has_ended & is_initial, functools.partial(tell_with_params, one=one), answered), None

    told, _ = scan_unless_single(tell_one, state, (ended, trials))
    return told


def _remember_ended(setup: LaneSetup, trainings: Trainings, ended: EndedTrials) -> Trainings:
    """Update the recent curves, the incumbent, the best trial and the counts with the trials that ended."""
    lanes = trainings.lanes
    stages = setup.training.stages
    has_ended = ended.stages > 0
    has_finished = (ended.stages == stages) & (ended.values < jnp.inf)
    violations = jnp.where(has_finished, violation_of(ended.constraints), jnp.inf)
    curves = Curves(lanes.curves, finals=jnp.where(violations == 0, ended.values, jnp.inf))

    n_ended = trainings.n_ended + has_ended.sum(dtype=jnp.int32)
    recent = _with_recent_curves(trainings, curves, has_ended, n_ended)

    # Only the best of the trials that have just finished can replace the best point or the incumbent.
    lane = first_best(ended.values, violations)
    point, value, violation, curve = jax.tree.map(
        lambda leaf: leaf[lane], (ended.params, ended.values, violations, curves)
    )
    candidate = Best(point, value, violation)
    is_best = has_finished[lane] & is_ahead(candidate, trainings.best)
    is_incumbent = curve.finals < trainings.incumbent.finals[0]

    def carry_of_the_best(_: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[lane], lanes.carries)

    stages_spent = trainings.stages_spent + jnp.sum(lanes.is_busy | has_ended, dtype=jnp.int32)
    return trainings._replace(
        recent=recent,
        incumbent=select(is_incumbent, jax.tree.map(lambda leaf: leaf[None], curve), trainings.incumbent),
        best=select(is_best, candidate, trainings.best),
        best_carry=update_if(is_best, carry_of_the_best, trainings.best_carry),
        has_best_carry=trainings.has_best_carry | is_best,
        n_ended=n_ended,
        stages_spent=stages_spent,
        evaluations=-(-stages_spent // stages),  # This division rounds up.
    )


def _with_recent_curves(
    trainings: Trainings, curves: Curves, has_ended: jax.Array, n_ended: jax.Array
) -> Curves:
    """Write the curves of the lanes whose trials have ended into the ring buffer, and return the buffer.

    `n_ended` already counts those trials. If more of them end than the buffer has rows, the last are kept.
    """
    numbers = trainings.n_ended + _places_among(has_ended)
    is_kept = has_ended & (numbers >= n_ended - halving.N_REMEMBERED)
    # The other lanes get a row past the end of the buffer, and so are dropped.
    rows = jnp.where(is_kept, numbers % halving.N_REMEMBERED, halving.N_REMEMBERED)
    return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), trainings.recent, curves)


# Helpers.


def _n_initial(setup: LaneSetup) -> int:
    return 0 if setup.initial is None else len(setup.initial[0])


def _key_of_trial(setup: LaneSetup, run_key: jax.Array, trial: jax.Array) -> jax.Array | None:
    if setup.keys is Keys.NONE:
        return None
    if setup.keys is Keys.SHARED:
        first_trial = first_of_generation(trial, _n_initial(setup), setup.strategy.population_size)
        return evaluation_key(run_key, first_trial)
    return evaluation_key(run_key, trial)


def _places_among(is_chosen: jax.Array) -> jax.Array:
    """Count, for each lane, the chosen lanes that come before it."""
    return jnp.cumsum(is_chosen, dtype=jnp.int32) - is_chosen.astype(jnp.int32)


def _where_lanes(is_chosen: jax.Array, chosen: Any, others: Any) -> Any:
    """Take each lane from `chosen` where `is_chosen` holds, and from `others` elsewhere."""
    return jax.vmap(select)(is_chosen, chosen, others)


def _blank(shape: jax.ShapeDtypeStruct) -> jax.Array:
    """Return a placeholder for a leaf of a carry: NaN for floats, and 0 for any other dtype."""
    plain = Plain.of(shape)
    filler = jnp.nan if jnp.issubdtype(plain.dtype, jnp.inexact) else 0
    return plain.typed(jnp.full(plain.shape, filler, plain.dtype))
