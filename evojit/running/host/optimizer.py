"""`Optimizer`: a search whose points the user asks for and evaluates.

It checks what the user passes, and leaves the search itself to the same `Loop` that `minimize` drives.
A loop can hold several runs. An `Optimizer` has only run 0, which is the 0 in each call of the loop below.
"""

import contextlib
import dataclasses
import math
import operator
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from evojit.running.arguments import Arguments, arguments_among
from evojit.running.call import checked_call
from evojit.running.host.loop import Loop
from evojit.running.host.store import outcome_line
from evojit.running.objective import checked_numbers
from evojit.running.outcome import Outcome, checked_info
from evojit.running.result import Result
from evojit.space import Space
from evojit.space.points import checked_params
from evojit.storage import snapshots, versions
from evojit.storage.files import user_path
from evojit.storage.trials import Line, Status, TrialRecord, is_failure

_PICKLE_MIGRATIONS: versions.Migrations = ()
# A pickle has no need of these arguments. The trials of `warm_start` are already among the search's trials,
# and the space and the checked initial points have entries of their own; see `__getstate__`.
_ARGUMENTS_NOT_PICKLED = ("space", "initial", "warm_start")


@dataclasses.dataclass(frozen=True)
class Trial:
    """A point to evaluate."""

    id: int  # counts from 0
    params: Any  # with labels and Python numbers
    _point: bytes = dataclasses.field(repr=False)  # as it was asked for, whatever the user does to `params`


class Optimizer:
    """A search in which you write the loop, as for cluster jobs, lab experiments, or a person's ratings.

    Trials can be told in any order, or never. It computes on the CPU and in float64, whatever JAX's settings.
    A copy made by `pickle` or `deepcopy` is an independent search, unless both share a checkpoint.

    >>> import evojit
    >>> optimizer = evojit.Optimizer({"n": evojit.Integer(0, 9)}, max_evaluations=10)
    >>> while optimizer.remaining:
    ...     trial = optimizer.ask()
    ...     optimizer.tell(trial, (trial.params["n"] - 7) ** 2)
    >>> optimizer.result().best
    {'n': 7}

    Args:
        space: a pytree of variables.
        max_evaluations: the budget. Points given to `add` count against it too.
        checkpoint: a folder that every trial and value is written to at once. Any process that makes an
            `Optimizer` with the same arguments shares the search, at the same time or days later.
        target, stop_early: these only decide `result().stop_reason`, and `ask` goes on regardless.
        stochastic: whether the values are noisy, so that a point may be asked for again.
        stages: the number of stages in a whole training, whose values you give to `report`. The budget is
            then `max_evaluations * stages` stages. A pending trial reserves all that it may need.

    The other arguments are those of `minimize`.
    """

    def __init__(
        self,
        space: Space,
        max_evaluations: int,
        *,
        seed: int = 0,
        strategy: Any = "auto",
        n_constraints: int = 0,
        n_objectives: int = 1,
        reference_point: Any = None,
        maximize: bool | Sequence[bool] = False,
        target: float | None = None,
        mean: Any = None,
        sigma: Any = None,
        probabilities: Any = None,
        initial: Sequence[Any] | None = None,
        stochastic: bool = False,
        stop_early: bool | None = None,
        history: int | Sequence[int] = 100,
        record: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        warm_start: Any = None,
        stages: int | None = None,
        allowed: Callable[[Any], Any] | None = None,
    ) -> None:
        given = arguments_among(locals())
        if checkpoint is not None:  # A copy may be used from another working directory.
            given["checkpoint"] = user_path(checkpoint).absolute()
        call = checked_call(Arguments(objective=None, jit=False, **given))
        self._arguments = {name: given[name] for name in given if name not in _ARGUMENTS_NOT_PICKLED}
        self._loop = Loop(call, in_minimize=False)
        self._history = self._loop.histories[0]

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked for, by any process, and are not yet told."""
        with self._loop.lock:
            self._loop.store.refresh()
            return [self._trial(number) for number in self._history.pending]

    @property
    def remaining(self) -> int:
        """The number of trials that can still be asked for, given the budget and the size of the space."""
        call = self._loop.call
        with self._loop.lock:
            self._loop.store.refresh()
            known = set() if call.stochastic else self._history.evaluated
            pending_points = {event.point for event in self._history.pending.values()}
            n_new_points = self._loop.programs.n_points - len(known) - len(pending_points - known)
            count = int(max(min(self._loop.remaining(0), n_new_points), 0))
            if count and self._loop.is_out_of_allowed_points(0):
                return 0
            return count

    def ask(self) -> Trial:
        """Return a new trial, which has an `id`, and `params` with labels. It never waits for other trials.

        No pending trial has the same point. Unless the search is `stochastic`, no finished trial has it.

        Raises:
            RuntimeError: if none is `remaining`, and no pending trial is so long overdue that a new one
                can take its place.
        """
        with self._loop.lock:
            number = self._loop.ask(0)
            if number is not None:
                return self._trial(number)
            counts = (
                f"{self._history.n_told:,} trials are told and {len(self._history.pending):,} are under way"
            )
            if self._loop.may_ask(0):
                raise RuntimeError(f"the space is exhausted, with no new point left: {counts}")
            raise RuntimeError(
                f"the budget of max_evaluations={self._loop.call.budget:,} is spent: {counts}. "
                "With a checkpoint, an Optimizer with a larger max_evaluations goes on from here"
            )

    def tell(
        self,
        trial: Trial | int,
        value: Any,
        constraints: Any = None,
        *,
        info: dict[str, Any] | None = None,
        params: Any = None,
    ) -> None:
        """Record the outcome of a pending trial.

        Args:
            trial: a trial from `ask`, or its id.
            value: a number, one for each objective, or an `Outcome`. None or NaN anywhere is a failure.
            constraints: the values g, with `n_constraints`.
            info: JSON values by name, which are stored with the trial.
            params: the point that was really evaluated, with labels, if it is not the one asked for.

        With `stages=` the value is that of the whole training, and the trial costs all stages.
        """
        number = _id_of(trial, "tell")
        outcome = self._outcome(value, constraints, info)
        evaluated = None if params is None else self._point(params, "params")
        with self._pending_record(trial, number) as record:
            if params is None and isinstance(trial, Trial):
                self._warn_if_changed(trial)
            self._loop.tell(0, number, outcome, _seconds_of(record), evaluated)

    def report(
        self, trial: Trial | int, value: Any, constraints: Any = None, *, info: dict[str, Any] | None = None
    ) -> bool:
        """Record the value of a trial's next stage, and return whether to go on. It needs `stages=`.

        It returns False once the trial has ended: at its last stage, by a NaN, or because it is stopped.
        That last report takes the place of `tell`. Only its constraints and its `info` are stored.
        """
        stages = self._loop.call.stages
        if stages is None:
            raise ValueError(
                "report is for a training in stages; make the Optimizer with stages=, or use tell"
            )
        number = _id_of(trial, "report")
        outcome = self._outcome(value, constraints, info)
        has_failed = is_failure(outcome["values"], outcome.get("constraints", ()), self._loop.call.maximize)
        latest = [math.nan] if has_failed else outcome["values"]

        with self._pending_record(trial, number) as record:
            curve = [*record.curve, *latest]
            is_stopped = not has_failed and self._loop.staged[0].is_stopped(number, curve)
            if len(curve) < stages and not has_failed and not is_stopped:
                self._loop.change({"type": "report", "run": 0, "trial": number, "curve": latest})
                return True
            if isinstance(trial, Trial):
                self._warn_if_changed(trial)
            ending: Line = {"stages": len(curve), "curve": latest}
            if is_stopped:
                ending |= {"stopped": True, "forecast": self._loop.staged[0].forecast(curve)}
            self._loop.tell(0, number, outcome | ending, _seconds_of(record))
            return False

    def withdraw(self, trial: Trial | int) -> None:
        """Take back a pending trial that was never evaluated, so that it costs no budget. An id will do."""
        number = _id_of(trial, "withdraw")
        with self._pending_record(trial, number) as record:
            if record.curve:
                raise ValueError(f"trial {number} has been through stages already; to give it up, report NaN")
            self._loop.change({"type": "withdraw", "run": 0, "trial": number})

    def add(
        self, params: Any, value: Any, constraints: Any = None, *, info: dict[str, Any] | None = None
    ) -> None:
        """Give the search a point, with labels, that was evaluated elsewhere. The budget counts it.

        The point may be a row of `Result.trials()`. The other arguments are those of `tell`.
        """
        point = self._point(params, "the added point")
        outcome = self._outcome(value, constraints, info)
        with self._loop.lock:
            self._loop.add(0, point, outcome)

    def result(self) -> Result:
        """The result of the trials that are told."""
        with self._loop.lock:
            return self._loop.result()

    def __getstate__(self) -> dict[str, Any]:
        call = self._loop.call
        with self._loop.lock:
            lines, snapshot = self._loop.copied()
        return {
            "version": versions.current_version(_PICKLE_MIGRATIONS),
            "space": call.layout.space,
            "arguments": self._arguments,
            "initial": call.initial,
            "footholds": None if call.allowed is None else call.allowed.footholds,
            "lines": lines,
            "snapshot": b"" if snapshot is None else snapshots.encoded(snapshot),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = versions.upgraded("this pickled Optimizer", stored["version"], stored, _PICKLE_MIGRATIONS)
        arguments = Arguments(objective=None, space=state["space"], jit=False, **state["arguments"])
        call = checked_call(arguments, state.get("footholds"))
        call = call._replace(initial=state["initial"])
        self._arguments = state["arguments"]
        snapshot = snapshots.decoded(state["snapshot"])
        self._loop = Loop(call, in_minimize=False, copied=(state["lines"], snapshot))
        self._history = self._loop.histories[0]

    def _trial(self, number: int) -> Trial:
        point = self._history.pending[number].point
        return Trial(number, self._loop.codec.labels(point), point)

    def _point(self, params: Any, what: str) -> bytes:
        """Check and encode a point that the user has given with labels. An error calls it `what`."""
        call = self._loop.call
        checked = checked_params(call.layout, params, what)
        if call.allowed is not None:
            call.allowed.require(checked, what)
        return self._loop.codec.encode(checked)[0]

    @contextlib.contextmanager
    def _pending_record(self, trial: Trial | int, number: int) -> Iterator[TrialRecord]:
        """Yield the record of a pending trial, while no other thread or process can change it."""
        store = self._loop.store
        with self._loop.lock:
            # The new lines are read first, so that the folder's lock is held only briefly.
            store.refresh()
            with store.locked():
                self._check_pending(trial, number)
                yield store.trials[0][number]

    def _check_pending(self, trial: Trial | int, number: int) -> None:
        history = self._history
        if not 0 <= number < history.n_trials:
            raise ValueError(
                f"trial {number} is unknown: {history.n_trials:,} were asked for, numbered from 0"
            )
        record = self._loop.store.trials[0][number]
        if record.status == Status.WITHDRAWN:
            raise ValueError(
                f"trial {number} was withdrawn; if it was evaluated after all, pass its point to add"
            )
        if number not in history.pending and record.curve:
            raise ValueError(
                f"trial {number} has already ended, as {record.status.value!r}, with its report of stage "
                f"{len(record.curve)}. Once report has returned False, the trial takes no more values"
            )
        if number not in history.pending:
            raise ValueError(f"trial {number} was already told, and keeps its first value")
        # Users change a trial's params as they please, so its point is compared as it was asked for.
        if isinstance(trial, Trial) and trial._point != history.pending[number].point:
            raise ValueError(f"trial {number} is unknown here: it was asked of another Optimizer")

    def _warn_if_changed(self, trial: Trial) -> None:
        if _has_changed(self._loop.codec.labels(trial._point), trial.params):
            warnings.warn(
                f"the params of trial {trial.id} were changed, but its value goes to the point that was "
                "asked for. If another was evaluated, say so with tell(trial, value, params=what_was_run)",
                stacklevel=3,
            )

    def _outcome(self, value: Any, constraints: Any, info: Any) -> Line:
        """Check an outcome, and return it as the fields of a journal's `tell` line."""
        if isinstance(value, Outcome):
            if constraints is not None or info is not None:
                raise TypeError("an Outcome holds its own constraints and info; pass none beside it")
            return self._outcome(value.value, value.constraints, value.info)
        numbers = checked_numbers(value, constraints, self._loop.n_constraints, self._loop.call.n_objectives)
        outcome = outcome_line(*numbers)
        if stored_info := checked_info(info):
            outcome["info"] = stored_info
        return outcome


def _seconds_of(record: TrialRecord) -> float | None:
    """The seconds since a trial was asked for, if that time is known."""
    return None if record.asked_at is None else max(0.0, time.time() - record.asked_at)


def _id_of(trial: Any, method: str) -> int:
    given = getattr(trial, "id", trial)
    if isinstance(given, bool) or not hasattr(given, "__index__"):
        raise TypeError(
            f"{method} takes a trial from ask, or its id, but got {trial!r}; add takes a point of your own"
        )
    return operator.index(given)


def _has_changed(asked: Any, now: Any) -> bool:
    """Whether the user has changed a value of a point. Entries that were popped or added do not count."""
    if isinstance(asked, dict) and isinstance(now, dict):
        return any(_has_changed(asked[key], now[key]) for key in asked.keys() & now.keys())
    if isinstance(asked, list | tuple) and isinstance(now, list | tuple | np.ndarray):
        return len(asked) == len(now) and any(map(_has_changed, asked, now))
    if isinstance(asked, float | int | str) and np.isscalar(now):
        return bool(asked != now and asked == asked)  # a label may be NaN
    # Other labels may be any objects, which cannot safely be compared. Only a change to or from None counts.
    return asked is not now and (asked is None or now is None)
