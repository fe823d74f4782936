"""The sampler. Its search follows from the study's trials, so any thread or process can carry it on."""

import contextlib
import dataclasses
import inspect
import math
import secrets
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from evojit.integrations.optuna import records
from evojit.integrations.optuna.independent import StatelessRandomSampler
from evojit.integrations.optuna.ranges import range_of
from evojit.integrations.optuna.records import Record, digest_of
from evojit.integrations.optuna.search import Goal, Search
from evojit.integrations.optuna.trials import History
from evojit.strategies.base import Strategy, checked_objectives, whole_number
from evojit.strategies.cma import catcma, catcmawm, icatcma
from evojit.strategies.registry import factory_named

# Another space must be compiled. So new parameters wait so many trials, and several cause one restart.
_LEAST_WAIT = 8

# Optuna's way to keep a sampler is pickle, which names the strategy by the module that it was in at the time.
for _module in (catcma, catcmawm, icatcma):
    sys.modules.setdefault(_module.__name__.replace(".cma.", "."), _module)


@dataclasses.dataclass
class _Memory:
    """What this process has made of one study. A replay of the trials gives it back."""

    mark: Any  # tells the study from a deleted one whose id it got
    history: History = dataclasses.field(default_factory=History)
    search: Search | None = None


class EvojitSampler(BaseSampler):
    """An Optuna sampler that searches floats, integers and categoricals jointly, for up to three objectives.

    It learns from every finished trial, and computes on the CPU and in float64, whatever JAX's settings.

    Args:
        strategy: a name, or a factory such as `functools.partial(evojit.catcmawm, population_size=32)`. By
            default "catcmawm" for one objective, and "auto" for several.
        seed: makes a sequential study repeatable. A resumed study goes on with the seed that it began with.
        max_evaluations: the budget that "catmads" and "auto" plan a search for. It does not end the study.
        independent_sampler: suggests what is not part of the search; by default at random.

    >>> import optuna
    >>> from evojit.integrations.optuna import EvojitSampler
    >>> study = optuna.create_study(sampler=EvojitSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_int("n", 0, 9) - 3) ** 2, n_trials=50)
    >>> study.best_params
    {'n': 3}
    """

    def __init__(
        self,
        *,
        strategy: str | Callable[..., Strategy] | None = None,
        seed: int | None = None,
        max_evaluations: int = 1000,
        independent_sampler: BaseSampler | None = None,
    ) -> None:
        if not isinstance(strategy, str | None) and not callable(strategy):
            raise TypeError(
                "strategy must be a name or a factory, since the space is known only once trials have run, "
                f"but got {type(strategy).__name__}"
            )
        if independent_sampler is not None and not isinstance(independent_sampler, BaseSampler):
            raise TypeError(
                f"independent_sampler must be an Optuna sampler, but it is {independent_sampler!r}"
            )
        self._strategy = factory_named(strategy) if isinstance(strategy, str) else strategy
        self._seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
        self._max_evaluations = whole_number("max_evaluations", max_evaluations, 1)
        self._independent = independent_sampler or StatelessRandomSampler(self._seed)
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_memories", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._memories: weakref.WeakKeyDictionary[Any, dict[int, _Memory]] = weakref.WeakKeyDictionary()
        self._lock = threading.Lock()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Every parameter seen so far, conditional ones included; a trial ignores those it does not use."""
        self._factory_for(study)
        with self._memory(study) as (memory, _):
            return memory.history.steady()

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """The search's next point."""
        self._factory_for(study)
        ranges = {name: own for name in sorted(search_space) if (own := range_of(search_space[name]))}
        if not ranges:
            return {}
        signs = tuple(-1 if own == StudyDirection.MAXIMIZE else 1 for own in study.directions)
        values = None
        while values is None:
            with self._memory(study) as (memory, trials):
                goal = Goal(
                    ranges, sorted(memory.history.constraints), signs, memory.history.conditions(ranges)
                )
                values = self._values(study, memory, goal, trial.number, trials)
        return {name: search_space[name].to_external_repr(value) for name, value in values.items()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """A value from the independent sampler."""
        self._factory_for(study)
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Passed on to the independent sampler."""
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Passed on to the independent sampler."""
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """Reseed the independent sampler. The search needs none: workers share its points out."""
        self._independent.reseed_rng()

    def _factory_for(self, study: Study) -> Callable[..., Strategy]:
        """The strategy's factory. It raises if that cannot search the study's objectives."""
        count = len(study.directions)
        if count == 1:
            return self._strategy or factory_named("catcmawm")
        try:
            checked_objectives(count)
        except ValueError as error:
            raise ValueError(f"{error}, or use a sampler such as optuna.samplers.NSGAIIISampler") from None
        if self._strategy and "n_objectives" not in inspect.signature(self._strategy).parameters:
            raise ValueError(
                f"the sampler's strategy optimises one objective, but the study has {count}; "
                'use strategy="auto" or "como_catcmawm"'
            )
        return self._strategy or factory_named("auto")

    @contextlib.contextmanager
    def _memory(self, study: Study) -> Iterator[tuple[_Memory, list[FrozenTrial]]]:
        """The study's memory and trials, for this thread alone. An interrupted memory is dropped."""
        with self._lock:
            trials, memories = records.all_trials(study), self._memories.setdefault(study._storage, {})
            mark = study.study_name, [trial.datetime_start for trial in trials[:1]]
            memory = memories.pop(study._study_id, None)
            if memory is None or memory.mark != mark:
                memory = _Memory(mark)
            memory.history.update(trials)
            yield memory, trials
            memories[study._study_id] = memory

    def _values(
        self, study: Study, memory: _Memory, goal: Goal, number: int, trials: list[FrozenTrial]
    ) -> dict[str, float] | None:
        """A trial's values from the study's search; None if a new search had to begin first."""
        record = records.read(study)
        if record is None:
            records.write(study, _new_space(self._seed, goal, memory.history, number))
            return None
        has_same_space = record.space == _digest(goal)
        searched = goal if has_same_space else _before(record.began, goal, memory.history)
        values: dict[str, float] = {}
        is_over = record.space != _digest(searched)
        has_diverged = False
        if not is_over:
            if memory.search is None or memory.search.record != record:
                factory = self._factory_for(study)
                memory.search = Search(factory, self._max_evaluations, searched, record, trials)
            search = memory.search
            values = search.values_for(number, trials)
            wait = search.population_size * math.ceil(_LEAST_WAIT / search.population_size)
            is_due = not has_same_space and (number - record.began) % wait == 0
            has_diverged = search.has_diverged
            is_over = has_diverged or search.has_ended or is_due
        # A trial that came late does not wind the study back, and a search gets at least one trial.
        if not is_over or number < record.resumed or number == record.first:
            return values

        if not has_same_space:
            successor = _new_space(record.seed, goal, memory.history, number)
        elif has_diverged:
            successor = record._replace(resumed=number)
        else:
            successor = record._replace(first=number, began=number, resumed=number, from_best=False)
        if records.read(study) == record:  # or else another process has moved on meanwhile
            records.write(study, successor)
        return None


def _digest(goal: Goal) -> str:
    return digest_of(goal.ranges, goal.constraints, goal.conditions)


def _new_space(seed: int, goal: Goal, history: History, number: int) -> Record:
    """The record of a search that begins at this trial, from all earlier ones that still hold."""
    first = min(history.first_comparable(goal.ranges), number)
    return Record(seed, _digest(goal), first=first, began=number, from_best=True, resumed=number)


def _before(number: int, goal: Goal, history: History) -> Goal:
    """The goal without the parameters and constraints that no trial before this one has."""
    ranges = {name: own for name, own in goal.ranges.items() if history.first_use(name) < number}
    constraints = [name for name in goal.constraints if history.constraints[name] < number]
    return Goal(ranges, constraints, goal.signs, history.conditions(ranges, number))
