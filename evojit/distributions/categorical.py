"""Independent categorical distributions, adapted by ASNG (Akimoto et al., ICML 2019) as in CatCMA.

Variables share one table of shape (variables, max_categories); `sizes` says how much of each row exists.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from evojit._jax import arrays

_SIGNAL_TO_NOISE = 1.5  # alpha of ASNG
_UNMUTATED_SHARE = 0.73  # of a converged population, under the recommended margin


class Categories(struct.PyTreeNode):
    """The distributions, with what ASNG needs to adapt its step."""

    probabilities: jax.Array  # q, (variables, max_categories)
    trust_radius: jax.Array  # delta, the length of a step in the Fisher metric
    path: jax.Array  # s, (variables, max_categories), zero from each variable's last category on
    path_noise: jax.Array  # gamma, what |s|^2 would be if the steps were unrelated


def recommended_mutation_rate(n_discrete: int) -> float:
    """alpha = 1 - 0.73^(1/N): the least probability with which each of N variables leaves its best value."""
    return -math.expm1(math.log(_UNMUTATED_SHARE) / n_discrete)


def init(sizes: np.ndarray, margin: ArrayLike, probabilities: jax.Array) -> Categories:
    """Start from the given probabilities, raised to the margin."""
    one = jnp.ones((), probabilities.dtype)
    return Categories(keep_margin(sizes, margin, probabilities), one, jnp.zeros_like(probabilities), 0 * one)


def sample(sizes: np.ndarray, probabilities: jax.Array, uniform: jax.Array) -> jax.Array:
    """Category indices by inversion, from uniform numbers of shape (population, variables)."""
    width = probabilities.shape[1]
    # Rounding may leave a row's sum just short of 1, which must not let a draw pass its last category.
    below = jnp.where(_exists(sizes - 1, width - 1).T, arrays.running_total(probabilities.T[:-1]), 2.0)
    return arrays.count_reached(below.astype(uniform.dtype), uniform)


def choose(weights: jax.Array, uniform: jax.Array) -> jax.Array:
    """An index drawn in proportion to the weights."""
    totals = jax.lax.associative_scan(jnp.add, weights)
    return jnp.sum(totals[:-1] < uniform * totals[-1], dtype=jnp.int32)


def natural_gradient(probabilities: jax.Array, chosen: jax.Array, weights: jax.Array) -> jax.Array:
    """G = sum_i w_i (c_i - q), for indices of shape (population, variables) and weights that sum to 1.

    Weights of the indices' shape are each variable's own, and may have any sum.
    """
    is_chosen = chosen[:, :, None] == jnp.arange(probabilities.shape[1], dtype=jnp.int32)[None, None, :]
    if weights.ndim > 1:
        return arrays.total(
            weights[:, :, None] * (is_chosen.astype(probabilities.dtype) - probabilities[None])
        )
    return arrays.total(jnp.where(is_chosen, weights[:, None, None], 0.0)) - probabilities


def update(sizes: np.ndarray, margin: ArrayLike, state: Categories, gradient: jax.Array) -> Categories:
    """A step of length delta along the natural gradient; delta grows while successive steps agree."""
    q, radius = state.probabilities, state.trust_radius
    whitened = arrays.stored(_fisher_root_times(sizes, q, gradient))
    length = jnp.sqrt(jnp.sum(whitened**2))  # |G|_F
    # A gradient of zero, to rounding, has no direction: everything then stays as it is.
    has_direction = length > 16 * jnp.finfo(q.dtype).eps
    per_length = jnp.where(has_direction, 1 / length, 0.0)

    largest_radius = math.sqrt((sizes - 1).sum())  # at which beta = 1
    beta = jnp.where(has_direction, radius / largest_radius, 0.0)
    path = (1 - beta) * state.path + jnp.sqrt(beta * (2 - beta)) * per_length * whitened
    path_noise = (1 - beta) ** 2 * state.path_noise + beta * (2 - beta)
    growth = jnp.exp(beta * (jnp.sum(path**2) / _SIGNAL_TO_NOISE - path_noise))

    q = keep_margin(sizes, margin, q + radius * per_length * gradient)
    return Categories(q, jnp.minimum(radius * growth, largest_radius), path, path_noise)


def update_at_fixed_rate(
    sizes: np.ndarray, margin: ArrayLike, state: Categories, gradient: jax.Array
) -> Categories:
    """CatCMA's ablation: q <- q + G / (N (K - 1))."""
    q = state.probabilities + gradient / (sizes.size * (sizes[:, None] - 1.0))
    return state.replace(probabilities=keep_margin(sizes, margin, q))


def keep_margin(sizes: np.ndarray, margin: ArrayLike, q: jax.Array) -> jax.Array:
    """Raise each probability to `margin`, (variables,), and take that from the rest in proportion."""
    least = jnp.asarray(margin)[:, None]
    exists = _exists(sizes, q.shape[1])
    excess = jnp.where(exists, jnp.maximum(q - least, 0.0), 0.0)
    total = jnp.maximum(arrays.total(excess, 1)[:, None], jnp.finfo(q.dtype).tiny)
    room = 1 - least * sizes[:, None].astype(float)
    return jnp.where(exists, least + excess * (room / total), 0.0)


def _fisher_root_times(sizes: np.ndarray, q: jax.Array, gradient: jax.Array) -> jax.Array:
    """F^(1/2) G over each variable's first K - 1 categories. Its length is the Fisher norm of G."""
    is_free = _exists(sizes - 1, q.shape[1])
    if (sizes == q.shape[1]).all():
        last_q, last_gradient = q[:, -1:], gradient[:, -1:]
    else:
        last_q, last_gradient = (table[np.arange(sizes.size), sizes - 1][:, None] for table in (q, gradient))
    root = jnp.sqrt(jnp.where(is_free, q, 1.0))
    # G sums to zero over a variable, so G_1 + ... + G_(K-1) = -G_K.
    return jnp.where(is_free, gradient / root - root * (last_gradient / (last_q + jnp.sqrt(last_q))), 0.0)


def _exists(sizes: np.ndarray, width: int) -> np.ndarray:
    return np.arange(width) < sizes[:, None]
