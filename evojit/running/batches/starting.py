"""The runs of a batch before their first generation: their starts, earlier trials and initial points."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.packing import Rows
from evojit._jax.precision import narrowed
from evojit.running.batches.devices import ChunkProgram, Plan
from evojit.running.batches.job import Job, TracedJob, initial_leaves
from evojit.running.batches.objective import BatchObjective, Points
from evojit.running.batches.pool import Pool
from evojit.running.generation import (
    Evaluations,
    Run,
    begin,
    generation_keys,
    judged,
    key_of,
    key_of_run,
    start_of,
)
from evojit.running.notes import note_of, where_leading
from evojit.running.stages import lanes
from evojit.running.templates import padded_rows, renamed
from evojit.space import Start, default_start
from evojit.strategies.base import State
from evojit.strategies.resuming import PastTrials, past_trials


class Starter:
    """Fills a pool with new runs. Its program gets ready in the background."""

    def __init__(self, job: Job, plan: Plan) -> None:
        self._job = job
        self._plan = plan
        self._shared = job.call.seed_words, _earlier_table(job)
        stop_early = job.earlier is not None and job.call.stop_early
        stages = job.call.stages
        trainings = job.record_shapes.run.trainings
        carry_shapes = None if trainings is None else trainings.best_carry
        self._program = job.program(
            functools.partial(_first_rows, stop_early, stages, carry_shapes),
            shared=self._shared,
            own=(np.uint32(0), job.start or default_start(job.call.layout)),
            plan=plan.for_setup,
            key=job.key_with("start", stop_early, stages, list(map(str, jax.tree.leaves(carry_shapes)))),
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
            pool.noted[:] = pool.latest()[:, None]


def starts_of_runs(job: Job, plan: Plan) -> Start:
    """The start of each run, along a leading axis. A `mean` that is a function is a program of its own."""
    call = job.call
    if job.start is not None:
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (call.num_runs, *leaf.shape)), job.start)

    def draw(seed: jax.Array, index: jax.Array) -> Start:
        return start_of(call.layout, key_of_run(seed, index), *call.given_start)

    program = ChunkProgram(draw, call.seed_words, np.uint32(0), plan.for_setup)
    chunks = plan.split(np.arange(call.num_runs, dtype=np.uint32))
    drawn = [starts for _, _, starts in program.map(chunks, lambda runs: (call.seed_words, runs))]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *drawn)


def _earlier_table(job: Job) -> Any:
    """The earlier trials as a padded table, their count, and how much of the budget is gone."""
    if job.earlier is None:
        return None
    params, values, constraints = job.earlier
    leaves = [padded_rows(leaf, leaf[0]) for leaf in jax.tree.leaves(params)]
    table = leaves, padded_rows(values, np.nan), padded_rows(constraints, np.nan)
    return table, np.int32(len(values)), np.int32(job.n_planned_earlier)


def _first_rows(
    stop_early: bool,
    stages: int | None,
    carry_shapes: Any,
    traced: TracedJob,
    shared: Any,
    own: tuple[jax.Array, Start],
) -> Rows:
    """The rows of one run, from its number and its start."""
    strategy = traced.strategy
    seed, earlier = shared
    index, start = own
    key = key_of_run(seed, index)

    def first_run(past: PastTrials | None) -> Run:
        run = begin(strategy, key, start, past)
        return run if stages is None else lanes.with_trainings(strategy, run, stages, carry_shapes)

    if earlier is None:
        return traced.pack(first_run(None))
    (leaves, values, constraints), count, spent = earlier
    table = renamed(leaves, strategy), values, constraints
    run = first_run(past_trials(strategy.kernel.layout, table, count, spent, True))
    return traced.pack(judged(strategy, run, traced.target, stop_early))


def evaluate_initial(job: Job, objective: BatchObjective, pool: Pool, plan: Plan) -> None:
    """Tell each fresh run the user's points, and count them as the generations that they would fill."""
    call, count, schedule = job.call, len(job.call.initial), pool.schedule
    points = call.layout.treedef.unflatten(initial_leaves(call))
    generation = np.int32(min(-(-count // schedule.population_size), schedule.generations))

    values, constraints = _initial_outcomes(job, objective, pool, jax.tree.leaves(points), plan)
    spread = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (pool.num_runs, *leaf.shape)), points)
    made = Evaluations(spread, values, constraints)
    pool.keep(np.arange(pool.num_runs), np.arange(count)[None], np.ones(values.shape[:2], bool), made)

    # The note of each run before the points, and after each of them.
    so_far = np.full((pool.num_runs, 1 + count, *pool.noted.shape[2:]), np.inf)
    if job.earlier is not None:
        so_far[:, 0] = pool.latest()
    so_far[:, 1:] = _tell_initial(job, pool, (jax.tree.leaves(points), generation), made, plan)

    counts = schedule.history_evaluations
    history = so_far[:, np.minimum(counts, count)]
    pool.noted[:] = pool.latest()[:, None]
    pool.carried.update(
        skipped=np.full(pool.num_runs, generation * schedule.population_size - count, np.int32),
        history=narrowed(where_leading(counts[None] <= count, history, np.nan)),
        history_evaluations=counts,
    )


def _initial_outcomes(
    job: Job, objective: BatchObjective, pool: Pool, leaves: list[np.ndarray], plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """The values and constraints of the initial points in every run."""

    def evaluate_points(leaves: list[jax.Array], own: tuple[jax.Array, list[jax.Array]]) -> Any:
        run_key, run_data = own
        keys = generation_keys(job.call.keys, key_of(run_key), 0, len(leaves[0]))
        points = Points(leaves, None if keys is None else jax.random.key_data(keys))
        return objective.evaluated(points, run_data, plan.slices)

    def inputs(runs: Any) -> tuple[Any, Any]:
        return leaves, (pool.records.run.key[runs], [array[runs] for array in objective.data])

    program = ChunkProgram(evaluate_points, *inputs(0), plan.for_objective)
    outcomes = [outcome for _, _, outcome in program.map(plan.split(np.arange(pool.num_runs)), inputs)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)


def _tell_initial(job: Job, pool: Pool, shared: Any, made: Evaluations, plan: Plan) -> np.ndarray:
    """Tell every run in the pool its outcomes, and give its note after each."""
    stop_early = job.call.stop_early

    def own_of(runs: Any) -> Any:
        return pool.take(runs), made.values[runs], made.constraints[runs]

    key = job.key_with("initial", stop_early)
    program = job.program(functools.partial(_told, stop_early), shared, own_of(0), plan.for_setup, key)
    chunks = plan.split(np.arange(pool.num_runs))
    before = pool.latest()
    all_notes = []
    for runs, _, (rows, notes) in program.map(chunks, lambda runs: ((job.arguments, shared), own_of(runs))):
        if notes is None:
            is_feasible = (made.constraints[runs] <= 0).all(-1) & ~np.isnan(made.values[runs])
            least = np.minimum.accumulate(np.where(is_feasible, made.values[runs], np.inf), axis=1)
            notes = np.minimum(least, before[runs, None])
        all_notes.append(notes)
        pool.put(runs, rows)
    return np.concatenate(all_notes)


def _told(stop_early: bool, traced: TracedJob, shared: Any, own: Any) -> tuple[Rows, jax.Array | None]:
    """A run's rows after the user's points; with several objectives, also the note after each of them."""
    strategy = traced.strategy
    leaves, generation = shared
    rows, values, constraints = own
    run = traced.packing.unpack(rows).run
    made = Evaluations(renamed(leaves, strategy), values, constraints)

    def tell(state: State, some: Evaluations) -> State:
        constraints = some.constraints if strategy.n_constraints else None
        return strategy.tell(state, some.values, constraints, params=some.params)

    def tell_one(state: State, one: Evaluations) -> tuple[State, jax.Array]:
        state = tell(state, jax.tree.map(lambda leaf: leaf[None], one))
        return state, note_of(strategy, state, traced.reference)

    if strategy.n_objectives == 1:
        state, notes = tell(run.state, made), None
    else:
        state, notes = jax.lax.scan(tell_one, run.state, made)
    told = run._replace(state=state, generation=jnp.asarray(generation))
    return traced.pack(judged(strategy, told, traced.target, stop_early)), notes
