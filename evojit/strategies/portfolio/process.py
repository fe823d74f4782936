"""A Gaussian process over numbers and categories (Rasmussen and Williams, 2006, chapters 2 and 5).

The covariance function is Matern 5/2, with one weight for each variable:

    k = (1 + a + a^2 / 3) exp(-a),    a^2 = 5 sum_j w_j d_j

d_j is the squared difference of a number, in widths of its range, and 0 or 1 for a category. A Simplex
counts by its shares, and a Permutation by the position of each item. All outputs share the covariance
function and the noise s, and each has its own variance. The process is in float32, whatever the precision of
the search: it decides where to look, and never the last digits.

An output need not be known at every point: a failed trial has no value, and one under way has no output at
all. The points are ordered so that those at which an output is known come first, for every output. Then one
Cholesky factor serves all outputs, since the factor of a leading block is the leading block of the factor. A
point where an output is unknown leaves that output's mean as it is, and still lowers its variance. That is
what spreads the points of a population (the "kriging believer" of Ginsbourger, Le Riche and Carraro 2010).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import stored
from evojit._jax.batching import most_in_any_run
from evojit._jax.linalg import dot, inverse_cholesky, row_sums
from evojit.space import Layout
from evojit.space.permutation import positions_of
from evojit.strategies.trust_region.box import Box, Sample

# The prior of ln w_j is a mean, plus a normal part that all variables share, plus one of its own. That one
# has Student's heavy tails: it keeps most weights alike, and still lets a few of many variables matter alone.
_MEAN_LOG_WEIGHT = 0.0
_SHARED_DEVIATION = 1.5
_OWN_SCALE = 0.8
_FREEDOM = 3.0  # the degrees of freedom of the own part
_USUAL_VARIABLES = 10  # with more, the mean weight shrinks so that random points stay as far apart

_MEAN_LOG_NOISE = -5.0  # the prior of ln s is normal too
_NOISE_DEVIATION = 2.0
_LEAST_NOISE = 1e-4  # is added to s, so that the covariance matrix still factorises in float32
_LEAST_VARIANCE = 1e-6  # keeps a posterior variance, or a precision, positive despite rounding
_FARTHEST = 30.0  # widths from the start; squares of more would swamp the rest in float32

# The hyperparameters are fitted by Rprop. Each logarithm takes a step in the direction of its gradient. The
# step grows while the gradient keeps its sign, and otherwise shrinks.
_FIRST_STEP = 0.3
_LEAST_STEP = 0.05
_LONGEST_STEP = 0.6
_GROWTH = 1.2
_SHRINKING = 0.5


class Hyperparameters(NamedTuple):
    """The weights and the noise, and the state of their fit."""

    logs: jax.Array  # (n_variables + 1,) ln w, then ln s
    steps: jax.Array  # the last change of each


class Data(NamedTuple):
    """What the process is fitted to. In each mask the true entries come first."""

    points: jax.Array  # (points, features)
    is_used: jax.Array  # (points,)
    targets: jax.Array  # (points, outputs) with mean 0 and a deviation of about 1
    is_known: jax.Array  # (points, outputs)


class Posterior(NamedTuple):
    """The process given the data, with K + s I = L L^T."""

    root_weights: jax.Array  # (features,) sqrt(w)
    scaled_points: jax.Array  # (points, features) the points times sqrt(w)
    inverse_factor: jax.Array  # L^-1, with zeros for the unused points
    coefficients: jax.Array  # (points, outputs) alpha = (K + s I)^-1 y over the points where y is known
    variances: jax.Array  # (outputs,) about y^T alpha / count, the most likely variance of each output
    noise: jax.Array  # s
    means: jax.Array  # (points, outputs) K alpha: the targets without noise, and guesses at unknown ones


def first_hyperparameters(layout: Layout) -> Hyperparameters:
    """Return the mode of the prior."""
    logs = _prior_means(layout)
    return Hyperparameters(logs, jnp.full_like(logs, _FIRST_STEP))


def features(layout: Layout, box: Box, samples: Sample) -> jax.Array:
    """Return a row of features for each sample. Their squared differences, summed by variable, are the d_j.

    A number is one feature, a categorical variable is one-hot with a height of sqrt(1/2), and a Permutation
    has the position of each item, from 0 to 1. The features of an inactive variable are 0.
    """
    offsets = layout.with_shares(samples.numbers) - box.middle[None]
    in_widths = jnp.clip(offsets / box.width[None], -_FARTHEST, _FARTHEST)
    variables, categories = _one_hot_columns(layout)
    is_chosen = samples.categories[:, variables] == categories.astype(np.int32)[None]
    parts = [in_widths.astype(jnp.float32), is_chosen.astype(jnp.float32) * 0.5**0.5]
    for digits in layout.orders:
        positions = jax.vmap(positions_of)(samples.categories[:, digits])
        parts.append(positions.astype(jnp.float32) / (positions.shape[1] - 1))
    rows = jnp.concatenate(parts, axis=1)
    if layout.branches is None:
        return rows
    is_active = layout.branches.active(samples.categories)[:, _variable_of_features(layout)]
    return jnp.where(is_active, rows, 0.0)


def fit(layout: Layout, hyperparameters: Hyperparameters, data: Data) -> Posterior:
    """Return the posterior under these hyperparameters."""
    root_weights = jnp.exp(hyperparameters.logs[_variable_of_features(layout)] / 2)
    noise = jnp.exp(hyperparameters.logs[-1]) + _LEAST_NOISE
    points = data.points * root_weights[None]
    are_both_used = data.is_used[:, None] & data.is_used[None]
    covariances = jnp.where(are_both_used, _matern(_distances(points, points)), 0.0)
    noisy_covariances = jnp.where(np.eye(len(points), dtype=bool), 1 + noise, covariances)

    raw_inverse = inverse_cholesky(noisy_covariances, most_in_any_run(data.is_used.sum(dtype=jnp.int32)))
    inverse_factor = jnp.where(are_both_used & jnp.isfinite(raw_inverse), raw_inverse, 0.0)
    whitened = jnp.where(data.is_known, dot(inverse_factor, data.targets), 0.0)
    # One imagined point of variance 1 keeps the estimate sane while there are few real ones.
    variances = (jnp.sum(whitened**2, axis=0) + 1) / (data.is_known.sum(axis=0, dtype=jnp.float32) + 1)
    coefficients = dot(inverse_factor.T, whitened)
    means = dot(noisy_covariances, coefficients) - noise * coefficients
    return Posterior(root_weights, points, inverse_factor, coefficients, variances, noise, means)


def predict(posterior: Posterior, queries: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the mean k^T alpha and the deviation sqrt(variance (1 - |L^-1 k|^2)).

    Both have a row for each query, and a column for each output.
    """
    scaled_queries = queries * posterior.root_weights[None]
    covariances = _matern(_distances(posterior.scaled_points, scaled_queries))
    whitened = dot(posterior.inverse_factor, covariances)
    explained = dot(jnp.ones(len(whitened), jnp.float32), whitened**2)
    remaining = jnp.maximum(1 - explained, _LEAST_VARIANCE)
    mean = dot(posterior.coefficients.T, covariances).T
    deviation = jnp.sqrt(remaining[:, None] * posterior.variances[None])
    return mean, deviation


def leave_one_out_error(posterior: Posterior, data: Data, output: int) -> jax.Array:
    """Return the mean squared error in an output when each point is predicted from the others.

    The error at point i is alpha_i / ((K + s I)^-1)_ii (Rasmussen and Williams, equation 5.12).
    """
    is_known = data.is_known[:, output]
    precisions = dot(is_known.astype(jnp.float32), posterior.inverse_factor**2)
    errors = posterior.coefficients[:, output] / jnp.maximum(precisions, _LEAST_VARIANCE)
    return jnp.sum(jnp.where(is_known, errors**2, 0.0)) / jnp.maximum(is_known.sum(dtype=jnp.float32), 1)


def improved(
    layout: Layout,
    hyperparameters: Hyperparameters,
    posterior: Posterior,
    data: Data,
    output_weights: np.ndarray,
) -> Hyperparameters:
    """Take one step of Rprop up the log posterior of the hyperparameters."""
    likelihood_gradient = _likelihood_gradient(layout, posterior, data, output_weights)
    gradient = likelihood_gradient + _prior_gradient(layout, hyperparameters)
    keeps_sign = gradient * hyperparameters.steps > 0
    lengths = jnp.abs(hyperparameters.steps) * jnp.where(keeps_sign, np.float32(_GROWTH), _SHRINKING)
    signs = jnp.where(gradient > 0, np.float32(1), -1)
    steps = signs * jnp.clip(lengths, _LEAST_STEP, _LONGEST_STEP)
    return Hyperparameters(hyperparameters.logs + steps, steps)


def _likelihood_gradient(
    layout: Layout, posterior: Posterior, data: Data, output_weights: np.ndarray
) -> jax.Array:
    """Return the gradient of the outputs' weighted log likelihoods, with respect to ln w and ln s.

    For one output it is sum_ab G_ab dC_ab, with C = K + s I and G = (alpha alpha^T / variance - C^-1) / 2
    (Rasmussen and Williams, equation 5.9). Only the points at which the first output is known count.
    """
    is_known = data.is_known[:, 0]
    inverse_factor = jnp.where(is_known[:, None], posterior.inverse_factor, 0.0)
    inverse = dot(inverse_factor.T, inverse_factor)
    alpha = dot(inverse, data.targets)
    weighted_alpha = alpha * (output_weights / posterior.variances)[None]
    g = (dot(weighted_alpha, alpha.T) - output_weights.sum() * inverse) / 2

    points = posterior.scaled_points
    a = _distances(points, points)
    pairs = g * (-5 / 6) * (1 + a) * jnp.exp(-a)  # G times dk / d(a^2 / 5)
    # This is sum_ab pairs_ab (points_a - points_b)^2 for each feature, with the square multiplied out.
    by_feature = 2 * (dot(row_sums(pairs), points**2) - jnp.sum(points * dot(pairs, points), axis=0))
    is_of_variable = _variable_of_features(layout)[:, None] == np.arange(layout.n_variables)[None]
    by_variable = dot(by_feature, jnp.asarray(is_of_variable, jnp.float32))
    trace = row_sums(jnp.where(np.eye(len(g), dtype=bool), g, 0.0)).sum()
    by_noise = (posterior.noise - _LEAST_NOISE) * trace
    return jnp.append(by_variable, by_noise)


def _prior_gradient(layout: Layout, hyperparameters: Hyperparameters) -> jax.Array:
    """Return the gradient of the log prior, with respect to ln w and ln s.

    With e = ln w - its prior mean, m = mean(e) and nu degrees of freedom, the log prior is

        -m^2 / (2 (shared^2 + own^2 / n)) - (nu + 1) / 2 sum_j ln(1 + (e_j - m)^2 / (nu own^2))

    plus a normal term for the noise.
    """
    excess = hyperparameters.logs - _prior_means(layout)
    shared = jnp.mean(excess[:-1])
    own = excess[:-1] - shared
    shared_pull = shared / (_OWN_SCALE**2 + layout.n_variables * _SHARED_DEVIATION**2)
    own_pull = (_FREEDOM + 1) * own / (_FREEDOM * _OWN_SCALE**2 + own**2)
    pull_on_weights = own_pull - jnp.mean(own_pull) + shared_pull
    pull_on_noise = excess[-1] / _NOISE_DEVIATION**2
    return -jnp.append(pull_on_weights, pull_on_noise)


def _prior_means(layout: Layout) -> jax.Array:
    log_weight = _MEAN_LOG_WEIGHT - float(np.log(max(layout.n_variables / _USUAL_VARIABLES, 1)))
    return jnp.append(jnp.full(layout.n_variables, log_weight, jnp.float32), jnp.float32(_MEAN_LOG_NOISE))


def _matern(a: jax.Array) -> jax.Array:
    """Return the covariance k = (1 + a + a^2 / 3) exp(-a)."""
    # On a CPU, XLA vectorises the exponential and the root only if each is computed apart.
    return (1 + a + a**2 / 3) * stored(jnp.exp(-a))


def _distances(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return a = sqrt(5) |p - q|, for each row p of one table of scaled points and each row q of another."""
    squares = row_sums(left**2)[:, None] + row_sums(right**2)[None] - 2 * dot(left, right.T)
    return stored(jnp.sqrt(5 * jnp.maximum(squares, 0.0)))


def _variable_of_features(layout: Layout) -> np.ndarray:
    """Return the variable of each feature. Item 0 of a Permutation has no digit, and goes with item 1."""
    n_numbers = layout.n_continuous + layout.n_integer
    one_hot_variables, _ = _one_hot_columns(layout)
    position_variables = [np.r_[digits.start, digits] for digits in layout.orders]
    categorical = np.concatenate([one_hot_variables, *position_variables])
    return np.append(np.arange(n_numbers), n_numbers + categorical).astype(np.int32)


def _one_hot_columns(layout: Layout) -> tuple[np.ndarray, ...]:
    """Return the variable and the category of each one-hot feature. A Permutation's digits have none."""
    is_category = np.arange(layout.max_categories) < layout.sizes[:, None]
    return np.nonzero(is_category & ~layout.is_digit[:, None])
