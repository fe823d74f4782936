"""The ranking of a population, with or without constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import arrays
from evojit.strategies.cma import lagrangian
from evojit.strategies.incumbent import constraints_of_successes, ranking_merits, violation_of

# Ranking by counting comparisons is quadratic, but it vectorises, and so beats a sort up to this size.
_LARGEST_COUNTED_POPULATION = 64


class Selection(NamedTuple):
    """A way to rank populations, which may keep a state from one generation to the next.

    Attributes:
        init: `() -> state`.
        rank: `(state, values, constraints) -> (ranks, state)`.
    """

    n_constraints: int
    init: Callable[[], Any]
    rank: Callable[[Any, jax.Array, jax.Array], tuple[jax.Array, Any]]


def selection(n_constraints: int, population_size: int, handling: str) -> Selection:
    """Return the selection that `handling` names. Without constraints it ranks by value alone."""
    if handling not in ("lagrangian", "violation"):
        raise ValueError(f'constraint_handling must be "lagrangian" or "violation", but it is {handling!r}')
    if not n_constraints:
        return Selection(0, lambda: None, _by_value)
    if handling == "violation":
        return Selection(n_constraints, lambda: None, _by_violation)
    return Selection(n_constraints, lambda: lagrangian.init(n_constraints, population_size), _by_lagrangian)


def ranks(values: jax.Array, first_by: jax.Array | None = None) -> jax.Array:
    """Return each sample's rank, from 0 for the least, by `first_by` and then by `values`.

    Neither may hold NaN. Ties go to the earlier sample. Samples are independent, so that is a random order,
    and the ranks are always a permutation.
    """
    size = values.size
    keys = [values] if first_by is None else [values, first_by]
    if size > _LARGEST_COUNTED_POPULATION:
        index = jnp.arange(size, dtype=jnp.int32)
        order = jax.lax.sort((*keys[::-1], index), num_keys=len(keys), is_stable=True)[-1]
        return jnp.zeros_like(index).at[order].set(index, unique_indices=True)
    is_ahead = jnp.asarray(np.tri(size, k=-1, dtype=bool).T)  # [i, j]: whether sample i precedes sample j
    for key in keys:
        is_ahead = (key[:, None] < key[None, :]) | ((key[:, None] == key[None, :]) & is_ahead)
    return arrays.total(is_ahead.astype(values.dtype)).astype(jnp.int32)


def _by_value(state: None, values: jax.Array, constraints: jax.Array) -> tuple[jax.Array, None]:
    return ranks(values), None


def _by_violation(state: None, values: jax.Array, constraints: jax.Array) -> tuple[jax.Array, None]:
    merits = ranking_merits(values, constraints)
    return ranks(merits.value, first_by=merits.violation), None


def _by_lagrangian(state: Any, values: jax.Array, constraints: jax.Array) -> tuple[jax.Array, Any]:
    """Rank by the augmented Lagrangian.

    Failed samples teach the multipliers nothing. They come last, in the order of their violations.
    """
    merit, excess, state = lagrangian.judge(state, values, constraints_of_successes(values, constraints))
    merit_or_violation = jnp.where(values < jnp.inf, merit, violation_of(constraints))
    return ranks(merit_or_violation, first_by=excess), state
