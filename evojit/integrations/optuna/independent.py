"""The default source of the values that are no part of the search."""

import hashlib
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import FrozenTrial


class StatelessRandomSampler(BaseSampler):
    """Random search in which a draw follows from the seed, the trial's number and the parameter's name.

    A `RandomSampler` would give the same draws again in every process that makes one with the same seed.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Nothing is sampled jointly."""
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Nothing is sampled jointly."""
        return {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """A uniform draw on the distribution's scale."""
        digest = hashlib.sha256(ascii((self._seed, trial.number, param_name)).encode()).digest()
        sampler = RandomSampler(int.from_bytes(digest[:4]))  # it takes a seed of 32 bits
        return sampler.sample_independent(study, trial, param_name, param_distribution)
