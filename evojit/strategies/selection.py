"""How a population is ranked, with or without constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from evojit.distributions import lagrangian, ranking
from evojit.strategies.incumbent import violation_of


class Selection(NamedTuple):
    """init() -> state, and rank(state, values, constraints) -> (ranks, state)."""

    n_constraints: int
    init: Callable[[], Any]
    rank: Callable[[Any, jax.Array, jax.Array], tuple[jax.Array, Any]]


def selection(n_constraints: int, population_size: int, handling: str) -> Selection:
    """By value alone if there are no constraints, or else as `handling` says."""
    if handling not in ("lagrangian", "violation"):
        raise ValueError(f'constraint_handling must be "lagrangian" or "violation", but it is {handling!r}')
    if not n_constraints:
        return Selection(0, lambda: None, lambda state, f, g: (ranking.ranks(f), None))
    if handling == "violation":
        return Selection(
            n_constraints, lambda: None, lambda _, f, g: (ranking.ranks(f, violation_of(g)), None)
        )
    return Selection(n_constraints, lambda: lagrangian.init(n_constraints, population_size), lagrangian.rank)
