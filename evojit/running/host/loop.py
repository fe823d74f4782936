"""The runs of one call on the host: their trials, and the strategy that proposes the next."""

import contextlib
import functools
import json
import math
import threading
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from evojit.running.call import Call, rough_digest
from evojit.running.host import legacy
from evojit.running.host.history import Change, merit_of
from evojit.running.host.programs import Programs, run_key
from evojit.running.host.recommending import recommended
from evojit.running.host.results import Standing, history_counts, presented, result_of
from evojit.running.host.searcher import Rules, Searcher
from evojit.running.host.store import TrialStore
from evojit.running.reporting import Endings, stop_reason
from evojit.running.result import Result, Stop
from evojit.space import Start
from evojit.space.description import warn_of_nameless_labels
from evojit.storage.migrations import Identity
from evojit.storage.snapshots import Snapshot, SnapshotFiles
from evojit.storage.states import without_budget
from evojit.storage.trials import Line
from evojit.strategies.state import State

_TIME_DIGITS = 3  # of the clock's seconds in a line


class Loop:
    """Trials are known by their run and their id. Threads that share it hold its `lock`.

    Args:
        call: what to search.
        is_owned: whether `minimize` drives it. Then runs end at their targets and on convergence, a strategy
            that the user named keeps to its generations, and a full disk does not end the search.
        copied: the lines and the snapshot of a loop without a journal, of which this is to be a copy.
    """

    def __init__(
        self, call: Call, is_owned: bool, copied: tuple[list[Line], Snapshot | None] = ([], None)
    ) -> None:
        self.call = call
        self.lock = threading.RLock()
        self._is_owned = is_owned
        self._origins = legacy.read_origins(call)
        bits = 64 if self._origins is None else self._origins[0].bits
        self.programs = Programs.of(call, bits=bits)
        kernel = self.programs.strategy.kernel
        self.n_constraints = kernel.n_constraints
        is_generational = kernel.learn is None or (kernel.population_size > 1 and not kernel.engine)
        self.in_generations = is_owned and is_generational

        self._keys: dict[int, np.ndarray] = {}
        self._first_start = self._start(0)
        self._identity = self._own_identity()
        self._counts = history_counts(call, kernel.population_size, self._origin(0))
        if call.checkpoint is not None:
            warn_of_nameless_labels(call.layout)
        self.store = TrialStore(
            call, self._identity, self.n_constraints, self.in_generations if is_owned else None, is_owned
        )
        self.histories = self.store.histories
        self.codec = self.store.codec

        initial = [self.codec.encode(point)[0] for point in call.initial]
        self._initial = initial if call.stochastic else list(dict.fromkeys(initial))
        self._searchers: dict[int, Searcher] = {}
        self._snapshot_files: dict[int, SnapshotFiles] = {}
        self._shown: dict[int, tuple[State, State]] = {}  # each run's state, and its copy for the caller
        self._is_compiled = not is_owned  # a user's own loop may ask in one process and tell in another

        copied_lines, self._copied_snapshot = copied
        if call.checkpoint is None and not is_owned:
            self.store.unjournalled = []
            self.store.write(copied_lines)
        self._add_unfinished_generation()
        self._add_earlier_trials()
        if n_earlier := len(self.histories[0].earlier):
            self.programs = Programs.of(call, n_earlier, bits)

    def key(self, run: int) -> np.ndarray:
        """The random key of a run."""
        if run not in self._keys:
            self._keys[run] = run_key(self.call, run)
        return self._keys[run]

    def n_before(self, run: int) -> int:
        """The evaluations that a run made before its journal began."""
        origin = self._origin(run)
        return 0 if origin is None else origin.evaluations

    def remaining(self, run: int) -> int:
        """The trials that the budget still allows."""
        return self.call.budget - self.n_before(run) - self.histories[run].n_spent

    def may_ask(self, run: int) -> bool:
        """Whether the budget allows a trial, if need be in place of one that the user has dropped."""
        left = self.remaining(run)
        return left > 0 or (not self._is_owned and left + self.histories[run].n_overdue() > 0)

    def ask(self, run: int, owner: str | None = None) -> int | None:
        """The id of a new trial; None if there is none to be had now.

        The point is found without the journal's lock. If another process has added a trial meanwhile, it is
        found again.
        """
        history = self.histories[run]
        while True:
            self.store.refresh()
            if not self.may_ask(run):
                return None
            with self._searcher(run) as searcher:
                trial = history.n_trials
                point, is_given = self._next_point(run, searcher)
                if point is None or not self.may_ask(run):
                    return None
                snapshot = (
                    self._snapshot_of(searcher) if self.store.journal and searcher.has_new_ask else None
                )
            line = self._ask_line(run, trial, point, is_given, owner)
            with self.store.locked():
                if history.n_trials != trial:
                    continue
                # The snapshot comes first, so that no trial is ever without the ask that made it.
                if snapshot is not None and self.store.journal and not self.store.journal.is_read_only:
                    self._files_of(run).write(snapshot)
                    searcher.has_new_ask = False
                self.store.write([line], [point])
                return trial

    def tell(self, run: int, trial: int, outcome: Line, evaluated: bytes | None = None) -> bool:
        """Note the outcome of a trial, and say whether it was still pending.

        Args:
            outcome: the keys of its line, from "values" on.
            evaluated: the point that was really evaluated, if that is another.
        """
        line = {"type": "tell", "run": run, "trial": trial, **outcome}
        if evaluated is None:
            return self.change(line)
        return self.change(line | {"params": self.store.named(evaluated)})

    def change(self, line: Line) -> bool:
        """Make a change to a pending trial, and say whether it was still pending."""
        with self.store.locked():
            is_pending = line["trial"] in self.histories[line["run"]].under_way
            if is_pending:
                self.store.write([line])
            return is_pending

    def add(self, run: int, point: bytes, outcome: Line) -> None:
        """Note a point that was evaluated elsewhere."""
        params = self.store.named(point)
        with self.store.locked():
            trial = self.histories[run].n_trials
            self.store.write(
                [{"type": "add", "run": run, "trial": trial, "params": params, **outcome}], [point]
            )

    def result(self, interruption: Stop = Stop.UNFINISHED) -> Result:
        """The result, with `interruption` as the stop reason of the runs that are unfinished."""
        return presented(self._result(interruption, is_final=True))

    def glance(self) -> Result:
        """The result so far in NumPy arrays, cheap enough to make after every evaluation."""
        return self._result(Stop.UNFINISHED, is_final=False)

    def copied(self) -> tuple[list[Line], Snapshot | None]:
        """What a copy of a loop of one run needs, besides the call."""
        if self.store.unjournalled is None:
            return [], None  # the copy finds both in the folder
        lines = list(self.store.unjournalled)
        if 0 not in self._searchers:
            return lines, self._copied_snapshot
        with self._searcher(0) as searcher:
            return lines, self._snapshot_of(searcher)

    # The next point.

    def _next_point(self, run: int, searcher: Searcher) -> tuple[bytes | None, bool]:
        """The point for a run's next trial, and whether it is one of the user's."""
        initial = self._next_initial(run, searcher)
        if self._is_owned and stop_reason(self._endings(run, searcher)) in (Stop.TARGET, Stop.CONVERGED):
            # A generation is finished even past the target, as it would be by workers side by side.
            is_within_generation = self.in_generations and (initial or searcher.is_within_population())
            if not is_within_generation:
                return None, False
        point = initial or searcher.propose()
        if point and not self._is_compiled:
            searcher.compile()
            self._is_compiled = True
        return point, initial is not None

    def _next_initial(self, run: int, searcher: Searcher) -> bytes | None:
        """The first of the user's initial points that the run has yet to ask for."""
        given = self.histories[run].given
        needed: Counter[bytes] = Counter()
        for point in self._initial:
            needed[point] += 1
            if given[point] < needed[point] and (self.call.stochastic or not searcher.knows(point)):
                return point
        return None

    def _ask_line(self, run: int, trial: int, point: bytes, is_given: bool, owner: str | None) -> Line:
        line: Line = {"type": "ask", "run": run, "trial": trial, "params": self.store.named(point)}
        line["time"] = round(time.time(), _TIME_DIGITS)
        if is_given:
            line["given"] = True
        if owner is not None:
            line["owner"] = owner
        return line

    # The searchers.

    @contextlib.contextmanager
    def _searcher(self, run: int) -> Iterator[Searcher]:
        """The run's searcher, up to date. One that is interrupted is dropped, and made again later."""
        try:
            searcher = self._searchers.get(run)
            if (
                searcher is None
                or run in self.store.overtaken
                or searcher.n_events < self.histories[run].restart
            ):
                searcher = self._searchers[run] = self._new_searcher(run)
            searcher.catch_up()
            yield searcher
        except BaseException:
            self._searchers.pop(run, None)
            raise

    def _new_searcher(self, run: int) -> Searcher:
        """The searcher that asked last, from its snapshot; or else one that starts from the trials."""
        history = self.histories[run]
        rules = Rules(
            budget=self.call.budget - self.n_before(run) + self.programs.n_planned_earlier,
            in_generations=self.in_generations,
            stochastic=self.call.stochastic,
            stop_early=self.call.stop_early and self._is_owned,
        )
        arguments = self.programs, history, rules, self.key(run)
        snapshot = self._latest_snapshot(run)
        if snapshot is not None and snapshot.fields["programs"] == self.programs.description:
            return Searcher.from_snapshot(*arguments, snapshot)

        origin = self._origin(run)
        if origin is not None and not history.earlier:
            return Searcher(*arguments, origin.state, origin.asks)
        start = self._start(run) if run and callable(self.call.given_start[0]) else self._first_start
        if self.store.is_of_version_1 and (replayed := legacy.replayed(*arguments, start)):
            return replayed

        # Until the strategy has asked, the user's own points are events that it follows as they come.
        later_events = history.events[history.restart :]
        has_asked = any(event.change is Change.ASKED and not event.is_given for event in later_events)
        searcher = Searcher.from_trials(
            *arguments, start, len(history.events) if has_asked else history.restart
        )
        if snapshot is not None and self.programs.strategy.kernel.estimates:
            searcher.keep_estimates(snapshot)
        return searcher

    def _latest_snapshot(self, run: int) -> Snapshot | None:
        """The run's snapshot, if it follows from this search's history as that is now."""
        history = self.histories[run]
        with self.store.locked():
            snapshot = self._files_of(run).read() if self.store.journal else self._copied_snapshot
            self.store.overtaken.discard(run)
        if snapshot is None or snapshot.fields["search"] != self._search_checksum:
            return None
        n_events = snapshot.fields["events"]
        is_within_history = history.restart <= n_events <= len(history.events)
        return (
            snapshot
            if is_within_history and snapshot.fields["checksum"] == history.checksum(n_events)
            else None
        )

    def _snapshot_of(self, searcher: Searcher) -> Snapshot:
        snapshot = searcher.snapshot()
        return snapshot._replace(fields=snapshot.fields | {"search": self._search_checksum})

    @functools.cached_property
    def _search_checksum(self) -> int:
        return zlib.crc32(json.dumps([self._identity, self.call.layout.fingerprint()]).encode())

    def _files_of(self, run: int) -> SnapshotFiles:
        assert self.store.journal is not None
        if run not in self._snapshot_files:
            self._snapshot_files[run] = SnapshotFiles(self.store.journal.path.parent, run)
        return self._snapshot_files[run]

    # The result.

    def _result(self, interruption: Stop, is_final: bool) -> Result:
        self.store.refresh()
        standings = [self._standing(run, is_final) for run in range(self.call.num_runs)]
        return result_of(self.call, standings, self._counts, interruption)

    def _standing(self, run: int, is_final: bool) -> Standing:
        history = self.histories[run]
        with self._searcher(run) as searcher:
            state = searcher.final_state() if is_final else searcher.state
            if run not in self._shown or self._shown[run][0] is not state:
                self._shown[run] = state, self.programs.for_caller(state)
            rows = history.rows(is_by_id=self.in_generations and is_final)
            has_several = self.call.n_objectives > 1
            is_noisy = self.call.stochastic or self.programs.strategy.kernel.estimates
            return Standing(
                history=history,
                trials=self.store.trials[run],
                rows=rows,
                frontier=history.frontier(rows, self.programs.front_shape) if has_several else None,
                origin=self._origin(run),
                state=self._shown[run][1],
                fallback=history.best_point or self.programs.best(state).point,
                endings=self._endings(run, searcher),
                recommendation=recommended(history, searcher.belief())
                if is_noisy and not has_several
                else None,
                estimates=np.array(searcher.estimates),
            )

    def _endings(self, run: int, searcher: Searcher) -> Endings:
        history = self.histories[run]
        origin = self._origin(run)
        if origin is not None and origin.endings is not None:
            return origin.endings
        least = searcher.least_estimate if self.programs.strategy.kernel.estimates else history.least
        only_reports = self.call.stop_early and not self._is_owned
        return Endings(
            has_reached_target=least <= self.call.target and least < math.inf,
            has_seen_all=searcher.is_exhausted,
            has_spent_budget=self.n_before(run) + history.n_told >= self.call.budget,
            has_converged=searcher.has_converged or (only_reports and searcher.should_stop),
        )

    # The beginning.

    def _origin(self, run: int) -> legacy.Origin | None:
        return None if self._origins is None else self._origins[run]

    def _start(self, run: int) -> Start:
        is_drawn = callable(self.call.given_start[0])
        return self.programs.start(self.call, self.key(run) if is_drawn else None)

    def _own_identity(self) -> Identity:
        is_default = all(part is None for part in self.call.given_start)
        start = "the default" if is_default else rough_digest(jax.device_get(self._first_start))
        return self.call.identity() | {
            "strategy": without_budget(self.programs.strategy.kernel.name),
            "n_constraints": str(self.n_constraints),
            "start (mean, sigma, probabilities)": start,
        }

    def _add_unfinished_generation(self) -> None:
        """Begin the journal with the last generation of a checkpoint of version 1."""
        for run, origin in enumerate(self._origins or ()):
            with self.store.locked():
                if not self.histories[run].n_trials:
                    self.store.write(legacy.lines_of(origin, run, self.store.named))

    def _add_earlier_trials(self) -> None:
        """Give each run the trials of `warm_start` that it does not have yet, as it has if it resumes."""
        earlier = self.call.earlier
        if earlier is None:
            return
        points = self.codec.encode(earlier.params, len(earlier.values))
        outcomes: list[Line] = [
            {"params": self.store.named(point), "values": values, "constraints": constraints, **notes}
            for point, values, constraints, notes in zip(
                points, earlier.values.tolist(), earlier.constraints.tolist(), earlier.notes, strict=True
            )
        ]
        rows = [
            self._row_key(point, self.store.outputs_of(outcome["values"], outcome["constraints"]))
            for point, outcome in zip(points, outcomes, strict=True)
        ]
        for run, history in enumerate(self.histories):
            with self.store.locked():
                known = Counter(self._row_key(told.evaluated, told.outputs) for told in history.told.values())
                new = []
                for index, row in enumerate(rows):
                    known[row] -= 1
                    if known[row] < 0:
                        new.append(index)
                lines = [
                    {"type": "add", "run": run, "trial": trial, "earlier": True, **outcomes[index]}
                    for trial, index in enumerate(new, history.n_trials)
                ]
                if lines:
                    self.store.write(lines, [points[index] for index in new])

    def _row_key(self, point: bytes, outputs: tuple[float, ...]) -> tuple[bytes, Any]:
        """By which two trials are the same. All failures are, though NaN is not equal to itself."""
        has_failed = merit_of(outputs, self.call.n_objectives).value == math.inf
        return point, None if has_failed else outputs
