"""How a population is ranked, with or without constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import arrays
from evojit.strategies.cma import lagrangian
from evojit.strategies.incumbent import constraints_of_successes, ranking_merits, violation_of

# Counting comparisons is quadratic, but it vectorises, and so beats a sort up to about here.
_COUNTED = 64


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
        return Selection(0, lambda: None, lambda state, f, g: (ranks(f), None))
    if handling == "violation":
        return Selection(n_constraints, lambda: None, lambda _, f, g: (ranks(*ranking_merits(f, g)), None))
    return Selection(n_constraints, lambda: lagrangian.init(n_constraints, population_size), _by_lagrangian)


def ranks(values: jax.Array, first_by: jax.Array | None = None) -> jax.Array:
    """Each sample's rank, from 0 for the least, by `first_by` and then by `values`. Neither may hold NaN.

    Ties go to the earlier sample. Samples are independent, so that is a random order, and the ranks are
    always a permutation.
    """
    size = values.size
    keys = [values] if first_by is None else [values, first_by]
    if size > _COUNTED:
        index = jnp.arange(size, dtype=jnp.int32)
        order = jax.lax.sort((*keys[::-1], index), num_keys=len(keys), is_stable=True)[-1]
        return jnp.zeros_like(index).at[order].set(index, unique_indices=True)
    is_ahead = jnp.asarray(np.tri(size, k=-1, dtype=bool).T)  # [i, j]: whether sample i precedes sample j
    for key in keys:
        is_ahead = (key[:, None] < key[None, :]) | ((key[:, None] == key[None, :]) & is_ahead)
    return arrays.total(is_ahead.astype(values.dtype)).astype(jnp.int32)


def _by_lagrangian(state: Any, values: jax.Array, constraints: jax.Array) -> tuple[jax.Array, Any]:
    """Failed samples teach the multipliers nothing. They come last, in the order of their violations."""
    merit, excess, later = lagrangian.judge(state, values, constraints_of_successes(values, constraints))
    return ranks(jnp.where(values < jnp.inf, merit, violation_of(constraints)), excess), later
