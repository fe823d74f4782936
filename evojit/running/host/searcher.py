"""Proposes the next point of a run, by driving a strategy's ask and tell one trial at a time.

A strategy asks for a whole population, but workers take single trials and finish them in any order. There are
two ways to bridge that:

- *Streaming.* Each value is told with `params=` as it comes, and the strategy is asked again whenever its
  last points are used up or out of date.
- *Holding.* The values are held back until the population can be told whole. That is the way for a strategy
  that takes no `params=`, or that would only repeat its one point if it were asked again. Meanwhile free
  workers get the points that it would ask for if the pending trials failed. But if the search goes
  `in_generations` they wait, so that nothing depends on the order in which values arrive.

These words are used below:

- A *member* is an index into the population of the last ask. Each waits in a queue until it gets a trial.
- A *duplicate* is a member whose point is that of a pending trial. It shares that trial's value.
- A *speculative* point is one that a free worker gets while a population is held.
- An *outsider* is a trial that belongs to no member, such as one of the user's initial points, in a search
  that goes in generations.
- A *listing* gives a number to every point of a space that has no continuous variable.

Unless the objective is stochastic, no point is evaluated twice: the strategy is told the known value again.

An ask is never computed a second time, since another processor could round it differently. Its points are
kept in a snapshot, from which any process can go on. Without a snapshot, the strategy starts from the trials.
"""

import array
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from evojit._jax.packing import Rows
from evojit.running.host.history import Change, Event, Outputs, RunHistory, overdue_after, pending_and_told
from evojit.running.host.programs import Programs, Recommendation
from evojit.space import Start
from evojit.storage.snapshots import Snapshot

# After this many asks in a row that give no new point, the searcher finds one without the strategy.
_MOST_IDLE_ASKS = 4
# It then makes up to this many random walks from the incumbent, if the space has no listing. Only a range
# that holds just a few floats defeats them.
_MOST_WALKS = 100
# A space with at most this many points, which the budget covers too, is searched to its last point.
_MOST_ENUMERATED = 4096
# A listing is scanned for this many points beyond the known ones. Only a rule can forbid them all.
_MOST_SCANNED = 2**17


class SearcherSettings(NamedTuple):
    """The settings by which a searcher drives its strategy."""

    budget: int  # the evaluations that the strategy was made for
    in_generations: bool = False  # whether the next ask waits until the whole population is told
    stochastic: bool = False  # whether the objective is noisy, so that a point may be evaluated again
    stop_early: bool = False  # whether the strategy's `should_stop` ends the run
    all_stages: int | None = None  # the budget of a staged training, in stages


class Searcher:
    """Keeps a strategy in step with a run's history, and proposes the points of new trials.

    It never changes the history. The caller records a proposal there as a trial, and `catch_up` then reads
    that event like any other. A new searcher has read no event.

    Args:
        key: the run's random key.
        state: the strategy's state.
        n_asks: how often the strategy has been asked, which decides the key of the next ask.
    """

    def __init__(
        self,
        programs: Programs,
        history: RunHistory,
        settings: SearcherSettings,
        key: np.ndarray,
        state: Rows,
        n_asks: int = 0,
    ) -> None:
        self._programs = programs
        self._history = history
        self._settings = settings
        self._key = key
        self._state = state
        # The arguments of the calls of `Programs.tell` that `_state` does not include yet; see `state`.
        self._deferred_tells: deque[tuple[list[Outputs], bytes | None]] = deque()

        kernel = programs.strategy.kernel
        self._population_size = kernel.population_size
        self._can_learn = kernel.learn is not None
        self._asks_overlap = kernel.overlaps
        repeats_its_point = kernel.population_size == 1 and not kernel.overlaps
        self._holds_populations = settings.in_generations or not self._can_learn or repeats_its_point
        self._n_points = programs.n_points
        is_enumerated = not settings.stochastic and self._n_points <= min(settings.budget, _MOST_ENUMERATED)
        self._may_stop = settings.stop_early and not is_enumerated

        # What the history says, as far as it has been read.
        self.n_events = 0
        self._n_told = 0
        self._known: dict[bytes, Outputs] = {}  # by point; empty if the objective is stochastic
        self._pending: set[int] = set()
        self._trial_at: dict[bytes, int] = {}  # for the point of each pending trial, the first such trial

        # What a snapshot holds besides the state.
        self._n_asks = n_asks
        self._n_learnt = 0  # how many values the strategy was told, repeats of known points included
        self._should_stop: Any = False
        self._queue: deque[tuple[int, bytes]] = deque()  # the members without a trial, and their points
        self._members_of_trial: dict[int, list[int]] = {}  # the members that wait for each pending trial
        self._held: dict[int, Outputs] | None = None  # by member; None unless a population is held
        self._held_since = 0  # `_n_told` when the wait for the held population began
        self._outsiders: list[int] = []  # they are kept until all of them are told
        self._is_queue_filled = False  # whether `_fill_queue` has run since the last event
        self._is_model_stale = False  # whether trials that it did not ask for came since its last ask
        # If the strategy estimates: the value of its recommended point after each trial, or NaN if unknown.
        self.estimates = array.array("d")

        # What no snapshot holds.
        self.has_new_ask = False  # whether the strategy has been asked since the last snapshot was stored
        self.least_estimate = math.inf
        self.finds_no_point = False  # whether the last `propose` had none, though no trial was pending
        self._speculative_points: Iterator[bytes] | None = None
        self._next_listed = 0  # every point with a lower number in the listing is known or forbidden

    @classmethod
    def from_trials(
        cls,
        programs: Programs,
        history: RunHistory,
        settings: SearcherSettings,
        key: np.ndarray,
        start: Start,
        n_events: int,
    ) -> "Searcher":
        """Make a searcher whose strategy starts from the trials told within the first `n_events` events."""
        _, told = pending_and_told(history.events[:n_events])
        n_own = len(told.keys() - history.earlier)
        state = programs.start_from(
            key,
            start,
            points=[event.evaluated for event in told.values()],
            outputs=[event.outputs for event in told.values()],
            n_own=n_own,
        )
        searcher = cls(programs, history, settings, key, state, n_asks=n_own)
        searcher._skip_to(n_events)
        searcher._is_model_stale = bool(told)
        if programs.strategy.kernel.estimates:
            searcher.estimates.extend([math.nan] * n_own)
        return searcher

    @classmethod
    def from_snapshot(
        cls,
        programs: Programs,
        history: RunHistory,
        settings: SearcherSettings,
        key: np.ndarray,
        snapshot: Snapshot,
    ) -> "Searcher":
        """Restore the searcher that made a snapshot. It must have had these programs and these events."""
        fields = snapshot.fields
        state = programs.state_from_bytes(snapshot.arrays)
        searcher = cls(programs, history, settings, key, state, fields["asks"])
        searcher._skip_to(fields["events"])
        searcher._n_learnt = fields["learnt"]
        searcher._should_stop = fields["should_stop"]
        searcher._queue = deque((member, bytes.fromhex(point)) for member, point in fields["queue"])
        searcher._members_of_trial = dict(fields["members"])
        if fields["population"] is not None:
            searcher._held = {member: tuple(outputs) for member, outputs in fields["population"]}
        searcher._held_since = fields["held_since"]
        searcher._outsiders = fields["outsiders"]
        searcher._is_queue_filled = fields["is_prepared"]
        searcher._is_model_stale = fields["is_belief_stale"]
        searcher.restore_estimates(snapshot)
        return searcher

    def snapshot(self) -> Snapshot:
        """Return all that another process needs, besides the history, to go on from here."""
        arrays = self._programs.state_to_bytes(self.state) + self.estimates.tobytes()
        fields = {
            "programs": self._programs.description,
            "events": self.n_events,
            "checksum": self._history.checksum(self.n_events),
            "asks": self._n_asks,
            "learnt": self._n_learnt,
            "should_stop": bool(self._should_stop),
            "queue": [(member, point.hex()) for member, point in self._queue],
            "members": list(self._members_of_trial.items()),
            "population": None if self._held is None else list(self._held.items()),
            "held_since": self._held_since,
            "outsiders": self._outsiders,
            "is_prepared": self._is_queue_filled,
            "is_belief_stale": self._is_model_stale,
            "estimates": len(self.estimates),
        }
        return Snapshot(fields, arrays)

    def restore_estimates(self, snapshot: Snapshot) -> None:
        """Take the first estimates from a snapshot of this run, even if other programs made it."""
        n_bytes = snapshot.fields["estimates"] * self.estimates.itemsize
        estimates = array.array("d", snapshot.arrays[len(snapshot.arrays) - n_bytes :])
        self.estimates[: len(estimates)] = estimates
        self.least_estimate = min((value for value in estimates if not math.isnan(value)), default=math.inf)

    @property
    def state(self) -> Rows:
        """The strategy's state, with every value that has been read.

        The strategy is told those values only now. So a process that merely takes the next member of a
        stored population compiles nothing.
        """
        self._run_deferred_tells()
        return self._state

    @property
    def should_stop(self) -> bool:
        """Whether the strategy's own test says that more evaluations are pointless.

        A strategy of single points also stops at its budget. But it counts the known points that it was told
        again, which cost nothing. So once its count has reached the budget, its test is ignored.
        """
        self._run_deferred_tells()
        is_test_reliable = self._population_size > 1 or self._n_learnt < self._settings.budget
        return is_test_reliable and bool(self._should_stop)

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
        """Return whether a member of the last ask still needs a trial."""
        self._skip_known_members()
        return bool(self._queue)

    def knows(self, point: bytes) -> bool:
        """Return whether a point is pending, or has a value and need not be evaluated again."""
        return point in self._trial_at or point in self._known

    def recommendation(self) -> Recommendation | None:
        """Return the point that a strategy for a noisy objective recommends; None for any other strategy.

        A strategy fits its models when it is asked. So if trials have come that it did not ask for, a copy
        of it is asked, in order to fit them.
        """
        if not self._programs.strategy.kernel.estimates:
            return None
        if self._is_model_stale:
            _, fitted_state = self._asked(self._n_asks, self.state)
            return self._programs.best(fitted_state)
        return self._programs.best(self.state)

    def reseed(self, key: np.ndarray) -> None:
        """Ask with another key from now on."""
        self._key = key

    def catch_up(self, n_events: int | None = None) -> None:
        """Read the history's new events, or only those among its first `n_events`."""
        for event in self._history.events[self.n_events : n_events]:
            if event.change is Change.ASKED:
                self._on_asked(event)
            elif event.change is Change.TOLD:
                self._on_told(event)
            else:
                self._on_withdrawn(event)
            self.n_events += 1
            self._is_queue_filled = False

    def propose(self) -> bytes | None:
        """Return the point for the next trial; None if there is none, or none until a value is told."""
        if self._settings.in_generations and self._outsiders:
            return None
        self._fill_queue()
        if self.has_converged:
            return None
        if self._queue:
            _, point = self._queue[0]
            return point
        if self._settings.in_generations and self._trial_at:
            return None
        substitute = self._speculative_point() or self._unseen_point()
        self.finds_no_point = substitute is None and not self._pending
        return substitute

    def compile(self) -> None:
        """Begin to compile ask and tell.

        Then no worker waits long for them later, and a bug in the strategy shows before any evaluation.
        """
        self._programs.prepare(self._n_asks, self._holds_populations)

    def final_state(self) -> Rows:
        """Return the state with a held population told too. Its members without a value count as failed."""
        if not self._held:
            return self.state
        state, _ = self._programs.tell(self.state, self._held_outputs())
        return state

    # Reading the history.

    def _skip_to(self, n_events: int) -> None:
        """Read the first `n_events` events without telling the strategy, whose state has them already."""
        pending, told = pending_and_told(self._history.events[:n_events])
        self.n_events = n_events
        self._n_told = len(told)
        self._n_learnt = len(told)
        for event in pending.values():
            self._note_pending(event)
        if not self._settings.stochastic:
            self._known = {event.evaluated: event.outputs for event in told.values()}

    def _on_asked(self, event: Event) -> None:
        """Give a new trial to the member at the head of the queue, if it has that member's point."""
        if not event.is_given:
            self._skip_known_members()
        _, next_point = self._queue[0] if self._queue else (None, None)
        if not event.is_given and event.point == next_point:
            member, _ = self._queue.popleft()
            self._members_of_trial[event.trial] = [member]
        elif self._settings.in_generations:
            self._outsiders.append(event.trial)
        self._note_pending(event)

    def _on_withdrawn(self, event: Event) -> None:
        """Forget a trial. A held population still needs its value, so its members are queued again."""
        self._note_ended(event)
        self._speculative_points = None  # since they may have passed over this point
        members = self._members_of_trial.pop(event.trial, [])
        if members and self._held is not None:
            self._queue.extend((member, event.point) for member in members)
            self._held_since = self._n_told
        if event.trial in self._outsiders:
            self._outsiders.remove(event.trial)
            self._learn_outsiders()

    def _on_told(self, event: Event) -> None:
        """Pass a trial's outputs on to the members that wait for it, or else straight to the strategy."""
        self._n_told += 1
        self._note_ended(event)
        if not self._settings.stochastic:
            self._known[event.evaluated] = event.outputs
        self._is_model_stale |= event.is_given

        members = self._members_of_trial.pop(event.trial, [])
        is_outsider = event.trial in self._outsiders
        # If the user evaluated another point than the one asked for, a held population gets its value for
        # want of a better one. The strategy then also learns the point that really has this value.
        is_held_for_another_point = event.evaluated != event.point and self._held is not None
        if not is_outsider and (is_held_for_another_point or not members):
            self._learn(event.evaluated, event.outputs)
        for member in members:
            self._answer_member(member, event.evaluated, event.outputs)
        if is_outsider and members:  # a duplicate has passed its value on already
            self._outsiders.remove(event.trial)
        if is_outsider:
            self._learn_outsiders()

        if self._programs.strategy.kernel.estimates:
            self._note_estimate()

    def _note_estimate(self) -> None:
        best = self._programs.best(self.state)
        estimate = best.value if best.violation == 0 else math.inf
        self.estimates.append(estimate)
        self.least_estimate = min(self.least_estimate, estimate)

    def _note_pending(self, event: Event) -> None:
        self._pending.add(event.trial)
        self._trial_at.setdefault(event.point, event.trial)

    def _note_ended(self, event: Event) -> None:
        self._pending.discard(event.trial)
        if self._trial_at.get(event.point) == event.trial:
            del self._trial_at[event.point]

    # Asking the strategy.

    def _fill_queue(self) -> None:
        """Ask the strategy until the head of the queue needs a trial.

        It is not asked while a population is held, nor once it has converged.
        """
        if self._is_queue_filled:
            return
        self._is_queue_filled = True
        if self._is_population_overdue():
            self._tell_population()
            self.has_new_ask = True
        for _ in range(_MOST_IDLE_ASKS):
            self._skip_known_members()
            if self._queue or self._held is not None or self.has_converged:
                return
            self._ask_for_population()
        self._skip_known_members()

    def _is_population_overdue(self) -> bool:
        """Return whether a held population has waited so long for a trial that it is told without it."""
        if self._held is None or not self._members_of_trial or self._settings.in_generations:
            return False
        n_told_meanwhile = self._n_told - self._held_since
        return n_told_meanwhile > self._population_size + overdue_after(len(self._trial_at))

    def _ask_for_population(self) -> None:
        """Ask the strategy, and queue the members of its new population."""
        self.compile()
        all_stages = self._settings.all_stages
        if all_stages is not None:
            self._state = self._programs.with_budget(self.state, all_stages, self._history.stages_told)
        points, self._state = self._asked(self._n_asks, self.state)
        self._n_asks += 1
        self._queue = deque(enumerate(points))
        self._held = {} if self._holds_populations else None
        if self._holds_populations:  # a process that streams may have left members of the ask before
            self._members_of_trial.clear()
        self._held_since = self._n_told
        self._is_model_stale = False
        self.has_new_ask = True

    def _asked(self, n_asks: int, state: Rows) -> tuple[list[bytes], Rows]:
        """Return the population that a state asks for, and the next state. The searcher is not changed."""
        if self._programs.rule is None:
            return self._programs.ask(self._key, n_asks, state)
        return self._programs.ask_allowed(self._key, n_asks, state, self.knows)

    def _skip_known_members(self) -> None:
        """Take the members that need no trial off the head of the queue: known points, and duplicates."""
        may_share_a_trial = not (self._settings.stochastic and self._settings.in_generations)
        while self._queue:
            member, point = self._queue[0]
            is_duplicate = may_share_a_trial and point in self._trial_at
            if not (is_duplicate or point in self._known):
                return
            self._queue.popleft()
            if is_duplicate:
                self._members_of_trial.setdefault(self._trial_at[point], []).append(member)
            else:
                self._answer_member(member, point, self._known[point])

    # Telling the strategy.

    def _answer_member(self, member: int, point: bytes, outputs: Outputs) -> None:
        """Give a member its outputs. They are told at once, or held until the population is complete."""
        if self._held is None:
            self._learn(point, outputs)
            return
        self._held[member] = outputs
        if len(self._held) == self._population_size:
            self._tell_population()

    def _tell_population(self) -> None:
        self._defer_tell(self._held_outputs())
        self._held = None
        self._queue.clear()
        self._members_of_trial.clear()

    def _held_outputs(self) -> list[Outputs]:
        """Return the outputs of the held population, with a failure for each member that has none."""
        held = self._held or {}
        return [held.get(member, self._programs.failure) for member in range(self._population_size)]

    def _learn_outsiders(self) -> None:
        """Once no outsider is pending, learn them all by their ids, whatever the order of their values."""
        if not self._pending.isdisjoint(self._outsiders):
            return
        for trial in self._outsiders:
            told = self._history.told[trial]
            self._learn(told.evaluated, told.outputs)
        self._outsiders = []

    def _learn(self, point: bytes, outputs: Outputs) -> None:
        """Tell the strategy one point with `params=`, if it takes that."""
        if not self._can_learn:
            return
        self._defer_tell([outputs], point)
        # After a population's worth of values, the rest of the last ask is out of date. But a strategy whose
        # population is held, or whose asks overlap, counts on each of its points to be evaluated.
        needs_all_points = self._held is not None or self._holds_populations or self._asks_overlap
        if not needs_all_points and self._n_learnt % self._population_size == 0:
            self._queue.clear()

    def _defer_tell(self, outputs: list[Outputs], point: bytes | None = None) -> None:
        self._deferred_tells.append((outputs, point))
        self._n_learnt += len(outputs)
        self._speculative_points = None

    def _run_deferred_tells(self) -> None:
        while self._deferred_tells:
            outputs, point = self._deferred_tells.popleft()
            self._state, self._should_stop = self._programs.tell(self._state, outputs, point)

    # Finding a point when the queue is empty.

    def _speculative_point(self) -> bytes | None:
        """Return a point for a free worker while a population is held."""
        if self._held is None:
            return None
        self._speculative_points = self._speculative_points or self._speculate()
        point = next(self._speculative_points, None)
        if point is None:
            self._speculative_points = None
        return point

    def _speculate(self) -> Iterator[bytes]:
        """Yield the new points that a copy of the strategy asks for.

        A strategy of single points moves on only when it is told a value. So its copy is told the value of
        each point that has one, and a failure for every other.
        """
        programs = self._programs
        state = self.state
        n_asks = self._n_asks
        outputs = programs.failure
        n_idle_asks = 0
        while n_idle_asks < len(self._trial_at) + _MOST_IDLE_ASKS:
            if self._population_size == 1:
                state, _ = programs.tell(state, [outputs])
            points, state = self._asked(n_asks, state)
            n_asks += 1
            n_idle_asks += 1
            outputs = self._known.get(points[0], programs.failure)
            for point in points:
                if not self.knows(point):
                    n_idle_asks = 0
                    yield point

    def _unseen_point(self) -> bytes | None:
        """Find a new point without the strategy: near the incumbent, among the footholds, or in a listing."""
        codec = self._programs.codec
        random = np.random.default_rng([*self._key, self.n_events])
        has_listing = self._n_points < math.inf
        walk_start = self._history.best_point or self._programs.best(self.state).point
        for _ in range(1 if has_listing else _MOST_WALKS):
            for neighbour in codec.changed(walk_start, random):
                if self._is_available(neighbour):
                    return neighbour
            walk_start = neighbour
        for foothold in self._programs.known_allowed:
            if not self.knows(foothold):
                return foothold
        return self._first_new_in_listing() if has_listing else None

    def _is_available(self, point: bytes) -> bool:
        return not self.knows(point) and bool(self._programs.allows([point])[0])

    def _first_new_in_listing(self) -> bytes | None:
        """Return the first point of a finite space that is allowed, and neither known nor pending."""
        codec = self._programs.codec
        point_with_number = codec.listing()
        end = min(int(codec.layout.n_points), len(self._known) + _MOST_SCANNED)
        for number in range(self._next_listed, end):
            point = point_with_number(number)
            if self._is_available(point):
                return point
            # A pending point may yet be withdrawn, so later scans must not begin beyond it.
            if number == self._next_listed and point not in self._trial_at:
                self._next_listed += 1
        return None
