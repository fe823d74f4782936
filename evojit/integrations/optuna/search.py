"""One search of a study, on the host loop. Each process feeds a history of its own from the study's trials.

The strategy starts from the trials that had finished when the study's record was written. Every other trial,
in the order of their numbers, is assumed to have got the searcher's next proposal, and values are told in
between by the trials' time stamps. So all workers, and any replay, arrive at the same state and find the very
points that the trials have, even before those are stored.

A trial that turns out to have another point, because it was enqueued or two workers raced, is withdrawn and
entered with that one. If a replay meets many such trials for no visible reason, it has *diverged*: they come
from another processor, release or strategy. The sampler then writes a new record.
"""

from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

import numpy as np
from optuna.trial import FrozenTrial

from evojit._jax.precision import on_cpu
from evojit.integrations.optuna.ranges import (
    Conditions,
    Range,
    conditional_mean,
    conditional_space,
    groups,
    names_by_leaf,
    range_of,
)
from evojit.integrations.optuna.records import Record
from evojit.integrations.optuna.repeats import Repeats
from evojit.integrations.optuna.trials import Judge, best_values
from evojit.running.arguments import Arguments
from evojit.running.call import Call, checked_call
from evojit.running.host.history import Outputs, RunHistory
from evojit.running.host.programs import Programs
from evojit.running.host.searcher import Rules, Searcher
from evojit.strategies.base import Strategy

_INIT, _ASK, _WALK = range(3)  # what a key is for
_MAX_WAITING = 256  # finished trials that wait for their time; with more, the time stamps must be wrong
# Strategies draw in float32, so on another processor a replay is off by about 1e-7 of a range, and it drifts.
# It still follows the search while the error is small against the range and against the strategy's own steps.
_ROUNDING_OF_RANGE = 1e-4
_ROUNDING_OF_STEP = 0.05
# A count of departures. A strategy takes fewer in its stride, and a new start forgets its step sizes.
_DIVERGED_AFTER = 8
_MOST_REPEATS = 8  # proposals in a row that repeat a trial, after which a new point is sought near the last
_WALKS = 100  # in search of that point; if they find none, the space is as good as exhausted


class Goal(NamedTuple):
    """What a search is about."""

    ranges: dict[str, Range]  # in the order of their names
    constraints: list[str]
    signs: tuple[int, ...]  # of each objective; -1 when maximising
    conditions: Conditions


class _Entry(NamedTuple):
    """An unfinished trial as the history has it."""

    trial: int  # its number there
    coordinates: dict[str, float]
    values: dict[str, float]


class Search:
    """The search that a record names, as far as this process has read the study."""

    def __init__(
        self,
        factory: Callable[..., Strategy],
        budget: int,
        goal: Goal,
        record: Record,
        trials: list[FrozenTrial],
    ) -> None:
        self.goal = goal
        self.record = record
        self._budget = budget
        self._names = names_by_leaf(goal.ranges, goal.conditions)

        # A lone trial before the search is replayed, and so spends its budget.
        self._first_own = record.began if record.began - record.first > 1 else record.first
        finished = _finished_before(record, trials)
        try:
            call = self._call_of(factory, trials)
            past = self._worth_learning(finished, call)
            programs = Programs.of(call, n_earlier=sum(trial.number < self._first_own for trial in past))
        except ValueError as error:
            parts = [f"space[{group!r}] holds {names}" for group, names in groups(goal.ranges).items()]
            error.add_note(f"Of the study's parameters, {'; '.join(parts)}.")
            raise
        self.population_size = programs.strategy.population_size
        self._codec = programs.codec

        self._history = RunHistory(self._codec, len(goal.signs), len(goal.constraints))
        self._judge = Judge(goal.signs, goal.constraints, trials[: record.first])
        self._repeats = Repeats()
        for trial in past:
            self._enter_finished(trial)
        key = self._key(record.first, _INIT)
        start = programs.start(call, key)
        n_events = len(self._history.events)
        self._searcher = Searcher.from_trials(programs, self._history, Rules(budget), key, start, n_events)

        self._entries: dict[int, _Entry] = {}  # by the trial's number in the study
        self._started_from = {trial.number for trial in finished}
        self._next = record.first
        self._n_answered = 0  # proposals that were told the outputs of the trial that they would repeat
        self._has_only_repeats = False
        self._is_replaying = True
        self._departed: set[int] = set()  # the trials that the replay failed to find, for no visible reason

    @property
    def has_diverged(self) -> bool:
        """Whether the replay does not find the study's trials, and so cannot arrive at the search's state."""
        return len(self._departed) >= _DIVERGED_AFTER

    @property
    def has_ended(self) -> bool:
        """Whether it has converged or spent the budget that it planned for, or a small space is exhausted."""
        is_exhausted = self._searcher.is_exhausted or self._has_only_repeats
        if self._codec.layout.n_points <= self._budget:
            return is_exhausted
        is_spent = self.population_size == 1 and self._history.n_told - self._n_answered >= self._budget
        return self._searcher.should_stop or is_exhausted or is_spent

    def values_for(self, number: int, trials: list[FrozenTrial]) -> dict[str, float]:
        """Catch up as far as a running trial, and give its values.

        There are none if the trial is older than the search, or if the replay has diverged.
        """
        for trial in trials[self._next : number]:
            if self.has_diverged:
                break
            if trial.number not in self._started_from:
                self._tell_finished(trials, until=trial.datetime_start or datetime.max)
                self._assume(trial.number)
                self._correct(trial)
        if self.has_diverged:
            return {}
        # From here on departures come from races between workers, which a new start would not end.
        self._is_replaying = False

        self._tell_finished(trials, until=datetime.max)
        for other in sorted(self._entries.keys() - {number}):
            self._correct(trials[other])
        if number >= self._next:
            self._assume(number)
        self._next = max(self._next, number + 1)
        self._searcher.catch_up()
        return self._entries[number].values if number in self._entries else {}

    def _call_of(self, factory: Callable[..., Strategy], trials: list[FrozenTrial]) -> Call:
        goal = self.goal
        best = best_values(trials[: self.record.began], goal.signs) if self.record.from_best else {}
        arguments = Arguments(
            objective=None,
            space=conditional_space(goal.ranges, goal.conditions),
            jit=False,
            max_evaluations=self._budget,
            strategy=factory,
            n_constraints=len(goal.constraints),
            n_objectives=len(goal.signs),
            mean=conditional_mean(goal.ranges, goal.conditions, best) if best else None,
        )
        return checked_call(arguments)

    def _worth_learning(self, finished: list[FrozenTrial], call: Call) -> list[FrozenTrial]:
        """Those of the finished trials that the strategy starts from.

        An evolution strategy starts as narrowly as the best of them lie, and would be slow to reach what a
        wider range has opened. Then it gets no earlier trial, and starts widely about the best one.
        """
        points = [trial for trial in finished if self._is_a_point(trial)]
        own = [trial for trial in points if trial.number >= self._first_own]
        earlier = [trial for trial in points if trial.number < self._first_own]
        if not any(map(self._had_a_narrower_range, earlier)):
            return points
        with on_cpu():
            is_evolution_strategy = call.strategy().population_size > 1
        return own if is_evolution_strategy else points

    def _had_a_narrower_range(self, trial: FrozenTrial) -> bool:
        for name, searched in self.goal.ranges.items():
            own = range_of(trial.distributions[name]) if name in trial.distributions else searched
            if own is None or own.low > searched.low or own.high < searched.high:
                return True
        return False

    def _enter_finished(self, trial: FrozenTrial) -> None:
        """Note a trial that the strategy starts from. Parameters that it did not use are in the middle."""
        ranges = self.goal.ranges
        taken = self._taken_by(trial)
        coordinates = {
            name: own.coordinate(taken[name]) if name in taken else own.middle for name, own in ranges.items()
        }
        point = self._point_at(coordinates)
        outputs = self._judge.outputs(trial)
        self._repeats.note(trial, self._values_at(point) | taken, outputs)
        if trial.number < self._first_own:
            self._history.add_earlier(point, outputs)
        else:
            self._history.tell(self._history.ask(point, is_given=True), outputs)

    def _assume(self, number: int) -> None:
        """Give a trial the next point."""
        proposal = self._next_proposal(number)
        point = proposal or self._codec.listing()(number)  # a repeat, if every point is taken
        new_point = self._new_point_near(point, number) if self._outputs_of_repeat(point) else point
        self._has_only_repeats = new_point is None
        chosen = new_point or point
        trial = self._history.ask(chosen, is_given=chosen != proposal)
        self._entries[number] = _Entry(trial, self._coordinates_at(chosen), self._values_at(chosen))

    def _next_proposal(self, number: int) -> bytes | None:
        """The searcher's next point, after those that would repeat a trial have been told its outputs."""
        # Workers that see the values in different orders ask at different trials, and so draw apart.
        self._searcher.catch_up()
        self._searcher.reseed(self._key(number, _ASK))
        for _ in range(_MOST_REPEATS):
            proposal = self._searcher.propose()
            outputs = self._outputs_of_repeat(proposal) if proposal else None
            if proposal is None or outputs is None:
                return proposal
            self._history.tell(self._history.ask(proposal), outputs)
            self._n_answered += 1
            self._searcher.catch_up()
        return self._searcher.propose()

    def _new_point_near(self, point: bytes, number: int) -> bytes | None:
        random = np.random.default_rng(self._key(number, _WALK))
        for _ in range(_WALKS):
            for neighbour in self._codec.changed(point, random):
                if not self._searcher.knows(neighbour) and not self._outputs_of_repeat(neighbour):
                    return neighbour
            point = neighbour
        return None

    def _outputs_of_repeat(self, point: bytes) -> Outputs | None:
        return None if self._repeats.is_empty else self._repeats.outputs_at(self._values_at(point))

    def _tell_finished(self, trials: list[FrozenTrial], until: datetime) -> None:
        """Tell the trials that had finished by then, in that order."""
        finished = [trials[number] for number in self._entries if trials[number].state.is_finished()]
        for trial in sorted(finished, key=_order_of_ending):
            if _end_of(trial) > until and len(finished) <= _MAX_WAITING:
                return
            self._correct(trial)
            if entry := self._entries.pop(trial.number, None):
                outputs = self._judge.outputs(trial)
                self._history.tell(entry.trial, outputs)
                self._repeats.note(trial, entry.values, outputs)

    def _correct(self, trial: FrozenTrial) -> None:
        """Change a trial's point by the parameters that it has so far, or drop it if it is none of ours."""
        ranges = self.goal.ranges
        entry = self._entries[trial.number]
        if not self._is_a_point(trial):
            self._history.withdraw(self._entries.pop(trial.number).trial)
            return
        taken = self._taken_by(trial)
        moved = {name: value for name, value in taken.items() if _differs(trial, name, entry.values[name])}
        if not moved:
            return
        could_be_ours = self._could_be_ours(trial)
        if could_be_ours and self._is_rounding(entry, moved):
            return
        if could_be_ours and self._is_replaying:
            self._departed.add(trial.number)
        self._history.withdraw(entry.trial)
        coordinates = entry.coordinates | {name: ranges[name].coordinate(moved[name]) for name in moved}
        index = self._history.ask(self._point_at(coordinates), is_given=True)
        self._entries[trial.number] = _Entry(index, coordinates, entry.values | moved)

    def _is_rounding(self, entry: _Entry, moved: dict[str, float]) -> bool:
        """Whether a trial's values are so near the assumed ones that the strategy may take them for those."""
        ranges = self.goal.ranges
        error = max(abs(ranges[name].coordinate(moved[name]) - entry.coordinates[name]) for name in moved)
        if error > _ROUNDING_OF_RANGE:
            return False
        if not self._history.best_point:
            return True
        best = self._coordinates_at(self._history.best_point)
        step = max(abs(entry.coordinates[name] - best[name]) for name in ranges)
        return error <= _ROUNDING_OF_STEP * step

    def _could_be_ours(self, trial: FrozenTrial) -> bool:
        """Whether nothing shows that a trial got its point from anywhere but this search."""
        ranges = self.goal.ranges
        is_enqueued = "fixed_params" in trial.system_attrs
        is_made_by_hand = trial.datetime_start == trial.datetime_complete  # as by `create_trial`
        has_other_ranges = any(
            range_of(distribution) != ranges[name]
            for name, distribution in trial.distributions.items()
            if name in ranges
        )
        is_older = trial.number < self.record.resumed
        return not (is_enqueued or is_made_by_hand or has_other_ranges or is_older)

    def _is_a_point(self, trial: FrozenTrial) -> bool:
        """Whether a trial lies in the searched ranges, and has or may yet get one of those parameters."""
        ranges = self.goal.ranges
        taken = self._taken_by(trial)
        is_inside = all(ranges[name].low <= value <= ranges[name].high for name, value in taken.items())
        return is_inside and (bool(taken) or not trial.state.is_finished())

    def _taken_by(self, trial: FrozenTrial) -> dict[str, float]:
        """A trial's values of the searched parameters."""
        return {
            name: trial.distributions[name].to_internal_repr(value)
            for name, value in trial.params.items()
            if name in self.goal.ranges
        }

    def _point_at(self, coordinates: dict[str, float]) -> bytes:
        leaves = [
            np.reshape([coordinates[name] for name in names.flat], names.shape) for names in self._names
        ]
        return self._codec.from_numbers(leaves)

    def _coordinates_at(self, point: bytes) -> dict[str, float]:
        coordinates: dict[str, float] = {}
        for names, leaf in zip(self._names, self._codec.leaves(point), strict=True):
            coordinates.update(zip(names.flat, leaf.ravel().tolist(), strict=True))
        return coordinates

    def _values_at(self, point: bytes) -> dict[str, float]:
        coordinates = self._coordinates_at(point)
        return {name: own.value(coordinates[name]) for name, own in self.goal.ranges.items()}

    def _key(self, number: int, purpose: int) -> np.ndarray:
        return np.random.SeedSequence([self.record.seed, number, purpose]).generate_state(2)


def _finished_before(record: Record, trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """The trials that a search starts from, in the order in which they ended.

    A lone trial is replayed instead. So a new study compiles no start from trials, and does not gather about
    its first random point.
    """
    is_listed = record.resumed < len(trials)  # another process may have written the record since
    began_at = trials[record.resumed].datetime_start if is_listed else None
    finished = [
        trial
        for trial in trials[record.first : record.resumed]
        if trial.state.is_finished() and _end_of(trial) <= (began_at or datetime.max)
    ]
    return sorted(finished, key=_order_of_ending) if len(finished) > 1 else []


def _differs(trial: FrozenTrial, name: str, assumed: float) -> bool:
    """Whether a trial has another value of a parameter."""
    distribution = trial.distributions[name]
    taken = distribution.to_internal_repr(trial.params[name])
    choices = getattr(distribution, "choices", ())
    if 0 <= assumed < len(choices):
        # Optuna gives equal choices, such as 1 and True, the index of the first.
        return taken != distribution.to_internal_repr(choices[int(assumed)])
    return taken != assumed


def _end_of(trial: FrozenTrial) -> datetime:
    return trial.datetime_complete or datetime.min


def _order_of_ending(trial: FrozenTrial) -> tuple[datetime, int]:
    return _end_of(trial), trial.number
