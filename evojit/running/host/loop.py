"""The runs of one call on the host: their ledgers and searchers, and the journal that they share."""

import contextlib
import math
import threading
import warnings
from collections import Counter
from collections.abc import Iterator

import jax

from evojit.running.call import Call, rough_digest
from evojit.running.host.ledger import Ledger, Outputs
from evojit.running.host.origin import Origin, read_origins
from evojit.running.host.programs import Programs, run_key
from evojit.running.host.results import Standing, history_counts, presented, result_of
from evojit.running.host.searcher import Searcher
from evojit.running.interrupts import uninterrupted
from evojit.running.result import Result, Stop
from evojit.storage.journal import Entry, Journal
from evojit.storage.migrations import Identity
from evojit.storage.states import without_budget
from evojit.strategies.state import State


class Loop:
    """Trials are known by their run and their number. Its methods may be called from several threads.

    Args:
        call: what to search.
        is_owned: whether `minimize` drives it. Then runs end at their targets and on convergence, a strategy
            that the user named keeps to its generations, and a full disk does not end the search.
    """

    def __init__(self, call: Call, is_owned: bool) -> None:
        self.call, self._is_owned, self._lock = call, is_owned, threading.RLock()
        found = read_origins(call)
        self.programs = found[0] if found else Programs.of(call)
        self._origins: list[Origin | None] = [*found[1]] if found else [None] * call.num_runs
        self.codec, kernel = self.programs.codec, self.programs.strategy.kernel
        self.n_constraints = self.programs.strategy.n_constraints
        is_generational = kernel.learn is None or (kernel.population_size > 1 and not kernel.engine)
        self.in_step = is_owned and is_generational
        self._is_compiled = not is_owned  # a user's own loop may ask in one process and tell in another
        self._counts = history_counts(call, kernel.population_size, self._origins[0])
        self.keys = [run_key(call, run) for run in range(call.num_runs)]
        self._first_start = self.programs.start(call, self.keys[0])
        initial = [self.codec.encode(point)[0] for point in call.initial]
        self._initial = initial if call.stochastic else list(dict.fromkeys(initial))

        self.ledgers = [
            Ledger(self.codec, self.n_constraints, self.programs.front_shape) for _ in range(call.num_runs)
        ]
        self._searchers: dict[int, Searcher] = {}
        self._waiting: dict[int, list[bytes]] = {}  # the initial points that each run has yet to ask for
        self._shown: dict[int, tuple[State, State]] = {}  # each run's state, and its copy for the caller
        self.journal = (
            None if call.checkpoint is None else Journal(call.checkpoint, self._identity(), call.budget)
        )
        with self.current():
            for run, origin in enumerate(self._origins):
                if origin and origin.unfinished and not self.ledgers[run].asked:
                    self._take_over(run, origin)

    @contextlib.contextmanager
    def current(self, writes: bool = True) -> Iterator[None]:
        """Read what other processes have added, and keep other threads out; if it `writes`, processes too.

        The file's lock costs as much as all else in a trial, so it is taken only where it is needed.
        """
        with self._lock:
            journal = self.journal
            if journal is None or not (writes or journal.has_news()):
                yield
                return
            with journal.locked():
                if journal.has_news():
                    with uninterrupted():
                        for entry in journal.read():
                            self._apply(entry)
                yield

    def spent(self, run: int) -> int:
        """The evaluations that a run made before its ledger began."""
        origin = self._origins[run]
        return 0 if origin is None else int(origin.result.evaluations)

    def remaining(self, run: int) -> int:
        """The trials that the budget still allows."""
        return self.call.budget - self.spent(run) - self.ledgers[run].asked

    def may_ask(self, run: int) -> bool:
        """Whether the budget allows a trial, if need be in place of one that the user has dropped."""
        left = self.remaining(run)
        return left > 0 or (not self._is_owned and left + self.ledgers[run].overdue() > 0)

    def ask(self, run: int, owner: str | None = None) -> int | None:
        """A new trial; None if there is none to be had now. It is called within `current`, as is `tell`."""
        if not self.may_ask(run):
            return None
        with self._searcher(run) as searcher:
            point, is_given = self._next_initial(run, searcher), True
            # In step a generation is finished even past the target, as it would be by workers side by side.
            has_ended = self._is_owned and self._ending(run) in (Stop.TARGET, Stop.CONVERGED)
            if has_ended and not (self.in_step and (point or searcher.is_within_population)):
                return None
            if point is None:
                point, is_given = searcher.propose(), False
            if point and not self._is_compiled:
                searcher.compile()
                self._is_compiled = True
        if point is None:
            return None
        self._write(self._trial_entry(run, point, is_given) | ({"owner": owner} if owner else {}))
        return self.ledgers[run].asked - 1

    def tell(self, run: int, trial: int, outputs: Outputs) -> None:
        """Note the outputs of a trial that is under way, in the objective's own sign."""
        self._write(self._value_entry(run, trial, outputs))

    def add(self, run: int, point: bytes, outputs: Outputs) -> None:
        """Note a point that was evaluated elsewhere."""
        trial = self.ledgers[run].asked
        self._write(self._trial_entry(run, point, True), self._value_entry(run, trial, outputs))

    def claim(self, run: int, trial: int, owner: str | None) -> None:
        """Take over a trial that its process left unfinished."""
        self._write({"run": run, "trial": trial, "owner": owner})

    def result(self, stop: Stop = Stop.UNFINISHED) -> Result:
        """The result, with `stop` as the reason of the runs that are unfinished."""
        return presented(self._result(stop, is_final=True))

    def glance(self) -> Result:
        """The result so far in NumPy arrays, cheap enough to make after every evaluation."""
        return self._result(Stop.UNFINISHED, is_final=False)

    def _result(self, stop: Stop, is_final: bool) -> Result:
        runs = []
        with self.current(writes=False):
            for run, (ledger, origin) in enumerate(zip(self.ledgers, self._origins, strict=True)):
                with self._searcher(run) as searcher:
                    state = searcher.final_state() if is_final else searcher.state
                    if run not in self._shown or self._shown[run][0] is not state:
                        self._shown[run] = state, self.programs.for_caller(state)
                    fallback = ledger.best_point or self.programs.best(state)[0]
                    runs.append(
                        Standing(
                            ledger,
                            origin,
                            self._shown[run][1],
                            fallback,
                            self._ending(run) or stop,
                            searcher.belief,
                            searcher.estimates,
                        )
                    )
            return result_of(self.call, runs, self._counts, is_ordered=self.in_step and is_final)

    def _take_over(self, run: int, origin: Origin) -> None:
        """Begin the journal with the older file's last generation, which another budget may not repeat."""
        entries = []
        for trial, (point, outputs) in enumerate(origin.unfinished):
            entries.append(self._trial_entry(run, point, False) | {"trial": trial})
            entries += [] if outputs is None else [self._value_entry(run, trial, outputs)]
        self._write(*entries)

    def _ending(self, run: int) -> Stop:
        ledger, searcher, origin = self.ledgers[run], self._searchers[run], self._origins[run]
        if origin is not None and origin.result._stop in (Stop.TARGET, Stop.CONVERGED, Stop.EXHAUSTED):
            return Stop(origin.result._stop)
        least = searcher.least_estimate if searcher.belief else ledger.least
        only_reports = self.call.stop_early and not self._is_owned
        endings = {
            Stop.TARGET: least <= self.call.target and least < math.inf,
            Stop.EXHAUSTED: searcher.is_exhausted,
            Stop.BUDGET: self.spent(run) + ledger.told >= self.call.budget,
            Stop.CONVERGED: searcher.has_converged or (only_reports and searcher.should_stop),
        }
        return next((reason for reason, holds in endings.items() if holds), Stop.UNFINISHED)

    @contextlib.contextmanager
    def _searcher(self, run: int) -> Iterator[Searcher]:
        """The run's searcher, up to date. One that is interrupted is dropped, to be replayed later."""
        try:
            if run not in self._searchers:
                self._searchers[run] = self._new_searcher(run)
            self._searchers[run].catch_up()
            yield self._searchers[run]
        except BaseException:
            self._searchers.pop(run, None)
            raise

    def _new_searcher(self, run: int) -> Searcher:
        call, origin, key = self.call, self._origins[run], self.keys[run]
        start = self.programs.start(call, key) if run and callable(call.given_start[0]) else self._first_start
        return Searcher(
            self.programs,
            self.ledgers[run],
            key,
            self.programs.init(key, start) if origin is None else origin.state,
            asks=0 if origin is None else origin.asks,
            budget=call.budget - self.spent(run),
            in_step=self.in_step,
            stochastic=call.stochastic,
            stop_early=call.stop_early and self._is_owned,
        )

    def _next_initial(self, run: int, searcher: Searcher) -> bytes | None:
        if run not in self._waiting:
            self._waiting[run] = list((Counter(self._initial) - Counter(self.ledgers[run].given)).elements())
        waiting = self._waiting[run]
        while waiting and not self.call.stochastic and searcher.knows(waiting[0]):
            del waiting[0]
        return waiting[0] if waiting else None

    def _trial_entry(self, run: int, point: bytes, is_given: bool) -> Entry:
        entry = {"run": run, "trial": self.ledgers[run].asked, "point": self.codec.to_numbers(point)}
        return entry | ({"given": True} if is_given else {})

    def _value_entry(self, run: int, trial: int, outputs: Outputs) -> Entry:
        count = self.call.n_objectives
        value = outputs[:count] if count > 1 else outputs[0]
        return {"run": run, "trial": trial, "value": value, "constraints": outputs[count:]}

    def _write(self, *entries: Entry) -> None:
        with uninterrupted():
            try:
                if self.journal:
                    self.journal.append(*entries)
            except OSError as error:
                if not self._is_owned:
                    raise
                self.journal = None
                warnings.warn(
                    f"the checkpoint was not saved, and ends here: {error}", RuntimeWarning, stacklevel=1
                )
            for entry in entries:
                self._apply(entry)

    def _apply(self, entry: Entry) -> None:
        ledger = self.ledgers[entry["run"]]
        if "point" in entry:
            point, waiting = self.codec.from_numbers(entry["point"]), self._waiting.get(entry["run"], [])
            ledger.ask(point, entry.get("owner"), "given" in entry)
            if "given" in entry and point in waiting:
                waiting.remove(point)
        elif "value" in entry:
            values = entry["value"] if self.call.n_objectives > 1 else [entry["value"]]
            ledger.tell(entry["trial"], (*self.call.signed(values), *entry["constraints"]))
        else:
            ledger.owners[entry["trial"]] = entry["owner"]

    def _identity(self) -> Identity:
        is_default = all(part is None for part in self.call.given_start)
        return self.call.identity() | {
            "space": self.call.layout.fingerprint(),
            "strategy": without_budget(self.programs.strategy.kernel.name),
            "n_constraints": str(self.n_constraints),
            "start (mean, sigma, probabilities)": "the default"
            if is_default
            else rough_digest(jax.device_get(self._first_start)),
        }
