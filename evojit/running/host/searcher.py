"""From a run's history to the next point: a pure strategy, driven one trial at a time.

A strategy asks for a population, and there are two ways to answer it:

- *Streaming.* Each value is told with `params=` as it comes, and the strategy is asked again whenever its
  last points are used up or out of date.
- *Holding.* The population is told whole. That is the way for a strategy that would only repeat its one
  point, or takes no `params=`. Meanwhile free workers get what it would ask for if the pending trials failed,
  unless the search goes `in_generations`: then they wait, and nothing depends on the order in which values
  arrive.

These words are used below:

- A *member* is a place in the population of the last ask. Each waits in a queue until it gets a trial.
- A *twin* is a member whose point is that of a pending trial. It shares that trial's value.
- A *spare* is a point that a free worker gets while a population is held.
- An *outsider* is a trial of no member, such as an initial point, in a search that goes in generations.

A point with a known value is told that value, and never evaluated again, unless the objective is stochastic.

An ask is never made a second time, since another processor would round it otherwise. Its points are kept in
a snapshot, from which any process can go on. Without one, the strategy starts from the trials.
"""

import array
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from evojit._jax.packing import Rows
from evojit.running.host.history import Change, Event, Outputs, RunHistory, overdue_after, standing_after
from evojit.running.host.programs import Belief, Programs
from evojit.space import Start
from evojit.storage.snapshots import Snapshot

_IDLE_ASKS = 4  # in a row without a new point, after which the host finds one itself
_WALKS = 100  # from the best point, where there is no listing; only a range of a few floats defeats them
_LISTED = 4096  # a space of at most this many points, and within the budget, is searched to the last one
_MOST_SCANNED = 2**17  # points of a listing beyond the known ones; only a rule can forbid so many


class Rules(NamedTuple):
    """How a strategy is driven."""

    budget: int  # the evaluations that the strategy was made for
    in_generations: bool = False
    stochastic: bool = False
    stop_early: bool = False
    all_stages: int | None = None  # the budget of a staged training


class Searcher:
    """A strategy that follows a run's history. It begins before the first event, with the given state."""

    def __init__(
        self,
        programs: Programs,
        history: RunHistory,
        rules: Rules,
        key: np.ndarray,
        state: Rows,
        asks: int = 0,
    ) -> None:
        self._programs = programs
        self._history = history
        self._rules = rules
        self._key = key
        self._state = state
        self._untold: deque[tuple[list[Outputs], bytes | None]] = deque()  # see `state`

        kernel = programs.strategy.kernel
        self._size = kernel.population_size
        self._learns = kernel.learn is not None
        self._overlaps = kernel.overlaps
        self._holds = rules.in_generations or not self._learns or (self._size == 1 and not kernel.overlaps)
        self._n_points = programs.n_points
        is_listed = not rules.stochastic and self._n_points <= min(rules.budget, _LISTED)
        self._may_stop = rules.stop_early and not is_listed

        # What the history says, as far as it has been read.
        self.n_events = 0
        self._n_told = 0
        self._known: dict[bytes, Outputs] = {}  # empty if the objective is stochastic
        self._pending: set[int] = set()
        self._trial_at: dict[bytes, int] = {}  # for the point of each pending trial, the first such trial

        # What a snapshot holds besides the state.
        self._asks = asks
        self._n_learnt = 0  # the values that the strategy was told
        self._should_stop: Any = False
        self._queue: deque[tuple[int, bytes]] = deque()  # the members of the last ask that have no trial yet
        self._members: dict[int, list[int]] = {}  # those that wait for each trial
        self._population: dict[int, Outputs] | None = None  # the values of a population that is held
        self._held_since = 0
        self._outsiders: list[int] = []  # in generations, the trials of no population, until all are told
        self._is_prepared = False
        self._is_belief_stale = False
        # Of a strategy that estimates: the value of its recommended point after each trial, or NaN.
        self.estimates = array.array("d")

        self.has_new_ask = False  # whether the strategy has been asked since the last snapshot was stored
        self.least_estimate = math.inf
        self._spares: Iterator[bytes] | None = None
        self._next_listed = 0
        self.finds_no_point = False  # whether the last `propose` had none, though no trial was pending

    @classmethod
    def from_trials(
        cls,
        programs: Programs,
        history: RunHistory,
        rules: Rules,
        key: np.ndarray,
        start: Start,
        n_events: int,
    ) -> "Searcher":
        """A searcher whose strategy starts from the trials that were told within the first so many events."""
        _, told = standing_after(history.events[:n_events])
        n_own = len(told.keys() - history.earlier)
        state = programs.start_from(
            key,
            start,
            points=[event.evaluated for event in told.values()],
            outputs=[event.outputs for event in told.values()],
            n_own=n_own,
        )
        searcher = cls(programs, history, rules, key, state, asks=n_own)
        searcher._skip_to(n_events)
        searcher._is_belief_stale = bool(told)
        if programs.strategy.kernel.estimates:
            searcher.estimates.extend([math.nan] * n_own)
        return searcher

    @classmethod
    def from_snapshot(
        cls, programs: Programs, history: RunHistory, rules: Rules, key: np.ndarray, snapshot: Snapshot
    ) -> "Searcher":
        """The searcher that made a snapshot, whose programs and events must be these."""
        fields = snapshot.fields
        searcher = cls(programs, history, rules, key, programs.unpacked(snapshot.arrays), fields["asks"])
        searcher._skip_to(fields["events"])
        searcher._n_learnt = fields["learnt"]
        searcher._should_stop = fields["should_stop"]
        searcher._queue = deque((member, bytes.fromhex(point)) for member, point in fields["queue"])
        searcher._members = dict(fields["members"])
        if fields["population"] is not None:
            searcher._population = {member: tuple(outputs) for member, outputs in fields["population"]}
        searcher._held_since = fields["held_since"]
        searcher._outsiders = fields["outsiders"]
        searcher._is_prepared = fields["is_prepared"]
        searcher._is_belief_stale = fields["is_belief_stale"]
        searcher.keep_estimates(snapshot)
        return searcher

    def snapshot(self) -> Snapshot:
        """All that it takes to go on from here, given the history."""
        arrays = self._programs.packed(self.state) + self.estimates.tobytes()
        fields = {
            "programs": self._programs.description,
            "events": self.n_events,
            "checksum": self._history.checksum(self.n_events),
            "asks": self._asks,
            "learnt": self._n_learnt,
            "should_stop": bool(self._should_stop),
            "queue": [(member, point.hex()) for member, point in self._queue],
            "members": list(self._members.items()),
            "population": None if self._population is None else list(self._population.items()),
            "held_since": self._held_since,
            "outsiders": self._outsiders,
            "is_prepared": self._is_prepared,
            "is_belief_stale": self._is_belief_stale,
            "estimates": len(self.estimates),
        }
        return Snapshot(fields, arrays)

    def keep_estimates(self, snapshot: Snapshot) -> None:
        """Take the first estimates from a snapshot of this run, whatever its programs."""
        size = snapshot.fields["estimates"] * self.estimates.itemsize
        estimates = array.array("d", snapshot.arrays[len(snapshot.arrays) - size :])
        self.estimates[: len(estimates)] = estimates
        self.least_estimate = min((value for value in estimates if not math.isnan(value)), default=math.inf)

    @property
    def state(self) -> Rows:
        """The strategy's state.

        It is told its values only now, so a process that merely takes the next member compiles nothing.
        """
        self._tell_untold()
        return self._state

    @property
    def should_stop(self) -> bool:
        """The strategy's own test.

        A strategy of single points also stops at its budget. But it counts the known points that it was told
        again, which cost nothing, so from there on its test is ignored.
        """
        self._tell_untold()
        has_budget_left = self._size > 1 or self._n_learnt < self._rules.budget
        return has_budget_left and bool(self._should_stop)

    @property
    def has_converged(self) -> bool:
        """Whether the run ends here by the strategy's own test."""
        return self._may_stop and self.should_stop

    @property
    def is_exhausted(self) -> bool:
        """Whether every point of the space has its value, or is forbidden."""
        has_scanned_all = self._next_listed >= self._programs.codec.layout.n_points
        return len(self._known) >= self._n_points or has_scanned_all

    def is_within_population(self) -> bool:
        """Whether a member of the last ask still needs a trial."""
        self._skip_known()
        return bool(self._queue)

    def knows(self, point: bytes) -> bool:
        """Whether a point is pending, or need not be evaluated again."""
        return point in self._trial_at or point in self._known

    def belief(self) -> Belief | None:
        """The point that a strategy for a noisy objective recommends; None for any other strategy.

        Models are fitted when the strategy is asked. So if trials have come that it did not ask for, a
        copy of it is asked, in order to fit them.
        """
        if not self._programs.strategy.kernel.estimates:
            return None
        if self._is_belief_stale:
            _, fitted = self._programs.ask(self._key, self._asks, self.state, self.knows)
            return self._programs.best(fitted)
        return self._programs.best(self.state)

    def reseed(self, key: np.ndarray) -> None:
        """Ask with another key from now on."""
        self._key = key

    def catch_up(self, n_events: int | None = None) -> None:
        """Take in the history's new events, or those of the first so many."""
        for event in self._history.events[self.n_events : n_events]:
            if event.change is Change.ASKED:
                self._take_trial(event)
            elif event.change is Change.TOLD:
                self._take_value(event)
            else:
                self._take_back(event)
            self.n_events += 1
            self._is_prepared = False

    def propose(self) -> bytes | None:
        """The point for the next trial; None if there is none to be had now."""
        if self._rules.in_generations and self._outsiders:
            return None
        self._prepare()
        if self.has_converged:
            return None
        if self._queue:
            _, point = self._queue[0]
            return point
        if self._rules.in_generations and self._trial_at:
            return None
        other = self._spare() or self._unseen()
        self.finds_no_point = other is None and not self._pending
        return other

    def compile(self) -> None:
        """Begin to compile ask and tell, so that no worker waits long, and a fault costs no evaluation."""
        self._programs.prepare(self._asks, self._holds)

    def final_state(self) -> Rows:
        """The state with all that was told. Members of a held population that have no value rank last."""
        if not self._population:
            return self.state
        state, _ = self._programs.tell(self.state, self._population_outputs())
        return state

    def _skip_to(self, n_events: int) -> None:
        """Read so many events without telling the strategy, whose state has them already."""
        pending, told = standing_after(self._history.events[:n_events])
        self.n_events = n_events
        self._n_told = len(told)
        self._n_learnt = len(told)
        for event in pending.values():
            self._note_pending(event)
        if not self._rules.stochastic:
            self._known = {event.evaluated: event.outputs for event in told.values()}

    def _take_trial(self, event: Event) -> None:
        if not event.is_given:
            self._skip_known()
        is_next_member = not event.is_given and bool(self._queue) and self._queue[0][1] == event.point
        if is_next_member:
            member, _ = self._queue.popleft()
            self._members[event.trial] = [member]
        elif self._rules.in_generations:
            self._outsiders.append(event.trial)
        self._note_pending(event)

    def _take_back(self, event: Event) -> None:
        self._note_ended(event)
        self._spares = None  # since they may have passed over this point
        members = self._members.pop(event.trial, [])
        if members and self._population is not None:  # which still needs their values
            self._queue.extend((member, event.point) for member in members)
            self._held_since = self._n_told
        if event.trial in self._outsiders:
            self._outsiders.remove(event.trial)
            self._learn_outsiders()

    def _take_value(self, event: Event) -> None:
        self._n_told += 1
        self._note_ended(event)
        if not self._rules.stochastic:
            self._known[event.evaluated] = event.outputs
        self._is_belief_stale |= event.is_given

        members = self._members.pop(event.trial, [])
        is_outsider = event.trial in self._outsiders
        # If the user evaluated another point, a held population gets that value for want of its own.
        is_elsewhere = event.evaluated != event.point and self._population is not None
        if not is_outsider and (is_elsewhere or not members):
            self._learn(event.evaluated, event.outputs)
        for member in members:
            self._settle(member, event.evaluated, event.outputs)
        if is_outsider and members:
            self._outsiders.remove(event.trial)
        if is_outsider:
            self._learn_outsiders()

        if self._programs.strategy.kernel.estimates:
            belief = self._programs.best(self.state)
            self.estimates.append(belief.value if belief.violation == 0 else math.inf)
            self.least_estimate = min(self.least_estimate, self.estimates[-1])

    def _note_pending(self, event: Event) -> None:
        self._pending.add(event.trial)
        self._trial_at.setdefault(event.point, event.trial)

    def _note_ended(self, event: Event) -> None:
        self._pending.discard(event.trial)
        if self._trial_at.get(event.point) == event.trial:
            del self._trial_at[event.point]

    def _learn_outsiders(self) -> None:
        """Once all are told, and by their ids, so that their order of arrival is no matter."""
        if not self._pending.isdisjoint(self._outsiders):
            return
        for trial in self._outsiders:
            told = self._history.told[trial]
            self._learn(told.evaluated, told.outputs)
        self._outsiders = []

    def _prepare(self) -> None:
        """Ask until the head of the queue needs a trial, or that is of no use."""
        if self._is_prepared:
            return
        self._is_prepared = True
        if self._is_population_overdue():
            self._tell_population()
            self.has_new_ask = True
        for _ in range(_IDLE_ASKS):
            self._skip_known()
            if self._queue or self._population is not None or self.has_converged:
                return
            self._ask()
        self._skip_known()

    def _is_population_overdue(self) -> bool:
        """Whether a held population has waited so long for some trial that it goes on without it."""
        if self._population is None or not self._members or self._rules.in_generations:
            return False
        return self._n_told - self._held_since > self._size + overdue_after(len(self._trial_at))

    def _ask(self) -> None:
        self.compile()
        if self._rules.all_stages is not None:
            self._state = self._programs.with_budget(
                self.state, self._rules.all_stages, self._history.stages_told
            )
        points, self._state = self._programs.ask(self._key, self._asks, self.state, self.knows)
        self._asks += 1
        self._queue = deque(enumerate(points))
        self._population = {} if self._holds else None
        if self._holds:  # a process that streams may have left members of the ask before
            self._members.clear()
        self._held_since = self._n_told
        self._is_belief_stale = False
        self.has_new_ask = True

    def _skip_known(self) -> None:
        """Answer the members at the head of the queue that are known, or the twins of a pending trial."""
        may_share_a_trial = not (self._rules.stochastic and self._rules.in_generations)
        while self._queue:
            member, point = self._queue[0]
            is_twin = may_share_a_trial and point in self._trial_at
            if not (is_twin or point in self._known):
                return
            self._queue.popleft()
            if is_twin:
                self._members.setdefault(self._trial_at[point], []).append(member)
            else:
                self._settle(member, point, self._known[point])

    def _settle(self, member: int, point: bytes, outputs: Outputs) -> None:
        if self._population is None:
            self._learn(point, outputs)
            return
        self._population[member] = outputs
        if len(self._population) == self._size:
            self._tell_population()

    def _tell_population(self) -> None:
        self._tell(self._population_outputs())
        self._population = None
        self._queue.clear()
        self._members.clear()

    def _population_outputs(self) -> list[Outputs]:
        known = self._population or {}
        return [known.get(member, self._programs.failure) for member in range(self._size)]

    def _learn(self, point: bytes, outputs: Outputs) -> None:
        if not self._learns:
            return
        self._tell([outputs], point)
        # After a population's worth the rest of the last ask is out of date. But a strategy that is held, or
        # whose asks overlap, counts on each of its points to be evaluated.
        needs_all_points = self._population is not None or self._holds or self._overlaps
        if not needs_all_points and self._n_learnt % self._size == 0:
            self._queue.clear()

    def _tell(self, outputs: list[Outputs], point: bytes | None = None) -> None:
        self._untold.append((outputs, point))
        self._n_learnt += len(outputs)
        self._spares = None

    def _tell_untold(self) -> None:
        while self._untold:
            self._state, self._should_stop = self._programs.tell(self._state, *self._untold.popleft())

    def _spare(self) -> bytes | None:
        """A point for a free worker while a population is held."""
        if self._population is None:
            return None
        self._spares = self._spares or self._look_ahead()
        point = next(self._spares, None)
        if point is None:
            self._spares = None
        return point

    def _look_ahead(self) -> Iterator[bytes]:
        """What a copy of the strategy asks for, if it takes every pending trial for a failure."""
        programs = self._programs
        state = self.state
        asks = self._asks
        outputs = programs.failure
        idle_asks = 0
        while idle_asks < len(self._trial_at) + _IDLE_ASKS:
            if self._size == 1:
                state, _ = programs.tell(state, [outputs])
            points, state = programs.ask(self._key, asks, state, self.knows)
            asks += 1
            idle_asks += 1
            outputs = self._known.get(points[0], programs.failure)
            for point in points:
                if not self.knows(point):
                    idle_asks = 0
                    yield point

    def _unseen(self) -> bytes | None:
        """A new point near the best, or else the first new one in a listing of the space."""
        codec = self._programs.codec
        random = np.random.default_rng([*self._key, self.n_events])
        is_finite = self._n_points < math.inf
        point = self._history.best_point or self._programs.best(self.state).point
        for _ in range(1 if is_finite else _WALKS):
            for neighbour in codec.changed(point, random):
                if self._is_available(neighbour):
                    return neighbour
            point = neighbour
        foothold = next((point for point in self._programs.known_allowed if not self.knows(point)), None)
        return foothold or (self._first_new_in_listing() if is_finite else None)

    def _is_available(self, point: bytes) -> bool:
        return not self.knows(point) and bool(self._programs.allows([point])[0])

    def _first_new_in_listing(self) -> bytes | None:
        """The first point of a finite space that is allowed, and neither known nor pending."""
        codec = self._programs.codec
        numbered = codec.listing()
        end = min(int(codec.layout.n_points), len(self._known) + _MOST_SCANNED)
        for number in range(self._next_listed, end):
            point = numbered(number)
            if self._is_available(point):
                return point
            if number == self._next_listed and point not in self._trial_at:  # which may yet be withdrawn
                self._next_listed += 1
        return None
