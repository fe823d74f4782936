"""The default strategy."""

from evojit.space import Space
from evojit.strategies.base import Strategy
from evojit.strategies.catcmawm import catcmawm


def auto(space: Space, max_evaluations: int, n_constraints: int = 0, *, stochastic: bool = False) -> Strategy:
    """CatCMAwM with its defaults."""
    return catcmawm(space, n_constraints=n_constraints)
