"""A batch with an ordinary Python objective: the strategy stays compiled, and the host evaluates."""

import concurrent.futures as futures
import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from evojit._jax.precision import narrowed
from evojit.running.batches.job import Job
from evojit.running.batches.packing import Rows
from evojit.running.batches.pool import Pool, uninterrupted
from evojit.running.caching import cached
from evojit.running.generation import absorb, evaluation_keys, feasible_value, propose
from evojit.running.objective import checked_outcome
from evojit.space import Space, float_dtype, labels

Place = tuple[int, int]  # a run, and a member of its population


class UntracedBatch:
    """Takes a pool to its end one generation at a time, with the populations of all runs evaluated together.

    The pool changes only when a generation is complete. Until then `pending` holds its finished evaluations,
    so that a resumed batch, which proposes the same points again, need not repeat them.
    """

    def __init__(
        self, job: Job, num_runs: int, space: Space, executor: futures.Executor | None, on_error: str
    ) -> None:
        self.job, self.space, self.executor, self.on_error = job, space, executor, on_error
        self.devices, self.width = (jax.local_devices()[0],), num_runs
        self.host_bytes = num_runs * (4 * job.packing.bytes_per_run + 2_000 * job.strategy.population_size)
        self.pending: dict[str, np.ndarray] = {}
        self.failures, self.first_failure = 0, ""
        self._asked: Rows | None = None
        description = "untraced", job.strategy, job.stochastic, job.stop_early, num_runs
        self._propose, self._absorb = cached(description, functools.partial(_programs, job, num_runs))

    def finish(self, pool: Pool, report: Callable[[int], None]) -> None:
        """Run the unfinished runs to their ends, reporting the generations that each evaluation settles."""
        while (generation := pool.generation()) < pool.schedule.generations:
            runs = pool.unstopped_at(generation)
            asked, candidates, keys = jax.device_get(self._propose(pool.rows))
            with uninterrupted():
                self._expect(candidates, pool.num_runs)
                self._asked = asked
            members = range(self.job.strategy.population_size)
            places = [(r, m) for r in runs.tolist() for m in members if not self.pending["known"][r, m]]
            calls = ((place, self._arguments(place, candidates, keys)) for place in places)
            evaluate = self._evaluate_in_turn if self.executor is None else self._evaluate_in_parallel
            evaluate(calls, report)
            rows = {name: matrix[runs] for name, matrix in self._absorbed().items()}
            noted = feasible_value(pool.packing.views(rows).best, np)[:, None]
            with uninterrupted():
                settled = pool.put(runs, rows, pool.schedule.marks_within(generation, generation + 1), noted)
                self.pending.clear()
                self._asked = None
            report(settled)

    def so_far(self, pool: Pool) -> tuple[Any, np.ndarray]:
        """The pool's records with the best points of an unfinished generation too, and its evaluations."""
        if self._asked is None:
            return pool.records, np.zeros(pool.num_runs, np.int32)
        evaluations = self.pending["known"].sum(axis=1, dtype=np.int32)
        absorbed = self._absorbed()
        rows = {
            name: np.where(evaluations[:, None] > 0, absorbed[name], pool.rows[name]) for name in absorbed
        }
        return pool.records._replace(best=pool.packing.views(rows).best), evaluations

    def _expect(self, candidates: Any, num_runs: int) -> None:
        """Make room for a generation's outcomes, unless a checkpoint has some for these very points."""
        digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(candidates))).digest()
        if "points" in self.pending and self.pending["points"].tobytes() == digest:
            return
        shape = num_runs, self.job.strategy.population_size
        self.pending.update(
            points=np.frombuffer(digest, np.uint8),
            known=np.zeros(shape, bool),
            values=np.full(shape, np.nan),
            constraints=np.full((*shape, self.job.strategy.n_constraints), np.nan),
        )

    def _absorbed(self) -> Rows:
        values, constraints = (narrowed(self.pending[name]) for name in ("values", "constraints"))
        return jax.device_get(self._absorb(self._asked, values, constraints, self.job.target))

    def _arguments(self, place: Place, candidates: Any, keys: np.ndarray | None) -> tuple[Any, ...]:
        treedef, arrays, _ = self.job.per_run
        slices = [array[place[0]] for array in arrays]
        data = treedef.unflatten([part.item() if isinstance(part, np.generic) else part for part in slices])
        point = labels(self.space, jax.tree.map(lambda leaf: leaf[place], candidates))
        return point, *data, *(() if keys is None else (keys[place].copy(),))

    def _evaluate_in_turn(self, calls: Iterator[tuple[Place, Any]], report: Callable[[int], None]) -> None:
        for place, arguments in calls:
            self._note(place, functools.partial(self.job.objective, *arguments))
            report(0)

    def _evaluate_in_parallel(
        self, calls: Iterator[tuple[Place, Any]], report: Callable[[int], None]
    ) -> None:
        assert self.executor is not None
        submitted = {}
        try:
            for place, arguments in calls:
                submitted[self.executor.submit(self.job.objective, *arguments)] = place
            for future in futures.as_completed(submitted):
                self._note(submitted[future], future.result)
                del submitted[future]
                report(0)
        except BaseException as error:
            started = [future for future in submitted if not future.cancel()]
            # After an error the evaluations under way are worth waiting for, but not after Ctrl-C.
            for future in started if isinstance(error, Exception) else [f for f in started if f.done()]:
                if future.exception() is None:
                    with contextlib.suppress(
                        ValueError
                    ):  # a wrong return value must not hide the first error
                        self._note(submitted[future], future.result)
            raise

    def _note(self, place: Place, outcome_of: Callable[[], Any]) -> None:
        try:
            outcome = outcome_of()
        except Exception as error:
            if self.on_error == "raise" or isinstance(error, futures.BrokenExecutor | futures.CancelledError):
                raise
            self.failures += 1
            self.first_failure = self.first_failure or f"{type(error).__name__}: {error}"
        else:
            value, constraints = checked_outcome(outcome, self.job.strategy.n_constraints)
            self.pending["values"][place], self.pending["constraints"][place] = value, constraints
        self.pending["known"][place] = True


def _programs(job: Job, num_runs: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Compiled at once, so that the progress bar does not take the wait for the objective's pace."""
    strategy, packing = job.strategy, job.packing

    def propose_rows(rows: Rows) -> tuple[Rows, Any, jax.Array | None]:
        record = packing.unpack(rows)
        candidates, run = propose(strategy, record.run)
        keys = jax.random.key_data(evaluation_keys(strategy, run)) if job.stochastic else None
        return packing.pack(record._replace(run=run)), candidates, keys

    def absorb_rows(rows: Rows, values: jax.Array, constraints: jax.Array, target: jax.Array) -> Rows:
        return job.pack(
            absorb(strategy, packing.unpack(rows).run, values, constraints, target, job.stop_early)
        )

    rows = {name: np.empty((num_runs, length), name) for name, length in packing.lengths.items()}
    values = np.empty((num_runs, strategy.population_size), float_dtype())
    constraints = np.empty((*values.shape, strategy.n_constraints), float_dtype())
    programs = jax.jit(jax.vmap(propose_rows)), jax.jit(jax.vmap(absorb_rows, (0, 0, 0, None)))
    programs[0].lower(rows).compile()
    programs[1].lower(rows, values, constraints, job.target).compile()
    return programs
