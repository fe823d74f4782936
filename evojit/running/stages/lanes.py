"""The search on a traced training, as a pure function.

A run has a *lane* for each member of its strategy's population. In a *tick*,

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

from evojit._jax.batching import in_turn, select, update_few, update_if, varying_together
from evojit._jax.keys import Plain
from evojit._jax.random import fold_in
from evojit.running.generation import Keys, Run, evaluation_key, first_of_generation, has_reached, judged
from evojit.running.slices import WHOLE, Slices
from evojit.running.stages import halving
from evojit.running.stages.halving import Curves
from evojit.running.stages.traced import Leaves, TracedTraining
from evojit.space import float_dtype
from evojit.strategies.base import Best, State, Strategy
from evojit.strategies.incumbent import first_best, is_ahead, mark_failures, violation_of
from evojit.strategies.resuming import with_budget


class Lanes(NamedTuple):
    """The trials under way. Every array has a leading axis of lanes."""

    is_busy: jax.Array  # a free lane advances with the others, and nobody reads what it computes
    trials: jax.Array  # their numbers, from 0
    points: Leaves
    carries: Any
    stages_done: jax.Array
    curves: jax.Array  # as the values of `Curves`


class Queue(NamedTuple):
    """The population of the last ask, whose points are handed out in turn."""

    points: Leaves
    n_taken: jax.Array
    n_asks: jax.Array


class Trainings(NamedTuple):
    """What a run keeps besides its strategy's state."""

    lanes: Lanes
    queue: Queue
    recent: Curves  # a ring of the latest trials that have ended
    incumbent: Curves  # one row, for the best feasible trial that has finished in this search
    best: Best  # with the leaves of its point. Unlike the incumbent it may be infeasible, or of `warm_start`.
    best_carry: Any  # NaN, or 0 where that is no float, until the best is a trial of this search
    has_best_carry: jax.Array
    n_begun: jax.Array
    n_ended: jax.Array
    stages_spent: jax.Array
    evaluations: jax.Array  # those stages in whole trainings, rounded up, for a reader that knows no training
    is_over: jax.Array  # whether the strategy has no more points, and the last trial has ended


class Ended(NamedTuple):
    """A row for each lane, of which those with 0 `stages` have no trial that has ended."""

    params: Leaves
    values: jax.Array  # of the last stage; +inf for a failure
    constraints: jax.Array
    stages: jax.Array
    is_stopped: jax.Array
    forecasts: jax.Array  # what the strategy is told: of a stopped trial its forecast, and else its value


class Setup(NamedTuple):
    """What stays the same throughout a run."""

    strategy: Strategy
    training: TracedTraining
    keys: Keys
    generations: Any  # that the budget pays for
    target: Any
    stop_early: bool
    data: tuple[Any, ...] = ()
    initial: Leaves | None = None  # the user's initial points, which are the first trials
    n_known: Any = 0  # the points that need no trial: those of `warm_start`, and forbidden ones
    slices: Slices = WHOLE


def check_strategy(strategy: Strategy) -> None:
    """Raise unless the strategy can be told its trials one by one, as they end."""
    if strategy.population_size > 1 and strategy.kernel.learn is None:
        raise TypeError(
            f"{strategy.kernel.name} cannot search a traced training in stages, whose trials end one by one, "
            "since its Kernel has no `learn`"
        )


def with_trainings(strategy: Strategy, run: Run, stages: int, carry_shapes: Any) -> Run:
    """A run that has not begun, with free lanes. Its strategy may know earlier trials, and so a best one."""
    best = strategy.best(run.state)
    return run._replace(trainings=first_trainings(best, strategy.population_size, stages, carry_shapes))


def first_trainings(best: Best, n_lanes: int, stages: int, carry_shapes: Any) -> Trainings:
    """The `Trainings` of a run that has not begun."""
    n_marks = len(halving.marks_of(stages))
    zero = jnp.zeros((), jnp.int32)
    no = jnp.zeros((), bool)
    point = jax.tree.leaves(best.params)
    blank_carry = jax.tree.map(_blank, carry_shapes)

    def in_each_lane(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n_lanes, *leaf.shape)), tree)

    def no_curves(n_rows: int) -> Curves:
        return Curves(
            jnp.full((n_rows, n_marks), jnp.inf, float_dtype()), jnp.full(n_rows, jnp.inf, float_dtype())
        )

    free_lane = Lanes(no, zero, point, blank_carry, stages_done=zero, curves=no_curves(1).values[0])
    return Trainings(
        lanes=in_each_lane(free_lane),
        queue=Queue(in_each_lane(point), n_taken=zero + n_lanes, n_asks=zero),
        recent=no_curves(halving.N_REMEMBERED),
        incumbent=no_curves(1),
        best=best._replace(params=point),
        best_carry=blank_carry,
        has_best_carry=no,
        n_begun=zero,
        n_ended=zero,
        stages_spent=zero,
        evaluations=zero,
        is_over=no,
    )


def empty_log(stages: int, trainings: Trainings, n_constraints: int) -> Ended:
    """Room for the trials that end in one generation, with leading axes of ticks and lanes."""
    lanes = trainings.lanes
    values = jnp.zeros(lanes.stages_done.shape, float_dtype())
    constraints = jnp.zeros((*lanes.stages_done.shape, n_constraints), float_dtype())
    nothing = Ended(
        lanes.points, values, constraints, jnp.zeros_like(lanes.stages_done), lanes.is_busy, values
    )
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (stages, *leaf.shape)), nothing)


def step(setup: Setup, run: Run) -> Run:
    """One generation. It ends early if the target is reached, or no trial is left."""
    stages = setup.training.stages
    is_last = run.generation == setup.generations - 1
    everything = run, setup.data, setup.target, setup.generations

    def goes_on(loop: tuple[jax.Array, Run]) -> jax.Array:
        tick, run = loop
        has_work = (tick == 0) | run.trainings.lanes.is_busy.any() | ~(is_last | run.trainings.is_over)
        return (tick < stages) & has_work & ~has_reached(run.trainings.best, setup.target)

    def next_tick(loop: tuple[jax.Array, Run]) -> tuple[jax.Array, Run]:
        tick, run = loop
        later, ended = _tick(setup, run, has_room=(tick == 0) | ~is_last, has_room_later=~is_last)
        if run.log is not None:
            later = later._replace(log=jax.tree.map(lambda log, new: log.at[tick].set(new), run.log, ended))
        return varying_together((tick + 1, later), everything)

    first = varying_together((jnp.zeros((), jnp.int32), run), everything)
    _, last = jax.lax.while_loop(goes_on, next_tick, first)
    return judged(
        setup.strategy, last._replace(generation=run.generation + 1), setup.target, setup.stop_early
    )


def _tick(setup: Setup, run: Run, has_room: jax.Array, has_room_later: jax.Array) -> tuple[Run, Ended]:
    """The three steps of the module's docstring, and the trials that have ended in them.

    The flags say whether the budget has room for a whole training that begins in this tick, and in the next.
    """
    filled = _refill(setup, run, has_room)
    lanes, ended = _advance(setup, filled, has_room_later)
    state = _tell(setup, filled.state, ended, lanes.trials)
    trainings = _take_in(setup, filled.trainings._replace(lanes=lanes), ended)

    has_points = _n_points_left(setup, state, trainings.n_begun) > 0
    is_over = ~has_points & ~trainings.lanes.is_busy.any()
    return run._replace(state=state, trainings=trainings._replace(is_over=is_over)), ended


# New trials.


def _refill(setup: Setup, run: Run, has_room: jax.Array) -> Run:
    """The run with a new trial in each free lane, as far as there are budget and points."""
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
        def begin(point: Leaves, trial: jax.Array) -> Any:
            return setup.training.begin(point, setup.data, _key_of_trial(setup, run.key, trial))

        new = Lanes(
            is_busy=is_new,
            trials=trials,
            points=points,
            carries=setup.slices.map(lambda own: begin(*own), (points, trials)),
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


def _next_points(setup: Setup, run: Run, is_wanted: jax.Array) -> tuple[State, Queue, Leaves]:
    """A point for each lane that wants one: what is left of the last ask, and then from a new ask."""
    strategy = setup.strategy
    size = strategy.population_size
    queue = run.trainings.queue
    n_taken = queue.n_taken + is_wanted.sum(dtype=jnp.int32)
    should_ask = n_taken > size

    def ask(before: tuple[State, Leaves], key: jax.Array) -> tuple[State, Leaves]:
        candidates, state = strategy.ask(key, before[0])
        return varying_together((state, jax.tree.leaves(candidates)), before)

    key = fold_in(run.key, queue.n_asks.astype(jnp.uint32))
    all_stages = jnp.asarray(setup.generations, jnp.int32) * size * setup.training.stages
    timed = with_budget(strategy.kernel, run.state, all_stages, run.trainings.stages_spent)
    state, latest = update_few(should_ask, ask, (varying_together(timed), queue.points), key)
    rows = queue.n_taken + _places_among(is_wanted)
    points = [jnp.concatenate([old, new])[rows] for old, new in zip(queue.points, latest, strict=True)]
    n_new_asks = should_ask.astype(jnp.int32)
    return state, Queue(latest, n_taken - size * n_new_asks, queue.n_asks + n_new_asks), points


def _n_points_left(setup: Setup, state: State, n_begun: jax.Array) -> jax.Array:
    """How many more trials are worth beginning, whatever the budget.

    A strategy whose asks overlap never repeats a point. Its own test is not needed, and may go by a
    budget that it counts in trials.
    """
    kernel = setup.strategy.kernel
    plenty = np.iinfo(np.int32).max
    if kernel.overlaps and not kernel.estimates:
        return np.int32(min(kernel.layout.n_points, plenty)) - setup.n_known - n_begun
    if kernel.overlaps or not setup.stop_early:
        return jnp.asarray(plenty, jnp.int32)
    return jnp.where(setup.strategy.should_stop(state), 0, np.int32(plenty))


# A stage.


def _advance(setup: Setup, run: Run, can_refill: jax.Array) -> tuple[Lanes, Ended]:
    """The lanes after one more stage, and which of their trials end with it."""
    training = setup.training
    trainings = run.trainings
    lanes = trainings.lanes
    stages = lanes.stages_done + lanes.is_busy.astype(jnp.int32)

    def advance(point: Leaves, carry: Any, stage: jax.Array, trial: jax.Array) -> Any:
        key = _key_of_trial(setup, run.key, trial)
        later, (value, constraints) = training.advance(point, carry, stage, setup.data, key)
        return later, value, constraints if training.n_constraints else None  # which `lax.map` cannot slice

    arguments = lanes.points, lanes.carries, stages, lanes.trials
    carries, raw_values, raw_constraints = setup.slices.map(lambda own: advance(*own), arguments)
    no_constraints = jnp.zeros((len(stages), 0), float_dtype())
    values, constraints = mark_failures(
        raw_values, raw_constraints if training.n_constraints else no_constraints
    )

    is_mark = lanes.is_busy[:, None] & (stages[:, None] == halving.marks_of(training.stages)[None])
    curves = jnp.where(is_mark, values[:, None], lanes.curves)
    advanced = lanes._replace(carries=carries, stages_done=stages, curves=curves)
    is_behind, forecasts = _verdicts(training, trainings._replace(lanes=advanced), is_mark, can_refill)

    has_failed = values == jnp.inf
    is_stopped = is_behind & ~has_failed
    has_ended = lanes.is_busy & (has_failed | is_stopped | (stages == training.stages))
    ended = Ended(
        params=lanes.points,
        values=values,
        constraints=constraints,
        stages=jnp.where(has_ended, stages, 0),
        is_stopped=is_stopped,
        forecasts=jnp.where(is_stopped, forecasts, values),
    )
    return advanced._replace(is_busy=lanes.is_busy & ~has_ended), ended


def _verdicts(
    training: TracedTraining, trainings: Trainings, is_mark: jax.Array, can_refill: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For each lane, whether it is at a rung that it does not pass, and its forecast at that rung.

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
    return (is_at_rung & ~is_passed).any(axis=1), jnp.where(is_at_rung, forecasts, 0.0).sum(axis=1)


# Trials that have ended.


def _tell(setup: Setup, state: State, ended: Ended, trials: jax.Array) -> State:
    """The strategy's state after it has heard of each trial that has ended."""
    strategy = setup.strategy
    kernel = strategy.kernel
    # Such a strategy would ask for its one point again and again, unless that ask is answered.
    awaits_its_point = strategy.population_size == 1 and (kernel.learn is None or not kernel.overlaps)

    def tell_asked(state: State, one: Ended) -> State:
        return strategy.tell(state, one.forecasts, one.constraints)

    def tell_with_params(state: State, one: Ended) -> State:
        params = kernel.layout.treedef.unflatten(one.params)
        return strategy.tell(state, one.forecasts, one.constraints, params=params)

    def tell_one(state: State, lane: tuple[Ended, jax.Array]) -> tuple[State, None]:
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

    return in_turn(tell_one, state, (ended, trials))[0]


def _take_in(setup: Setup, trainings: Trainings, ended: Ended) -> Trainings:
    """The trainings with the curves of the trials that have ended, and with the best that has finished."""
    lanes = trainings.lanes
    stages = setup.training.stages
    has_ended = ended.stages > 0
    has_finished = (ended.stages == stages) & (ended.values < jnp.inf)
    violations = jnp.where(has_finished, violation_of(ended.constraints), jnp.inf)
    curves = Curves(lanes.curves, finals=jnp.where(violations == 0, ended.values, jnp.inf))

    # A row past the end of the ring is dropped. So are the first of more trials than the ring has rows.
    n_ended = trainings.n_ended + has_ended.sum(dtype=jnp.int32)
    numbers = trainings.n_ended + _places_among(has_ended)
    is_kept = has_ended & (numbers >= n_ended - halving.N_REMEMBERED)
    rows = jnp.where(is_kept, numbers % halving.N_REMEMBERED, halving.N_REMEMBERED)
    ring = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), trainings.recent, curves)

    lane = first_best(ended.values, violations)
    point, value, violation, curve = jax.tree.map(
        lambda leaf: leaf[lane], (ended.params, ended.values, violations, curves)
    )
    challenger = Best(point, value, violation)
    is_best = has_finished[lane] & is_ahead(challenger, trainings.best)
    is_incumbent = curve.finals < trainings.incumbent.finals[0]

    def carry_of_the_best(_: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[lane], lanes.carries)

    stages_spent = trainings.stages_spent + jnp.sum(lanes.is_busy | has_ended, dtype=jnp.int32)
    return trainings._replace(
        recent=ring,
        incumbent=select(is_incumbent, jax.tree.map(lambda leaf: leaf[None], curve), trainings.incumbent),
        best=select(is_best, challenger, trainings.best),
        best_carry=update_if(is_best, carry_of_the_best, trainings.best_carry),
        has_best_carry=trainings.has_best_carry | is_best,
        n_ended=n_ended,
        stages_spent=stages_spent,
        evaluations=-(-stages_spent // stages),
    )


# Small parts.


def _n_initial(setup: Setup) -> int:
    return 0 if setup.initial is None else len(setup.initial[0])


def _key_of_trial(setup: Setup, run_key: jax.Array, trial: jax.Array) -> jax.Array | None:
    if setup.keys is Keys.NONE:
        return None
    if setup.keys is Keys.SHARED:
        return evaluation_key(
            run_key, first_of_generation(trial, _n_initial(setup), setup.strategy.population_size)
        )
    return evaluation_key(run_key, trial)


def _places_among(is_chosen: jax.Array) -> jax.Array:
    """For each lane, how many chosen lanes come before it."""
    return jnp.cumsum(is_chosen, dtype=jnp.int32) - is_chosen.astype(jnp.int32)


def _where_lanes(is_chosen: jax.Array, chosen: Any, others: Any) -> Any:
    """Each lane from one of two pytrees."""
    return jax.vmap(select)(is_chosen, chosen, others)


def _blank(shape: jax.ShapeDtypeStruct) -> jax.Array:
    """A leaf of a carry that no training has made."""
    plain = Plain.of(shape)
    filler = jnp.nan if jnp.issubdtype(plain.dtype, jnp.inexact) else 0
    return plain.typed(jnp.full(plain.shape, filler, plain.dtype))
