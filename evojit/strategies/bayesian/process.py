"""A Gaussian process over numbers and categories (Rasmussen and Williams, 2006, chapters 2 and 5).

The kernel is Matern 5/2, with one weight for each variable:

    k = (1 + a + a^2 / 3) exp(-a),    a^2 = 5 sum_j w_j d_j

d_j is the squared difference of a number, in widths of its range, and 0 or 1 for a category. The outputs have
variance 1 and share the kernel and the noise variance s. ln w_j and ln s have normal priors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.batching import most_in_any_run
from evojit._jax.linalg import dot, inverse_cholesky, row_sums
from evojit.space import Layout

_PRIOR_WEIGHT, _PRIOR_NOISE, _PRIOR_DEVIATION = -1.0, -3.0, 1.5  # of the logarithms
_USUAL_VARIABLES = 10  # with more, the prior weights shrink so that random points stay as far apart
_LEAST_NOISE = 1e-3  # with which a kernel matrix of some hundred rows still factorises in float32
# A logarithm moves against its gradient's sign. The step grows while the sign holds (Rprop).
_FIRST_STEP, _LEAST_STEP, _LONGEST_STEP, _GROWTH, _SHRINKING = 0.3, 0.05, 0.6, 1.2, 0.5


class Settings(NamedTuple):
    """The hyperparameters, and the state of their fit."""

    logs: jax.Array  # (n_variables + 1,) ln w, then ln s
    steps: jax.Array  # the last change of each


class Posterior(NamedTuple):
    """The process at some queries: the covariance of two is their `kernel` less the product of their rows."""

    mean: jax.Array  # (queries, outputs)
    rows: jax.Array  # (queries, points) L^-1 k
    places: jax.Array  # (queries, features) for `kernel`


def first_settings(layout: Layout) -> Settings:
    """The mode of the prior."""
    logs = jnp.asarray(_prior(layout))
    return Settings(logs, jnp.full_like(logs, _FIRST_STEP))


def features(layout: Layout, numbers: jax.Array, categories: jax.Array) -> jax.Array:
    """Rows whose squared differences, summed within each variable, are the d_j. Inactive ones are 0."""
    variable, category = np.nonzero(np.arange(layout.max_categories) < layout.sizes[:, None])
    is_chosen = categories[:, variable] == category.astype(np.int32)[None]
    rows = jnp.concatenate([numbers, is_chosen.astype(jnp.float32) * 0.5**0.5], axis=1).astype(jnp.float32)
    if layout.branches is None:
        return rows
    return jnp.where(layout.branches.active(categories)[:, _owners(layout)], rows, 0.0)


def kernel(left: jax.Array, right: jax.Array) -> jax.Array:
    """k between two sets of weighted features."""
    a = _distances(left, right)
    return (1 + a + a**2 / 3) * jnp.exp(-a)


def refit(
    layout: Layout, settings: Settings, points: jax.Array, is_used: jax.Array, targets: jax.Array
) -> tuple[Settings, jax.Array, jax.Array]:
    """One step up the log posterior of the hyperparameters; and, from before it, L^-1 and the weights' roots.

    With K = L L^T, alpha = K^-1 y and G = (alpha alpha^T - K^-1) / 2, a derivative is sum_ab G_ab dK_ab.
    The used points come first. `targets` is (points, outputs). The objective, which is the first, counts as
    much as all others together.
    """
    owners, identity = _owners(layout), np.eye(len(points), dtype=np.float32)
    roots, noise = jnp.exp(settings.logs[owners] / 2), jnp.exp(settings.logs[-1])
    places, both = points * roots[None], is_used[:, None] & is_used[None]
    a = _distances(places, places)
    decay = jnp.where(both, jnp.exp(-a), 0.0)
    matrix = jnp.where(identity > 0, 1 + noise + _LEAST_NOISE, (1 + a + a**2 / 3) * decay)
    inverse_root = inverse_cholesky(matrix, most_in_any_run(is_used.sum(dtype=jnp.int32)))
    inverse_root = jnp.where(both & jnp.isfinite(inverse_root), inverse_root, 0.0)

    inverse, others = dot(inverse_root.T, inverse_root), targets.shape[1] - 1
    shares = np.append(1.0, np.full(others, 1 / max(others, 1))).astype(np.float32)
    alpha = dot(inverse, targets)
    g = (dot(alpha * shares[None], alpha.T) - shares.sum() * inverse) / 2
    pairs = g * (-5 / 6) * (1 + a) * decay  # times dk / d(a^2 / 5)
    by_feature = 2 * (dot(pairs.sum(1), places**2) - jnp.sum(places * dot(pairs, places), axis=0))
    by_variable = jnp.zeros(layout.n_variables, jnp.float32).at[owners].add(by_feature)
    gradient = jnp.append(by_variable, noise * jnp.trace(g))
    gradient -= (settings.logs - _prior(layout)) / _PRIOR_DEVIATION**2

    lengths = jnp.abs(settings.steps) * jnp.where(
        gradient * settings.steps > 0, np.float32(_GROWTH), _SHRINKING
    )
    steps = jnp.where(gradient > 0, np.float32(1), -1) * jnp.clip(lengths, _LEAST_STEP, _LONGEST_STEP)
    return Settings(settings.logs + steps, steps), inverse_root, roots


def predict(
    points: jax.Array, targets: jax.Array, inverse_root: jax.Array, roots: jax.Array, queries: jax.Array
) -> Posterior:
    """The posterior, from what `refit` returned for these points."""
    places = queries * roots[None]
    rows = dot(kernel(places, points * roots[None]), inverse_root.T)
    return Posterior(dot(rows, dot(inverse_root, targets)), rows, places)


def noise_of(settings: Settings) -> jax.Array:
    """s."""
    return jnp.exp(settings.logs[-1]) + _LEAST_NOISE


def squared_distances(left: jax.Array, right: jax.Array) -> jax.Array:
    """Between each row of one table and each of another."""
    return jnp.maximum(row_sums(left**2)[:, None] + row_sums(right**2)[None] - 2 * dot(left, right.T), 0.0)


def _distances(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.sqrt(5 * squared_distances(left, right))


def _owners(layout: Layout) -> np.ndarray:
    """The variable of each feature."""
    counts = np.append(np.ones(layout.n_continuous + layout.n_integer, int), layout.sizes)
    return np.repeat(np.arange(layout.n_variables, dtype=np.int32), counts)


def _prior(layout: Layout) -> np.ndarray:
    weight = _PRIOR_WEIGHT - np.log(max(layout.n_variables / _USUAL_VARIABLES, 1))
    return np.append(np.full(layout.n_variables, weight), _PRIOR_NOISE).astype(np.float32)
