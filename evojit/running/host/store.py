"""The trials of all runs of a search, in this process and in the journal that it may share with others."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from evojit.running.call import Call
from evojit.running.host.history import Outputs, RunHistory
from evojit.running.host.points import Codec
from evojit.running.interrupts import uninterrupted
from evojit.running.naming import Naming
from evojit.storage import files, trials
from evojit.storage.journal import Journal, reading_in_bulk
from evojit.storage.migrations import Identity
from evojit.storage.trials import Line, NamedPoint, Status, TrialRecord


class TrialStore:
    """Every change to a trial is a line, which goes to the journal first, and then to the table in memory.

    Args:
        call: what is searched.
        identity: what a journal must agree with, besides the budget.
        n_constraints: of the strategy, which may have more than the call names.
        in_generations: whether the trials are shown by their ids; None leaves that as the journal has it.
        outlasts_the_journal: whether to warn and go on if the journal cannot be used any more, or to raise.
    """

    def __init__(
        self,
        call: Call,
        identity: Identity,
        n_constraints: int,
        in_generations: bool | None,
        outlasts_the_journal: bool,
    ) -> None:
        self._call = call
        self.identity = identity
        self._outlasts_the_journal = outlasts_the_journal
        self.codec = Codec(call.layout)
        self.naming = Naming(call.layout)
        self.trials: list[list[TrialRecord]] = [[] for _ in range(call.num_runs)]
        self.histories = [RunHistory(self.codec, call.n_objectives, n_constraints) for _ in self.trials]
        self.overtaken: set[int] = set()  # the runs in which another process has asked for a trial
        self.unjournalled: list[Line] | None = None  # if a list, the lines that no journal holds

        self._own_search: Line = {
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
        self._stored_search = self._own_search
        # Whether its last trial was asked for by a release that kept no snapshot.
        self.is_of_version_1 = False
        self.journal: Journal | None = None
        if call.checkpoint is not None:
            self._open(Journal.for_writing(call.checkpoint, self._own_search), in_generations)

    def refresh(self) -> None:
        """Read what other processes have added."""
        with self._unless_the_journal_is_lost():
            if self.journal is not None:
                self._read(self.journal)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Be up to date, and keep other processes out. Nothing slow may happen within."""
        with contextlib.ExitStack() as stack:
            with self._unless_the_journal_is_lost():
                if self.journal is not None:
                    stack.enter_context(self.journal.locked())
            self.refresh()
            yield

    def write(self, lines: list[Line], points: list[bytes] | None = None) -> None:
        """Make some changes, within `locked`.

        Args:
            points: those of the lines that have "params", if the caller has them at hand.
        """
        with uninterrupted():
            self._append(self._search_line_if_changed() + lines)
            if self.unjournalled is not None:
                self.unjournalled += lines
            self._apply(lines, points)

    def all_trials(self) -> Iterator[TrialRecord]:
        """Those of every run."""
        return itertools.chain.from_iterable(self.trials)

    def named(self, point: bytes) -> NamedPoint:
        """A point as a line holds it."""
        return self.naming.named(self.codec.to_numbers(point))

    def outputs_of(self, values: Sequence[float], constraints: Sequence[float]) -> Outputs:
        """What the strategy is told of an evaluation that is given in the objective's own sign."""
        minimised = self._call.signed(values) if any(self._call.maximize) else values
        return (*minimised, *constraints)

    def keeps_to_the_rule(self) -> bool:
        """Whether every trial passes `allowed`, which may have been edited since it was stored."""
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
            del news  # before the collector would go through it
        if not self.keeps_to_the_rule():
            raise ValueError(files.stricter_rule(journal.path))
        self.journal = journal
        if in_generations is None:
            self._own_search["in_generations"] = stored.get("in_generations", False)
        if self._call.budget > stored["budget"] and not journal.is_read_only:
            with self.locked():
                self._append(self._search_line_if_changed())

    def _check(self, journal: Journal, stored: Line) -> None:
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
        """A new line on the search, if the journal's is of version 1 or is out of date."""
        stored = self._stored_search
        own = self._own_search | {"budget": max(self._call.budget, stored["budget"])}
        is_current = all(own[key] == stored.get(key) for key in ("budget", "in_generations"))
        return [] if is_current and "space" in stored else [own]

    def _append(self, lines: list[Line]) -> None:
        if self.journal is None or not lines:
            return
        with self._unless_the_journal_is_lost():
            self.journal.append(lines)
        if lines[0]["type"] == "search":
            self._stored_search = lines[0]

    @contextlib.contextmanager
    def _unless_the_journal_is_lost(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self._outlasts_the_journal or self.journal is None or self.journal.is_read_only:
                raise
            self.journal = None
            message = f"the checkpoint was not saved, and ends here. The search goes on without it: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _apply(
        self, lines: list[Line], points: list[bytes] | None = None, journal: Journal | None = None
    ) -> None:
        """Change the table by some lines: our own, or else those that were read from a `journal`."""
        for line in lines:
            if "leaves" in line:  # of version 1
                line["params"] = self.naming.named(line["leaves"])
        next_points = iter(self._points_of(lines) if points is None else points)
        for line in lines:
            if line["type"] == "search":
                self._stored_search = line
                continue
            try:
                trial = trials.apply(self.trials[line["run"]], line, self._call.maximize)
            except ValueError as error:
                raise error if journal is None else journal.damaged(line["line"], str(error)) from None
            self._note(line, trial, next(next_points) if "params" in line else None)
            if journal is not None and line["type"] == "ask":
                self.overtaken.add(line["run"])
                self.is_of_version_1 = "leaves" in line

    def _points_of(self, lines: list[Line]) -> list[bytes]:
        named = [line["params"] for line in lines if "params" in line]
        return self.codec.from_leaves(self.naming.leaves_of(named)) if named else []

    def _note(self, line: Line, trial: TrialRecord, point: bytes | None) -> None:
        """Make the change of one line to its run's history."""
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
    """The keys of a line that tells these numbers."""
    line = {"values": values.ravel().tolist()}
    return line | {"constraints": constraints.tolist()} if constraints.size else line
