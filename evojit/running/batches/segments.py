"""The two ways in which a chunk of runs goes through the generations of a segment.

- *Stepped.* The host calls three programs in turn: ask, the objective, and tell. After an edit of the
  objective, only the objective's program has to be compiled again.
- *Fused.* One program loops over the generations. That saves the calls, but the whole loop is compiled for
  each objective. A staged objective is always fused.

Both ways have the same interface, `map`, whose arguments and output are

    shared = (the job's arguments, marks)
    own = (a run's rows, its slices of `per_run`)
    output = (the run's later rows, its score at each mark, log)

`marks` has `MARKS_PER_CALL` entries, padded with zeros, and the runs advance to the greatest of them. `log`
is None without `record`. Otherwise it is a ring buffer with the evaluations of the last `n_logged`
generations, or for a staged objective the `EndedTrials` of one generation.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import fingerprints
from evojit._jax.compiler import Effort
from evojit._jax.packing import Packing, Rows
from evojit.running.batches.devices import ChunkOutputs, ChunkPlan, ChunkProgram, Inputs, fetched
from evojit.running.batches.job import Job, TracedJob
from evojit.running.batches.objective import BatchObjective, Points
from evojit.running.generation import Evaluations, Keys, absorb, advance, generation_keys, propose, step
from evojit.running.scores import feasible_value
from evojit.running.stages import lanes
from evojit.strategies.base import Best, Strategy

MARKS_PER_CALL = 128
# To check whether the runs have ended, the host must wait for the devices. So if generations are cheap and
# the objective has no side effect, this many are made between checks. Those past a run's end change nothing.
_GENERATIONS_PER_CHECK = 8
_EXAMPLE_MARKS = np.zeros(MARKS_PER_CALL, np.int32)


def segments_for(
    job: Job, objective: BatchObjective, plan: ChunkPlan, n_logged: int
) -> "ChunkProgram | Stepper":
    """Return the fused program or the stepper that a plan asks for. `n_logged` is 0 for no log."""
    if objective.training is not None:
        return _fused_in_stages(job, objective, plan, has_log=n_logged > 0)
    if plan.objective_effort is None:
        return _fused(job, objective, plan, n_logged)
    return Stepper(job, objective, plan, n_logged)


def _fused(job: Job, objective: BatchObjective, plan: ChunkPlan, n_logged: int) -> ChunkProgram:
    call = job.call

    def segment(traced: TracedJob, marks: jax.Array, own: tuple[Rows, list[jax.Array]]) -> Any:
        rows, data = own
        strategy = traced.strategy
        next_generation = functools.partial(
            step,
            strategy=strategy,
            objective=objective.recording,
            target=traced.target,
            keys=call.keys,
            stop_early=call.stop_early,
            data=objective.extra_arguments(data),
            slices=plan.slices,
        )
        pooled = traced.packing.unpack(rows)
        first_log = _empty_log(strategy, pooled.best, n_logged) if n_logged else None
        run = pooled.run._replace(log=first_log)
        later, scores = advance(strategy, next_generation, run, marks, traced.reference)
        # The program serves spaces with other variable names too, so its output holds only leaves.
        log = None if later.log is None else later.log._replace(params=jax.tree.leaves(later.log.params))
        return traced.pack(later), scores, log

    key = None
    if objective.fingerprint is not None:
        key = job.key_with("fused", objective.fingerprint, call.keys.value, call.stop_early, n_logged)
    return job.program(segment, _EXAMPLE_MARKS, (job.packing.shapes(), objective.data_shapes), plan, key)


def _empty_log(strategy: Strategy, best: Best, n_logged: int) -> Evaluations:
    """Return a ring buffer for `n_logged` generations. Its filler is `best`, for the sake of its shapes."""
    one = Evaluations(best.params, best.value, jnp.zeros(strategy.n_constraints, best.value.dtype))
    leading_shape = n_logged, strategy.population_size
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, leading_shape + leaf.shape), one)


def _fused_in_stages(job: Job, objective: BatchObjective, plan: ChunkPlan, has_log: bool) -> ChunkProgram:
    call = job.call
    training = objective.training
    assert training is not None

    def segment(traced: TracedJob, marks: jax.Array, own: tuple[Rows, list[jax.Array]]) -> Any:
        rows, data = own
        setup = lanes.LaneSetup(
            strategy=traced.strategy,
            training=training,
            keys=call.keys,
            generations=traced.generations,
            target=traced.target,
            stop_early=call.stop_early,
            data=objective.extra_arguments(data),
            initial=traced.initial,
            n_known=traced.n_known,
            slices=plan.slices,
        )
        run = traced.packing.unpack(rows).run
        log = lanes.empty_log(training.stages, run.trainings, training.n_constraints) if has_log else None
        next_generation = functools.partial(lanes.step, setup)
        later, scores = advance(traced.strategy, next_generation, run._replace(log=log), marks)
        return traced.pack(later), scores, later.log

    key = None
    if objective.fingerprint is not None:
        key = job.key_with("stages", objective.fingerprint, call.keys.value, call.stop_early, has_log)
    return job.program(segment, _EXAMPLE_MARKS, (job.packing.shapes(), objective.data_shapes), plan, key)


class Stepper:
    """Takes chunks through segments one generation at a time. Its three programs compile side by side."""

    def __init__(self, job: Job, objective: BatchObjective, plan: ChunkPlan, n_logged: int) -> None:
        self._job = job
        self._n_logged = n_logged
        has_models = job.strategy.kernel.overlaps
        has_side_effects = objective.fingerprint is None
        is_costly = has_models or plan.objective_effort == Effort.FULL
        # The log is filled on the host, one generation at a time.
        should_check_each = has_side_effects or is_costly or n_logged > 0
        self._generations_per_check = 1 if should_check_each else _GENERATIONS_PER_CHECK

        self._point_packing = Packing(objective.shapes_of_points(job.strategy.population_size))
        shapes = job.pooled_shapes
        score = shapes.best.value if shapes.latest is None else shapes.latest
        self._no_scores = np.full((plan.size, MARKS_PER_CALL, *score.shape), np.inf, score.dtype)

        # The largest program is made first, so that it compiles while the others are traced.
        if has_models:
            self._ask = self._ask_program(plan)
            self._tell = self._tell_program(plan)
        else:
            self._tell = self._tell_program(plan)
            self._ask = self._ask_program(plan)
        self._evaluate = self._objective_program(plan, objective)
        self.programs = self._ask, self._evaluate, self._tell

    @property
    def bytes_per_device(self) -> int:
        """The memory that a generation takes. Reading this waits until the programs are compiled."""
        return self._tell.bytes_per_device + max(self._ask.bytes_per_device, self._evaluate.bytes_per_device)

    def map(self, chunks: Iterable[np.ndarray], inputs: Inputs) -> Iterator[ChunkOutputs]:
        """Advance each chunk and yield its outputs, as `ChunkProgram.map` does for the fused program."""
        for chunk in chunks:
            shared, own = inputs(np.resize(chunk, self._ask.size))
            with self._ask.calling_context():
                output = self._step_to_last_mark(shared, own)
            yield fetched(chunk, shared, output)

    def _ask_program(self, plan: ChunkPlan) -> ChunkProgram:
        job = self._job
        ask = functools.partial(_ask, self._point_packing, job.call.keys)
        return job.program(ask, None, job.packing.shapes(), plan, job.key_with("ask", job.call.keys.value))

    def _tell_program(self, plan: ChunkPlan) -> ChunkProgram:
        job = self._job
        size = job.strategy.population_size
        value = job.pooled_shapes.best.value
        values = jax.ShapeDtypeStruct((size, *value.shape), value.dtype)
        constraints = jax.ShapeDtypeStruct((size, job.strategy.n_constraints), value.dtype)
        asked_state = Packing(job.pooled_shapes.run.state).shapes()
        own = job.packing.shapes(), asked_state, (values, constraints), self._no_scores[0]
        tell = functools.partial(_tell, job.call.stop_early)
        return job.program(tell, _EXAMPLE_MARKS, own, plan, job.key_with("tell", job.call.stop_early))

    def _objective_program(self, plan: ChunkPlan, objective: BatchObjective) -> ChunkProgram:
        def evaluate(_: None, own: tuple[Rows, list[jax.Array]]) -> tuple[jax.Array, jax.Array]:
            points, data = own
            return objective.evaluate(self._point_packing.unpack(points), data, plan.slices)

        own = self._point_packing.shapes(), objective.data_shapes
        key = fingerprints.extended(objective.fingerprint, "objective")
        return ChunkProgram(evaluate, None, own, plan.for_objective, key)

    def _step_to_last_mark(self, shared: Any, own: tuple[Rows, list[np.ndarray]]) -> Any:
        """Do for one chunk what a call of the fused program does. The rows stay on the devices throughout."""
        ask, evaluate, tell = (part.program.compiled for part in self.programs)
        _, marks_on_host = shared
        rows_on_host, _ = own
        end = marks_on_host.max()
        runs = self._job.packing.views(rows_on_host).run
        generations = np.where(runs.stopped, end, runs.generation)  # A stopped run counts as at the end.
        (arguments, marks), ((rows, data), scores) = self._ask.placed(shared, (own, self._no_scores))

        log = None
        while (generations < end).any():
            for _ in range(min(self._generations_per_check, end - generations.min())):
                asked_state, points = ask((arguments, None), rows)
                outcomes = evaluate(None, (points, data))
                to_tell = rows, asked_state, outcomes, scores
                rows, scores, later_generations = tell((arguments, marks), to_tell)
            if self._n_logged:
                log = self._add_to_log(log, generations, end, points, outcomes)
            generations = np.asarray(later_generations)  # This waits for the devices.
        return rows, scores, log

    def _add_to_log(
        self, log: Any, generations: np.ndarray, end: int, points: Rows, outcomes: Any
    ) -> Evaluations:
        """Write one generation into the ring buffer, for each run that had not reached `end`.

        The buffer is made if `log` is None, and is returned in either case.
        """
        leaves = self._point_packing.views(jax.device_get(points)).leaves
        evaluations = Evaluations(leaves, *jax.device_get(outcomes))
        if log is None:
            log = jax.tree.map(lambda leaf: np.repeat(leaf[:, None], self._n_logged, axis=1), evaluations)
        runs = np.flatnonzero(generations < end)
        for buffer, new in zip(jax.tree.leaves(log), jax.tree.leaves(evaluations), strict=True):
            buffer[runs, generations[runs] % self._n_logged] = new[runs]
        return log


def _ask(point_packing: Packing, keys: Keys, traced: TracedJob, _: None, rows: Rows) -> tuple[Rows, Rows]:
    """Ask one run for its next population. Return its state after the ask and the `Points`, both packed."""
    size = traced.strategy.population_size
    candidates, run = propose(traced.strategy, traced.packing.unpack(rows).run)
    points = Points(jax.tree.leaves(candidates), generation_keys(keys, run.key, run.generation, size))
    return Packing(run.state).pack(run.state), point_packing.pack(points)


def _tell(
    stop_early: bool, traced: TracedJob, marks: jax.Array, own: Any
) -> tuple[Rows, jax.Array, jax.Array]:
    """Tell one run the outcomes of its population.

    A run that had stopped, or had already reached the last mark, stays as it was before the ask.

    Returns:
        The run's rows, its scores at the marks, and its generation. For a run that has stopped, the last mark
        stands in for its generation.
    """
    rows, asked_state, (values, constraints), scores = own
    run = traced.packing.unpack(rows).run
    end = marks.max()
    state = Packing(run.state).unpack(asked_state).replace(asked=np.True_)
    told = absorb(traced.strategy, run._replace(state=state), values, constraints, traced.target, stop_early)

    is_active = ~run.stopped & (run.generation < end)
    later_rows = jax.tree.map(functools.partial(jnp.where, is_active), traced.pack(told), rows)
    later = traced.packing.views(later_rows)

    # The score goes to every mark that the run has not yet passed. Each mark thus ends up with the score of
    # its own generation, or with the final score if the run stops before it.
    score = feasible_value(later.best) if later.latest is None else later.latest
    is_mark_ahead = (marks >= later.run.generation).reshape(-1, *(1,) * score.ndim)
    later_scores = jnp.where(is_mark_ahead, score[None], scores)
    return later_rows, later_scores, jnp.where(later.run.stopped, end, later.run.generation)
