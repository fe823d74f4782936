"""The one place where a `Result` is made, and where its stop reason is decided.

`run`, a traced batch and the loop on the host each gather the `Findings` of their runs, and leave the rest to
`make_result`.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from evojit.running.generation import Run
from evojit.running.result import Centre, Log, Result, Stop
from evojit.running.schedule import MAX_EVALUATIONS, Schedule
from evojit.storage.table import Details
from evojit.strategies.base import Best, Kernel, Strategy
from evojit.strategies.fronts import Front


class Endings(NamedTuple):
    """What could have ended a run. If several hold, the first is the reason."""

    has_reached_target: Any
    has_seen_all: Any  # whether every point of the space has its value
    has_spent_budget: Any
    has_converged: Any  # by the strategy's own test


_REASONS = Endings(Stop.TARGET, Stop.EXHAUSTED, Stop.BUDGET, Stop.CONVERGED)


class Findings(NamedTuple):
    """What a run has found, in the sign that is minimised. For a batch, each array has an axis of runs.

    The fields are those of `Result`.
    """

    best: Best
    evaluations: Any
    evaluations_to_target: Any
    history: Any
    history_evaluations: Any
    state: Any
    endings: Endings
    record: Log | None = None
    front: Front | None = None  # with several objectives, as are the next two
    hypervolume: Any = None
    reference_point: Any = None
    best_carry: Any = None

    def with_front(self, front: Front, history: Any, hypervolume: Any, reference_point: Any) -> "Findings":
        """The findings on several objectives, whose history is that of the hypervolume."""
        return self._replace(
            front=front, history=history, hypervolume=hypervolume, reference_point=reference_point
        )


def stop_reason(endings: Endings, interruption: Stop = Stop.UNFINISHED, xp: Any = np) -> Any:
    """The `Stop` of each run, by `np` or `jnp`. A run that has not ended has the `interruption`."""
    reason: Any = np.int32(interruption)
    for holds, own in zip(reversed(endings), reversed(_REASONS), strict=True):
        reason = xp.where(holds, np.int32(own), reason)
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
    """The result, in each objective's own sign."""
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
    noted: Any,
    schedule: Schedule,
    xp: Any,
    skipped: Any = 0,
    known: Any = 0,
) -> Findings:
    """The findings of a traced run or batch, by `np` or `jnp`.

    Args:
        noted: its notes at the schedule's marks.
        skipped: the evaluations by which its count of generations overstates its work.
        known: the distinct points that needed no trial, being known at the start or forbidden.
    """
    if run.trainings is None:
        evaluations = n_trials = run.generation * schedule.population_size - skipped
    else:
        evaluations, n_trials = run.trainings.evaluations, run.trainings.n_ended
    history = noted[(slice(None),) * evaluations.ndim + (schedule.history_marks,)]
    # If a strategy never repeats a point, the count tells that it has seen them all.
    never_repeats = (kernel.population_size == 1 or kernel.overlaps) and not kernel.estimates
    n_unknown = min(kernel.layout.n_points, MAX_EVALUATIONS + 1) - known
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
        history_evaluations=xp.broadcast_to(
            schedule.history_evaluations, history.shape[: evaluations.ndim + 1]
        ),
        state=run.state,
        endings=endings,
        best_carry=None if run.trainings is None else run.trainings.best_carry,
    )


def _in_own_sign(result: Any, maximize: tuple[bool, ...]) -> Result:
    """The result of a search that minimised negatives, for the user who asked for their maxima."""

    def flipped(values: np.ndarray) -> np.ndarray:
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
