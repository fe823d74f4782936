"""Reads a study's trials: which parameters to search, where to start, and what to tell the strategy.

A trial is *finished* if it is complete, pruned or failed. A *loss* is an objective's value with the sign that
makes smaller better. A trial's *outputs* are its losses followed by its constraints.
"""

import bisect
import itertools
import math
import sys
from collections import Counter, defaultdict
from operator import attrgetter
from typing import NamedTuple

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from evojit.integrations.optuna.ranges import Conditions, Range, range_of
from evojit.running.host.history import Outputs

# A set of trials as the bits of an integer: bit i is set if trial number i is a member.
TrialSet = int

# How far a pruned trial may lie behind the worst loss, as a share of that loss. It is wide enough to order
# the pruned trials, and narrow enough that a surrogate model sees no cliff.
_PRUNED_MARGIN = 0.1
_UNKNOWN_WORST = 1e30  # stands in for the worst loss while no trial is complete
_LARGEST_ASINH = math.ceil(math.asinh(sys.float_info.max))


class _Use(NamedTuple):
    """One trial's request for a parameter."""

    number: int
    distribution: BaseDistribution


class ParameterHistory:
    """Which parameters and constraints the finished trials of a study have had.

    Each trial is read once. The order in which trials finish makes no difference, so all workers agree.
    """

    def __init__(self) -> None:
        self._n_trials = 0
        self._unfinished: list[int] = []
        self._uses: dict[str, list[_Use]] = {}  # by parameter, in the order of the trials' numbers
        self._n_changes: dict[str, int] = {}  # how often each parameter's distribution has changed
        # The next four hold sets of complete trials: all of them, those that have a parameter, and those in
        # which a categorical or an integer parameter has a certain value.
        self._complete: TrialSet = 0
        self._having: defaultdict[str, TrialSet] = defaultdict(int)
        self._by_choice: dict[str, Counter[int]] = defaultdict(Counter)
        self._by_integer: dict[str, Counter[int]] = defaultdict(Counter)
        self.constraints: dict[str, int] = {}  # by name, the number of the first complete trial that set it

    def update(self, trials: list[FrozenTrial]) -> None:
        """Read the trials that have finished since the last call."""
        unread = [*self._unfinished, *range(self._n_trials, len(trials))]
        self._n_trials = len(trials)
        self._unfinished = []
        for number in unread:
            trial = trials[number]
            if not trial.state.is_finished():
                self._unfinished.append(number)
                continue
            for name, distribution in trial.distributions.items():
                self._note_use(name, number, distribution)
            # A pruned or failed trial may have ended before it asked for all of its parameters.
            if trial.state == TrialState.COMPLETE:
                self._note_complete(number, trial)

    def first_use(self, name: str) -> int:
        """Return the number of the first finished trial with a parameter, or else the count of trials."""
        return self._uses[name][0].number if name in self._uses else self._n_trials

    def first_comparable(self, ranges: dict[str, Range]) -> int:
        """Return the number of the trial at which the objective last gained a parameter or a constraint.

        Older trials may have values that the changed objective cannot reach, and those would mislead a
        search for good.
        """
        changes = [self.first_use(name) for name in ranges if self._was_added(name)]
        for number in self.constraints.values():
            if self._complete & _all_before(number):
                changes.append(number)
        return max(changes, default=0)

    def steady_distributions(self) -> dict[str, BaseDistribution]:
        """Return the latest distribution of every searchable parameter, except those that keep changing.

        After its k-th change a parameter must keep its distribution for 2^(k-1) trials. So a range that the
        user narrowed once is searched again at once, while a range that depends on another parameter cannot
        keep restarting the search.
        """
        steady = {}
        for name, uses in sorted(self._uses.items()):
            latest = uses[-1].distribution
            n_required = 2 ** self._n_changes[name] // 2
            recent = itertools.islice(reversed(uses), min(n_required, len(uses)))
            if all(use.distribution == latest for use in recent) and range_of(latest) is not None:
                steady[name] = latest
        return steady

    def conditions(self, ranges: dict[str, Range], before: int | None = None) -> Conditions:
        """Return the parameters that a trial has if and only if a categorical has a certain choice.

        The evidence is the complete trials, or only those whose number is below `before`. If a threshold on
        an integer explains a parameter too, the match with the choice is taken for a coincidence.
        """
        evidence = self._complete if before is None else self._complete & _all_before(before)
        choice_by_trials = self._choices_by_their_trials(ranges, evidence)
        conditions = {}
        for name in ranges:
            having = self._having[name] & evidence
            lacking = evidence & ~having
            if having in choice_by_trials and not self._an_integer_separates(having, lacking):
                conditions[name] = choice_by_trials[having]
        return conditions

    def _choices_by_their_trials(
        self, ranges: dict[str, Range], evidence: TrialSet
    ) -> dict[TrialSet, tuple[str, int]]:
        """Map the set of trials that made a choice to that choice: its categorical and its index.

        A choice counts only if its categorical was seen with another choice too. That also rules out a cycle
        of conditions.
        """
        choices = {}
        for name in sorted(ranges.keys() & self._by_choice.keys()):
            with_any_choice = self._having[name] & evidence
            for index, trials in sorted(self._by_choice[name].items()):
                with_this_choice = trials & evidence
                is_searched = ranges[name].kind == "categorical" and index <= ranges[name].high
                if is_searched and with_this_choice and with_this_choice != with_any_choice:
                    choices[with_this_choice] = (name, index)
        return choices

    def _was_added(self, name: str) -> bool:
        """Return whether the objective was changed to ask for a parameter.

        That is assumed if some complete trials lack it, all of those are older than its first use, and no
        other parameter explains why they lack it.
        """
        having = self._having[name]
        lacking = self._complete & ~having
        lacking_since_first_use = lacking >> self.first_use(name)
        if not lacking or lacking_since_first_use:
            return False
        if self._an_integer_separates(having, lacking):
            return False
        return not self._a_choice_separates(having, lacking)

    def _an_integer_separates(self, having: TrialSet, lacking: TrialSet) -> bool:
        """Return whether a threshold on some integer parameter separates two sets of trials."""
        for name, by_value in self._by_integer.items():
            if not _is_subset(having, self._having[name]) or _share_a_value(having, lacking, by_value):
                continue
            inside = [value for value, trials in by_value.items() if trials & having]
            outside = [value for value, trials in by_value.items() if trials & lacking]
            if inside and outside and (min(inside) > max(outside) or max(inside) < min(outside)):
                return True
        return False

    def _a_choice_separates(self, having: TrialSet, lacking: TrialSet) -> bool:
        """Return whether the choices of some categorical parameter separate two sets of trials.

        All trials of `having` and some of `lacking` must have that parameter, and the sets share no choice.
        """
        for name, by_value in self._by_choice.items():
            is_in_both = _is_subset(having, self._having[name]) and lacking & self._having[name]
            if is_in_both and not _share_a_value(having, lacking, by_value):
                return True
        return False

    def _note_complete(self, number: int, trial: FrozenTrial) -> None:
        bit = 1 << number
        self._complete |= bit
        for name, distribution in trial.distributions.items():
            self._having[name] |= bit
            if isinstance(distribution, CategoricalDistribution):
                self._by_choice[name][int(internal_value(trial, name))] |= bit
            elif isinstance(distribution, IntDistribution):
                self._by_integer[name][trial.params[name]] |= bit
        for name in _constraints_of(trial):
            self.constraints[name] = min(number, self.constraints.get(name, number))

    def _note_use(self, name: str, number: int, distribution: BaseDistribution) -> None:
        """Insert a use in the order of the trials' numbers, and update the count of changes around it."""
        uses = self._uses.setdefault(name, [])
        place = bisect.bisect(uses, number, key=attrgetter("number"))
        neighbours = [use.distribution for use in uses[max(place - 1, 0) : place + 1]]
        changes_before = int(len(neighbours) == 2 and neighbours[0] != neighbours[1])
        changes_after = sum(distribution != neighbour for neighbour in neighbours)
        self._n_changes[name] = self._n_changes.get(name, 0) + changes_after - changes_before
        uses.insert(place, _Use(number, distribution))


class TrialScorer:
    """Turns finished trials into the outputs that the strategy is told."""

    def __init__(self, signs: tuple[int, ...], constraints: list[str], earlier: list[FrozenTrial]) -> None:
        self._signs = signs
        self._constraint_names = constraints
        losses = (signs[0] * trial.values[0] for trial in earlier if trial.state == TrialState.COMPLETE)
        self._worst_loss = max(filter(math.isfinite, losses), default=-math.inf)

    def outputs(self, trial: FrozenTrial) -> Outputs:
        """Return a trial's losses and constraints. A complete trial also updates the worst loss so far.

        A failed trial has NaN for everything except the constraints that it set. So has a pruned trial,
        unless it reported a value and the study has one objective and no constraints.
        """
        constraints = _constraints_of(trial)
        if trial.state == TrialState.COMPLETE:
            losses = _losses_of(trial, self._signs)
            if math.isfinite(losses[0]):
                self._worst_loss = max(self._worst_loss, losses[0])
            bounded_below = (max(loss, -sys.float_info.max) for loss in losses)
            return (*bounded_below, *(constraints.get(name, 0.0) for name in self._constraint_names))
        n_outputs = len(self._signs) + len(self._constraint_names)
        if trial.state == TrialState.PRUNED and trial.last_step is not None and n_outputs == 1:
            last_loss = self._signs[0] * trial.intermediate_values[trial.last_step]
            return (self._loss_of_pruned(trial.last_step, last_loss),)
        no_losses = (math.nan for _ in self._signs)
        return (*no_losses, *(constraints.get(name, math.nan) for name in self._constraint_names))

    def _loss_of_pruned(self, step: int, last_loss: float) -> float:
        """Return a loss that puts a pruned trial behind every trial that is complete so far.

        An intermediate value cannot be compared with a final one. Among themselves, pruned trials are ordered
        as in Optuna's TPE: by the step that they reached, and then by their last loss.

            loss = worst + margin |worst| / (1 + log(1 + step + tie_break))

        `tie_break` falls from 1 to 0 as the last loss grows, so it never outweighs a step.
        """
        if math.isnan(last_loss):
            return math.nan
        squashed = min(max(math.asinh(last_loss) / _LARGEST_ASINH, -1), 1)
        tie_break = 0.5 - squashed / 2
        worst = self._worst_loss if math.isfinite(self._worst_loss) else _UNKNOWN_WORST
        return worst + _PRUNED_MARGIN * (abs(worst) or 1.0) / (1 + math.log1p(step + tie_break))


class RepeatFinder:
    """Recognises a point that differs from a finished trial only in parameters that the trial did not use.

    An objective decides which parameter to ask for next by the values that it has got so far. So a point that
    agrees with a trial in all that the trial asked for would take the same course and get the same outputs,
    whatever the rule by which its parameters exist.
    """

    def __init__(self) -> None:
        # The keys are the names of the parameters that a trial used, and then their values.
        self._outputs: dict[tuple[str, ...], dict[tuple[float, ...], Outputs]] = {}

    @property
    def is_empty(self) -> bool:
        """Whether no trial is known to have left a parameter unused."""
        return not self._outputs

    def note(self, trial: FrozenTrial, values: dict[str, float], outputs: Outputs) -> None:
        """Remember a finished trial if it left out some of `values`, which has all searched parameters."""
        used = tuple(name for name in values if name in trial.params)
        may_have_broken_off = trial.state == TrialState.FAIL
        if len(used) < len(values) and not may_have_broken_off:
            self._outputs.setdefault(used, {})[tuple(values[name] for name in used)] = outputs

    def outputs_at(self, values: dict[str, float]) -> Outputs | None:
        """Return the outputs of the trial that a point with these values would repeat, or None."""
        for used, known in self._outputs.items():
            outputs = known.get(tuple(values[name] for name in used))
            if outputs is not None:
                return outputs
        return None


def best_values(trials: list[FrozenTrial], signs: tuple[int, ...]) -> dict[str, float]:
    """Return where to start: for each parameter, its value in the best complete trial that has it.

    Trials are compared by their violation, and then by the worst of their ranks in the objectives. A single
    complete trial is only a random point, so it gives no start unless the user enqueued it.
    """
    complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
    if len(complete) == 1 and not is_enqueued(complete[0]):
        return {}

    losses_by_objective = zip(*(_losses_of(trial, signs) for trial in complete), strict=True)
    sorted_losses = [sorted(losses) for losses in losses_by_objective]

    def badness(trial: FrozenTrial) -> tuple[float, float]:
        violation = sum(max(constraint, 0) for constraint in _constraints_of(trial).values())
        worst_rank = max(map(bisect.bisect_left, sorted_losses, _losses_of(trial, signs)))
        return violation, worst_rank

    worst_first = sorted(complete, key=badness, reverse=True)
    best_trial_with = {name: trial for trial in worst_first for name in trial.params}
    return {name: internal_value(trial, name) for name, trial in best_trial_with.items()}


def internal_value(trial: FrozenTrial, name: str) -> float:
    """Return a trial's value of a parameter as a number. For a categorical, that is the choice's index."""
    return trial.distributions[name].to_internal_repr(trial.params[name])


def is_enqueued(trial: FrozenTrial) -> bool:
    """Return whether the user chose the trial's point with `study.enqueue_trial`."""
    return "fixed_params" in trial.system_attrs


def _all_before(number: int) -> TrialSet:
    """Return the set of all trials with a lower number."""
    return (1 << number) - 1


def _is_subset(part: TrialSet, whole: TrialSet) -> bool:
    return not part & ~whole


def _share_a_value(first: TrialSet, second: TrialSet, trials_by_value: dict[int, TrialSet]) -> bool:
    """Return whether some value of a parameter occurs in both sets of trials."""
    return any(trials & first and trials & second for trials in trials_by_value.values())


def _losses_of(trial: FrozenTrial, signs: tuple[int, ...]) -> list[float]:
    return [sign * value for sign, value in zip(signs, trial.values, strict=True)]


def _constraints_of(trial: FrozenTrial) -> dict[str, float]:
    return getattr(trial, "constraints", {})  # older versions of Optuna lack it
