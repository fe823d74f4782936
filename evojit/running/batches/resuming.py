"""Resuming a stored batch under a larger budget, or under another engine of `auto`.

Either way, the runs keep their best points, their histories and their counts. `carry_counts` takes over the
histories and the counts. If the stored states do not fit the new strategy, `put_states` makes new ones, by
`enlarged_states` or `states_from_trials`. Below, `stored` holds the checkpoint's arrays by their paths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.packing import Rows
from evojit._jax.precision import narrowed
from evojit._jax.random import fold_in
from evojit.running.batches.devices import ChunkPlan
from evojit.running.batches.job import Job, TracedJob
from evojit.running.batches.pool import Pool
from evojit.running.batches.starting import starts_of_runs
from evojit.running.generation import Run, begin, key_of, with_stop_flags
from evojit.running.schedule import Schedule, make_schedule
from evojit.running.scores import where_leading
from evojit.running.templates import renamed
from evojit.space import Start
from evojit.storage.engines import trials_in
from evojit.storage.files import within
from evojit.storage.migrations import Arrays
from evojit.strategies.base import Strategy
from evojit.strategies.resuming import past_trials, start_from_trials
from evojit.strategies.state import State

_STATE = "run/state/arrays/"


class NewStates(NamedTuple):
    """How to make the new state of each run.

    Attributes:
        make: `(strategy, key, start, source) -> state`, for one run inside a program.
        sources: the `source` of every run, with a leading axis of runs.
    """

    make: Callable[[Strategy, jax.Array, Start, Any], State]
    sources: Any


def carry_counts(pool: Pool, stored: Arrays, old: Schedule, old_budget: int, budget: int) -> np.ndarray:
    """Give the pool the histories of runs that followed the `old` schedule, and return their new generations.

    For example, a run has made 20 evaluations one at a time, and now has a population of 8. It then stands at
    generation 3, with 4 evaluations "skipped". Its history up to 20 evaluations is carried over as it is. The
    carried history is NaN beyond that, where the scores of the new schedule take over.
    """
    # The new history has the old counts within the old budget, and the new counts beyond it.
    size = pool.schedule.population_size
    is_kept = old.history_evaluations <= old_budget
    later_counts = pool.schedule.history_evaluations[pool.schedule.history_evaluations > old_budget]
    counts = np.append(old.history_evaluations[is_kept], later_counts)
    pool.reschedule(make_schedule(budget, size, counts))

    n_spent = stored["run/generation"] * old.population_size - stored.get("earlier/skipped", 0)
    generations_spent = -(-n_spent // size)  # This division rounds up.
    generation = np.minimum(generations_spent, pool.schedule.generations)

    current_scores = _current_scores(stored)[:, None]
    kept_history = _stored_history(stored, old, current_scores)[:, is_kept]
    later_history = np.repeat(np.full_like(current_scores, np.nan), later_counts.size, 1)
    history = np.concatenate([kept_history, later_history], axis=1)
    is_past = pool.schedule.history_evaluations <= n_spent[:, None]

    pool.scores[:] = current_scores
    pool.carried.update(
        skipped=generation * size - n_spent,
        history=narrowed(where_leading(is_past, history, np.nan)),
        history_evaluations=pool.schedule.history_evaluations,
    )
    return generation


def _current_scores(stored: Arrays) -> np.ndarray:
    """Return the score of each stored run at the generation where it stands."""
    feasible_values = where_leading(stored["best/violation"] == 0, stored["best/value"], np.inf)
    return stored.get("latest", feasible_values)


def _stored_history(stored: Arrays, old: Schedule, current_scores: np.ndarray) -> np.ndarray:
    """Return the history of the stored runs under their own schedule.

    An entry is what had been carried into that checkpoint, if anything. Otherwise it is the score at its
    mark, or the run's current score if the run had not reached that mark.
    """
    is_mark_ahead = old.marks > stored["run/generation"][:, None]
    scores = where_leading(is_mark_ahead, current_scores, stored["noted"])
    carried = stored.get("earlier/history", np.nan)
    return np.where(np.isnan(carried), scores[:, old.history_marks], carried)


def enlarged_states(stored: Arrays) -> NewStates:
    """Return how the stored states move into the larger arrays of the same algorithm with a larger budget."""
    return NewStates(_enlarged, within(_STATE, stored))


def states_from_trials(job: Job, pool: Pool, stored: Arrays, generation: np.ndarray) -> NewStates:
    """Return how another engine starts from each run's trials.

    Those are the pool's recorded trials if it has any, and otherwise the ones that the old state remembers.
    """
    kernel = job.strategy.kernel
    n_spent = (generation * pool.schedule.population_size - pool.carried["skipped"]).astype(np.int32)
    budget_spent = n_spent + np.int32(job.n_planned_earlier)
    if pool.trials is None:
        remembered = trials_in(within(_STATE, stored), kernel.layout, kernel.n_objectives, budget_spent)
        return NewStates(_from_past_trials, remembered)
    trials = pool.trials._replace(params=jax.tree.leaves(pool.trials.params))
    n_trials = n_spent + np.int32(pool.n_earlier)
    return NewStates(_from_recorded_trials, (trials, n_trials, budget_spent))


def put_states(
    job: Job,
    pool: Pool,
    plan: ChunkPlan,
    states: NewStates,
    keys: np.ndarray,
    generation: np.ndarray,
    had_ended: np.ndarray,
) -> None:
    """Fill the pool with runs that have new states, but their old keys and counts.

    Args:
        keys: the two words of each run's key.
        generation: the generation at which each run now stands.
        had_ended: whether each run had ended for good, and so must stay stopped.
    """
    make_state = states.make
    stop_early = job.call.stop_early
    trainings = pool.records.run.trainings  # A staged run keeps its trainings as they are.
    of_all_runs = keys, starts_of_runs(job, plan), states.sources, generation, had_ended, trainings

    def new_rows(traced: TracedJob, _: None, own: Any) -> Rows:
        key_words, start, source, generation, had_ended, trainings = own
        key = key_of(key_words)
        state = make_state(traced.strategy, key, start, source)
        false = jnp.zeros_like(had_ended)
        unflagged = Run(state, key, generation, reached=false, stopped=false, trainings=trainings)
        run = with_stop_flags(traced.strategy, unflagged, traced.target, stop_early)
        return traced.pack(run._replace(stopped=run.stopped | had_ended))

    def own_of(runs: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[runs], of_all_runs)

    cache_key = job.key_with("resume", make_state, stop_early)
    program = job.program(new_rows, None, own_of(0), plan.for_setup, cache_key)
    chunks = plan.split(np.arange(pool.num_runs))
    for runs, _, rows in program.map(chunks, lambda runs: ((job.arguments, None), own_of(runs))):
        pool.put(runs, rows)


def _enlarged(strategy: Strategy, key: jax.Array, start: Start, old: dict[str, jax.Array]) -> State:
    enlarge = strategy.kernel.enlarge
    assert enlarge is not None
    fresh = begin(strategy, key, start).state
    return State.of(enlarge(fresh.search, fresh.replace(arrays=old).search), fresh.signature)


def _from_past_trials(strategy: Strategy, key: jax.Array, start: Start, past: Any) -> State:
    return start_from_trials(strategy.kernel, fold_in(key, past.evaluations), start, past)


def _from_recorded_trials(strategy: Strategy, key: jax.Array, start: Start, source: Any) -> State:
    (leaves, values, constraints), n_trials, budget_spent = source
    table = renamed(leaves, strategy), values, constraints
    past = past_trials(strategy.kernel.layout, table, n_trials, budget_spent, is_warm_start=False)
    return _from_past_trials(strategy, key, start, past)
