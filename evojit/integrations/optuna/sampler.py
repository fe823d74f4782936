"""The sampler. Its search lives in the study, so any thread or process can carry it on."""

import secrets
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from evojit.integrations.optuna import records
from evojit.integrations.optuna.ranges import Range, range_of
from evojit.integrations.optuna.records import Generation, Ticket
from evojit.integrations.optuna.search import Search
from evojit.integrations.optuna.trials import (
    History,
    Progress,
    best_values,
    constraint_names,
    outcomes,
)
from evojit.strategies.base import Strategy, whole_number
from evojit.strategies.cma import catcma, catcmawm, icatcma
from evojit.strategies.registry import factory_named

# Optuna's way to keep a sampler is pickle, which names the strategy by the module that it was in at the time.
for _module in (catcma, catcmawm, icatcma):
    sys.modules.setdefault(_module.__name__.replace(".cma.", "."), _module)


class EvojitSampler(BaseSampler):
    """An Optuna sampler that searches floats, integers and categoricals jointly, for one objective.

    Each trial takes one candidate of the strategy's population, which is told once all are evaluated.

    Args:
        strategy: a name, or a factory such as `functools.partial(evojit.catcmawm, population_size=32)`.
        seed: makes a sequential study repeatable. A resumed study goes on with the seed that it began with.
        max_evaluations: the budget that "catmads" and "auto" plan a search for. It does not end the study.
        independent_sampler: suggests what is not part of the search; by default a `RandomSampler`.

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
        strategy: str | Callable[..., Strategy] = "catcmawm",
        seed: int | None = None,
        max_evaluations: int = 1000,
        independent_sampler: BaseSampler | None = None,
    ) -> None:
        if not isinstance(strategy, str) and not callable(strategy):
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
        self._independent = independent_sampler or RandomSampler(None if seed is None else self._seed % 2**32)
        self._history = History([], {})
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_history", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _history=History([], {}), _lock=threading.Lock())

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Every parameter seen so far, conditional ones included; a trial ignores those it does not use."""
        if len(study.directions) > 1:
            raise ValueError(
                f"EvojitSampler optimises one objective, but the study has {len(study.directions)}; "
                "combine them, or use a multi-objective sampler such as optuna.samplers.NSGAIISampler"
            )
        return self._steady(records.all_trials(study))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """The next candidate that needs a trial, or a spare sample if there is none."""
        ranges = _ranges(search_space)
        if not ranges:
            return {}
        preset = {*trial.params, *trial.system_attrs.get("fixed_params", ())}
        with self._lock:
            generation, slot = self._open_generation(study, ranges)
            if slot is None or not preset.isdisjoint(generation.ranges):
                slot, values = None, self._search(generation).spare(generation, trial.number)
            else:
                values = generation.candidates[slot]
            records.write_ticket(study, trial, Ticket(generation.token(), slot))
        return {
            name: search_space[name].to_external_repr(value)
            for name, value in values.items()
            if ranges.get(name) == generation.ranges[name]
        }

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """A value from the independent sampler."""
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
        """Reseed the independent sampler. The search needs none: workers share its candidates out."""
        self._independent.reseed_rng()

    def _open_generation(self, study: Study, ranges: dict[str, Range]) -> tuple[Generation, int | None]:
        """The generation to sample from, brought up to date, and its next open slot."""
        stored, trials = records.read_generation(study), records.all_trials(study)
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        following = None
        if stored is not None and self._can_continue(stored, ranges, trials):
            results, slot = Progress.of(stored, trials)
            size = len(stored.candidates)
            if len(results) < size:
                return stored, slot
            # New parameters have waited for the generation to end, so that several cause one restart.
            if (stored.ranges, stored.constraints) == (ranges, constraint_names(trials)):
                told = outcomes([results[index] for index in range(size)], trials, sign, stored.constraints)
                following = self._search(stored).advance(stored, *told)
        if following is None:
            search = Search.of(self._strategy, self._max_evaluations, ranges, constraint_names(trials))
            seed, number = (self._seed, 0) if stored is None else (stored.seed, stored.number + 1)
            following = search.start(seed, number, best_values(trials, sign))

        # Compiling takes seconds, in which another process may have moved on.
        if records.read_generation(study) != stored:
            return self._open_generation(study, ranges)
        records.write_generation(study, following)
        return following, 0

    def _can_continue(self, stored: Generation, ranges: dict[str, Range], trials: list[FrozenTrial]) -> bool:
        # `ranges` was inferred outside the lock, so a difference is checked against the latest trials.
        if stored.ranges != ranges and stored.ranges.items() - _ranges(self._steady(trials)).items():
            return False
        if stored.state_format != self._search(stored).state_format:
            warnings.warn(
                "the study's search was stored with another strategy, precision or version of evojit; "
                "a new search starts from the best trial",
                stacklevel=2,
            )
            return False
        return True

    def _steady(self, trials: list[FrozenTrial]) -> dict[str, BaseDistribution]:
        history = self._history = self._history.updated(trials)
        return history.steady()

    def _search(self, generation: Generation) -> Search:
        return Search.of(self._strategy, self._max_evaluations, generation.ranges, generation.constraints)


def _ranges(distributions: dict[str, BaseDistribution]) -> dict[str, Range]:
    return {name: own for name in sorted(distributions) if (own := range_of(distributions[name]))}
