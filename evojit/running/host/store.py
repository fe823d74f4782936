"""The trials of all runs of a search, in this process and in the journal that it may share with others.

Every change to a trial is a *line*: a dict of JSON values, with a type such as "ask" or "tell". A line of the
type "search" describes the search itself, and the last such line counts. docs/reference/formats.md lists all.
"""

import contextlib
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from evojit.running.call import Call
from evojit.running.host.history import Outputs, RunHistory
from evojit.running.host.points import Codec
from evojit.running.interrupts import uninterrupted
from evojit.running.tables.rows import TableTrials
from evojit.storage import files, trials
from evojit.storage.journal import Journal, reading_in_bulk
from evojit.storage.migrations import Identity
from evojit.storage.naming import Naming
from evojit.storage.trials import Line, NamedPoint, Status, TrialRecord

# A point with its outputs, in a form that can be compared. A failure has None, since NaN never equals NaN.
_Comparable = tuple[bytes, Outputs | None]


class TrialStore:
    """Keeps each run's `trials` and its history in step with the journal, if there is one.

    A line goes to the journal first, and is then applied in memory.

    Args:
        call: what is searched.
        identity: what a journal must agree with, besides the budget.
        n_constraints: those of the strategy, which may have more than the call names.
        in_generations: whether the search goes in generations, so that readers show its trials by their ids.
            None leaves that as the journal has it.
        may_lose_the_journal: whether to warn and go on if the journal cannot be used any more, or to raise.
    """

    def __init__(
        self,
        call: Call,
        identity: Identity,
        n_constraints: int,
        in_generations: bool | None,
        may_lose_the_journal: bool,
    ) -> None:
        self._call = call
        self.identity = identity
        self._may_lose_the_journal = may_lose_the_journal
        self.codec = Codec(call.layout)
        self.naming = Naming(call.layout)
        self.trials: list[list[TrialRecord]] = [[] for _ in range(call.num_runs)]
        self.histories = [RunHistory(self.codec, call.n_objectives, n_constraints) for _ in self.trials]
        # The runs in which another process has asked for a trial, so that our searcher is out of date.
        self.overtaken_runs: set[int] = set()
        # An `Optimizer` without a journal keeps all its lines here, for its copies. Otherwise it is None.
        self.unjournalled: list[Line] | None = None

        self._own_search_line: Line = {
            "type": "search",
            "budget": call.budget,
            "maximize": list(call.maximize),
            "n_constraints": n_constraints,
            "runs": call.num_runs,
            "batch": call.is_batch,
            "in_generations": bool(in_generations),
            "identity": identity,
            "space": self.naming.space,
        }
        self._stored_search_line = self._own_search_line  # the last such line in the journal
        # Whether the last ask that was read from the journal comes from a release that kept no snapshot.
        self.is_of_version_1 = False
        self.journal: Journal | None = None
        if call.checkpoint is not None:
            self._open(Journal.for_writing(call.checkpoint, self._own_search_line), in_generations)

    def refresh(self) -> None:
        """Read what other processes have added."""
        with self._tolerating_journal_errors():
            if self.journal is not None:
                self._read(self.journal)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Take the folder's lock, and then `refresh`. Others wait meanwhile, so do nothing slow within."""
        with contextlib.ExitStack() as stack:
            with self._tolerating_journal_errors():
                if self.journal is not None:
                    stack.enter_context(self.journal.locked())
            self.refresh()
            yield

    def write(self, lines: list[Line], points: list[bytes] | None = None) -> None:
        """Append lines to the journal, and apply them. The caller is within `locked`.

        Args:
            points: those of the lines that have "params", if the caller has them at hand.
        """
        with uninterrupted():
            self._append(self._search_line_if_changed() + lines)
            if self.unjournalled is not None:
                self.unjournalled += lines
            self._apply(lines, points)

    def all_trials(self) -> Iterator[TrialRecord]:
        """Iterate over the trials of every run."""
        return itertools.chain.from_iterable(self.trials)

    def named(self, point: bytes) -> NamedPoint:
        """Convert a point to the form that a line holds, with each variable under its name."""
        return self.naming.named(self.codec.to_numbers(point))

    def outputs_of(self, values: Sequence[float], constraints: Sequence[float]) -> Outputs:
        """Convert an evaluation in the objective's own sign to the outputs that the strategy is told."""
        minimised = self._call.signed(values) if any(self._call.maximize) else values
        return (*minimised, *constraints)

    def keeps_to_the_rule(self) -> bool:
        """Return whether every trial passes `allowed`, which may have been edited since they were stored."""
        allowed = self._call.allowed
        if allowed is None:
            return True
        points = [point for history in self.histories for point in history.evaluated]
        points += [event.point for history in self.histories for event in history.pending.values()]
        return bool(allowed.of_leaves(self.codec.leaves(b"".join(points))).all())

    def _open(self, journal: Journal, in_generations: bool | None) -> None:
        """Read a journal, and note in it if this call has a larger budget."""
        with reading_in_bulk():
            news = journal.news()
            stored = [line for line in news.lines if line["type"] == "search"][-1]
            self._check(journal, stored)
            self._apply(news.lines, journal=journal)
            journal.mark_read(news)
            del news  # before the garbage collector is switched on again, and would go through every line
        if not self.keeps_to_the_rule():
            raise ValueError(files.stricter_rule_message(journal.path))
        self.journal = journal
        if in_generations is None:
            self._own_search_line["in_generations"] = stored.get("in_generations", False)
        if self._call.budget > stored["budget"] and not journal.is_read_only:
            with self.locked():
                self._append(self._search_line_if_changed())

    def _check(self, journal: Journal, stored: Line) -> None:
        """Raise unless a journal's "search" line describes this search."""
        call = self._call
        files.check_space(journal.path, stored["identity"]["space"], stored.get("space"), call.layout)
        # A smaller budget than the stored one is refused, and a larger one is not.
        larger_budget = {"max_evaluations": str(max(stored["budget"], call.budget))}
        own_budget = {"max_evaluations": str(call.budget)}
        files.check_identity(journal.path, stored["identity"] | larger_budget, self.identity | own_budget)

    def _read(self, journal: Journal) -> None:
        news = journal.news()
        if news.size:
            with uninterrupted():
                self._apply(news.lines, journal=journal)
                journal.mark_read(news)

    def _search_line_if_changed(self) -> list[Line]:
        """Return a new "search" line if the journal's is out of date or of version 1, and else no line."""
        stored = self._stored_search_line
        own = self._own_search_line | {"budget": max(self._call.budget, stored["budget"])}
        is_current = all(own[key] == stored.get(key) for key in ("budget", "in_generations"))
        is_of_version_1 = "space" not in stored
        return [own] if is_of_version_1 or not is_current else []

    def _append(self, lines: list[Line]) -> None:
        if self.journal is None or not lines:
            return
        with self._tolerating_journal_errors():
            self.journal.append(lines)
        if lines[0]["type"] == "search":
            self._stored_search_line = lines[0]

    @contextlib.contextmanager
    def _tolerating_journal_errors(self) -> Iterator[None]:
        """If the journal fails within, as on a full disk, go on without it where that is allowed."""
        try:
            yield
        except OSError as error:
            if not self._may_lose_the_journal or self.journal is None or self.journal.is_read_only:
                raise
            self.journal = None
            message = f"the checkpoint was not saved, and ends here. The search goes on without it: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _apply(
        self, lines: list[Line], points: list[bytes] | None = None, journal: Journal | None = None
    ) -> None:
        """Apply lines in memory. They are our own, unless the `journal` is given that they were read from."""
        for line in lines:
            if "leaves" in line:  # of version 1
                line["params"] = self.naming.named(line["leaves"])
        next_points = iter(self._points_of(lines) if points is None else points)
        for line in lines:
            if line["type"] == "search":
                self._stored_search_line = line
                continue
            try:
                trial = trials.apply(self.trials[line["run"]], line, self._call.maximize)
            except ValueError as error:
                if journal is None:
                    raise
                raise journal.damaged(line["line"], str(error)) from None
            point = next(next_points) if "params" in line else None
            self._apply_to_history(line, trial, point)
            if journal is not None and line["type"] == "ask":
                self.overtaken_runs.add(line["run"])
                self.is_of_version_1 = "leaves" in line

    def _points_of(self, lines: list[Line]) -> list[bytes]:
        named = [line["params"] for line in lines if "params" in line]
        return self.codec.from_leaves(self.naming.leaves_of(named)) if named else []

    def _apply_to_history(self, line: Line, trial: TrialRecord, point: bytes | None) -> None:
        """Apply a line to its run's history. `trial` is the record as that line has left it."""
        history = self.histories[line["run"]]
        if trial.status == Status.EARLIER and point:
            history.add_earlier(point, self.outputs_of(trial.values, trial.constraints))
            return
        if line["type"] in ("ask", "add") and point:
            history.ask(point, trial.is_given)
        if line["type"] in ("tell", "add"):
            outputs = self.outputs_of(trial.values, trial.constraints)
            is_stopped = trial.status == Status.STOPPED
            forecast = self.outputs_of([line["forecast"]], trial.constraints) if is_stopped else None
            history.tell(trial.id, outputs, point, forecast)
            history.stages_told += trial.stages or 0
        if line["type"] == "withdraw":
            if trial.id in history.told:
                history.stages_told -= trial.stages or 0
            history.withdraw(trial.id)


def outcome_line(values: np.ndarray, constraints: np.ndarray) -> Line:
    """Return the part of a "tell" or an "add" line that holds these numbers."""
    line = {"values": values.ravel().tolist()}
    if constraints.size:
        line["constraints"] = constraints.tolist()
    return line


def add_earlier_trials(store: TrialStore, rows: TableTrials, is_noisy: bool) -> None:
    """Add the rows of `warm_start=` to each run, but for those that it has already, as after a resume."""
    points = store.codec.encode(rows.params, len(rows.values))
    lines: list[Line] = []
    evaluations = []
    for point, values, constraints, details in zip(
        points, rows.values, rows.constraints, rows.notes, strict=True
    ):
        outcome = outcome_line(values, constraints)
        lines.append({"type": "add", "earlier": True, "params": store.named(point), **outcome, **details})
        outputs = store.outputs_of(values.tolist(), constraints.tolist())
        evaluations.append(_comparable(point, outputs))

    for run, history in enumerate(store.histories):
        with store.locked():
            if not is_noisy:
                _refuse_changed_values(store, run, evaluations)
            new_rows = _rows_missing_from(history, evaluations)
            numbered = enumerate(new_rows, history.n_trials)
            new_lines = [lines[row] | {"run": run, "trial": trial} for trial, row in numbered]
            if new_lines:
                store.write(new_lines, [points[row] for row in new_rows])


def _comparable(point: bytes, outputs: Outputs) -> _Comparable:
    has_failed = math.isnan(outputs[0])
    return point, None if has_failed else outputs


def _rows_missing_from(history: RunHistory, evaluations: list[_Comparable]) -> list[int]:
    """Return the indices of the evaluations that a run lacks.

    A table may repeat a row, so each trial of the run accounts for only one row that equals it.
    """
    unmatched = Counter(_comparable(told.evaluated, told.outputs) for told in history.told.values())
    missing_rows = []
    for row, evaluation in enumerate(evaluations):
        if unmatched[evaluation] > 0:
            unmatched[evaluation] -= 1
        else:
            missing_rows.append(row)
    return missing_rows


def _refuse_changed_values(store: TrialStore, run: int, evaluations: list[_Comparable]) -> None:
    """Raise if `warm_start` now gives other values to an earlier trial that the run has stored.

    The user has probably corrected the table, and the wrong value must not silently stay the best.
    """
    history = store.histories[run]
    given_points = {point for point, _ in evaluations}
    given_evaluations = set(evaluations)
    for trial in sorted(history.earlier):
        told = history.told[trial]
        point, outputs = _comparable(told.evaluated, told.outputs)
        has_changed = point in given_points and (point, outputs) not in given_evaluations
        if outputs is not None and has_changed:
            record = store.trials[run][trial]
            raise ValueError(
                f"the checkpoint has the earlier trial {record.params} with the values "
                f"{list(record.values)}, but warm_start now gives it others. It was left as it is. Correct "
                "the table of evojit.read_trials, and start from that in a new folder"
            )
