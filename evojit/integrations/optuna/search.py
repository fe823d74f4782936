"""Runs one search of a study on evojit's `Searcher`, and rebuilds its state from the study's trials.

No strategy state is stored. Each process keeps its own `RunHistory`, and fills it by a *replay*:

1. The strategy is warm-started from the trials that had finished when the study's record was written.
2. Every other trial, in the order of their numbers, is *assigned* the searcher's next proposal. Results are
   told in between, in the order of the trials' time stamps. So all workers arrive at the same state, and
   know the point of another worker's trial even before that worker has stored it.
3. A trial is *reconciled* with its stored parameters. If it has another point than the assigned one, because
   it was enqueued or two workers raced, the assigned point is withdrawn and the real one is entered.

The replay *misses* a trial that has another point for no visible reason. After several misses it has
*diverged*: the trials come from another processor, release or strategy. The sampler then writes a new record.

A "point" is the host loop's encoding as bytes. `ranges.py` defines "value" and "coordinate".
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
    names_by_group,
    names_by_leaf,
    range_of,
)
from evojit.integrations.optuna.records import StudyRecord
from evojit.integrations.optuna.trials import (
    RepeatFinder,
    TrialScorer,
    best_values,
    internal_value,
    is_enqueued,
)
from evojit.running.arguments import Arguments
from evojit.running.call import Call, checked_call
from evojit.running.host.history import Outputs, RunHistory
from evojit.running.host.programs import Programs
from evojit.running.host.searcher import Searcher, SearcherSettings
from evojit.strategies.base import Strategy

_FOR_INIT, _FOR_ASK, _FOR_WALK = range(3)  # the purposes of a random key
# The most finished trials that may wait for their turn to be told. With more, the time stamps must be wrong.
_MAX_WAITING = 256
# Strategies draw in float32, so on another processor a replay is off by about 1e-7 of a range, and it drifts.
# It still follows the search while the error is small against the range and against the strategy's own steps.
_ROUNDING_OF_RANGE = 1e-4
_ROUNDING_OF_STEP = 0.05
# A strategy copes with fewer misses than this, and a new warm start would lose its step sizes.
_MISSES_TO_DIVERGE = 8
# After this many proposals in a row that repeat a trial, a random walk looks for a new point.
_MAX_REPEATS = 8
# If a walk of this many steps finds no new point, the space counts as exhausted.
_MAX_WALK_STEPS = 100


class StudyGoal(NamedTuple):
    """The problem that a search solves: its parameters, constraints and directions."""

    ranges: dict[str, Range]  # in the order of their names
    constraints: list[str]
    signs: tuple[int, ...]  # 1 for each objective that is minimised, and -1 for each that is maximised
    conditions: Conditions


class _PendingTrial(NamedTuple):
    """A trial that has a point in the run history, and whose result has not been told yet."""

    history_id: int  # its id in the run history, which differs from its number in the study
    coordinates: dict[str, float]
    values: dict[str, float]


class StudySearch:
    """The search that a study's record describes, as far as this process has read the trials."""

    def __init__(
        self,
        factory: Callable[..., Strategy],
        budget: int,
        goal: StudyGoal,
        record: StudyRecord,
        trials: list[FrozenTrial],
    ) -> None:
        self.goal = goal
        self.record = record
        self._budget = budget
        self._names_by_leaf = names_by_leaf(goal.ranges, goal.conditions)

        # The first trial that spends the budget. If just one trial precedes the search, that trial is
        # replayed, and so spends the budget too.
        self._first_budgeted = record.began if record.began - record.first > 1 else record.first
        finished = _finished_at_resumption(record, trials)
        try:
            call = self._make_call(factory, trials)
            warm_start = self._warm_start_trials(finished, call)
            n_earlier = sum(trial.number < self._first_budgeted for trial in warm_start)
            programs = Programs.of(call, n_earlier=n_earlier)
        except ValueError as error:
            groups = names_by_group(goal.ranges)
            parts = [f"space[{group!r}] holds {names}" for group, names in groups.items()]
            error.add_note(f"Of the study's parameters, {'; '.join(parts)}.")
            raise
        self.population_size = programs.strategy.population_size
        self._codec = programs.codec

        self._history = RunHistory(self._codec, len(goal.signs), len(goal.constraints))
        self._scorer = TrialScorer(goal.signs, goal.constraints, trials[: record.first])
        self._repeats = RepeatFinder()
        for trial in warm_start:
            self._add_warm_start_trial(trial)
        key = self._key(record.first, _FOR_INIT)
        start = programs.start(call, key)
        n_events = len(self._history.events)
        self._searcher = Searcher.from_trials(
            programs, self._history, SearcherSettings(budget), key, start, n_events
        )

        self._pending: dict[int, _PendingTrial] = {}  # by the trial's number in the study
        self._not_replayed = {trial.number for trial in finished}
        self._next_number = record.first  # the first trial that the replay has not reached
        self._n_repeats_told = 0  # proposals that were told the outputs of the trial that they would repeat
        self._has_only_repeats = False
        self._is_replaying = True
        self._missed: set[int] = set()  # the numbers of the trials that the replay has missed

    @property
    def has_diverged(self) -> bool:
        """Whether the replay has missed too many trials to arrive at the search's state."""
        return len(self._missed) >= _MISSES_TO_DIVERGE

    @property
    def has_ended(self) -> bool:
        """Whether the search has converged, spent its budget or run out of new points.

        A space that fits into the budget is searched to its last point. Only a strategy that asks for one
        point at a time is ended by the budget.
        """
        is_exhausted = self._searcher.is_exhausted or self._has_only_repeats
        if self._codec.layout.n_points <= self._budget:
            return is_exhausted
        n_evaluated = self._history.n_told - self._n_repeats_told
        is_spent = self.population_size == 1 and n_evaluated >= self._budget
        return self._searcher.should_stop or is_exhausted or is_spent

    def values_for(self, number: int, trials: list[FrozenTrial]) -> dict[str, float]:
        """Replay the study up to the running trial with this number, and return that trial's values.

        The result is empty if the trial is older than the search, or if the replay has diverged.
        """
        for trial in trials[self._next_number : number]:
            if self.has_diverged:
                break
            if trial.number not in self._not_replayed:
                self._tell_finished(trials, until=trial.datetime_start or datetime.max)
                self._assign_next_point(trial.number)
                self._reconcile(trial)
        if self.has_diverged:
            return {}
        # From here on, misses come from races between workers, which a new warm start would not cure.
        self._is_replaying = False

        self._tell_finished(trials, until=datetime.max)
        for other in sorted(self._pending.keys() - {number}):
            self._reconcile(trials[other])
        if number >= self._next_number:
            self._assign_next_point(number)
        self._next_number = max(self._next_number, number + 1)
        self._searcher.catch_up()
        return self._pending[number].values if number in self._pending else {}

    def _make_call(self, factory: Callable[..., Strategy], trials: list[FrozenTrial]) -> Call:
        """Return the checked arguments of the search, as `minimize` would have them."""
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

    def _warm_start_trials(self, finished: list[FrozenTrial], call: Call) -> list[FrozenTrial]:
        """Select the finished trials from which the strategy is warm-started.

        These are all that lie in the space, with one exception. A warm-started evolution strategy is as
        narrow as its best trials lie, so it would be slow to explore a range that the user has widened. In
        that case it gets none of the trials from before the search, and starts widely around the best one.
        """
        in_space = [trial for trial in finished if self._is_in_space(trial)]
        budgeted = [trial for trial in in_space if trial.number >= self._first_budgeted]
        earlier = [trial for trial in in_space if trial.number < self._first_budgeted]
        if not any(map(self._had_a_narrower_range, earlier)):
            return in_space
        with on_cpu():
            is_evolution_strategy = call.strategy().population_size > 1
        return budgeted if is_evolution_strategy else in_space

    def _had_a_narrower_range(self, trial: FrozenTrial) -> bool:
        for name, searched in self.goal.ranges.items():
            former = range_of(trial.distributions[name]) if name in trial.distributions else searched
            if former is None or former.low > searched.low or former.high < searched.high:
                return True
        return False

    def _add_warm_start_trial(self, trial: FrozenTrial) -> None:
        """Enter a finished trial in the history. A parameter that it did not use gets its range's middle."""
        ranges = self.goal.ranges
        used = self._searched_values(trial)
        coordinates = {
            name: range_.coordinate(used[name]) if name in used else range_.middle
            for name, range_ in ranges.items()
        }
        point = self._point_at(coordinates)
        outputs = self._scorer.outputs(trial)
        self._repeats.note(trial, self._values_at(point) | used, outputs)
        if trial.number < self._first_budgeted:
            self._history.add_earlier(point, outputs)
        else:
            self._history.tell(self._history.ask(point, is_given=True), outputs)

    def _assign_next_point(self, number: int) -> None:
        """Assign the searcher's next point to a trial, or a nearby new one if that would repeat a trial."""
        proposal = self._next_proposal(number)
        # The searcher proposes nothing once every point is taken. Then some point has to be repeated.
        candidate = proposal or self._codec.listing()(number)
        is_repeat = self._outputs_of_repeat(candidate) is not None
        new_point = self._new_point_near(candidate, number) if is_repeat else candidate
        self._has_only_repeats = new_point is None
        point = new_point or candidate
        history_id = self._history.ask(point, is_given=point != proposal)
        self._pending[number] = _PendingTrial(history_id, self._coordinates_at(point), self._values_at(point))

    def _next_proposal(self, number: int) -> bytes | None:
        """Return the searcher's next proposal, or None if it has none.

        A proposal that would repeat a trial is told that trial's outputs at once, and the searcher is asked
        again, up to `_MAX_REPEATS` times.
        """
        self._searcher.catch_up()
        # The key depends on the trial's number. Workers that see the results in different orders ask for a
        # generation at different trials, and so they draw different points.
        self._searcher.reseed(self._key(number, _FOR_ASK))
        for _ in range(_MAX_REPEATS):
            proposal = self._searcher.propose()
            outputs = self._outputs_of_repeat(proposal) if proposal else None
            if proposal is None or outputs is None:
                return proposal
            self._history.tell(self._history.ask(proposal), outputs)
            self._n_repeats_told += 1
            self._searcher.catch_up()
        return self._searcher.propose()

    def _new_point_near(self, point: bytes, number: int) -> bytes | None:
        """Walk at random from a point until a neighbour repeats no trial, and return it; or else None."""
        random = np.random.default_rng(self._key(number, _FOR_WALK))
        for _ in range(_MAX_WALK_STEPS):
            for neighbour in self._codec.changed(point, random):
                if not self._searcher.knows(neighbour) and not self._outputs_of_repeat(neighbour):
                    return neighbour
            point = neighbour
        return None

    def _outputs_of_repeat(self, point: bytes) -> Outputs | None:
        """Return the outputs of the trial that a point would repeat, or None if the point is new."""
        return None if self._repeats.is_empty else self._repeats.outputs_at(self._values_at(point))

    def _tell_finished(self, trials: list[FrozenTrial], until: datetime) -> None:
        """Tell the results of the pending trials that had finished by `until`, in the order of their ends."""
        finished = [trials[number] for number in self._pending if trials[number].state.is_finished()]
        for trial in sorted(finished, key=_end_order):
            if _end_time(trial) > until and len(finished) <= _MAX_WAITING:
                return
            self._reconcile(trial)
            if assigned := self._pending.pop(trial.number, None):
                outputs = self._scorer.outputs(trial)
                self._history.tell(assigned.history_id, outputs)
                self._repeats.note(trial, assigned.values, outputs)

    def _reconcile(self, trial: FrozenTrial) -> None:
        """Correct a pending trial's point by the parameters that the study has stored for it so far.

        A trial that lies outside the space is withdrawn for good.
        """
        ranges = self.goal.ranges
        assigned = self._pending[trial.number]
        if not self._is_in_space(trial):
            del self._pending[trial.number]
            self._history.withdraw(assigned.history_id)
            return
        used = self._searched_values(trial)
        moved = {name: value for name, value in used.items() if _differs(trial, name, assigned.values[name])}
        if not moved:
            return
        if self._should_have_matched(trial):
            if self._is_rounding(assigned, moved):
                return
            if self._is_replaying:
                self._missed.add(trial.number)
        self._history.withdraw(assigned.history_id)
        coordinates = assigned.coordinates | {name: ranges[name].coordinate(moved[name]) for name in moved}
        history_id = self._history.ask(self._point_at(coordinates), is_given=True)
        self._pending[trial.number] = _PendingTrial(history_id, coordinates, assigned.values | moved)

    def _is_rounding(self, assigned: _PendingTrial, moved: dict[str, float]) -> bool:
        """Return whether the moved values differ from the assigned ones by no more than rounding."""
        ranges = self.goal.ranges
        error = max(abs(ranges[name].coordinate(moved[name]) - assigned.coordinates[name]) for name in moved)
        if error > _ROUNDING_OF_RANGE:
            return False
        if not self._history.best_point:
            return True
        best = self._coordinates_at(self._history.best_point)
        step = max(abs(assigned.coordinates[name] - best[name]) for name in ranges)
        return error <= _ROUNDING_OF_STEP * step

    def _should_have_matched(self, trial: FrozenTrial) -> bool:
        """Return whether a trial seems to come from this search, so that the replay should find its point."""
        ranges = self.goal.ranges
        is_made_by_hand = trial.datetime_start == trial.datetime_complete  # as by `create_trial`
        has_other_ranges = any(
            range_of(distribution) != ranges[name]
            for name, distribution in trial.distributions.items()
            if name in ranges
        )
        is_older = trial.number < self.record.resumed
        return not (is_enqueued(trial) or is_made_by_hand or has_other_ranges or is_older)

    def _is_in_space(self, trial: FrozenTrial) -> bool:
        """Return whether a trial lies in the searched ranges, and has or may yet get a searched parameter."""
        ranges = self.goal.ranges
        used = self._searched_values(trial)
        is_inside = all(ranges[name].low <= value <= ranges[name].high for name, value in used.items())
        return is_inside and (bool(used) or not trial.state.is_finished())

    def _searched_values(self, trial: FrozenTrial) -> dict[str, float]:
        """Return the values of those searched parameters that a trial has used."""
        return {name: internal_value(trial, name) for name in trial.params if name in self.goal.ranges}

    def _point_at(self, coordinates: dict[str, float]) -> bytes:
        leaves = []
        for names in self._names_by_leaf:
            flat_leaf = [coordinates[name] for name in names.flat]
            leaves.append(np.reshape(flat_leaf, names.shape))
        return self._codec.from_numbers(leaves)

    def _coordinates_at(self, point: bytes) -> dict[str, float]:
        coordinates: dict[str, float] = {}
        for names, leaf in zip(self._names_by_leaf, self._codec.leaves(point), strict=True):
            coordinates.update(zip(names.flat, leaf.ravel().tolist(), strict=True))
        return coordinates

    def _values_at(self, point: bytes) -> dict[str, float]:
        coordinates = self._coordinates_at(point)
        return {name: range_.value(coordinates[name]) for name, range_ in self.goal.ranges.items()}

    def _key(self, number: int, purpose: int) -> np.ndarray:
        """Return the random key for one purpose at one trial. It is the same in every process."""
        return np.random.SeedSequence([self.record.seed, number, purpose]).generate_state(2)


def _finished_at_resumption(record: StudyRecord, trials: list[FrozenTrial]) -> list[FrozenTrial]:
    """Return the trials that had finished when trial `record.resumed` began, in the order of their ends.

    A single such trial is left to the replay. That way a new study compiles no warm start, and its search
    does not gather around its first random point.
    """
    is_listed = record.resumed < len(trials)  # another process may have written the record since
    resumed_at = trials[record.resumed].datetime_start if is_listed else None
    finished = [
        trial
        for trial in trials[record.first : record.resumed]
        if trial.state.is_finished() and _end_time(trial) <= (resumed_at or datetime.max)
    ]
    return sorted(finished, key=_end_order) if len(finished) > 1 else []


def _differs(trial: FrozenTrial, name: str, assigned: float) -> bool:
    """Return whether a trial's value of a parameter is not the assigned one."""
    distribution = trial.distributions[name]
    used = internal_value(trial, name)
    choices = getattr(distribution, "choices", ())
    if 0 <= assigned < len(choices):
        # Optuna gives equal choices, such as 1 and True, the index of the first.
        return used != distribution.to_internal_repr(choices[int(assigned)])
    return used != assigned


def _end_time(trial: FrozenTrial) -> datetime:
    return trial.datetime_complete or datetime.min


def _end_order(trial: FrozenTrial) -> tuple[datetime, int]:
    return _end_time(trial), trial.number
