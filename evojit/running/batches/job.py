"""A call of `minimize` with its strategy built, and the start of its runs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import narrowed
from evojit.running.batches.devices import ChunkProgram, Plan
from evojit.running.batches.packing import Packing, Rows
from evojit.running.batches.pool import Pool, Record
from evojit.running.caching import cached
from evojit.running.call import Call
from evojit.running.generation import (
    Evaluations,
    Run,
    begin,
    evaluation_keys,
    judged,
    key_of,
    key_of_run,
    start_of,
)
from evojit.running.notes import note_of, where_leading
from evojit.running.objective import evaluate, negated, signed
from evojit.running.schedule import checked_target
from evojit.space import Start, default_start, resolve_start
from evojit.strategies.base import State, Strategy
from evojit.strategies.resuming import past_trials


class Job(NamedTuple):
    """What a batch of runs is to do, in JAX's present precision."""

    call: Call
    strategy: Strategy
    packing: Packing
    objective: Any  # what is minimised
    target: np.ndarray
    start: Start | None  # None if the mean is drawn for each run
    earlier: Evaluations | None  # the trials of `warm_start`, with the values that are minimised
    n_planned_earlier: int  # how many of those the strategy's budget includes

    @classmethod
    def of(cls, call: Call) -> "Job":
        """Build the strategy, and check the start."""
        layout = call.layout
        is_drawn = callable(call.given_start[0])
        start = None if is_drawn else jax.device_get(resolve_start(layout, *call.given_start))
        earlier = _earlier_of(call)
        strategy, n_planned_earlier = call.strategy_after(0 if earlier is None else len(earlier.values))
        if (call.initial or earlier) and strategy.kernel.learn is None:
            option = "initial=" if call.initial else "warm_start="
            raise TypeError(f"{strategy.kernel.name} takes no {option}, since its Kernel has no `learn`")

        def first_record() -> Record:
            run = begin(strategy, key_of(np.zeros(2, np.uint32)), default_start(layout))
            return _record_of(strategy, run, call.reference)

        packing = cached(("packing", strategy, call.reference), lambda: Packing(jax.eval_shape(first_record)))
        objective: Any = call.objective
        if any(call.maximize) and call.n_objectives > 1:
            objective = functools.partial(signed, objective, strategy.n_constraints, call.maximize)
        elif any(call.maximize):
            objective = functools.partial(negated, objective)
        target = checked_target(None if np.isnan(call.target) else call.target)
        return cls(call, strategy, packing, objective, target, start, earlier, n_planned_earlier)

    def pack(self, run: Run) -> Rows:
        """A run's rows for the pool."""
        return self.packing.pack(_record_of(self.strategy, run._replace(log=None), self.call.reference))

    def evaluation(self) -> tuple[Any, ...]:
        """All that a traced evaluation depends on, as part of a key of the cache."""
        treedef, _, kinds = self.call.per_run
        data = [(kind.shape[1:], kind.dtype, kind.key_kind) for kind in kinds]
        return self.strategy, self.objective, self.call.stochastic, treedef, data

    def start_for(self, key: jax.Array, start: Start | None) -> Start:
        """A run's start, given `self.start` as the program has it."""
        return start_of(self.call.layout, key, *self.call.given_start) if start is None else start

    def drawn_start(self) -> Any:
        """What a start that is drawn for each run depends on, as a key of the cache that holds no label."""
        if self.start is not None:
            return None
        mean, sigma, probabilities = self.call.given_start
        return mean, jax.device_get(resolve_start(self.call.layout, None, sigma, probabilities))

    def data(self) -> list[np.ndarray]:
        """The arrays of `per_run`, in the dtypes that JAX uses."""
        return [_for_jax(array) for array in self.call.per_run.arrays]

    def data_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Those of one run's slices of them."""
        first_rows = [_for_jax(array[:1]) for array in self.call.per_run.arrays]
        return [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in first_rows]

    def extra_arguments(self, arrays: list[jax.Array]) -> tuple[Any, ...]:
        """What the objective gets besides the point, from a run's slices of `per_run`."""
        treedef, _, kinds = self.call.per_run
        return treedef.unflatten([kind.typed(array) for kind, array in zip(kinds, arrays, strict=True)])


def _for_jax(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "OSU":
        raise ValueError(f"per_run must hold numbers or keys unless jit=False, but got dtype {array.dtype}")
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    converted = array.astype(dtype, copy=False)
    if array.dtype.kind in "iu" and dtype != array.dtype and (converted != array).any():
        raise ValueError(f"per_run holds integers that do not fit the {dtype} that JAX uses")
    return converted


def _record_of(strategy: Strategy, run: Run, reference: Any) -> Record:
    best = strategy.best(run.state)
    if strategy.n_objectives == 1:
        return Record(run, best)
    return Record(run, best, strategy.front(run.state), note_of(strategy, run.state, reference))


def _earlier_of(call: Call) -> Evaluations | None:
    """The earlier trials in JAX's present precision."""
    rows = call.earlier
    if rows is None:
        return None
    params = jax.tree.map(lambda leaf: leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), rows.params)
    values = narrowed(np.where(call.maximize, -rows.values, rows.values))
    return Evaluations(params, values if call.n_objectives > 1 else values[:, 0], narrowed(rows.constraints))


def _shared_by_first_rows(job: Job) -> tuple[Any, ...]:
    return job.call.seed_words, job.start, job.earlier, None if job.earlier is None else job.target


def start_program(job: Job, plan: Plan) -> ChunkProgram:
    """From the numbers of some runs to their rows before the first generation."""
    strategy = job.strategy
    n_earlier = 0 if job.earlier is None else len(job.earlier.values)

    def first_rows(index: jax.Array, shared: tuple[Any, ...]) -> Rows:
        seed, shared_start, earlier, target = shared
        key = key_of_run(seed, index)
        start = job.start_for(key, shared_start)
        if earlier is None:
            return job.pack(begin(strategy, key, start))
        past = past_trials(strategy.kernel.layout, earlier, n_earlier, job.n_planned_earlier, True)
        return job.pack(judged(strategy, begin(strategy, key, start, past), target, job.call.stop_early))

    make = functools.partial(ChunkProgram, first_rows, np.uint32(0), _shared_by_first_rows(job), plan)
    warm_start = n_earlier and (n_earlier, job.n_planned_earlier, job.call.stop_early)
    return cached(("start", strategy, job.call.reference, job.drawn_start(), warm_start, plan), make)


def start_runs(job: Job, pool: Pool, plan: Plan) -> None:
    """Fill the pool with runs before their first generation."""
    chunks = plan.split(np.arange(pool.num_runs, dtype=np.uint32))
    shared = _shared_by_first_rows(job)
    for runs, _, rows in start_program(job, plan).map(chunks, lambda runs: (runs, shared)):
        pool.put(runs, rows)
    if job.earlier is not None:
        pool.noted[:] = pool.latest()[:, None]


def evaluate_initial(job: Job, pool: Pool, data: list[np.ndarray], plan: Plan) -> None:
    """Tell each fresh run the user's points, and count them as the generations that they would fill."""
    call, strategy, count, schedule = job.call, job.strategy, len(job.call.initial), pool.schedule
    like = pool.records.best.params
    points = jax.tree.map(lambda own, *leaves: np.stack(leaves).astype(own.dtype), like, *call.initial)
    generation = np.int32(min(-(-count // schedule.population_size), schedule.generations))

    def told(own: tuple[Rows, list[jax.Array]], shared: Any) -> tuple[Rows, jax.Array, jax.Array, Any]:
        run, (points, target, generation) = job.packing.unpack(own[0]).run, shared
        keys = evaluation_keys(run.key, 0, count) if call.stochastic else None
        values, g = evaluate(
            job.objective,
            strategy.n_constraints,
            points,
            job.extra_arguments(own[1]),
            keys,
            call.n_objectives,
            plan.slices,
        )
        state, notes = _told(job, run.state, Evaluations(points, values, g))
        run = run._replace(state=state, generation=jnp.asarray(generation))
        return job.pack(judged(strategy, run, target, call.stop_early)), values, g, notes

    def take(runs: np.ndarray) -> Any:
        return pool.take(runs), [array[runs] for array in data]

    shared, one = (points, job.target, generation), jax.tree.map(lambda leaf: leaf[0], take(np.arange(1)))
    make = functools.partial(ChunkProgram, told, one, shared, plan)
    program = cached(("initial", job.evaluation(), call.stop_early, call.reference, count, plan), make)

    counts = schedule.history_evaluations
    so_far = np.full((pool.num_runs, 1 + count, *pool.noted.shape[2:]), np.inf)
    if job.earlier is not None:
        so_far[:, 0] = pool.latest()
    for runs, _, (rows, values, g, notes) in program.map(
        plan.split(np.arange(pool.num_runs)), lambda r: (take(r), shared)
    ):
        pool.put(runs, rows)
        if notes is None:
            feasible = np.where((g <= 0).all(-1) & ~np.isnan(values), values, np.inf)
            notes = np.minimum(np.minimum.accumulate(feasible, axis=1), so_far[runs, :1])
        so_far[runs, 1:] = notes
        spread = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(runs), *leaf.shape)), points)  # noqa: B023
        pool.keep(
            runs, np.arange(count)[None], np.ones(values.shape[:2], bool), Evaluations(spread, values, g)
        )
    history = so_far[:, np.minimum(counts, count)]
    pool.noted[:] = pool.latest()[:, None]
    pool.carried.update(
        skipped=np.full(pool.num_runs, generation * schedule.population_size - count, np.int32),
        history=narrowed(where_leading(counts[None] <= count, history, np.nan)),
        history_evaluations=counts,
    )


def _told(job: Job, state: State, made: Evaluations) -> tuple[State, jax.Array | None]:
    """The state after the user's points; with several objectives, also the note after each of them."""
    strategy = job.strategy

    def tell(state: State, some: Evaluations) -> State:
        constraints = some.constraints if strategy.n_constraints else None
        return strategy.tell(state, some.values, constraints, params=some.params)

    def tell_one(state: State, one: Evaluations) -> tuple[State, jax.Array]:
        state = tell(state, jax.tree.map(lambda leaf: leaf[None], one))
        return state, note_of(strategy, state, job.call.reference)

    return (tell(state, made), None) if strategy.n_objectives == 1 else jax.lax.scan(tell_one, state, made)
