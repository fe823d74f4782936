"""Independent categorical distributions, adapted by ASNG (Akimoto et al., ICML 2019) as in CatCMA.

The probabilities q of all variables share one table of shape (variables, max_categories). `sizes` holds each
variable's number of categories K, and the rest of its row is zero. The *margin* q_min is the least
probability of any category.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from evojit._jax import arrays

_SIGNAL_TO_NOISE = 1.5  # alpha of ASNG
# Under the recommended margin, this share of a converged population has the best value in every variable.
UNMUTATED_SHARE = 0.73


class Categories(struct.PyTreeNode):
    """The distributions, with what ASNG needs to adapt its step."""

    probabilities: jax.Array  # q, (variables, max_categories)
    trust_radius: jax.Array  # delta, the length of a step in the Fisher metric
    path: jax.Array  # s, (variables, max_categories), zero from each variable's last category on
    path_noise: jax.Array  # gamma, what |s|^2 would be if the steps were unrelated


def recommended_mutation_rate(n_discrete: int) -> float:
    """Return alpha = 1 - 0.73^(1/N), the least probability that one of N variables leaves its best value."""
    return -math.expm1(math.log(UNMUTATED_SHARE) / n_discrete)


def init(sizes: np.ndarray, margin: ArrayLike, probabilities: jax.Array) -> Categories:
    """Start from the given probabilities, raised to the margin."""
    one = jnp.ones((), probabilities.dtype)
    q = keep_margin(sizes, margin, probabilities)
    return Categories(q, trust_radius=one, path=jnp.zeros_like(probabilities), path_noise=0 * one)


def sample(sizes: np.ndarray, probabilities: jax.Array, uniform: jax.Array) -> jax.Array:
    """Draw category indices by inversion, from uniform numbers of shape (population, variables)."""
    width = probabilities.shape[1]
    # Rounding may leave a row's sum just short of 1, which must not let a draw pass its last category.
    # So the thresholds from the last category on are 2, which no draw reaches.
    thresholds = jnp.where(_exists(sizes - 1, width - 1).T, arrays.running_total(probabilities.T[:-1]), 2.0)
    return arrays.count_reached(thresholds.astype(uniform.dtype), uniform)


def choose(weights: jax.Array, uniform: jax.Array) -> jax.Array:
    """Draw one index in proportion to the weights, from one uniform number."""
    totals = jax.lax.associative_scan(jnp.add, weights)
    return jnp.sum(totals[:-1] < uniform * totals[-1], dtype=jnp.int32)


def natural_gradient(probabilities: jax.Array, chosen: jax.Array, weights: jax.Array) -> jax.Array:
    """Return the natural gradient G = sum_i w_i (c_i - q), where c_i is the one-hot form of sample i.

    `chosen` holds the samples' indices, of shape (population, variables). Weights of shape (population,) must
    sum to 1. Weights of the shape of `chosen` are separate for each variable, and may have any sum.
    """
    is_chosen = chosen[:, :, None] == jnp.arange(probabilities.shape[1], dtype=jnp.int32)[None, None, :]
    if weights.ndim > 1:
        w = weights[:, :, None]
        return arrays.total(w * (is_chosen.astype(probabilities.dtype) - probabilities[None]))
    return arrays.total(jnp.where(is_chosen, weights[:, None, None], 0.0)) - probabilities


def update(sizes: np.ndarray, margin: ArrayLike, state: Categories, gradient: jax.Array) -> Categories:
    """Take a step of length delta in the Fisher metric F, along G = sum_i w_i (c_i - q) with one-hot c_i:

        q     <- q + delta G / |G|_F,  and then raised to the margin q_min
        s     <- (1 - beta) s + sqrt(beta (2 - beta)) F^(1/2) G / |G|_F
        gamma <- (1 - beta)^2 gamma + beta (2 - beta)
        delta <- delta exp(beta (|s|^2 / alpha - gamma))

    Here alpha = 1.5, and beta = delta / sqrt(sum_n (K_n - 1)) for variables of K_n categories. So delta grows
    while successive steps agree, but only until beta = 1.
    """
    q = state.probabilities
    radius = state.trust_radius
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
    """Take the step of CatCMA's ablation, q <- q + G / (N (K - 1)), for N variables."""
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
    """Return F^(1/2) G over each variable's first K - 1 categories. Its length is the Fisher norm of G."""
    is_free = _exists(sizes - 1, q.shape[1])
    if (sizes == q.shape[1]).all():
        last_q, last_gradient = q[:, -1:], gradient[:, -1:]
    else:
        last_q, last_gradient = (table[np.arange(sizes.size), sizes - 1][:, None] for table in (q, gradient))
    root = jnp.sqrt(jnp.where(is_free, q, 1.0))
    # G sums to zero over a variable, so G_1 + ... + G_(K-1) = -G_K.
    return jnp.where(is_free, gradient / root - root * (last_gradient / (last_q + jnp.sqrt(last_q))), 0.0)


def _exists(sizes: np.ndarray, width: int) -> np.ndarray:
    """Return a table of `width` columns that is true in the first `sizes` entries of each row."""
    return np.arange(width) < sizes[:, None]
