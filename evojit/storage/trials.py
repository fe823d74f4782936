"""The record of a trial, and the change that each type of journal line makes to it.

A record holds nothing but JSON values, so it can be read without its space or its strategy.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from evojit.space.description import Description, stored_shares

Line = dict[str, Any]  # a line of a journal; docs/reference/formats.md lists the types and their keys
NamedPoint = dict[str, Any]  # the stored value of each active variable, by its name


class Status(enum.StrEnum):
    """Where a trial stands."""

    PENDING = "pending"
    DONE = "done"
    FAILED = "failed"
    STOPPED = "stopped"  # it ended before its last stage, so it cannot be the best
    EARLIER = "earlier"  # it comes from `warm_start=`, so it spends no budget
    WITHDRAWN = "withdrawn"  # it keeps its id, but is in no table that a user sees


class TrialRecord(NamedTuple):
    """All that is known of one trial."""

    id: int  # counts from 0 in each run
    params: NamedPoint
    status: Status = Status.PENDING
    values: tuple[float, ...] = ()  # in each objective's own sign; NaN throughout if it has failed
    constraints: tuple[float, ...] = ()
    is_given: bool = False  # whether the user chose the point
    asked_at: float | None = None  # seconds since 1970
    seconds: float | None = None
    error: str | None = None  # why it failed or, while it is pending, why its last attempt was broken off
    is_fault: bool = False  # whether the objective raised, crashed, hung or returned None
    info: dict[str, Any] | None = None
    owner: str | None = None  # the call of `minimize` that is evaluating it
    attempts: int = 0  # how often `minimize` has begun to evaluate it
    stages: int | None = None  # how many stages it has cost, if it is a staged training
    curve: tuple[float, ...] = ()  # the value after each of those stages, as far as they are known

    @property
    def is_told(self) -> bool:
        """Whether the trial has its values, or has failed."""
        return self.status in (Status.DONE, Status.FAILED, Status.STOPPED, Status.EARLIER)


def named_point(leaves: Sequence[Any], space: Description) -> NamedPoint:
    """Return the stored form of the point with these leaves, without its inactive variables.

    A leaf is a number or a nested list of numbers, with indices for categories.
    """
    point = {}
    for variable, leaf in zip(space, leaves, strict=True):
        point[variable["name"]] = _stored_value(leaf, variable)
    active = {}
    for variable in space:
        conditions = variable.get("when", {})
        if all(point.get(selector) == branch for selector, branch in conditions.items()):
            active[variable["name"]] = point[variable["name"]]
    return active


def _stored_value(leaf: Any, variable: dict[str, Any]) -> Any:
    if "parts" in variable:
        return stored_shares(leaf, variable["parts"])
    return _labelled(leaf, variable["labels"]) if "labels" in variable else leaf


def _labelled(leaf: Any, labels: list[Any]) -> Any:
    """Replace each index by its stored label. An old file may hold an index for which there is no label."""
    if isinstance(leaf, list):
        return [_labelled(element, labels) for element in leaf]
    return labels[leaf] if leaf < len(labels) else {"object": f"<category {leaf}>"}


def is_failure(values: Sequence[float], constraints: Sequence[float], maximize: Sequence[bool]) -> bool:
    """Return whether an evaluation has failed: it has a NaN anywhere, or a value that is infinitely bad."""
    for value, is_maximised in zip(values, maximize, strict=True):
        if math.isnan(value) or value == (-math.inf if is_maximised else math.inf):
            return True
    return any(map(math.isnan, constraints))


def apply(trials: list[TrialRecord], line: Line, maximize: Sequence[bool]) -> TrialRecord:
    """Make a line's change to the trials of its run, and return the trial as it is now.

    Raises:
        ValueError: if the line cannot follow those that made these trials.
    """
    number = line["trial"]
    if line["type"] in ("ask", "add"):
        if number != len(trials):
            raise ValueError(f"it begins trial {number}, but the next one is {len(trials)}")
        trials.append(_asked(line) if line["type"] == "ask" else _added(line, maximize))
        return trials[number]
    if not 0 <= number < len(trials):
        raise ValueError(f"it is about trial {number}, which was never asked for")
    trial = trials[number]
    # Only a pending trial can change, except that a failed one can be withdrawn, which refunds its budget.
    withdraws_a_failure = line["type"] == "withdraw" and trial.status == Status.FAILED
    if trial.status != Status.PENDING and not withdraws_a_failure:
        raise ValueError(f"it is about trial {number}, which had already ended")
    if line["type"] not in _CHANGES:
        raise ValueError(f"its type {line['type']!r} is unknown")
    trials[number] = _CHANGES[line["type"]](trial, line, maximize)
    return trials[number]


def _asked(line: Line) -> TrialRecord:
    """Return the pending trial that an "ask" line begins."""
    owner = line.get("owner")
    return TrialRecord(
        id=line["trial"],
        params=line["params"],
        is_given=line.get("given", False),
        asked_at=line.get("time"),
        owner=owner,
        attempts=0 if owner is None else 1,
    )


def _added(line: Line, maximize: Sequence[bool]) -> TrialRecord:
    """Return the trial of an "add" line, which gives a point together with its values."""
    told = _told(TrialRecord(line["trial"], line["params"], is_given=True), line, maximize)
    return told._replace(status=Status.EARLIER) if line.get("earlier") else told


def _told(trial: TrialRecord, line: Line, maximize: Sequence[bool]) -> TrialRecord:
    """Return the trial ended with its values, and without an owner."""
    values = tuple(line["values"])
    constraints = tuple(line.get("constraints", ()))
    has_failed = is_failure(values, constraints, maximize)
    status_unless_failed = Status.STOPPED if line.get("stopped") else Status.DONE
    return TrialRecord(
        id=trial.id,
        params=line.get("params", trial.params),
        status=Status.FAILED if has_failed else status_unless_failed,
        values=(math.nan,) * len(values) if has_failed else values,
        constraints=constraints,
        is_given=trial.is_given,
        asked_at=trial.asked_at,
        seconds=line.get("seconds"),
        error=line.get("error"),
        is_fault=line.get("fault", False),
        info=line.get("info"),
        attempts=trial.attempts,
        stages=line.get("stages"),
        curve=(*trial.curve, *line.get("curve", ())),
    )


def _reported(trial: TrialRecord, line: Line, maximize: Sequence[bool]) -> TrialRecord:
    """Return the trial with the values of some more stages."""
    curve = (*trial.curve, *line["curve"])
    return trial._replace(stages=len(curve), curve=curve)


def _claimed(trial: TrialRecord, line: Line, maximize: Sequence[bool]) -> TrialRecord:
    """Return the trial with a new owner, who makes a new attempt. A staged training starts from scratch."""
    return trial._replace(owner=line["owner"], attempts=trial.attempts + 1, error=None, stages=None, curve=())


def _released(trial: TrialRecord, line: Line, maximize: Sequence[bool]) -> TrialRecord:
    """Return the trial without an owner, and still pending.

    The attempt counts only if it ended in an error. Any other reason says nothing about the point.
    """
    error = line.get("error")
    attempts = trial.attempts if error else trial.attempts - 1
    return trial._replace(owner=None, attempts=attempts, error=error)


def _withdrawn(trial: TrialRecord, line: Line, maximize: Sequence[bool]) -> TrialRecord:
    return trial._replace(status=Status.WITHDRAWN, owner=None)


_CHANGES: dict[str, Callable[[TrialRecord, Line, Sequence[bool]], TrialRecord]] = {
    "tell": _told,
    "report": _reported,
    "claim": _claimed,
    "release": _released,
    "withdraw": _withdrawn,
}
