"""Makes the `Result` of the runs on the host, with every float in full precision.

With a noisy objective the luckiest value is no guide to the best point, so `recommended` chooses that.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.keys import is_key
from evojit._jax.precision import float_dtype, on_cpu
from evojit.running.call import Call
from evojit.running.host.front import FrontTracker
from evojit.running.host.history import Outputs, RunHistory, ToldTrials, merit_of
from evojit.running.host.legacy import LegacyRun, with_legacy_findings
from evojit.running.host.programs import Recommendation
from evojit.running.reporting import Endings, Findings, make_result
from evojit.running.result import Log, Result, Stop
from evojit.running.schedule import make_schedule
from evojit.storage.table import Details
from evojit.storage.trials import Status, TrialRecord
from evojit.strategies.base import Best, Strategy
from evojit.strategies.fronts import Front


class Exact(np.ndarray):
    """An array that keeps 64 bits while JAX is set to 32. It also has a JAX array's most usual methods."""

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def block_until_ready(self) -> "Exact":
        return self

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Let arithmetic give plain NumPy arrays and scalars."""
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class RunReport(NamedTuple):
    """All that the loop knows about one run, from which its part of the result is made."""

    history: RunHistory
    trials: list[TrialRecord]  # by their ids
    told: ToldTrials
    front_tracker: FrontTracker | None  # None with one objective
    reference: tuple[float, ...] | None  # the hypervolume's reference point; None if that is to be inferred
    legacy_run: LegacyRun | None  # what it did before its journal began
    state: Any  # the strategy's, in the caller's precision
    best_point: bytes  # the incumbent or, if no evaluation has succeeded, a point to show in its place
    endings: Endings
    recommendation: Recommendation | None  # with a noisy objective, it takes the place of the incumbent
    estimates: np.ndarray  # the recommended point's value after each own trial; empty if nothing estimates it
    evaluations: int
    costs: np.ndarray | None  # with stages, the evaluations that were spent after each own trial


def history_counts(call: Call, population_size: int, legacy_run: LegacyRun | None) -> np.ndarray:
    """Return the counts of evaluations at which `Result.history` is given.

    They are the same as for a traced objective, except that the last is the budget itself, and not its last
    whole generation. A search that goes on from a checkpoint of version 1 keeps that file's.
    """
    schedule = make_schedule(call.budget, min(population_size, call.budget), call.history)
    counts = np.array(schedule.history_evaluations if legacy_run is None else legacy_run.history_evaluations)
    if not _lists_its_counts(call):
        counts[-1:] = call.budget
    return counts


def result_of(
    call: Call, strategy: Strategy, runs: list[RunReport], counts: np.ndarray, interruption: Stop
) -> Result:
    """Return the result of all runs in NumPy arrays. `counts` is what `history_counts` gave."""
    n_record_rows = max(len(run.history.told) for run in runs)
    most_told = max(run.evaluations if run.legacy_run is None else run.history.n_told for run in runs)
    # `Optimizer.add` can take a run beyond its budget. The history then ends where the run does.
    if most_told > call.budget and not _lists_its_counts(call) and counts.size:
        counts = np.append(counts[:-1], np.int32(most_told))
    findings_by_run = [_findings_of(call, run, counts, n_record_rows) for run in runs]
    findings = jax.tree.map(_stacked, *findings_by_run) if call.is_batch else findings_by_run[0]
    details = Details([_shown_trials(run) for run in runs]) if call.record else None
    has_target = not np.isnan(call.target)
    return make_result(findings, strategy, has_target, call.maximize, interruption, details)


def in_jax_arrays(result: Result) -> Result:
    """Convert a result's arrays to JAX's wherever that loses nothing, and the others to `Exact`.

    They are on the CPU, and free to move to any device.
    """
    with on_cpu(8 * float_dtype().itemsize):
        return jax.tree.map(_as_jax_or_exact, result)


def _lists_its_counts(call: Call) -> bool:
    """Return whether `history=` gives the counts of evaluations themselves, and not just how many."""
    return np.ndim(call.history) != 0


def _stacked(*leaves: Any) -> Any:
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack(leaves)


def _as_jax_or_exact(leaf: Any) -> Any:
    if is_key(leaf):
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    would_lose_digits = dtype != leaf.dtype and (leaf.dtype.kind == "f" or (leaf.astype(dtype) != leaf).any())
    if not would_lose_digits:
        return jax.device_put(np.array(leaf, dtype))
    exact = np.asarray(leaf).view(Exact)
    exact.flags.writeable = False
    return exact


# The findings of one run.


def _findings_of(call: Call, run: RunReport, counts: np.ndarray, n_record_rows: int) -> Findings:
    """Return a run's findings, with its record padded to `n_record_rows`, so that runs can be stacked."""
    history = run.history
    n_legacy_evaluations = 0 if run.legacy_run is None else run.legacy_run.evaluations
    best = run.recommendation or Recommendation(run.best_point, *history.best)
    best_leaves = [leaf[0, ...] for leaf in history.codec.leaves(best.point)]

    progress = _progress(run)
    # How many own trials the run had told at each of the counts of evaluations.
    if run.costs is None:
        own_counts = np.clip(counts - n_legacy_evaluations, 0, history.n_told)
    else:
        own_counts = np.searchsorted(run.costs, counts, side="right")
    evaluations_to_target = _evaluations_to_target(call, run, progress, n_legacy_evaluations)
    findings = Findings(
        best=_exact_best(call.layout.treedef.unflatten(best_leaves), best.value, best.violation),
        evaluations=np.asarray(run.evaluations, np.int32),
        evaluations_to_target=np.asarray(evaluations_to_target, np.int32),
        history=progress[own_counts],
        history_evaluations=counts,
        state=run.state,
        endings=run.endings,
        record=_record_of(run, n_record_rows) if call.record else None,
    )
    if run.legacy_run is not None:
        return with_legacy_findings(findings, run.legacy_run, is_estimate=run.recommendation is not None)
    if run.front_tracker is not None:
        return _with_front(call, findings, run, len(history.earlier) + own_counts)
    return findings


def _exact_best(params: Any, value: Any, violation: Any) -> Best:
    """Return a `Best` of NumPy arrays, which keep every digit."""
    arrays: Any = np.asarray(value), np.asarray(violation)
    return Best(params, *arrays)


def _progress(run: RunReport) -> np.ndarray:
    """Return the best feasible value after 0, 1, 2, ... own trials, or under noise an estimate of it."""
    progress = np.append(np.inf, run.told.best_so_far)[len(run.history.earlier) :]
    if run.estimates.size:
        progress[1:] = np.where(np.isnan(run.estimates), progress[1:], run.estimates)
    if run.recommendation is not None:
        progress[-1] = run.recommendation.value if run.recommendation.violation == 0 else np.inf
    return progress


def _evaluations_to_target(
    call: Call, run: RunReport, progress: np.ndarray, n_legacy_evaluations: int
) -> int:
    """Return how many evaluations a run took to reach its target; -1 if it has not."""
    if not run.endings.has_reached_target:
        return -1
    values = np.append(np.inf, run.estimates) if run.estimates.size else progress
    is_reached = (values <= call.target) & (values < np.inf)
    n_trials = int(np.argmax(is_reached)) if is_reached.any() else run.history.n_told
    if run.costs is None:
        return n_legacy_evaluations + n_trials
    return int(np.append(0, run.costs)[n_trials])


def _shown_trials(run: RunReport) -> list[TrialRecord]:
    """Return the told trials in the order of the record, followed by the pending ones."""
    ids = [*run.told.trials.tolist(), *run.history.pending]
    return [run.trials[trial] for trial in ids]


def _record_of(run: RunReport, n_rows: int) -> Log:
    """Return the record of a run's told trials, padded with zeros to `n_rows`."""
    length = len(run.history.told)
    evaluations = _padded(run.told.evaluations, n_rows - length)
    stage_columns = {} if run.costs is None else _padded(_stage_columns(run), n_rows - length)
    return Log(**evaluations._asdict(), length=np.asarray(length, np.int32), **stage_columns)


def _stage_columns(run: RunReport) -> dict[str, np.ndarray]:
    """Return, for each row of the record, how many stages its trial took and whether it was stopped."""
    trials = [run.trials[trial] for trial in run.told.trials.tolist()]
    return {
        "stages": np.array([trial.stages or 0 for trial in trials], np.int32),
        "is_stopped": np.array([trial.status == Status.STOPPED for trial in trials], bool),
    }


def _padded(columns: Any, n_missing: int) -> Any:
    """Append `n_missing` rows of zeros to each array of a pytree."""
    if not n_missing:
        return columns
    return jax.tree.map(lambda leaf: np.pad(leaf, [(0, n_missing)] + [(0, 0)] * (leaf.ndim - 1)), columns)


def _with_front(call: Call, findings: Findings, run: RunReport, row_counts: np.ndarray) -> Findings:
    """Turn findings into those of several objectives.

    They get the front, its balanced point as their best, and as their history the hypervolume after each of
    `row_counts` rows of the record.
    """
    tracker = run.front_tracker
    assert tracker is not None
    record = run.told.evaluations
    balanced = tracker.balanced()
    if balanced is None:
        best = _exact_best(findings.best.params, np.full(call.n_objectives, np.inf), findings.best.violation)
    else:
        row, violation = balanced
        params, value = jax.tree.map(lambda leaf: leaf[row, ...].copy(), (record.params, record.values))
        best = _exact_best(params, value, violation)
    front_rows = tracker.front
    front_values: Any = tracker.padded_values(front_rows, np.nan)

    def front_column(recorded: np.ndarray, of_best: np.ndarray) -> np.ndarray:
        """Return one leaf of the front's points. Unused rows have NaN, or else the best point's integers."""
        filler = np.nan if of_best.dtype.kind == "f" else of_best
        column = np.full((len(front_values), *of_best.shape), filler, of_best.dtype)
        column[: len(front_rows)] = recorded[front_rows]
        return column

    front = Front(jax.tree.map(front_column, record.params, best.params), front_values)
    history, hypervolume, reference = tracker.hypervolumes(row_counts, run.reference)
    return findings._replace(best=best).with_front(front, history, hypervolume, reference)


# The best point of a noisy objective.


def recommended(history: RunHistory, of_strategy: Recommendation | None) -> Recommendation | None:
    """Return the point to call best, with an estimate of its value; None if no evaluation has succeeded.

    That is the strategy's recommendation or, if it has none, the point of least mean value. A point that the
    user has evaluated repeatedly competes by its own mean, since the strategy may not have modelled it yet.
    """
    if not history.best_point:
        return None
    # Until a strategy has fitted a model, what it calls its best is just the luckiest evaluation.
    if of_strategy is None or (of_strategy.value, of_strategy.violation) == history.best:
        return _least_mean(history)
    repeated = {point for point, count in history.given.items() if count > 1}
    if not repeated:
        return of_strategy
    repeated_means = {point: mean for point, mean in _means_by_point(history).items() if point in repeated}
    contenders = {of_strategy.point: of_strategy} | repeated_means
    return min(contenders.values(), key=_feasible_first)


def _least_mean(history: RunHistory) -> Recommendation:
    has_repeats = len(history.evaluated) < len(history.told)
    if has_repeats:
        return min(_means_by_point(history).values(), key=_feasible_first)
    return Recommendation(history.best_point, *history.best)


def _means_by_point(history: RunHistory) -> dict[bytes, Recommendation]:
    """Judge each point by the mean of its evaluations that succeeded, in the order of the trials' ids."""
    successes: dict[bytes, list[Outputs]] = {}
    for trial in sorted(history.told):
        told = history.told[trial]
        if not math.isnan(told.outputs[0]):
            successes.setdefault(told.evaluated, []).append(told.outputs)
    return {point: Recommendation(point, *merit_of(_mean(rows))) for point, rows in successes.items()}


def _mean(rows: list[Outputs]) -> Outputs:
    if len(rows) == 1:
        return rows[0]
    # Dividing first keeps a huge penalty from overflowing into a failure.
    return tuple((np.array(rows) / len(rows)).sum(axis=0).tolist())


def _feasible_first(candidate: Recommendation) -> tuple[float, float]:
    return candidate.violation, candidate.value
