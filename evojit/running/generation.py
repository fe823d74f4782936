"""One run, generation by generation: the step that `run` and `minimize` share, and its random keys.

A *generation* asks the strategy for a population, evaluates it, and tells the strategy the values. `step`
makes one generation. `advance` loops over generations, and takes the run's score (see `scores`) at each
*mark*, which is a count of generations (see `schedule`).
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.random import fold_in
from evojit.running.objective import UNSLICED, Objective, Slices, evaluate
from evojit.running.scores import feasible_value, score_of
from evojit.space import Layout, Params, Start, float_dtype, resolve_start
from evojit.strategies.base import Best, Strategy, signature_of, with_member
from evojit.strategies.resuming import PastTrials, start_from_trials
from evojit.strategies.state import State

# Every key that a run uses is the run's own key, folded with a 32-bit counter:
#
#   g                       for the ask of generation g
#   FIRST_EVALUATION + n    for evaluation n of a stochastic objective
#   _MEAN_COUNTER           for drawing the start's mean, if the user gave a function for it
#   _INIT_COUNTER           for the strategy's `init`
#
# The limit on the budget, `schedule.MAX_EVALUATIONS`, keeps these ranges apart.
FIRST_EVALUATION = np.uint32(2**31)
_MEAN_COUNTER: Any = np.uint32(2**32 - 2)
_INIT_COUNTER: Any = np.uint32(2**32 - 1)


class Keys(enum.StrEnum):
    """Which random keys the objective gets."""

    NONE = "none"
    OWN = "own"  # Each evaluation gets a new key.
    SHARED = "shared"  # All points of a generation get the same key (common random numbers).

    @classmethod
    def of(cls, stochastic: Any, shared_keys: Any) -> "Keys":
        """Return the member that the user's two arguments ask for."""
        if shared_keys and not stochastic:
            raise ValueError(
                "shared_keys=True is for an objective that takes a key; pass stochastic=True too"
            )
        if not stochastic:
            return cls.NONE
        return cls.SHARED if shared_keys else cls.OWN


class Evaluations(NamedTuple):
    """Points with their values and constraints. In a batch, the axis of points follows that of the runs."""

    params: Params
    values: Any  # A recorded failure is NaN. Straight from the objective it may also be +inf.
    constraints: Any


class Run(NamedTuple):
    """A run between two generations. Checkpoints store its fields by name.

    Attributes:
        key: the run's own key, which never changes.
        generation: the number of generations done, as int32.
        reached: whether the run has reached the target.
        stopped: whether the run has ended for a reason other than its budget, such as the target or the
            strategy's `should_stop`.
        log: None, or a ring buffer of the latest `Evaluations`, with generation g in row g modulo its length.
            With a staged objective it holds the `EndedTrials` of the latest generation instead.
        trainings: the `Trainings` of `stages.lanes` if the objective is staged, and None otherwise.
    """

    state: State
    key: jax.Array
    generation: jax.Array
    reached: jax.Array
    stopped: jax.Array
    log: Any = None
    trainings: Any = None


Step = Callable[[Run], Run]


def key_of(bits: Any) -> jax.Array:
    """Return the typed key that consists of two uint32 words."""
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def key_of_run(seed: Any, index: Any) -> jax.Array:
    """Return the key of run `index` of a batch. The seed is given as two uint32 words."""
    return fold_in(key_of(seed), index)


def start_of(layout: Layout, key: jax.Array, mean: Any, sigma: Any, probabilities: Any) -> Start:
    """Return the start of the run whose key is `key`. `mean` may be a function of a key."""
    return resolve_start(layout, mean_of(key, mean), sigma, probabilities)


def mean_of(key: jax.Array, mean: Any) -> Any:
    """Return the start's mean for the run whose key is `key`, drawing it if `mean` is a function."""
    return mean(fold_in(key, _MEAN_COUNTER)) if callable(mean) else mean


def begin(strategy: Strategy, key: jax.Array, start: Start, past: PastTrials | None = None) -> Run:
    """Return a run before its first generation. With `past`, the strategy starts from those trials."""
    kernel = strategy.kernel
    init_key = fold_in(key, _INIT_COUNTER)
    if past is None:
        state = State.of(kernel.init(init_key, start), signature_of(kernel))
    else:
        state = start_from_trials(kernel, init_key, start, past)
    return Run(
        state=state,
        key=key,
        generation=jnp.zeros((), jnp.int32),
        reached=jnp.zeros((), bool),
        stopped=jnp.zeros((), bool),
    )


def propose(strategy: Strategy, run: Run) -> tuple[Params, Run]:
    """Ask for the next population. Return it, and the run that now waits for its values."""
    ask_key = fold_in(run.key, run.generation.astype(jnp.uint32))
    candidates, state = strategy.ask(ask_key, run.state)
    return candidates, run._replace(state=state)


def evaluation_key(key: jax.Array, number: Any) -> jax.Array:
    """Return the key of one evaluation of the run whose key is `key`. Evaluations are numbered from 0."""
    return fold_in(key, FIRST_EVALUATION + jnp.asarray(number).astype(jnp.uint32))


def generation_keys(keys: Keys, key: jax.Array, generation: Any, size: int) -> jax.Array | None:
    """Return a key for each of the `size` points of a generation, or None if the objective takes no key.

    With shared keys, every point gets the key of the generation's first evaluation.
    """
    if keys is Keys.NONE:
        return None
    first = generation * size
    if keys is Keys.SHARED:
        return jnp.broadcast_to(evaluation_key(key, first), size)
    return jax.vmap(evaluation_key, (None, 0))(key, first + jnp.arange(size, dtype=jnp.int32))


def first_of_generation(trial: Any, n_given: int, size: int, xp: Any = jnp) -> Any:
    """Return the number of the first trial in the same generation as `trial`.

    This tells which trials share a key when they are handed out one by one. The user's `n_given` initial
    points come first and count as one generation. Each later generation has `size` trials.
    """
    return xp.where(trial < n_given, 0, trial - (trial - n_given) % size)


def best_of_run(strategy: Strategy, run: Run) -> Best:
    """Return the run's best point so far.

    A staged run keeps its own, since the strategy's best may be the forecast of a trial that was stopped.
    """
    if run.trainings is None:
        return strategy.best(run.state)
    best = run.trainings.best
    return best._replace(params=strategy.kernel.layout.treedef.unflatten(best.params))


def has_reached(best: Best, target: Any) -> jax.Array:
    """Return whether a point is feasible, has not failed, and has a value of at most the target."""
    return (best.violation == 0) & (best.value <= target) & (best.value < jnp.inf)


def absorb(
    strategy: Strategy, run: Run, values: jax.Array, constraints: jax.Array, target: Any, stop_early: bool
) -> Run:
    """Tell the strategy the outcomes of the population that `propose` gave, and finish the generation."""
    state = strategy.tell(run.state, values, constraints if strategy.n_constraints else None)
    told = run._replace(state=state, generation=run.generation + 1)
    return with_stop_flags(strategy, told, target, stop_early)


def with_stop_flags(strategy: Strategy, run: Run, target: Any, stop_early: bool) -> Run:
    """Return the run with `reached` and `stopped` brought up to date."""
    if strategy.n_objectives > 1:
        has_reached_target = jnp.zeros_like(run.reached)
    else:
        has_reached_target = has_reached(best_of_run(strategy, run), target)

    if run.trainings is not None:
        has_stopped = has_reached_target | run.trainings.is_over
    elif stop_early:
        has_stopped = has_reached_target | strategy.should_stop(run.state)
    else:
        has_stopped = has_reached_target
    return run._replace(reached=has_reached_target, stopped=has_stopped)


def step(
    run: Run,
    *,
    strategy: Strategy,
    objective: Objective,
    target: Any,
    keys: Keys,
    stop_early: bool,
    data: tuple[Any, ...] = (),
    slices: Slices = UNSLICED,
) -> Run:
    """Make one generation with a traceable objective: ask, evaluate and tell."""
    candidates, run = propose(strategy, run)
    point_keys = generation_keys(keys, run.key, run.generation, strategy.population_size)
    values, constraints = evaluate(
        objective, strategy.n_constraints, candidates, data, point_keys, strategy.n_objectives, slices
    )
    if run.log is not None:
        row = run.generation % len(run.log.values)
        run = run._replace(log=with_member(run.log, row, Evaluations(candidates, values, constraints)))
    return absorb(strategy, run, values, constraints, target, stop_early)


def advance(
    strategy: Strategy, next_generation: Step, run: Run, marks: jax.Array, reference: Any = None
) -> tuple[Run, jax.Array]:
    """Advance a run to the last of some marks. Return the run, and its score at each mark.

    `marks` holds increasing counts of generations. It may be padded with zeros at the end, and the scores in
    those places mean nothing. A run that stops early keeps its state, so its final score fills the rest.
    """

    def advance_to_mark(index: jax.Array, carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, scores = carry
        mark = marks[index]
        run = jax.lax.while_loop(lambda run: ~run.stopped & (run.generation < mark), next_generation, run)
        if run.trainings is None:
            score = score_of(strategy, run.state, reference)
        else:
            score = feasible_value(run.trainings.best)
        return run, scores.at[index].set(score)

    is_score_a_front = strategy.n_objectives > 1 and reference is None
    score_shape = jax.eval_shape(strategy.front, run.state).values.shape if is_score_a_front else ()
    no_scores = jnp.full_like(run.generation, jnp.inf, float_dtype(), marks.shape + score_shape)
    n_marks = jax.lax.argmax(marks, 0, jnp.int32) + 1  # The padding begins after the greatest mark.
    return jax.lax.fori_loop(np.int32(0), n_marks, advance_to_mark, (run, no_scores))
