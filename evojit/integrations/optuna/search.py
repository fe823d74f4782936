"""One search of a study, on the host loop. Each process feeds a history of its own from the study's trials.

Every trial, in the order of their numbers, is assumed to have got the searcher's next proposal, and values
are told in between by the trials' time stamps. So all workers, and any replay, arrive at the same state and
find the very points that the trials have, even before those are stored. A trial that turns out to have
another point, because it was enqueued or two workers raced, is cancelled and entered with that one.
"""

from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

import numpy as np
from optuna.trial import FrozenTrial

from evojit.integrations.optuna.ranges import (
    Conditions,
    Range,
    conditional_mean,
    conditional_space,
    groups,
    names_by_leaf,
)
from evojit.integrations.optuna.records import Record
from evojit.integrations.optuna.trials import Judge, best_values
from evojit.running.call import checked_call
from evojit.running.host.history import RunHistory
from evojit.running.host.programs import Programs
from evojit.running.host.searcher import Rules, Searcher
from evojit.strategies.base import Strategy

_INIT, _ASK = range(2)  # what a key is for
_MAX_WAITING = 256  # finished trials that wait for their time; with more, the time stamps must be wrong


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
        self.goal, self.record, self._budget = goal, record, budget
        self._names = names_by_leaf(goal.ranges, goal.conditions)
        best = best_values(trials[: record.began], goal.signs) if record.from_best else {}
        try:
            call = checked_call(
                None,
                conditional_space(goal.ranges, goal.conditions),
                max_evaluations=budget,
                strategy=factory,
                n_constraints=len(goal.constraints),
                n_objectives=len(goal.signs),
                mean=conditional_mean(goal.ranges, goal.conditions, best) if best else None,
            )
            programs = Programs.of(call)
        except ValueError as error:
            parts = [f"space[{group!r}] holds {names}" for group, names in groups(goal.ranges).items()]
            error.add_note(f"Of the study's parameters, {'; '.join(parts)}.")
            raise
        self.population_size, self._codec = programs.strategy.population_size, programs.codec
        self._history = RunHistory(self._codec, len(goal.signs), len(goal.constraints))
        key = self._key(record.first, _INIT)
        start = programs.start(call, key)
        self._searcher = Searcher.from_trials(programs, self._history, Rules(budget), key, start, 0)
        self._judge = Judge(goal.signs, goal.constraints, trials[: record.first])
        self._entries: dict[int, _Entry] = {}  # by the trial's number in the study
        self._next = record.first

    @property
    def has_ended(self) -> bool:
        """Whether it has converged or spent the budget that it planned for, or a small space is exhausted."""
        if self._codec.layout.n_points <= self._budget:
            return self._searcher.is_exhausted
        is_spent = self.population_size == 1 and self._history.n_told >= self._budget
        return self._searcher.should_stop or self._searcher.is_exhausted or is_spent

    def values_for(self, number: int, trials: list[FrozenTrial]) -> dict[str, float]:
        """Catch up as far as a running trial, and give its values; none if it is older than the search."""
        for other in range(self._next, number):
            self._tell_finished(trials, until=trials[other].datetime_start or datetime.max)
            self._assume(other)
            self._correct(trials[other])
        self._tell_finished(trials, until=datetime.max)
        for other in sorted(self._entries.keys() - {number}):
            self._correct(trials[other])
        if number >= self._next:
            self._assume(number)
        self._next = max(self._next, number + 1)
        self._searcher.catch_up()
        return self._entries[number].values if number in self._entries else {}

    def _assume(self, number: int) -> None:
        # Workers that see the values in different orders ask at different trials, and so draw apart.
        self._searcher.catch_up()
        self._searcher.reseed(self._key(number, _ASK))
        proposal = self._searcher.propose()
        point = proposal or self._codec.listing()(number)  # a repeat, if every point is taken
        leaves = zip(self._names, self._codec.leaves(point), strict=True)
        coordinates = {
            name: at
            for names, leaf in leaves
            for name, at in zip(names.flat, leaf.ravel().tolist(), strict=True)
        }
        values = {name: own.value(coordinates[name]) for name, own in self.goal.ranges.items()}
        self._entries[number] = _Entry(self._history.ask(point, is_given=not proposal), coordinates, values)

    def _tell_finished(self, trials: list[FrozenTrial], until: datetime) -> None:
        """Tell the trials that had finished by then, in that order."""
        finished = [trials[number] for number in self._entries if trials[number].state.is_finished()]
        for end, number in sorted((t.datetime_complete or datetime.min, t.number) for t in finished):
            if end > until and len(finished) <= _MAX_WAITING:
                return
            self._correct(trials[number])
            if entry := self._entries.pop(number, None):
                self._history.tell(entry.trial, self._judge.outputs(trials[number]))

    def _correct(self, trial: FrozenTrial) -> None:
        """Change a trial's point by the parameters that it has so far, or drop it if it is none of ours."""
        ranges, entry = self.goal.ranges, self._entries[trial.number]
        moved = _departures(trial, entry.values)
        is_outside = any(not ranges[name].low <= value <= ranges[name].high for name, value in moved.items())
        if is_outside or (trial.state.is_finished() and ranges.keys().isdisjoint(trial.params)):
            self._history.withdraw(self._entries.pop(trial.number).trial)
        elif moved:
            self._history.withdraw(entry.trial)
            coordinates = entry.coordinates | {name: ranges[name].coordinate(moved[name]) for name in moved}
            point = self._codec.from_numbers(
                [np.reshape([coordinates[n] for n in ns.flat], ns.shape) for ns in self._names]
            )
            index = self._history.ask(point, is_given=True)
            self._entries[trial.number] = _Entry(index, coordinates, entry.values | moved)

    def _key(self, number: int, purpose: int) -> np.ndarray:
        return np.random.SeedSequence([self.record.seed, number, purpose]).generate_state(2)


def _departures(trial: FrozenTrial, values: dict[str, float]) -> dict[str, float]:
    """The trial's values of those parameters in which it differs from `values`."""
    found = {}
    for name in values.keys() & trial.params.keys():
        own, value = trial.distributions[name], values[name]
        taken = own.to_internal_repr(trial.params[name])
        # Optuna gives equal choices, such as 1 and True, the index of the first.
        choices = getattr(own, "choices", ())
        if taken != (own.to_internal_repr(choices[int(value)]) if 0 <= value < len(choices) else value):
            found[name] = taken
    return found
