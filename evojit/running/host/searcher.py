"""From a ledger's events to the next point: a pure strategy, driven one trial at a time.

A strategy asks for a population, and there are two ways to answer it:

- *Streaming.* Each value is told with `params=` as it comes, and the strategy is asked again whenever its
  last points are used up or out of date.
- *Holding.* The population is told whole. That is the way for a strategy that would only repeat its one
  point, or takes no `params=`. Meanwhile free workers get what it would ask for if the open trials failed,
  unless the search is `in_step`: then they wait, and nothing depends on the order in which values arrive.

A point with a known value is told that value, and never evaluated again, unless the objective is stochastic.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from evojit.running.host.ledger import Event, Ledger, Outputs, overdue_after
from evojit.running.host.programs import Programs
from evojit.strategies.state import State

_IDLE_ASKS = 4  # in a row without a new point, after which the host finds one itself
_WALKS = 100  # from the best point, where there is no listing; only a range of a few floats defeats them
_LISTED = 4096  # a space of at most this many points, and within the budget, is searched to the last one


class Searcher:
    """Its state follows from the ledger's events alone, so a replay gives the same one."""

    def __init__(
        self,
        programs: Programs,
        ledger: Ledger,
        key: np.ndarray,
        state: State,
        *,
        asks: int = 0,
        budget: int,
        in_step: bool = False,
        stochastic: bool = False,
        stop_early: bool = False,
    ) -> None:
        self._programs, self._ledger, self._key = programs, ledger, key
        self.state, self._asks, self._budget = state, asks, budget
        self._in_step, self._reuses = in_step, not stochastic
        kernel = programs.strategy.kernel
        self._size, self._learns = kernel.population_size, kernel.learn is not None
        self._holds = in_step or not self._learns or (self._size == 1 and not kernel.overlaps)
        self._overlaps, self._estimates = kernel.overlaps, kernel.estimates
        # Of a strategy that estimates: the point that it believes best, and its feasible value after each
        # trial.
        self.belief: tuple[bytes, float, float] | None = None
        self.estimates: list[float] = []
        self.least_estimate = np.inf
        self._n_points = kernel.layout.n_points
        self._may_stop = stop_early and not (self._reuses and self._n_points <= min(budget, _LISTED))
        self._should_stop: Any = False

        self._seen = self._fed = self._told = self._listed = 0  # events, values told to the strategy, trials
        self._known: dict[bytes, Outputs] = {}
        self._under_way: dict[bytes, int] = {}
        self._queue: deque[tuple[int, bytes]] = deque()  # the members of the last ask that have no trial yet
        self._members: dict[int, list[int]] = {}  # those that wait for each trial
        self._population: dict[int, Outputs] | None = None  # the values of a population that is held
        self._held_since = 0
        self._others: dict[int, Event] = {}  # in step, the trials of no population, until all are told
        self._spares: Iterator[bytes] | None = None
        self._is_prepared = False

    @property
    def should_stop(self) -> bool:
        """The strategy's own test, except at the budget, against which it also counts known points."""
        return (self._size > 1 or self._fed < self._budget) and bool(self._should_stop)

    @property
    def has_converged(self) -> bool:
        """Whether the run ends here by the strategy's own test."""
        return self._may_stop and self.should_stop

    @property
    def is_exhausted(self) -> bool:
        """Whether every point of the space has its value."""
        return len(self._known) >= self._n_points

    @property
    def is_within_population(self) -> bool:
        """Whether a member of the last ask still needs a trial."""
        self._skip_known()
        return bool(self._queue)

    def knows(self, point: bytes) -> bool:
        """Whether a point is under way, or need not be evaluated again."""
        return point in self._under_way or point in self._known

    def reseed(self, key: np.ndarray) -> None:
        """Ask with another key from now on. A replay must do so at the same place."""
        self._key = key

    def catch_up(self) -> None:
        """Take in the ledger's new events."""
        for event in self._ledger.events[self._seen :]:
            if event.is_cancelled:
                self._take_back(event)
            else:
                self._take_trial(event) if event.outputs is None else self._take_value(event)
            self._seen, self._is_prepared = self._seen + 1, False

    def propose(self) -> bytes | None:
        """The point for the next trial; None if there is none to be had now."""
        self.catch_up()
        self._prepare()
        if self.has_converged or (self._in_step and self._others):
            return None
        if self._queue:
            return self._queue[0][1]
        if self._in_step and self._under_way:
            return None
        if self._population is not None:
            self._spares = self._spares or self._look_ahead()
            if point := next(self._spares, None):
                return point
            self._spares = None
        return self._unseen()

    def compile(self) -> None:
        """Compile the tell now, so that no worker waits for it, and a fault in it costs no evaluation."""
        codec, count = self._programs.codec, self._size if self._holds else 1
        point = None if self._holds else codec.from_numbers(codec.some_leaves)
        self._programs.tell(self.state, [self._programs.failure] * count, point)

    def final_state(self) -> State:
        """The state with all that was told. Members of a held population that have no value rank last."""
        if not self._population:
            return self.state
        return self._programs.tell(self.state, self._outputs())[0]

    def _take_trial(self, event: Event) -> None:
        if not event.is_given:
            self._prepare()
        if self._queue and self._queue[0][1] == event.point and not event.is_given:
            self._members[event.trial] = [self._queue.popleft()[0]]
        elif self._in_step:
            self._others[event.trial] = event
        self._under_way.setdefault(event.point, event.trial)

    def _take_back(self, event: Event) -> None:
        self._under_way.pop(event.point, None)
        members = self._members.pop(event.trial, [])
        if members and self._population is not None:  # which still needs their values
            self._queue.extend((member, event.point) for member in members)
            self._held_since = self._told

    def _take_value(self, event: Event) -> None:
        assert event.outputs is not None
        self._told += 1
        if self._under_way.get(event.point) == event.trial:
            del self._under_way[event.point]
        if self._reuses:
            self._known[event.point] = event.outputs
        members = self._members.pop(event.trial, [])
        for member in members:
            self._settle(member, event.point, event.outputs)
        if members:
            self._others.pop(event.trial, None)
        elif event.trial in self._others:
            self._others[event.trial] = event
        else:
            self._learn(event.point, event.outputs)
        if self._others and all(other.outputs for other in self._others.values()):
            for other in self._others.values():
                self._learn(other.point, other.outputs or ())
            self._others.clear()
        if self._estimates:
            self.belief = _, value, violation = self._programs.best(self.state)
            self.estimates.append(value if violation == 0 else np.inf)
            self.least_estimate = min(self.least_estimate, self.estimates[-1])

    def _prepare(self) -> None:
        """Ask until the head of the queue needs a trial, or that is of no use."""
        if self._is_prepared or (self._in_step and self._others):
            return
        self._is_prepared = True
        is_overdue = self._told - self._held_since > self._size + overdue_after(len(self._under_way))
        if self._population is not None and self._members and is_overdue and not self._in_step:
            self._tell_population()
        for attempt in range(_IDLE_ASKS + 1):
            self._skip_known()
            if self._queue or self._population is not None or self.has_converged or attempt == _IDLE_ASKS:
                return
            points, self.state = self._programs.ask(self._key, self._asks, self.state)
            self._asks, self._queue = self._asks + 1, deque(enumerate(points))
            self._population, self._held_since = {} if self._holds else None, self._told

    def _skip_known(self) -> None:
        """Answer the members at the head of the queue that are known, or the twins of a trial under way."""
        while self._queue:
            member, point = self._queue[0]
            is_twin = point in self._under_way and (self._reuses or not self._in_step)
            if not (is_twin or point in self._known):
                return
            self._queue.popleft()
            if is_twin:
                self._members.setdefault(self._under_way[point], []).append(member)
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
        self._advance(*self._programs.tell(self.state, self._outputs()), self._size)
        self._population = None
        self._queue.clear()
        self._members.clear()

    def _outputs(self) -> list[Outputs]:
        return [(self._population or {}).get(member, self._programs.failure) for member in range(self._size)]

    def _learn(self, point: bytes, outputs: Outputs) -> None:
        if self._learns:
            self._advance(*self._programs.tell(self.state, [outputs], point), 1)
            # A strategy whose asks overlap counts on each of its points to be evaluated.
            if not (self._holds or self._overlaps) and self._fed % self._size == 0:
                self._queue.clear()

    def _advance(self, state: State, should_stop: Any, count: int) -> None:
        self.state, self._should_stop, self._fed, self._spares = state, should_stop, self._fed + count, None

    def _look_ahead(self) -> Iterator[bytes]:
        """What a copy of the strategy asks for, if it takes every open trial for a failure."""
        state, asks, outputs, idle = self.state, self._asks, self._programs.failure, 0
        while idle < len(self._under_way) + _IDLE_ASKS:
            if self._size == 1:
                state = self._programs.tell(state, [outputs])[0]
            points, state = self._programs.ask(self._key, asks, state)
            asks, idle = asks + 1, idle + 1
            outputs = self._known.get(points[0], self._programs.failure)
            for point in points:
                if not self.knows(point):
                    idle = 0
                    yield point

    def _unseen(self) -> bytes | None:
        """A new point near the best, or else the first new one in a listing of the space."""
        codec, random = self._programs.codec, np.random.default_rng([*self._key, self._seen])
        best = self._ledger.best_point or self._programs.best(self.state)[0]
        for _ in range(1 if self._n_points < np.inf else _WALKS):
            for best in codec.changed(best, random):  # noqa: B020
                if not self.knows(best):
                    return best
        if self._n_points == np.inf:
            return None
        numbered, self._listed = codec.listing(), self._listed * self._reuses
        while self._listed < self._n_points and self.knows(numbered(self._listed)):
            self._listed += 1
        return numbered(self._listed) if self._listed < self._n_points else None
