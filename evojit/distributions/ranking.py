"""Ranks, and the weights that go with them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from evojit.distributions import arrays

# Counting comparisons is quadratic, but it vectorises, and so beats a sort up to about here.
_COUNTED = 64


def default_population(n_variables: int) -> int:
    """lambda = 4 + floor(3 ln n)."""
    return 4 + math.floor(3 * math.log(n_variables))


def log_weights(population_size: int) -> np.ndarray:
    """w'_i = ln((lambda + 1)/2) - ln i, by rank: positive for the better half and negative for the worse."""
    return np.log((population_size + 1) / 2 / np.arange(1, population_size + 1))


def selection_weights(population_size: int) -> np.ndarray:
    """The positive w'_i scaled to sum to 1, and zeros for the rest."""
    positive = np.maximum(log_weights(population_size), 0.0)
    return positive / positive.sum()


def effective_size(weights: np.ndarray) -> float:
    """mu_w: how many equally weighted samples would average as well as these weights do."""
    return float(weights.sum() ** 2 / (weights**2).sum())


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


def by_rank(weights: np.ndarray, rank: jax.Array) -> jax.Array:
    """Each sample's weight."""
    return arrays.stored(
        jnp.asarray(weights).at[rank].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
