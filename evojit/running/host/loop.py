"""Ask and tell for all runs of one call: it joins the store of trials with the searchers that add to it."""

import dataclasses
import math
import threading
import time
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.packing import Rows
from evojit.running.call import Call
from evojit.running.digests import rough_digest
from evojit.running.generation import Keys, first_of_generation
from evojit.running.host import legacy
from evojit.running.host.programs import Programs, evaluation_key, run_key
from evojit.running.host.results import RunReport, history_counts, in_jax_arrays, recommended, result_of
from evojit.running.host.searcher import Searcher, SearcherSettings
from evojit.running.host.searcher_cache import SearcherCache
from evojit.running.host.stages import StagedTrials
from evojit.running.host.store import TrialStore, add_earlier_trials
from evojit.running.reporting import Endings, stop_reason
from evojit.running.result import Result, Stop
from evojit.space import Start
from evojit.space.description import warn_of_nameless_labels
from evojit.storage.migrations import Identity
from evojit.storage.snapshots import Snapshot
from evojit.storage.states import without_budget
from evojit.storage.trials import Line
from evojit.strategies.base import Kernel
from evojit.strategies.state import State

_TIME_DIGITS = 6  # a line holds times and durations to the microsecond


class _ConvertedState(NamedTuple):
    """A state as the programs have it, and its copy in the caller's precision."""

    rows: Rows
    for_caller: State


class Loop:
    """Makes the trials of a call's runs, records their outcomes, and reports the result.

    A trial is known by its run and its id. Threads that share a loop must hold its `lock`.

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
        self._converted_states: dict[int, _ConvertedState] = {}  # each run's, as of its last result

        self._legacy_runs = legacy.read_runs(call)
        bits = 64 if self._legacy_runs is None else self._legacy_runs[0].bits
        self.programs = Programs.of(call, 0, bits)
        kernel = self.programs.strategy.kernel
        self.n_constraints = kernel.n_constraints
        self.in_generations = in_minimize and _needs_generations(call, kernel)
        self._first_start = self._resolved_start(0)
        self._history_counts = history_counts(call, kernel.population_size, self._legacy_run(0))

        copied_lines, copied_snapshot = copied
        self.store = self._opened_store(copied_lines)
        self.histories = self.store.histories
        self.codec = self.store.codec
        self.staged = self._staged_trials()  # for each run; empty unless the objective is a staged training
        # The carries of the runs' best trials, by run and trial, if it was this call that trained them.
        self.carries: dict[tuple[int, int], Any] = {}
        initial = [self.codec.encode(point)[0] for point in call.initial]
        self._initial = initial if call.stochastic else list(dict.fromkeys(initial))  # without repeats

        # Only now is it known how many earlier trials the strategy must make room for.
        if n_earlier := len(self.histories[0].earlier):
            self.programs = Programs.of(call, n_earlier, bits)
        # A strategy whose asks overlap may stop at the trials that it planned for, though stages are left.
        self._heeds_should_stop = call.stop_early and not (self.staged and kernel.overlaps)
        self._searchers = self._searcher_cache(copied_snapshot)

    def key(self, run: int) -> np.ndarray:
        """Return the random key of a run."""
        if run not in self._keys:
            self._keys[run] = run_key(self.call, run)
        return self._keys[run]

    def key_of_trial(self, run: int, trial: int) -> np.ndarray:
        """Return the key that a noisy objective gets in a trial.

        With shared keys, every trial of a generation gets the key of its first.
        """
        number = trial
        if self.call.keys is Keys.SHARED:
            n_given = self.histories[run].given.total()
            number = int(first_of_generation(trial, n_given, self.programs.strategy.population_size, np))
        return evaluation_key(self.key(run), self._n_legacy_evaluations(run) + number)

    def remaining(self, run: int) -> int:
        """Return how many more trials the budget allows a run, besides the pending ones."""
        if self.staged:
            return self.call.budget - self.staged[run].trainings_committed()
        return self.call.budget - self._n_legacy_evaluations(run) - self.histories[run].n_spent

    def evaluations(self, run: int) -> int:
        """Return how many evaluations a run has made. Stages count as the whole trainings that they fill."""
        if self.staged:
            return self.staged[run].trainings_spent()
        return self._n_legacy_evaluations(run) + self.histories[run].n_told

    def may_ask(self, run: int) -> bool:
        """Return whether the budget allows a trial, if need be in place of one that is overdue.

        A user may have dropped an overdue trial. But a staged trial is never taken for dropped, since many
        others may be stopped while it trains.
        """
        remaining = self.remaining(run)
        may_replace_overdue = not self._in_minimize and not self.staged
        return remaining > 0 or (may_replace_overdue and remaining + self.histories[run].n_overdue() > 0)

    def is_out_of_allowed_points(self, run: int) -> bool:
        """Return whether no new point can be found that passes the rule.

        A foothold without a trial is such a point. The searcher is asked for one only if none is left.
        """
        if self.call.allowed is None:
            return False
        with self._searchers.current(run) as searcher:
            return all(map(searcher.knows, self.programs.known_allowed)) and searcher.propose() is None

    def ask(self, run: int, owner: str | None = None) -> int | None:
        """Make a new trial, and return its id; None if there is no point or no budget for one now.

        The point is found without the journal's lock. If another process has added a trial meanwhile, the
        point is dropped and another is found.

        Args:
            owner: the name of the call of `minimize` that will evaluate the trial.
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
                    self._searchers.write_snapshot(run, snapshot)
                self.store.write([line], [point])
                return trial

    def tell(
        self, run: int, trial: int, outcome: Line, seconds: float | None, evaluated: bytes | None = None
    ) -> bool:
        """Note the outcome of a trial, and say whether it was still pending.

        Args:
            outcome: the entries of its line that say how it ended, as `outcome_line` begins them.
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
        """Write a line about a trial if that is still pending, and say whether it was."""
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
            line = {"type": "add", "run": run, "trial": trial, "params": params, **self._with_cost(outcome)}
            self.store.write([line], [point])

    def result(self, interruption: Stop = Stop.UNFINISHED) -> Result:
        """Return the result, with `interruption` as the stop reason of the runs that are unfinished."""
        return self._with_carries(in_jax_arrays(self._result(interruption, is_final=True)))

    def interim_result(self) -> Result:
        """Return the result so far in NumPy arrays, which is cheap enough to do after every evaluation."""
        return self._with_carries(self._result(Stop.UNFINISHED, is_final=False))

    def copied(self) -> tuple[list[Line], Snapshot | None]:
        """Return the argument `copied` with which the same call makes a copy of this loop of one run."""
        if self.store.unjournalled is None:
            return [], None  # the copy finds both in the folder
        return list(self.store.unjournalled), self._searchers.snapshot_for_a_copy()

    def _with_cost(self, outcome: Line) -> Line:
        """Charge a staged trial a whole training, unless its outcome says how many stages it took."""
        return outcome if self.call.stages is None else {"stages": self.call.stages} | outcome

    # The next point.

    def _next_point(self, run: int, searcher: Searcher) -> tuple[bytes | None, bool]:
        """Return the point for a run's next trial, and whether it is one of the user's initial points."""
        initial = self._next_initial(run, searcher)
        if self._in_minimize and stop_reason(self._endings(run, searcher)) in (Stop.TARGET, Stop.CONVERGED):
            # A generation is finished even past the target, as it would be by workers side by side.
            is_within_generation = self.in_generations and (initial or searcher.is_within_population())
            if not is_within_generation:
                return None, False
        point = initial or searcher.propose()
        # An `Optimizer` compiles no sooner than it must, since it may ask in one process and tell in another.
        if point and self._in_minimize:
            searcher.compile()
        return point, initial is not None

    def _next_initial(self, run: int, searcher: Searcher) -> bytes | None:
        """Return the first of the user's initial points that the run has yet to ask for.

        With a noisy objective a point may be listed several times, and then gets as many trials.
        """
        times_asked = self.histories[run].given
        times_listed: Counter[bytes] = Counter()
        for point in self._initial:
            times_listed[point] += 1
            is_owed = times_asked[point] < times_listed[point]
            if is_owed and (self.call.stochastic or not searcher.knows(point)):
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
        reports = [self._report(run, is_final) for run in range(self.call.num_runs)]
        return result_of(self.call, self.programs.strategy, reports, self._history_counts, interruption)

    def _with_carries(self, result: Result) -> Result:
        """Set `best_carry`. A carry may be any object, so a batch has them in an array of objects."""
        if not self.carries:
            return result
        carries = np.empty(self.call.num_runs, object)
        for run, history in enumerate(self.histories):
            carries[run] = self.carries.get((run, history.best_trial))
        return dataclasses.replace(result, best_carry=carries if self.call.is_batch else carries[0])

    def _report(self, run: int, is_final: bool) -> RunReport:
        """Gather all that a result says about one run."""
        history = self.histories[run]
        strategy = self.programs.strategy
        has_front = self.call.n_objectives > 1
        is_noisy = self.call.stochastic or strategy.kernel.estimates
        # With stages, the point that a strategy recommends may be that of a trial that was stopped.
        should_recommend = is_noisy and not has_front and not self.staged
        with self._searchers.current(run) as searcher:
            state = searcher.final_state() if is_final else searcher.state
            state_for_caller = self._state_for_caller(run, state)
            told = history.told_trials(is_by_id=self.in_generations and is_final)
            own_trials = told.trials[len(history.earlier) :]
            return RunReport(
                history=history,
                trials=self.store.trials[run],
                told=told,
                front_tracker=history.front_tracker(told, self.programs.front_shape) if has_front else None,
                reference=self.call.reference or strategy.reference_point,
                legacy_run=self._legacy_run(run),
                state=state_for_caller,
                best_point=history.best_point or self.programs.best(state).point,
                endings=self._endings(run, searcher),
                recommendation=recommended(history, searcher.recommendation()) if should_recommend else None,
                estimates=np.array(() if self.staged else searcher.estimates),
                evaluations=self.evaluations(run),
                costs=self.staged[run].costs_of(own_trials.tolist()) if self.staged else None,
            )

    def _state_for_caller(self, run: int, state: Rows) -> State:
        """Convert a run's state to the caller's precision, unless it is the one that was converted last."""
        converted = self._converted_states.get(run)
        if converted is None or converted.rows is not state:
            converted = _ConvertedState(state, self.programs.for_caller(state))
            self._converted_states[run] = converted
        return converted.for_caller

    def _endings(self, run: int, searcher: Searcher) -> Endings:
        """Return which of the reasons to end a run hold."""
        history = self.histories[run]
        legacy_run = self._legacy_run(run)
        if legacy_run is not None and legacy_run.endings is not None:
            return legacy_run.endings
        goes_by_estimates = self.programs.strategy.kernel.estimates and not self.staged
        best_value = searcher.least_estimate if goes_by_estimates else history.best_feasible_value
        # Stages are rounded up to whole trainings, which may reach the budget while a trial still trains.
        is_training = bool(self.staged and history.pending)
        return Endings(
            has_reached_target=best_value <= self.call.target and best_value < math.inf,
            has_seen_all=searcher.is_exhausted,
            has_spent_budget=self.evaluations(run) >= self.call.budget and not is_training,
            has_converged=self._has_converged(searcher),
        )

    def _has_converged(self, searcher: Searcher) -> bool:
        if searcher.has_converged or searcher.finds_no_point:
            return True
        # The searcher of an `Optimizer` never stops by the strategy's test, but the result reports it.
        return self._heeds_should_stop and not self._in_minimize and searcher.should_stop

    # Setting up.

    def _legacy_run(self, run: int) -> legacy.LegacyRun | None:
        return None if self._legacy_runs is None else self._legacy_runs[run]

    def _n_legacy_evaluations(self, run: int) -> int:
        """Return how many evaluations a run made before its journal began, in a checkpoint of version 1."""
        legacy_run = self._legacy_run(run)
        return 0 if legacy_run is None else legacy_run.evaluations

    def _start(self, run: int) -> Start:
        """Return a run's start. All runs share one, unless `mean` is a function that draws it."""
        mean, _, _ = self.call.given_start
        return self._resolved_start(run) if callable(mean) and run > 0 else self._first_start

    def _resolved_start(self, run: int) -> Start:
        return self.programs.start(self.call, self.key(run))

    def _staged_trials(self) -> list[StagedTrials]:
        stages = self.call.stages
        if stages is None:
            return []
        is_maximised = self.call.maximize[0]
        has_constraints = self.n_constraints > 0
        return [
            StagedTrials(trials, history, stages, is_maximised, has_constraints)
            for trials, history in zip(self.store.trials, self.histories, strict=True)
        ]

    def _searcher_cache(self, copied_snapshot: Snapshot | None) -> SearcherCache:
        call = self.call
        settings = SearcherSettings(
            budget=call.planned_trials - self._n_legacy_evaluations(0) + self.programs.n_planned_earlier,
            in_generations=self.in_generations,
            stochastic=call.stochastic,
            stop_early=self._heeds_should_stop and self._in_minimize,
            all_stages=None if call.stages is None else call.budget * call.stages,
        )
        return SearcherCache(
            self.store, self.programs, settings, self.key, self._start, self._legacy_runs, copied_snapshot
        )

    def _opened_store(self, copied_lines: list[Line]) -> TrialStore:
        """Make the store, with the trials of the journal or of the copied loop, and those of `warm_start`."""
        call = self.call
        if call.checkpoint is not None:
            warn_of_nameless_labels(call.layout)
        in_generations = self.in_generations if self._in_minimize else None
        store = TrialStore(
            call, self._identity(), self.n_constraints, in_generations, may_lose_the_journal=self._in_minimize
        )
        if call.checkpoint is None and not self._in_minimize:
            store.unjournalled = []
            store.write(copied_lines)
            if not store.keeps_to_the_rule():
                raise ValueError(
                    "this Optimizer has trials for which allowed is now false. Load it under its old rule, "
                    "and pass its result() to a new one as warm_start="
                )
        for run, legacy_run in enumerate(self._legacy_runs or ()):
            legacy.begin_journal(store, run, legacy_run)
        if call.earlier is not None:
            add_earlier_trials(store, call.earlier, call.stochastic)
        return store

    def _identity(self) -> Identity:
        """Return the settings that a journal must agree with, for this call to go on from it."""
        is_default = all(part is None for part in self.call.given_start)
        start = "the default" if is_default else rough_digest(jax.device_get(self._first_start))
        return self.call.identity() | {
            "space": self.call.layout.fingerprint(),
            "strategy": without_budget(self.programs.strategy.kernel.name),
            "n_constraints": str(self.n_constraints),
            "start (mean, sigma, probabilities)": start,
        }


def _needs_generations(call: Call, kernel: Kernel) -> bool:
    """Return whether `minimize` must tell a strategy each whole population before it asks for the next.

    A strategy that cannot learn single points leaves no choice. One that the user named keeps its
    generations, as in a traced search. And points that share a key can only be compared with each other.
    """
    if kernel.learn is None:
        return True
    is_picked_by_auto = bool(kernel.engine)
    return kernel.population_size > 1 and (call.keys is Keys.SHARED or not is_picked_by_auto)
