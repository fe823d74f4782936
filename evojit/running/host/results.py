"""What the runs on the host have found, with every float in full precision."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.keys import is_key
from evojit._jax.precision import float_dtype, on_cpu
from evojit.running.call import Call
from evojit.running.host.front import Frontier
from evojit.running.host.history import RunHistory, ToldTrials
from evojit.running.host.legacy import Origin, with_origin
from evojit.running.host.programs import Belief
from evojit.running.reporting import Endings, Findings, make_result
from evojit.running.result import Log, Result, Stop
from evojit.running.schedule import make_schedule
from evojit.storage.table import Details
from evojit.storage.trials import Status, TrialRecord
from evojit.strategies.base import Best, Strategy
from evojit.strategies.fronts import Front


class Exact(np.ndarray):
    """Numbers of 64 bits while JAX is set to 32, with the methods that JAX's arrays add to NumPy's."""

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def block_until_ready(self) -> "Exact":
        return self

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Standing(NamedTuple):
    """Where one run is."""

    history: RunHistory
    trials: list[TrialRecord]  # by their ids
    told: ToldTrials
    frontier: Frontier | None  # with several objectives
    reference: tuple[float, ...] | None  # of its hypervolume; None if that is to be inferred
    origin: Origin | None
    state: Any  # in the caller's precision
    fallback: bytes  # the best point or, if no evaluation has succeeded, one to show in its place
    endings: Endings
    recommendation: Belief | None  # under noise
    estimates: np.ndarray  # of the recommended point's value after each trial, as far as they are known
    evaluations: int
    costs: np.ndarray | None  # of a staged training: the evaluations that were spent after each own trial


def history_counts(call: Call, population_size: int, origin: Origin | None) -> np.ndarray:
    """The counts of evaluations at which `Result.history` is given.

    They are the same as for a traced objective, except that the last is the budget itself, and not its last
    whole generation. A search that goes on from a checkpoint of version 1 keeps that file's.
    """
    schedule = make_schedule(call.budget, min(population_size, call.budget), call.history)
    counts = np.array(schedule.history_evaluations if origin is None else origin.history_evaluations)
    if np.ndim(call.history) == 0:
        counts[-1:] = call.budget
    return counts


def result_of(
    call: Call, strategy: Strategy, runs: list[Standing], counts: np.ndarray, interruption: Stop
) -> Result:
    """The result of all runs, with their histories at some counts of evaluations."""
    longest = max(len(run.history.told) for run in runs)
    most_told = max(run.evaluations if run.origin is None else run.history.n_told for run in runs)
    if most_told > call.budget and np.ndim(call.history) == 0 and counts.size:  # as `add` allows
        counts = np.append(counts[:-1], np.int32(most_told))
    each = [_findings_of(call, run, counts, longest) for run in runs]
    findings = jax.tree.map(_stacked, *each) if call.is_batch else each[0]
    details = Details([_shown_trials(run) for run in runs]) if call.record else None
    has_target = not np.isnan(call.target)
    return make_result(findings, strategy, has_target, call.maximize, interruption, details)


def presented(result: Result) -> Result:
    """In JAX arrays wherever that loses nothing. They are on the CPU, and free to move to any device."""
    with on_cpu(8 * float_dtype().itemsize):
        return jax.tree.map(_presented, result)


def _shown_trials(run: Standing) -> list[TrialRecord]:
    """Those of the record, and then the pending ones."""
    return list(map(run.trials.__getitem__, [*run.told.trials.tolist(), *run.history.pending]))


def _findings_of(call: Call, run: Standing, counts: np.ndarray, longest: int) -> Findings:
    trials = run.history
    n_before = 0 if run.origin is None else run.origin.evaluations
    n_rows = len(trials.told)
    point, value, violation = run.recommendation or Belief(run.fallback, *trials.best)
    params = call.layout.treedef.unflatten([leaf[0, ...] for leaf in trials.codec.leaves(point)])

    progress = _progress(run)
    if run.costs is None:
        own_counts = np.clip(counts - n_before, 0, trials.n_told)
    else:
        own_counts = np.searchsorted(run.costs, counts, side="right")
    findings = Findings(
        best=_best(params, value, violation),
        evaluations=np.asarray(run.evaluations, np.int32),
        evaluations_to_target=np.asarray(_evaluations_to_target(call, run, progress, n_before), np.int32),
        history=progress[own_counts],
        history_evaluations=counts,
        state=run.state,
        endings=run.endings,
    )
    if call.record:
        padded = _padded(run.told.evaluations, longest - n_rows)
        of_stages = {} if run.costs is None else _padded(_stages_of(run), longest - n_rows)
        length = np.asarray(n_rows, np.int32)
        findings = findings._replace(record=Log(**padded._asdict(), length=length, **of_stages))
    if run.origin is not None:
        return with_origin(findings, run.origin, keeps_best=run.recommendation is not None)
    if run.frontier is not None:
        return _with_front(call, findings, run, len(trials.earlier) + own_counts)
    return findings


def _stages_of(run: Standing) -> dict[str, np.ndarray]:
    """For each row of the record, its stages and whether it was stopped."""
    trials = [run.trials[trial] for trial in run.told.trials.tolist()]
    return {
        "stages": np.array([trial.stages or 0 for trial in trials], np.int32),
        "is_stopped": np.array([trial.status == Status.STOPPED for trial in trials], bool),
    }


def _best(params: Any, value: Any, violation: Any) -> Best:
    """In NumPy arrays, which keep every digit."""
    arrays: Any = np.asarray(value), np.asarray(violation)
    return Best(params, *arrays)


def _progress(run: Standing) -> np.ndarray:
    """The best feasible value after 0, 1, 2, ... of the run's own trials. Under noise it is an estimate."""
    progress = np.append(np.inf, run.told.least)[len(run.history.earlier) :]
    if run.estimates.size:
        progress[1:] = np.where(np.isnan(run.estimates), progress[1:], run.estimates)
    if run.recommendation is not None:
        progress[-1] = run.recommendation.value if run.recommendation.violation == 0 else np.inf
    return progress


def _evaluations_to_target(call: Call, run: Standing, progress: np.ndarray, n_before: int) -> int:
    if not run.endings.has_reached_target:
        return -1
    values = np.append(np.inf, run.estimates) if run.estimates.size else progress
    is_reached = (values <= call.target) & (values < np.inf)
    n_trials = int(np.argmax(is_reached)) if is_reached.any() else run.history.n_told
    return n_before + n_trials if run.costs is None else int(np.append(0, run.costs)[n_trials])


def _with_front(call: Call, findings: Findings, run: Standing, counts: np.ndarray) -> Findings:
    """The findings with their front, the balanced point as their best, and the hypervolume at some rows."""
    frontier = run.frontier
    assert frontier is not None
    record = run.told.evaluations
    best = _best(findings.best.params, np.full(call.n_objectives, np.inf), findings.best.violation)
    if (balanced := frontier.balanced()) is not None:
        row, violation = balanced
        params, value = jax.tree.map(lambda leaf: leaf[row, ...].copy(), (record.params, record.values))
        best = _best(params, value, violation)
    places = frontier.front
    values: Any = frontier.padded(places, np.nan)

    def rows_of(leaf: np.ndarray, of_best: np.ndarray) -> np.ndarray:
        unused = np.nan if of_best.dtype.kind == "f" else of_best
        column = np.full((len(values), *of_best.shape), unused, of_best.dtype)
        column[: len(places)] = leaf[places]
        return column

    front = Front(jax.tree.map(rows_of, record.params, best.params), values)
    return findings._replace(best=best).with_front(front, *frontier.measured(counts, run.reference))


def _padded(record: Any, missing: int) -> Any:
    if not missing:
        return record
    return jax.tree.map(lambda leaf: np.pad(leaf, [(0, missing)] + [(0, 0)] * (leaf.ndim - 1)), record)


def _stacked(*leaves: Any) -> Any:
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack(leaves)


def _presented(leaf: Any) -> Any:
    if is_key(leaf):
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    if dtype != leaf.dtype and (leaf.dtype.kind == "f" or (leaf.astype(dtype) != leaf).any()):
        leaf = np.asarray(leaf).view(Exact)
        leaf.flags.writeable = False
        return leaf
    return jax.device_put(np.array(leaf, dtype))
