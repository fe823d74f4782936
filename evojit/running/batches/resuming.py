"""A stored batch that goes on under a larger budget, or under another engine of `auto`.

Either way the runs keep their best points, their histories and their counts.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.packing import Rows
from evojit._jax.precision import narrowed
from evojit._jax.random import fold_in
from evojit.running.batches.devices import Plan
from evojit.running.batches.job import Job, TracedJob
from evojit.running.batches.pool import Pool
from evojit.running.batches.starting import starts_of_runs
from evojit.running.generation import Run, begin, judged, key_of
from evojit.running.notes import where_leading
from evojit.running.schedule import Schedule, make_schedule
from evojit.running.templates import renamed
from evojit.space import Start
from evojit.storage.engines import trials_in
from evojit.storage.files import within
from evojit.storage.migrations import Arrays
from evojit.strategies.base import Strategy
from evojit.strategies.resuming import past_trials, start_from_trials
from evojit.strategies.state import State

_STATE = "run/state/arrays/"

# From the strategy of a program, a run's key, its start, and what it had stored.
NewState = Callable[[Strategy, jax.Array, Start, Any], State]


def carry_counts(pool: Pool, stored: Arrays, old: Schedule, old_budget: int, budget: int) -> np.ndarray:
    """Give the pool the history of runs that followed the `old` schedule, and return their generations.

    Say that a run has made 20 evaluations one at a time, and now has a population of 8. It then stands at
    generation 3, with 4 evaluations "skipped". Its history up to 20 is carried as it is, and is NaN beyond,
    where the new schedule's notes will take over.
    """
    size = pool.schedule.population_size
    is_kept = old.history_evaluations <= old_budget
    later_counts = pool.schedule.history_evaluations[pool.schedule.history_evaluations > old_budget]
    pool.reschedule(make_schedule(budget, size, np.append(old.history_evaluations[is_kept], later_counts)))

    spent = stored["run/generation"] * old.population_size - stored.get("earlier/skipped", 0)
    generation = np.minimum(-(-spent // size), pool.schedule.generations)

    # The old history: what was carried before, else the old notes, and the present best past a run's end.
    feasible = where_leading(stored["best/violation"] == 0, stored["best/value"], np.inf)
    so_far = stored.get("latest", feasible)[:, None]
    noted = where_leading(old.marks > stored["run/generation"][:, None], so_far, stored["noted"])
    carried_before = stored.get("earlier/history", np.nan)
    kept = np.where(np.isnan(carried_before), noted[:, old.history_marks], carried_before)[:, is_kept]
    unknown = np.repeat(np.full_like(so_far, np.nan), later_counts.size, 1)
    history = np.concatenate([kept, unknown], axis=1)

    pool.noted[:] = so_far
    pool.carried.update(
        skipped=generation * size - spent,
        history=narrowed(where_leading(pool.schedule.history_evaluations <= spent[:, None], history, np.nan)),
        history_evaluations=pool.schedule.history_evaluations,
    )
    return generation


def enlarged_states(stored: Arrays) -> tuple[NewState, Any]:
    """How the same algorithm moves into the arrays of a larger budget, and what it needs of each run."""
    return _enlarged, within(_STATE, stored)


def states_from_trials(job: Job, pool: Pool, stored: Arrays, generation: np.ndarray) -> tuple[NewState, Any]:
    """The same for another engine. It starts from the record, or else from what the old state remembers."""
    kernel = job.strategy.kernel
    spent = (generation * pool.schedule.population_size - pool.carried["skipped"]).astype(np.int32)
    planned = spent + np.int32(job.n_planned_earlier)
    if pool.record is None:
        return _from_remembered, trials_in(
            within(_STATE, stored), kernel.layout, kernel.n_objectives, planned
        )
    record = pool.record._replace(params=jax.tree.leaves(pool.record.params))
    return _from_record, (record, spent + np.int32(pool.n_earlier), planned)


def put_states(
    job: Job,
    pool: Pool,
    plan: Plan,
    states: tuple[NewState, Any],
    keys: np.ndarray,
    generation: np.ndarray,
    had_ended: np.ndarray,
) -> None:
    """Fill the pool with runs that have new states, and their old keys and counts."""
    new_state, needed = states
    stop_early = job.call.stop_early
    trainings = pool.records.run.trainings  # of a staged objective, which stay as they are
    of_runs = keys, starts_of_runs(job, plan), needed, generation, had_ended, trainings

    def rows_of(traced: TracedJob, _: None, own: Any) -> Rows:
        bits, start, stored, generation, had_ended, trainings = own
        key = key_of(bits)
        state = new_state(traced.strategy, key, start, stored)
        not_yet = jnp.zeros_like(had_ended)
        unjudged = Run(state, key, generation, reached=not_yet, stopped=not_yet, trainings=trainings)
        run = judged(traced.strategy, unjudged, traced.target, stop_early)
        return traced.pack(run._replace(stopped=run.stopped | had_ended))

    def take(runs: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[runs], of_runs)

    key = job.key_with("resume", new_state, stop_early)
    program = job.program(rows_of, None, take(0), plan.for_setup, key)
    chunks = plan.split(np.arange(pool.num_runs))
    for runs, _, rows in program.map(chunks, lambda runs: ((job.arguments, None), take(runs))):
        pool.put(runs, rows)


def _enlarged(strategy: Strategy, key: jax.Array, start: Start, old: dict[str, jax.Array]) -> State:
    enlarge = strategy.kernel.enlarge
    assert enlarge is not None
    fresh = begin(strategy, key, start).state
    return State.of(enlarge(fresh.search, fresh.replace(arrays=old).search), fresh.signature)


def _from_remembered(strategy: Strategy, key: jax.Array, start: Start, past: Any) -> State:
    return start_from_trials(strategy.kernel, fold_in(key, past.evaluations), start, past)


def _from_record(strategy: Strategy, key: jax.Array, start: Start, own: Any) -> State:
    (leaves, values, constraints), count, evaluations = own
    table = renamed(leaves, strategy), values, constraints
    past = past_trials(strategy.kernel.layout, table, count, evaluations, False)
    return _from_remembered(strategy, key, start, past)
