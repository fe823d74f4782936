"""What a study's trials say: which parameters to search, where to start, and what each trial is worth."""

import bisect
import itertools
import math
import sys
from collections import Counter, defaultdict
from operator import itemgetter

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from evojit.integrations.optuna.ranges import Conditions, Range, range_of
from evojit.running.host.history import Outputs

_PRUNED_MARGIN = 0.1  # of the worst value's size: wide enough to order pruned trials, yet no cliff to a model
_UNKNOWN_WORST = 1e30  # before any trial is complete
_LARGEST_ASINH = math.ceil(math.asinh(sys.float_info.max))


class History:
    """The parameters and constraints of a study's finished trials.

    Each trial is read once, and the order in which they finish is no matter, so all workers agree.
    """

    def __init__(self) -> None:
        self._count = 0
        self._unfinished: list[int] = []
        self._uses: dict[str, list[tuple[int, BaseDistribution]]] = {}  # in the order of the trials' numbers
        self._changes: dict[str, int] = {}
        # Sets of complete trials, a bit for each: all, those with a parameter, and those with one of its
        # choices or integers.
        self._complete = 0
        self._having: defaultdict[str, int] = defaultdict(int)
        self._by_choice: dict[str, Counter[int]] = defaultdict(Counter)
        self._by_integer: dict[str, Counter[int]] = defaultdict(Counter)
        self.constraints: dict[str, int] = {}  # the first complete trial that set each

    def update(self, trials: list[FrozenTrial]) -> None:
        """Take in the trials that have finished since the last call."""
        unread = [*self._unfinished, *range(self._count, len(trials))]
        self._count, self._unfinished = len(trials), []
        for number in unread:
            trial = trials[number]
            if not trial.state.is_finished():
                self._unfinished.append(number)
                continue
            for name, own in trial.distributions.items():
                self._note(name, number, own)
            if trial.state == TrialState.COMPLETE:  # any other may have ended before it asked for all
                self._note_complete(number, trial)

    def first_use(self, name: str) -> int:
        """The first finished trial that has this parameter."""
        return self._uses[name][0][0] if name in self._uses else self._count

    def first_comparable(self, ranges: dict[str, Range]) -> int:
        """The first trial since the objective last got a new parameter or constraint.

        The values of older trials may be out of reach now, and would then mislead a search for good.
        """
        beginnings = [self.first_use(name) for name in ranges if self._is_added(name)]
        for number in self.constraints.values():
            if self._complete & _all_before(number):
                beginnings.append(number)
        return max(beginnings, default=0)

    def steady(self) -> dict[str, BaseDistribution]:
        """The latest distribution of every parameter, unless it keeps changing.

        After its k-th change a parameter must keep its distribution for 2^(k-1) trials. So one that the user
        narrowed is searched again at once, while one that depends on another cannot keep restarting the
        search.
        """
        steady = {}
        for name, uses in sorted(self._uses.items()):
            latest, needed = uses[-1][1], 2 ** self._changes[name] // 2
            recent = itertools.islice(reversed(uses), min(needed, len(uses)))
            if all(own == latest for _, own in recent) and range_of(latest) is not None:
                steady[name] = latest
        return steady

    def conditions(self, ranges: dict[str, Range], before: int | None = None) -> Conditions:
        """The parameters that the complete trials, or those `before` one, have exactly with one choice.

        Other choices of that categorical must have been seen too, which also rules out a cycle. Where the
        size of an integer explains a parameter as well, the choice is taken for a coincidence.
        """
        counted = self._complete if before is None else self._complete & _all_before(before)
        causes = {}
        for name in sorted(ranges.keys() & self._by_choice.keys()):
            for index, trials in sorted(self._by_choice[name].items()):
                is_searched = ranges[name].kind == "categorical" and index <= ranges[name].high
                if is_searched and 0 != trials & counted != self._having[name] & counted:
                    causes[trials & counted] = name, index
        conditions = {}
        for name in ranges:
            having = self._having[name] & counted
            if having in causes and not self._follows_an_integer(having, counted & ~having):
                conditions[name] = causes[having]
        return conditions

    def _is_added(self, name: str) -> bool:
        """Whether the objective began to ask for a parameter at some trial, and no value accounts for it."""
        having = self._having[name]
        lacking = self._complete & ~having
        if not lacking or lacking >> self.first_use(name):
            return False
        return not (self._follows_an_integer(having, lacking) or self._follows_choices(having, lacking))

    def _follows_an_integer(self, having: int, lacking: int) -> bool:
        """Whether a threshold on some integer tells the trials that have a parameter from the others."""
        for name, by_value in self._by_integer.items():
            if having & ~self._having[name]:
                continue
            if any(trials & having and trials & lacking for trials in by_value.values()):
                continue
            inside = [value for value, trials in by_value.items() if trials & having]
            outside = [value for value, trials in by_value.items() if trials & lacking]
            if inside and outside and (min(inside) > max(outside) or max(inside) < min(outside)):
                return True
        return False

    def _follows_choices(self, having: int, lacking: int) -> bool:
        """Whether the choices of some categorical do."""
        for name, by_value in self._by_choice.items():
            is_in_both = not having & ~self._having[name] and lacking & self._having[name]
            if is_in_both and not any(trials & having and trials & lacking for trials in by_value.values()):
                return True
        return False

    def _note_complete(self, number: int, trial: FrozenTrial) -> None:
        bit = 1 << number
        self._complete |= bit
        for name, own in trial.distributions.items():
            self._having[name] |= bit
            if isinstance(own, CategoricalDistribution):
                self._by_choice[name][int(own.to_internal_repr(trial.params[name]))] |= bit
            elif isinstance(own, IntDistribution):
                self._by_integer[name][trial.params[name]] |= bit
        for name in _constraints(trial):
            self.constraints[name] = min(number, self.constraints.get(name, number))

    def _note(self, name: str, number: int, own: BaseDistribution) -> None:
        uses = self._uses.setdefault(name, [])
        place = bisect.bisect(uses, number, key=itemgetter(0))
        neighbours = [other for _, other in uses[max(place - 1, 0) : place + 1]]
        had_change = len(neighbours) == 2 and neighbours[0] != neighbours[1]
        self._changes[name] = self._changes.get(name, 0) + sum(own != n for n in neighbours) - had_change
        uses.insert(place, (number, own))


class Judge:
    """Turns finished trials into what the strategy minimises."""

    def __init__(self, signs: tuple[int, ...], constraints: list[str], earlier: list[FrozenTrial]) -> None:
        self._signs, self._constraints = signs, constraints
        losses = (signs[0] * trial.values[0] for trial in earlier if trial.state == TrialState.COMPLETE)
        self._worst = max(filter(math.isfinite, losses), default=-math.inf)

    def outputs(self, trial: FrozenTrial) -> Outputs:
        """The trial's values and constraints. A failure has NaN, but for the constraints that it set."""
        if trial.state == TrialState.COMPLETE:
            losses, own = _losses(trial, self._signs), _constraints(trial)
            if math.isfinite(losses[0]):
                self._worst = max(self._worst, losses[0])
            finite = (max(loss, -sys.float_info.max) for loss in losses)
            return (*finite, *(own.get(name, 0.0) for name in self._constraints))
        count = len(self._signs) + len(self._constraints)
        if trial.state == TrialState.PRUNED and trial.last_step is not None and count == 1:
            last = self._signs[0] * trial.intermediate_values[trial.last_step]
            return (self._pruned(trial.last_step, last),)
        set_so_far = _constraints(trial)
        constraints = (set_so_far.get(name, math.nan) for name in self._constraints)
        return (*(math.nan for _ in self._signs), *constraints)

    def _pruned(self, step: int, last: float) -> float:
        """An intermediate value cannot be compared with a final one. So a pruned trial goes behind every
        complete one so far, ordered as in Optuna's TPE: by how far it got, then by its last value."""
        if math.isnan(last):
            return math.nan
        merit = 0.5 - min(max(math.asinh(last) / _LARGEST_ASINH, -1), 1) / 2  # from 0 to 1
        worst = self._worst if math.isfinite(self._worst) else _UNKNOWN_WORST
        return worst + _PRUNED_MARGIN * (abs(worst) or 1.0) / (1 + math.log1p(step + merit))


def best_values(trials: list[FrozenTrial], signs: tuple[int, ...]) -> dict[str, float]:
    """A start: each parameter's value in the best trial that has it. A lone trial must be enqueued.

    A trial counts by the worst of its ranks in the objectives.
    """
    complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
    if len(complete) == 1 and "fixed_params" not in complete[0].system_attrs:
        return {}

    orders = [sorted(column) for column in zip(*(_losses(trial, signs) for trial in complete), strict=True)]

    def badness(trial: FrozenTrial) -> tuple[float, float]:
        rank = max(map(bisect.bisect_left, orders, _losses(trial, signs)))
        return sum(max(g, 0) for g in _constraints(trial).values()), rank

    holders = {name: trial for trial in sorted(complete, key=badness, reverse=True) for name in trial.params}
    return {name: t.distributions[name].to_internal_repr(t.params[name]) for name, t in holders.items()}


def _all_before(number: int) -> int:
    """The set of the trials before this one, a bit for each."""
    return (1 << number) - 1


def _losses(trial: FrozenTrial, signs: tuple[int, ...]) -> list[float]:
    return [sign * value for sign, value in zip(signs, trial.values, strict=True)]


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    return getattr(trial, "constraints", {})  # older versions of Optuna lack it
