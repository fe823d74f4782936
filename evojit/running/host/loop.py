"""The runs of one call on the host: their trials, and the strategy that proposes the next."""

import dataclasses
import math
import threading
import time
from collections import Counter
from typing import Any

import jax
import numpy as np

from evojit._jax.packing import Rows
from evojit.running.call import Call, rough_digest
from evojit.running.generation import Keys, first_of_generation
from evojit.running.host import legacy
from evojit.running.host.allowed import programs_of
from evojit.running.host.earlier import add_earlier_trials
from evojit.running.host.programs import evaluation_key, run_key
from evojit.running.host.recommending import recommended
from evojit.running.host.results import Standing, history_counts, presented, result_of
from evojit.running.host.searcher import Rules, Searcher
from evojit.running.host.searchers import Searchers
from evojit.running.host.stages import StagedTrials
from evojit.running.host.store import TrialStore
from evojit.running.reporting import Endings, stop_reason
from evojit.running.result import Result, Stop
from evojit.space import Start
from evojit.space.description import warn_of_nameless_labels
from evojit.storage.migrations import Identity
from evojit.storage.snapshots import Snapshot
from evojit.storage.states import without_budget
from evojit.storage.trials import Line
from evojit.strategies.state import State

_TIME_DIGITS = 6  # a line holds times and durations to the microsecond


class Loop:
    """Trials are known by their run and their id. Threads that share it hold its `lock`.

    Args:
        call: what to search.
        in_minimize: whether `minimize` drives it, and not the user. Then
            - runs end at their targets and on convergence, which the user is merely told of;
            - a strategy that the user named, or whose points share their keys, keeps to its generations;
            - no trial is asked for in place of an overdue one;
            - ask and tell begin to compile before the first evaluation;
            - a full disk does not end the search.
        copied: the lines and the snapshot of a loop without a journal, of which this is to be a copy.
    """

    def __init__(
        self, call: Call, in_minimize: bool, copied: tuple[list[Line], Snapshot | None] = ([], None)
    ) -> None:
        self.call = call
        self.lock = threading.RLock()
        self._in_minimize = in_minimize
        self._keys: dict[int, np.ndarray] = {}
        self._shown: dict[int, tuple[Rows, State]] = {}  # each run's state, and its copy for the caller

        self._origins = legacy.read_origins(call)
        bits = 64 if self._origins is None else self._origins[0].bits
        self.programs = programs_of(call, 0, bits)
        kernel = self.programs.strategy.kernel
        self.n_constraints = kernel.n_constraints
        keeps_to_generations = call.keys is Keys.SHARED or not kernel.engine
        is_generational = kernel.learn is None or (kernel.population_size > 1 and keeps_to_generations)
        self.in_generations = in_minimize and is_generational
        self._first_start = self._resolved_start(0)
        self._counts = history_counts(call, kernel.population_size, self._origin(0))

        copied_lines, copied_snapshot = copied
        self.store = self._opened_store(copied_lines)
        self.histories = self.store.histories
        self.codec = self.store.codec
        self.staged = [
            StagedTrials(trials, history, call.stages, call.maximize[0], self.n_constraints > 0)
            for trials, history in zip(self.store.trials, self.histories, strict=True)
            if call.stages is not None
        ]
        # By run and trial: those of the best trials, if this call has trained them.
        self.carries: dict[tuple[int, int], Any] = {}
        initial = [self.codec.encode(point)[0] for point in call.initial]
        self._initial = initial if call.stochastic else list(dict.fromkeys(initial))

        # Only now is it known how many earlier trials the strategy must make room for.
        if n_earlier := len(self.histories[0].earlier):
            self.programs = programs_of(call, n_earlier, bits)
        # A strategy whose asks overlap may stop at the trials that it planned for, though stages are left.
        self._heeds_should_stop = call.stop_early and not (self.staged and kernel.overlaps)
        rules = Rules(
            budget=call.planned_trials - self.n_before(0) + self.programs.n_planned_earlier,
            in_generations=self.in_generations,
            stochastic=call.stochastic,
            stop_early=self._heeds_should_stop and in_minimize,
            all_stages=None if call.stages is None else call.budget * call.stages,
        )
        self._searchers = Searchers(
            self.store, self.programs, rules, self.key, self._start, self._origins, copied_snapshot
        )

    def key(self, run: int) -> np.ndarray:
        """The random key of a run."""
        if run not in self._keys:
            self._keys[run] = run_key(self.call, run)
        return self._keys[run]

    def key_of_trial(self, run: int, trial: int) -> np.ndarray:
        """The key that a noisy objective gets. Shared, it is that of the first trial of the generation."""
        number = trial
        if self.call.keys is Keys.SHARED:
            n_given = self.histories[run].given.total()
            number = int(first_of_generation(trial, n_given, self.programs.strategy.population_size, np))
        return evaluation_key(self.key(run), self.n_before(run) + number)

    def n_before(self, run: int) -> int:
        """The evaluations that a run made before its journal began."""
        origin = self._origin(run)
        return 0 if origin is None else origin.evaluations

    def remaining(self, run: int) -> int:
        """The trials that the budget still allows."""
        if self.staged:
            return self.call.budget - self.staged[run].trainings_committed()
        return self.call.budget - self.n_before(run) - self.histories[run].n_spent

    def evaluations(self, run: int) -> int:
        """Those that a run has made. Stages count as the whole trainings that they would fill."""
        if self.staged:
            return self.staged[run].trainings_spent()
        return self.n_before(run) + self.histories[run].n_told

    def may_ask(self, run: int) -> bool:
        """Whether the budget allows a trial, if need be in place of one that the user has dropped.

        A staged trial is never taken for dropped, since many others may be stopped while it trains.
        """
        left = self.remaining(run)
        replaces_overdue = not self._in_minimize and not self.staged
        return left > 0 or (replaces_overdue and left + self.histories[run].n_overdue() > 0)

    def is_out_of_allowed_points(self, run: int) -> bool:
        """Whether a rule leaves no point that can be found. That is tried once all footholds are used."""
        if self.call.allowed is None:
            return False
        with self._searchers.current(run) as searcher:
            return all(map(searcher.knows, self.programs.known_allowed)) and searcher.propose() is None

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
            with self._searchers.current(run) as searcher:
                trial = history.n_trials
                point, is_given = self._next_point(run, searcher)
                if point is None or not self.may_ask(run):
                    return None
                snapshot = self._searchers.snapshot_to_store(searcher)
            line = self._ask_line(run, trial, point, is_given, owner)
            with self.store.locked():
                if history.n_trials != trial:
                    continue
                # The snapshot comes first, so that no trial is ever without the ask that made it.
                if snapshot is not None:
                    self._searchers.store(run, snapshot)
                self.store.write([line], [point])
                return trial

    def tell(
        self, run: int, trial: int, outcome: Line, seconds: float | None, evaluated: bytes | None = None
    ) -> bool:
        """Note the outcome of a trial, and say whether it was still pending.

        Args:
            outcome: the keys of its line, from "values" on.
            seconds: how long it took, if that is known.
            evaluated: the point that was really evaluated, if that is another.
        """
        line = {"type": "tell", "run": run, "trial": trial, **self._with_cost(outcome)}
        if seconds is not None:
            line["seconds"] = round(seconds, _TIME_DIGITS)
        if evaluated is not None:
            line["params"] = self.store.named(evaluated)
        return self.change(line)

    def change(self, line: Line) -> bool:
        """Make a change to a pending trial, and say whether it was still pending."""
        with self.store.locked():
            is_pending = line["trial"] in self.histories[line["run"]].pending
            if is_pending:
                self.store.write([line])
            return is_pending

    def add(self, run: int, point: bytes, outcome: Line) -> None:
        """Note a point that was evaluated elsewhere."""
        params = self.store.named(point)
        with self.store.locked():
            trial = self.histories[run].n_trials
            self.store.write(
                [{"type": "add", "run": run, "trial": trial, "params": params, **self._with_cost(outcome)}],
                [point],
            )

    def result(self, interruption: Stop = Stop.UNFINISHED) -> Result:
        """The result, with `interruption` as the stop reason of the runs that are unfinished."""
        return self._with_carries(presented(self._result(interruption, is_final=True)))

    def glance(self) -> Result:
        """The result so far in NumPy arrays, cheap enough to make after every evaluation."""
        return self._with_carries(self._result(Stop.UNFINISHED, is_final=False))

    def copied(self) -> tuple[list[Line], Snapshot | None]:
        """What a copy of a loop of one run needs, besides the call."""
        if self.store.unjournalled is None:
            return [], None  # the copy finds both in the folder
        return list(self.store.unjournalled), self._searchers.snapshot_for_a_copy()

    def _with_cost(self, outcome: Line) -> Line:
        """A staged trial whose outcome does not say how far it got has cost a whole training."""
        return outcome if self.call.stages is None else {"stages": self.call.stages} | outcome

    # The next point.

    def _next_point(self, run: int, searcher: Searcher) -> tuple[bytes | None, bool]:
        """The point for a run's next trial, and whether it is one of the user's."""
        initial = self._next_initial(run, searcher)
        if self._in_minimize and stop_reason(self._endings(run, searcher)) in (Stop.TARGET, Stop.CONVERGED):
            # A generation is finished even past the target, as it would be by workers side by side.
            is_within_generation = self.in_generations and (initial or searcher.is_within_population())
            if not is_within_generation:
                return None, False
        point = initial or searcher.propose()
        if point and self._in_minimize:  # a user's own loop may ask in one process and tell in another
            searcher.compile()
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

    # The result.

    def _result(self, interruption: Stop, is_final: bool) -> Result:
        self.store.refresh()
        standings = [self._standing(run, is_final) for run in range(self.call.num_runs)]
        return result_of(self.call, self.programs.strategy, standings, self._counts, interruption)

    def _with_carries(self, result: Result) -> Result:
        """A carry may be any object, so a batch has them in an array of objects."""
        if not self.carries:
            return result
        carries = np.empty(self.call.num_runs, object)
        for run, history in enumerate(self.histories):
            carries[run] = self.carries.get((run, history.best_trial))
        return dataclasses.replace(result, best_carry=carries if self.call.is_batch else carries[0])

    def _standing(self, run: int, is_final: bool) -> Standing:
        history = self.histories[run]
        with self._searchers.current(run) as searcher:
            state = searcher.final_state() if is_final else searcher.state
            if run not in self._shown or self._shown[run][0] is not state:
                self._shown[run] = state, self.programs.for_caller(state)
            told = history.told_trials(is_by_id=self.in_generations and is_final)
            has_several = self.call.n_objectives > 1
            is_noisy = self.call.stochastic or self.programs.strategy.kernel.estimates
            # A strategy's belief may be a trial that was stopped.
            recommends = is_noisy and not has_several and not self.staged
            own_trials = told.trials[len(history.earlier) :].tolist() if self.staged else None
            return Standing(
                history=history,
                trials=self.store.trials[run],
                told=told,
                frontier=history.frontier(told, self.programs.front_shape) if has_several else None,
                reference=self.call.reference or self.programs.strategy.reference_point,
                origin=self._origin(run),
                state=self._shown[run][1],
                fallback=history.best_point or self.programs.best(state).point,
                endings=self._endings(run, searcher),
                recommendation=recommended(history, searcher.belief()) if recommends else None,
                estimates=np.array(() if self.staged else searcher.estimates),
                evaluations=self.evaluations(run),
                costs=None if own_trials is None else self.staged[run].costs_of(own_trials),
            )

    def _endings(self, run: int, searcher: Searcher) -> Endings:
        history = self.histories[run]
        origin = self._origin(run)
        if origin is not None and origin.endings is not None:
            return origin.endings
        goes_by_estimates = self.programs.strategy.kernel.estimates and not self.staged
        least = searcher.least_estimate if goes_by_estimates else history.least
        is_training = bool(self.staged and history.pending)  # then rounding up may reach the budget too soon
        only_reports = self._heeds_should_stop and not self._in_minimize
        return Endings(
            has_reached_target=least <= self.call.target and least < math.inf,
            has_seen_all=searcher.is_exhausted,
            has_spent_budget=self.evaluations(run) >= self.call.budget and not is_training,
            has_converged=searcher.has_converged
            or searcher.finds_no_point
            or (only_reports and searcher.should_stop),
        )

    # The beginning.

    def _origin(self, run: int) -> legacy.Origin | None:
        return None if self._origins is None else self._origins[run]

    def _start(self, run: int) -> Start:
        is_drawn = callable(self.call.given_start[0])
        return self._resolved_start(run) if is_drawn and run > 0 else self._first_start

    def _resolved_start(self, run: int) -> Start:
        return self.programs.start(self.call, self.key(run))

    def _opened_store(self, copied_lines: list[Line]) -> TrialStore:
        """The trials so far: those of the journal or of the original, and those of `warm_start`."""
        call = self.call
        if call.checkpoint is not None:
            warn_of_nameless_labels(call.layout)
        in_generations = self.in_generations if self._in_minimize else None
        store = TrialStore(call, self._identity(), self.n_constraints, in_generations, self._in_minimize)
        if call.checkpoint is None and not self._in_minimize:
            store.unjournalled = []
            store.write(copied_lines)
            if not store.keeps_to_the_rule():
                raise ValueError(
                    "this Optimizer has trials for which allowed is now false. Load it under its old rule, "
                    "and pass its result() to a new one as warm_start="
                )
        for run, origin in enumerate(self._origins or ()):
            legacy.begin_journal(store, run, origin)
        if call.earlier is not None:
            add_earlier_trials(store, call.earlier, call.stochastic)
        return store

    def _identity(self) -> Identity:
        is_default = all(part is None for part in self.call.given_start)
        start = "the default" if is_default else rough_digest(jax.device_get(self._first_start))
        return self.call.identity() | {
            "space": self.call.layout.fingerprint(),
            "strategy": without_budget(self.programs.strategy.kernel.name),
            "n_constraints": str(self.n_constraints),
            "start (mean, sigma, probabilities)": start,
        }
