"""The default independent sampler, which suggests the parameters that are not part of the joint search.

A pickled `EvojitSampler` names this module and its class, so neither may move.
"""

import hashlib
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.trial import FrozenTrial


class StatelessRandomSampler(BaseSampler):
    """A random sampler whose draw depends only on the seed, the trial's number and the parameter's name.

    Optuna's `RandomSampler` keeps a generator, so workers that share a seed would all make the same draws.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Return an empty space, since nothing is sampled jointly."""
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Return no values, since nothing is sampled jointly."""
        return {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Return a value that is drawn uniformly on the distribution's scale."""
        digest = hashlib.sha256(ascii((self._seed, trial.number, param_name)).encode()).digest()
        sampler = RandomSampler(int.from_bytes(digest[:4]))  # it takes a seed of 32 bits
        return sampler.sample_independent(study, trial, param_name, param_distribution)
