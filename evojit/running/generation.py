"""One run, generation by generation: the step that `run` and `minimize` share."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.random import fold_in
from evojit.running.notes import feasible_value, note_of
from evojit.running.objective import Objective, evaluate
from evojit.running.slices import WHOLE, Slices
from evojit.space import Layout, Params, Start, float_dtype, resolve_start
from evojit.strategies.base import Best, Strategy, signature_of
from evojit.strategies.resuming import PastTrials, start_from_trials
from evojit.strategies.state import State

# Every key of a run is its own key folded with a counter: the generation for ask, and above any generation,
# one for each evaluation and two for the start. The limit on the budget keeps these ranges apart.
FIRST_EVALUATION = np.uint32(2**31)
_MEAN: Any = np.uint32(2**32 - 2)
_INIT: Any = np.uint32(2**32 - 1)


class Keys(enum.StrEnum):
    """Which random keys the objective gets."""

    NONE = "none"
    OWN = "own"  # a new one for each evaluation
    SHARED = "shared"  # one for all points of a generation, which are common random numbers

    @classmethod
    def of(cls, stochastic: Any, shared_keys: Any) -> "Keys":
        """From the user's two switches."""
        if shared_keys and not stochastic:
            raise ValueError(
                "shared_keys=True is for an objective that takes a key; pass stochastic=True too"
            )
        if not stochastic:
            return cls.NONE
        return cls.SHARED if shared_keys else cls.OWN


class Evaluations(NamedTuple):
    """Points with what they evaluated to, along an axis after those of the runs."""

    params: Params
    values: Any  # NaN for a failure
    constraints: Any


class Run(NamedTuple):
    """A run between two generations."""

    state: State
    key: jax.Array
    generation: jax.Array  # int32, the number of generations done
    reached: jax.Array  # whether it ended at the target
    stopped: jax.Array  # whether it ended before its budget could end it: at the target or by should_stop
    log: Any = None  # if asked for, the Evaluations of the latest generations, as a ring
    trainings: Any = None  # if the objective is staged, the `Trainings` of `stages.lanes`


Step = Callable[[Run], Run]


def key_of(bits: Any) -> jax.Array:
    """The key of two uint32 words."""
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def key_of_run(seed: Any, index: Any) -> jax.Array:
    """The key of a run of a batch. The seed is given as two uint32 words."""
    return fold_in(key_of(seed), index)


def start_of(layout: Layout, key: jax.Array, mean: Any, sigma: Any, probabilities: Any) -> Start:
    """Where the run of `key` starts; `mean` may be a function of a key."""
    return resolve_start(layout, mean_of(key, mean), sigma, probabilities)


def mean_of(key: jax.Array, mean: Any) -> Any:
    """The mean of the run of `key`."""
    return mean(fold_in(key, _MEAN)) if callable(mean) else mean


def begin(strategy: Strategy, key: jax.Array, start: Start, past: PastTrials | None = None) -> Run:
    """A run before its first generation, which may go on from some trials."""
    kernel = strategy.kernel
    init_key = fold_in(key, _INIT)
    if past is None:
        state = State.of(kernel.init(init_key, start), signature_of(kernel))
    else:
        state = start_from_trials(kernel, init_key, start, past)
    return Run(state, key, jnp.zeros((), jnp.int32), jnp.zeros((), bool), jnp.zeros((), bool))


def propose(strategy: Strategy, run: Run) -> tuple[Params, Run]:
    """The next population, and the run that waits for its values."""
    candidates, state = strategy.ask(fold_in(run.key, run.generation.astype(jnp.uint32)), run.state)
    return candidates, run._replace(state=state)


def evaluation_key(key: jax.Array, number: Any) -> jax.Array:
    """The key of one evaluation of a run. They are numbered from 0."""
    return fold_in(key, FIRST_EVALUATION + jnp.asarray(number).astype(jnp.uint32))


def generation_keys(keys: Keys, key: jax.Array, generation: Any, size: int) -> jax.Array | None:
    """The key of each point of a generation of the run of `key`. Shared, it is that of the first point."""
    if keys is Keys.NONE:
        return None
    first = generation * size
    if keys is Keys.SHARED:
        return jnp.broadcast_to(evaluation_key(key, first), size)
    return jax.vmap(evaluation_key, (None, 0))(key, first + jnp.arange(size, dtype=jnp.int32))


def first_of_generation(trial: Any, n_given: int, size: int, xp: Any = jnp) -> Any:
    """Where trials are handed out one by one: the first of those with which a trial shares its key.

    The user's own points come before the strategy's, and count as one generation.
    """
    return xp.where(trial < n_given, 0, trial - (trial - n_given) % size)


def best_of_run(strategy: Strategy, run: Run) -> Best:
    """The best point so far. With stages it is not the strategy's, which may be a stopped trial."""
    if run.trainings is None:
        return strategy.best(run.state)
    best = run.trainings.best
    return best._replace(params=strategy.kernel.layout.treedef.unflatten(best.params))


def has_reached(best: Best, target: Any) -> jax.Array:
    """Whether a point is feasible, and at the target."""
    return (best.violation == 0) & (best.value <= target) & (best.value < jnp.inf)


def absorb(
    strategy: Strategy, run: Run, values: jax.Array, constraints: jax.Array, target: Any, stop_early: bool
) -> Run:
    """The run after its proposed population has been evaluated."""
    state = strategy.tell(run.state, values, constraints if strategy.n_constraints else None)
    return judged(strategy, run._replace(state=state, generation=run.generation + 1), target, stop_early)


def judged(strategy: Strategy, run: Run, target: Any, stop_early: bool) -> Run:
    """The run with its verdict: whether it has reached the target, and whether it ends here."""
    if strategy.n_objectives > 1:
        reached = jnp.zeros_like(run.reached)
    else:
        reached = has_reached(best_of_run(strategy, run), target)
    if run.trainings is not None:
        stopped = reached | run.trainings.is_over
    else:
        stopped = reached | strategy.should_stop(run.state) if stop_early else reached
    return run._replace(reached=reached, stopped=stopped)


def step(
    run: Run,
    *,
    strategy: Strategy,
    objective: Objective,
    target: Any,
    keys: Keys,
    stop_early: bool,
    data: tuple[Any, ...] = (),
    slices: Slices = WHOLE,
) -> Run:
    """One generation with a traceable objective."""
    candidates, run = propose(strategy, run)
    point_keys = generation_keys(keys, run.key, run.generation, strategy.population_size)
    values, constraints = evaluate(
        objective, strategy.n_constraints, candidates, data, point_keys, strategy.n_objectives, slices
    )
    if run.log is not None:
        row, made = run.generation % len(run.log.values), Evaluations(candidates, values, constraints)
        run = run._replace(log=jax.tree.map(lambda ring, new: ring.at[row].set(new), run.log, made))
    return absorb(strategy, run, values, constraints, target, stop_early)


def advance(
    strategy: Strategy, next_generation: Step, run: Run, marks: jax.Array, reference: Any = None
) -> tuple[Run, jax.Array]:
    """Take a run to the last of some generation counts, and take its note at each.

    `marks` increases; it may be padded with zeros, whose values mean nothing. A run that stops early keeps
    its state, so that its last value fills the rest.
    """

    def to_mark(index: jax.Array, carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, values = carry
        mark = marks[index]
        run = jax.lax.while_loop(lambda run: ~run.stopped & (run.generation < mark), next_generation, run)
        is_staged = run.trainings is not None
        note = feasible_value(run.trainings.best) if is_staged else note_of(strategy, run.state, reference)
        return run, values.at[index].set(note)

    of_note = (
        jax.eval_shape(strategy.front, run.state).values.shape
        if strategy.n_objectives > 1 and reference is None
        else ()
    )
    values = jnp.full_like(run.generation, jnp.inf, float_dtype(), marks.shape + of_note)
    return jax.lax.fori_loop(np.int32(0), jax.lax.argmax(marks, 0, jnp.int32) + 1, to_mark, (run, values))
