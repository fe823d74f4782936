"""The runs of a batch before their first generation: their starts, earlier trials and initial points."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.packing import Rows
from evojit._jax.precision import narrowed
from evojit.running.batches.devices import ChunkPlan, ChunkProgram
from evojit.running.batches.job import Job, TracedJob, initial_leaves
from evojit.running.batches.objective import BatchObjective, Points
from evojit.running.batches.pool import Pool
from evojit.running.generation import (
    Evaluations,
    Run,
    begin,
    generation_keys,
    key_of,
    key_of_run,
    start_of,
    with_stop_flags,
)
from evojit.running.scores import score_of, where_leading
from evojit.running.stages import lanes
from evojit.running.templates import padded_rows, renamed
from evojit.space import Start, default_start
from evojit.strategies.base import State
from evojit.strategies.resuming import PastTrials, past_trials


class _EarlierTrials(NamedTuple):
    """The trials of `warm_start` as an argument of a program."""

    table: Any  # This holds the leaves of the params, the values and the constraints, with padded rows.
    n_trials: Any
    n_planned: Any  # The strategy's budget includes this many of them.


class Starter:
    """Fills a pool with new runs. Its program compiles in the background."""

    def __init__(self, job: Job, plan: ChunkPlan) -> None:
        self._job = job
        self._plan = plan
        self._shared = job.call.seed_words, _earlier_trials(job)
        # Only a run that has learnt from earlier trials can have converged before its first generation.
        stop_early = job.earlier is not None and job.call.stop_early
        stages = job.call.stages
        trainings = job.pooled_shapes.run.trainings
        carry_shapes = None if trainings is None else trainings.best_carry
        carry_outline = [str(shape) for shape in jax.tree.leaves(carry_shapes)]
        self._program = job.program(
            functools.partial(_first_rows, stop_early, stages, carry_shapes),
            shared=self._shared,
            own=(np.uint32(0), job.start or default_start(job.call.layout)),
            plan=plan.for_setup,
            key=job.key_with("start", stop_early, stages, carry_outline),
        )

    def fill(self, pool: Pool) -> None:
        """Put every run in the pool."""
        job = self._job
        indices = np.arange(pool.num_runs, dtype=np.uint32)
        starts = starts_of_runs(job, self._plan)

        def inputs(runs: np.ndarray) -> tuple[Any, Any]:
            return (job.arguments, self._shared), (runs, jax.tree.map(lambda leaf: leaf[runs], starts))

        for runs, _, rows in self._program.map(self._plan.split(indices), inputs):
            pool.put(runs, rows)
        if job.earlier is not None:
            pool.scores[:] = pool.current_scores()[:, None]


def starts_of_runs(job: Job, plan: ChunkPlan) -> Start:
    """Return the start of each run, along a leading axis. If `mean` is a function, compile it and call it."""
    call = job.call
    if job.start is not None:
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (call.num_runs, *leaf.shape)), job.start)

    def draw(seed: jax.Array, index: jax.Array) -> Start:
        return start_of(call.layout, key_of_run(seed, index), *call.given_start)

    program = ChunkProgram(draw, call.seed_words, np.uint32(0), plan.for_setup)
    chunks = plan.split(np.arange(call.num_runs, dtype=np.uint32))
    drawn = [starts for _, _, starts in program.map(chunks, lambda runs: (call.seed_words, runs))]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *drawn)


def _earlier_trials(job: Job) -> _EarlierTrials | None:
    if job.earlier is None:
        return None
    params, values, constraints = job.earlier
    leaves = [padded_rows(leaf, leaf[0]) for leaf in jax.tree.leaves(params)]
    table = leaves, padded_rows(values, np.nan), padded_rows(constraints, np.nan)
    return _EarlierTrials(table, np.int32(len(values)), np.int32(job.n_planned_earlier))


def _first_rows(
    stop_early: bool,
    stages: int | None,
    carry_shapes: Any,
    traced: TracedJob,
    shared: tuple[jax.Array, _EarlierTrials | None],
    own: tuple[jax.Array, Start],
) -> Rows:
    """Return the rows of one new run, given its index and its start."""
    strategy = traced.strategy
    seed, earlier = shared
    index, start = own
    key = key_of_run(seed, index)

    def first_run(past: PastTrials | None) -> Run:
        run = begin(strategy, key, start, past)
        return run if stages is None else lanes.with_trainings(strategy, run, stages, carry_shapes)

    if earlier is None:
        return traced.pack(first_run(None))
    leaves, values, constraints = earlier.table
    table = renamed(leaves, strategy), values, constraints
    past = past_trials(strategy.kernel.layout, table, earlier.n_trials, earlier.n_planned, is_warm_start=True)
    return traced.pack(with_stop_flags(strategy, first_run(past), traced.target, stop_early))


def evaluate_initial(job: Job, objective: BatchObjective, pool: Pool, plan: ChunkPlan) -> None:
    """Evaluate the user's initial points in each new run, and tell the run their outcomes.

    The points count as the whole generations that they would fill. The pool's `carried` makes up for that, so
    that the count of evaluations and the history stay exact.
    """
    schedule = pool.schedule
    n_points = len(job.call.initial)
    leaves = initial_leaves(job.call)
    generation = np.int32(min(math.ceil(n_points / schedule.population_size), schedule.generations))

    values, constraints = _initial_outcomes(job, objective, pool, leaves, plan)
    leaves_of_runs = [np.broadcast_to(leaf, (pool.num_runs, *leaf.shape)) for leaf in leaves]
    evaluations = Evaluations(leaves_of_runs, values, constraints)
    is_real = np.ones((pool.num_runs, n_points), bool)
    pool.record_trials(np.arange(pool.num_runs), np.arange(n_points)[None], is_real, evaluations)

    # Column i holds each run's score after i of the points.
    scores_after = np.full((pool.num_runs, 1 + n_points, *pool.scores.shape[2:]), np.inf)
    if job.earlier is not None:
        scores_after[:, 0] = pool.current_scores()
    scores_after[:, 1:] = _tell_initial(job, pool, (leaves, generation), evaluations, plan)

    counts = schedule.history_evaluations
    history = scores_after[:, np.minimum(counts, n_points)]
    pool.scores[:] = pool.current_scores()[:, None]
    pool.carried.update(
        skipped=np.full(pool.num_runs, generation * schedule.population_size - n_points, np.int32),
        history=narrowed(where_leading(counts[None] <= n_points, history, np.nan)),
        history_evaluations=counts,
    )


def _initial_outcomes(
    job: Job, objective: BatchObjective, pool: Pool, leaves: list[np.ndarray], plan: ChunkPlan
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the constraints of the initial points, with a leading axis of runs."""

    def evaluate_points(leaves: list[jax.Array], own: tuple[jax.Array, list[jax.Array]]) -> Any:
        run_key, run_data = own
        keys = generation_keys(job.call.keys, key_of(run_key), 0, len(leaves[0]))
        points = Points(leaves, None if keys is None else jax.random.key_data(keys))
        return objective.evaluate(points, run_data, plan.slices)

    def inputs(runs: Any) -> tuple[Any, Any]:
        return leaves, (pool.records.run.key[runs], [array[runs] for array in objective.data])

    program = ChunkProgram(evaluate_points, *inputs(0), plan.for_objective)
    outcomes = [outcome for _, _, outcome in program.map(plan.split(np.arange(pool.num_runs)), inputs)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)


def _tell_initial(job: Job, pool: Pool, shared: Any, evaluations: Evaluations, plan: ChunkPlan) -> np.ndarray:
    """Tell every run the outcomes of the initial points, and return its score after each point.

    Args:
        shared: the leaves of the points, and the generation at which the runs stand afterwards.
    """
    stop_early = job.call.stop_early

    def own_of(runs: Any) -> Any:
        return pool.take(runs), evaluations.values[runs], evaluations.constraints[runs]

    def inputs(runs: np.ndarray) -> tuple[Any, Any]:
        return (job.arguments, shared), own_of(runs)

    tell = functools.partial(_rows_after_initial, stop_early)
    program = job.program(tell, shared, own_of(0), plan.for_setup, job.key_with("initial", stop_early))
    scores_before = pool.current_scores()
    all_scores = []
    for runs, _, (rows, scores) in program.map(plan.split(np.arange(pool.num_runs)), inputs):
        if scores is None:  # With one objective, the score is the least feasible value so far.
            values = evaluations.values[runs]
            is_feasible = (evaluations.constraints[runs] <= 0).all(-1) & ~np.isnan(values)
            least_so_far = np.minimum.accumulate(np.where(is_feasible, values, np.inf), axis=1)
            scores = np.minimum(least_so_far, scores_before[runs, None])
        all_scores.append(scores)
        pool.put(runs, rows)
    return np.concatenate(all_scores)


def _rows_after_initial(
    stop_early: bool, traced: TracedJob, shared: Any, own: Any
) -> tuple[Rows, jax.Array | None]:
    """Tell one run the initial points. Return its rows and, with several objectives, its score after each."""
    strategy = traced.strategy
    leaves, generation = shared
    rows, values, constraints = own
    run = traced.packing.unpack(rows).run
    evaluations = Evaluations(renamed(leaves, strategy), values, constraints)

    def tell(state: State, some: Evaluations) -> State:
        constraints = some.constraints if strategy.n_constraints else None
        return strategy.tell(state, some.values, constraints, params=some.params)

    def tell_one(state: State, one: Evaluations) -> tuple[State, jax.Array]:
        state = tell(state, jax.tree.map(lambda leaf: leaf[None], one))
        return state, score_of(strategy, state, traced.reference)

    scores = None
    if strategy.n_objectives == 1:
        state = tell(run.state, evaluations)
    else:
        state, scores = jax.lax.scan(tell_one, run.state, evaluations)
    told = run._replace(state=state, generation=jnp.asarray(generation))
    return traced.pack(with_stop_flags(strategy, told, traced.target, stop_early)), scores
