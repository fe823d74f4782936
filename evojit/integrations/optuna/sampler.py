"""`EvojitSampler`, which decides what a study searches and when a new search begins.

The state of a search follows from the study's trials and its record, so any thread or process can continue
it. `search.py` rebuilds that state.
"""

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
from evojit.integrations.optuna.records import StudyRecord, digest_of
from evojit.integrations.optuna.search import StudyGoal, StudySearch
from evojit.integrations.optuna.trials import ParameterHistory
from evojit.strategies.base import Strategy, checked_objectives, whole_number
from evojit.strategies.cma import catcma, catcmawm, icatcma
from evojit.strategies.registry import factory_named

# A new space has to be compiled. So new parameters and constraints join the search only at intervals of at
# least this many trials, and those that appear in one interval cause a single restart.
_MIN_WAIT = 8

# Optuna's users save a sampler with pickle, which names the strategy by its module. These aliases let them
# load a sampler from a release in which the three modules were not yet in the package `cma`.
for _module in (catcma, catcmawm, icatcma):
    sys.modules.setdefault(_module.__name__.replace(".cma.", "."), _module)


@dataclasses.dataclass
class _StudyCache:
    """What this process has worked out about one study. A replay of the trials can rebuild all of it."""

    identity: Any  # distinguishes the study from a deleted one that had the same id
    history: ParameterHistory = dataclasses.field(default_factory=ParameterHistory)
    search: StudySearch | None = None


class EvojitSampler(BaseSampler):
    """An Optuna sampler that searches floats, integers and categoricals jointly, for up to three objectives.

    The sampler learns from every finished trial of the study. It computes on the CPU and in float64, whatever
    JAX's settings are.

    Args:
        strategy: the name of a strategy, or a factory such as
            `functools.partial(evojit.catcmawm, population_size=32)`. The default is "catcmawm" for one
            objective, and "auto" for several.
        seed: the random seed, which makes a sequential study repeatable. A resumed study keeps the seed that
            it began with.
        max_evaluations: the number of trials for which "catmads" and "auto" plan their search. It does not
            end the study; Optuna's `n_trials` does that.
        independent_sampler: the Optuna sampler for parameters that are not part of the joint search, such as
            those of the first trial. By default they are drawn at random.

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
        self.__setstate__({})  # creates the attributes that are not pickled

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_caches", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # The keys are a storage, and then the id of a study in it.
        self._caches: weakref.WeakKeyDictionary[Any, dict[int, _StudyCache]] = weakref.WeakKeyDictionary()
        self._lock = threading.Lock()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Return the parameters to search jointly: those of all finished trials, even conditional ones.

        A trial ignores the values that it does not ask for.
        """
        self._check_objectives(study)
        with self._locked_cache(study) as (cache, _):
            return cache.history.steady_distributions()

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Return the parameters of the search's next point."""
        self._check_objectives(study)
        ranges = {name: range_ for name in sorted(search_space) if (range_ := range_of(search_space[name]))}
        if not ranges:
            return {}
        signs = tuple(-1 if direction == StudyDirection.MAXIMIZE else 1 for direction in study.directions)
        values = None
        while values is None:
            with self._locked_cache(study) as (cache, trials):
                constraints = sorted(cache.history.constraints)
                goal = StudyGoal(ranges, constraints, signs, cache.history.conditions(ranges))
                values = self._values_or_restart(study, cache, goal, trial.number, trials)
        return {name: search_space[name].to_external_repr(value) for name, value in values.items()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Return a value from the independent sampler."""
        self._check_objectives(study)
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Call the independent sampler's `before_trial`."""
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Call the independent sampler's `after_trial`."""
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """Reseed the independent sampler. The search keeps its seed, since workers divide its points."""
        self._independent.reseed_rng()

    def _check_objectives(self, study: Study) -> None:
        """Raise unless the sampler's strategy can search as many objectives as the study has."""
        count = len(study.directions)
        if count == 1:
            return
        try:
            checked_objectives(count)
        except ValueError as error:
            raise ValueError(f"{error}, or use a sampler such as optuna.samplers.NSGAIIISampler") from None
        if self._strategy and "n_objectives" not in inspect.signature(self._strategy).parameters:
            raise ValueError(
                f"the sampler's strategy optimises one objective, but the study has {count}; "
                'use strategy="auto" or "como_catcmawm"'
            )

    def _factory_for(self, study: Study) -> Callable[..., Strategy]:
        """Return the user's factory, or else the default one for the study's number of objectives."""
        return self._strategy or factory_named("catcmawm" if len(study.directions) == 1 else "auto")

    @contextlib.contextmanager
    def _locked_cache(self, study: Study) -> Iterator[tuple[_StudyCache, list[FrozenTrial]]]:
        """Yield the study's updated cache and its trials, while other threads are kept out.

        The cache is taken out for the block and put back after it. So an exception, which may leave the cache
        half updated, discards it.
        """
        with self._lock:
            trials = records.all_trials(study)
            caches = self._caches.setdefault(study._storage, {})
            identity = (study.study_name, [trial.datetime_start for trial in trials[:1]])
            cache = caches.pop(study._study_id, None)
            if cache is None or cache.identity != identity:
                cache = _StudyCache(identity)
            cache.history.update(trials)
            yield cache, trials
            caches[study._study_id] = cache

    def _values_or_restart(
        self, study: Study, cache: _StudyCache, goal: StudyGoal, number: int, trials: list[FrozenTrial]
    ) -> dict[str, float] | None:
        """Return a trial's values from the study's current search, or begin a new search and return None."""
        record = records.read(study)
        if record is None:
            records.write(study, _record_for_new_space(self._seed, goal, cache.history, number))
            return None

        # If the goal has only gained parameters or constraints, the search can go on without them for now.
        has_same_space = record.space == _digest(goal)
        searched_goal = goal if has_same_space else _goal_before(record.began, goal, cache.history)
        can_continue = record.space == _digest(searched_goal)
        values: dict[str, float] = {}
        has_diverged = False
        if can_continue:
            if cache.search is None or cache.search.record != record:
                factory = self._factory_for(study)
                cache.search = StudySearch(factory, self._max_evaluations, searched_goal, record, trials)
            values = cache.search.values_for(number, trials)
            has_diverged = cache.search.has_diverged
            should_grow = not has_same_space and _may_change_space(cache.search, number)
            if not (has_diverged or cache.search.has_ended or should_grow):
                return values

        # A trial that is older than the record must not wind the study back, and every search gets a trial.
        if number < record.resumed or number == record.first:
            return values

        if not has_same_space:
            successor = _record_for_new_space(record.seed, goal, cache.history, number)
        elif has_diverged:  # the same search goes on, from a new warm start
            successor = record._replace(resumed=number)
        else:  # the search has ended, and an independent one begins
            successor = record._replace(first=number, began=number, resumed=number, from_best=False)
        if records.read(study) == record:  # otherwise another process has already replaced the record
            records.write(study, successor)
        return None


def _may_change_space(search: StudySearch, number: int) -> bool:
    """Return whether a trial begins a new interval. An interval is a whole number of generations."""
    interval = search.population_size * math.ceil(_MIN_WAIT / search.population_size)
    return (number - search.record.began) % interval == 0


def _digest(goal: StudyGoal) -> str:
    return digest_of(goal.ranges, goal.constraints, goal.conditions)


def _record_for_new_space(seed: int, goal: StudyGoal, history: ParameterHistory, number: int) -> StudyRecord:
    """Return the record of a search that begins at this trial and learns from the comparable older ones."""
    first = min(history.first_comparable(goal.ranges), number)
    return StudyRecord(seed, _digest(goal), first=first, began=number, from_best=True, resumed=number)


def _goal_before(number: int, goal: StudyGoal, history: ParameterHistory) -> StudyGoal:
    """Return the goal without the parameters and constraints that no trial before this one has."""
    ranges = {name: range_ for name, range_ in goal.ranges.items() if history.first_use(name) < number}
    constraints = [name for name in goal.constraints if history.constraints[name] < number]
    return StudyGoal(ranges, constraints, goal.signs, history.conditions(ranges, number))
