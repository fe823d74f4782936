"""The one place where a `Result` is made, and where its stop reason is decided.

`run`, a traced batch and the loop on the host each gather the `Findings` of their runs, and leave the rest to
`make_result`. An argument `xp` is `jnp` inside `run`, which is traced, and `np` on the host.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evojit.running.generation import Run
from evojit.running.result import Centre, Log, Result, Stop
from evojit.running.schedule import MAX_EVALUATIONS, Schedule
from evojit.storage.table import Details
from evojit.strategies.base import Best, Kernel, Strategy
from evojit.strategies.fronts import Front


class Endings(NamedTuple):
    """The conditions that can end a run. If several hold, the first of them is the stop reason."""

    has_reached_target: Any
    has_seen_all: Any  # Every point of the space has been evaluated.
    has_spent_budget: Any
    has_converged: Any  # The strategy's own test has fired.


_REASONS = Endings(Stop.TARGET, Stop.EXHAUSTED, Stop.BUDGET, Stop.CONVERGED)


class Findings(NamedTuple):
    """What a run has found, with values in the sign that is minimised.

    The fields mean what they do in `Result`. For a batch, each array has a leading axis of runs.
    """

    best: Best
    evaluations: Any
    evaluations_to_target: Any
    history: Any
    history_evaluations: Any
    state: Any
    endings: Endings
    record: Log | None = None
    front: Front | None = None  # This and the next two fields are None with one objective.
    hypervolume: Any = None
    reference_point: Any = None
    best_carry: Any = None

    def with_front(self, front: Front, history: Any, hypervolume: Any, reference_point: Any) -> "Findings":
        """Return the findings with the fields for several objectives. `history` holds hypervolumes."""
        return self._replace(
            front=front, history=history, hypervolume=hypervolume, reference_point=reference_point
        )


def stop_reason(endings: Endings, interruption: Stop = Stop.UNFINISHED, xp: Any = np) -> Any:
    """Return the `Stop` of each run, as int32. A run for which no ending holds gets `interruption`."""
    reason: Any = np.int32(interruption)
    # In reverse order, the first ending that holds overwrites the others.
    for holds, stop in zip(reversed(endings), reversed(_REASONS), strict=True):
        reason = xp.where(holds, np.int32(stop), reason)
    return reason


def make_result(
    findings: Findings,
    strategy: Strategy,
    has_target: bool,
    maximize: tuple[bool, ...] = (False,),
    interruption: Stop = Stop.UNFINISHED,
    details: Details | None = None,
    xp: Any = np,
) -> Result:
    """Make the `Result` from the findings, with the values turned back to each objective's own sign."""
    result = Result(
        best_params=findings.best.params,
        best_value=findings.best.value,
        violation=findings.best.violation,
        evaluations=findings.evaluations,
        evaluations_to_target=findings.evaluations_to_target,
        history=findings.history,
        history_evaluations=findings.history_evaluations,
        state=findings.state,
        _layout=strategy.kernel.layout,
        _has_target=has_target,
        _stop=stop_reason(findings.endings, interruption, xp),
        _record=findings.record,
        front=findings.front,
        hypervolume=findings.hypervolume,
        reference_point=findings.reference_point,
        best_carry=findings.best_carry,
        _details=details or Details(),
        _centre=Centre.of(strategy),
    )
    return _in_own_sign(result, maximize) if any(maximize) else result


def traced_findings(
    kernel: Kernel,
    run: Run,
    best: Best,
    scores: Any,
    schedule: Schedule,
    xp: Any,
    n_skipped: Any = 0,
    n_known: Any = 0,
) -> Findings:
    """Return the findings of a run, or a batch of runs, on a traced objective.

    Args:
        scores: the run's score at each of the schedule's marks.
        n_skipped: by how much generations times population size overstates the run's evaluations.
        n_known: the number of distinct points that needed no trial, being known at the start or forbidden.
    """
    if run.trainings is None:
        evaluations = run.generation * schedule.population_size - n_skipped
        n_trials = evaluations
    else:
        evaluations = run.trainings.evaluations
        n_trials = run.trainings.n_ended
    all_runs = (slice(None),) * evaluations.ndim
    history = scores[(*all_runs, schedule.history_marks)]
    runs_by_counts = history.shape[: evaluations.ndim + 1]  # This leaves out the axes of a score itself.

    # If a strategy never repeats a point, the number of its trials tells whether it has seen them all.
    never_repeats = (kernel.population_size == 1 or kernel.overlaps) and not kernel.estimates
    n_unknown = min(kernel.layout.n_points, MAX_EVALUATIONS + 1) - n_known
    endings = Endings(
        has_reached_target=run.reached,
        has_seen_all=run.stopped & (n_trials >= n_unknown) & never_repeats,
        has_spent_budget=run.generation >= schedule.marks[-1],
        has_converged=run.stopped,
    )
    return Findings(
        best=best,
        evaluations=evaluations,
        evaluations_to_target=xp.where(run.reached, evaluations, -1),
        history=history,
        history_evaluations=xp.broadcast_to(schedule.history_evaluations, runs_by_counts),
        state=run.state,
        endings=endings,
        best_carry=None if run.trainings is None else run.trainings.best_carry,
    )


def _in_own_sign(result: Any, maximize: tuple[bool, ...]) -> Result:
    """Negate the values of the maximised objectives, whose negatives the search has minimised."""

    def flipped(values: np.ndarray) -> np.ndarray:
        # Unlike `-values`, the subtraction never gives -0.0.
        return np.where(np.squeeze(maximize), 0.0 - values, values)

    changes: dict[str, Any] = {"best_value": flipped(result.best_value)}
    if result._record is not None:
        changes["_record"] = result._record._replace(values=flipped(result._record.values))
    if result.front is None:
        changes["history"] = flipped(result.history)
        changes["_maximize"] = True
    else:
        changes["front"] = result.front._replace(values=flipped(result.front.values))
        changes["reference_point"] = flipped(result.reference_point)
        changes["_maximize"] = maximize
    return dataclasses.replace(result, **changes)


def attach_result(error: BaseException, result_so_far: Callable[[], Result]) -> None:
    """Attach the result so far to an exception. If that fails, the exception is left as it is."""
    with contextlib.suppress(Exception):
        error.partial_result = result_so_far()  # type: ignore[attr-defined]
        error.add_note("The result so far is this exception's attribute `partial_result`.")


def warn_of_failures(result: Result, *messages: str) -> None:
    """Give one warning that joins the messages, and names the runs in which every evaluation failed."""
    worst = -np.inf if np.ravel(result._maximize)[0] else np.inf
    n_runs = np.size(result.evaluations)
    first_values = np.asarray(result.best_value).reshape(n_runs, -1)[:, 0]
    failed = np.flatnonzero((first_values == worst) & (np.ravel(result.evaluations) > 0))
    if failed.size:
        which = ", ".join(map(str, failed[:10]))
        if failed.size > 10:
            which += ", ..."
        where = f" in {failed.size:,} of {n_runs:,} runs ({which})" if n_runs > 1 else ""
        message = f"every evaluation failed (NaN or {worst:+}){where}, so best_value is {worst:+}"
        messages = (*messages, message)
    if messages:
        warnings.warn("; ".join(messages), RuntimeWarning, stacklevel=4)
