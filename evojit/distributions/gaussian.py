"""The Gaussian of CMA-ES (Hansen, "The CMA evolution strategy: a tutorial", arXiv 1604.00772).

The covariance is kept as its Cholesky factor, C = L L^T, and the update is written in the coordinates
z = L^-1 y in which the samples were drawn:

    C <- L M L^T,    where M is a blend of I, the path u = L^-1 p_c and the samples z_i

This gives the same C as the papers do. But M is close to the identity however ill-conditioned C is, so
L <- L chol(M) is sound even in float32, and no eigendecomposition is needed. The step-size path sums L^-1 y
in place of C^(-1/2) y (Krause, Arbonès, Igel, NeurIPS 2016). For a diagonal covariance, L is a vector.

`update` is one generation. Each of its equations is written on the function that computes it.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax import arrays
from evojit._jax.linalg import lapack

LEAST_STEP = 1e-15  # in starting deviations; it is the root of the papers' least eigenvalue, 1e-30
_COLLAPSED_STEPS = 1e2  # A step size within this factor of its floor has collapsed.
# Beside a steep wall the mean keeps a few sigma away from it, so a growing sigma moves the mean, and a large
# population takes that steady move for a reason to grow further. So if mu_w is above `_MANY_PARENTS`, sigma
# may grow by no more than `_GROWTH_PER_MOVE` of the mean's move per coordinate. No default population is
# that large below 40,000 variables.
_MANY_PARENTS = 10
_GROWTH_PER_MOVE = 0.25
# This replaces a traced c_mu of 0 as a divisor. The weights of the covariance do not matter in that case.
_LEAST_DIVISOR = 1e-20


class Gaussian(struct.PyTreeNode):
    """The distribution N(mean, step_size^2 diag(scale) C diag(scale)), with its evolution paths."""

    mean: jax.Array  # m, (n,)
    scale: jax.Array  # (n,), the starting deviations, in whose units the rest is measured
    step_size: jax.Array  # sigma; (n,) if the Gaussian is made of blocks that are updated apart
    factor: jax.Array  # L, (n, n) lower triangular or (n,); its longest row has length 1
    step_path: jax.Array  # p_sigma, (n,)
    shape_path: jax.Array  # u = L^-1 p_c, (n,)
    path_bias: jax.Array  # (1 - c_sigma)^(2t): the share of p_sigma's variance that has yet to build up


class Rates(NamedTuple):
    """The constants of the update, under the tutorial's names. Those of type Any may be traced."""

    weights: Any  # w_i by rank, for the mean and the paths
    shape_weights: Any  # w_i by rank, for the covariance; negative for the worse half if active
    is_active: bool  # whether some of the `shape_weights` may be negative
    mu_w: float  # the `effective_size` of the weights
    c_m: Any  # the learning rate of the mean
    c_sigma: Any  # that of the step-size path
    step_size_rate: Any  # c_sigma / d_sigma
    c_c: Any  # the learning rate of the covariance's path
    c_1: Any  # that of the rank-one update
    c_mu: Any  # that of the rank-mu update
    least_step: float  # the floor of the step size, in starting deviations


class _SampleWeights(NamedTuple):
    """The weights of one generation, in the order of its samples."""

    for_mean: jax.Array  # w_i
    for_covariance: jax.Array  # c_mu w_i, from the `shape_weights`
    covariance_total: Any  # the sum of those


def default_population(n_variables: int) -> int:
    """Return the default population size, lambda = 4 + floor(3 ln n)."""
    return 4 + math.floor(3 * math.log(n_variables))


def log_weights(population_size: int) -> np.ndarray:
    """Return w'_i = ln((lambda + 1)/2) - ln i by rank. They are negative for the worse half."""
    return np.log((population_size + 1) / 2 / np.arange(1, population_size + 1))


def selection_weights(population_size: int) -> np.ndarray:
    """Return the positive w'_i, scaled to sum to 1, and zeros for the worse half."""
    positive = np.maximum(log_weights(population_size), 0.0)
    return positive / positive.sum()


def effective_size(weights: np.ndarray) -> float:
    """Return mu_w: how many equally weighted samples would average as well as these weights do."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def by_rank(weights: Any, rank: jax.Array) -> jax.Array:
    """Return each sample's weight, given the weights in the order of the ranks."""
    return arrays.stored(arrays.look_up(jnp.asarray(weights), rank))


def default_rates(
    n: int, population_size: int, *, active: bool, diagonal: bool, given: Mapping[str, Any] | None = None
) -> Rates:
    """Return the tutorial's constants for n coordinates.

    A diagonal covariance learns (n + 2)/3 times as fast (Ros, Hansen 2008).

    `given` replaces some of the defaults, by the tutorial's names; its values may be traced. The default
    d_sigma is computed from a given c_sigma, and a default c_1 or c_mu is lowered until c_1 + c_mu <= 1.
    """
    given = given or {}
    weights = selection_weights(population_size)
    mu_w = effective_size(weights)
    c_sigma = given.get("c_sigma", (mu_w + 2) / (n + mu_w + 5))
    d_sigma = given.get("d_sigma", 1 + c_sigma + 2 * max(0.0, math.sqrt((mu_w - 1) / (n + 1)) - 1))
    c_c = given.get("c_c", (4 + mu_w / n) / (n + 4 + 2 * mu_w / n))

    speed_up = (n + 2) / 3 if diagonal else 1.0
    usual_c_1 = speed_up * 2 / ((n + 1.3) ** 2 + mu_w)
    usual_c_mu = speed_up * 2 * (mu_w - 2 + 1 / mu_w) / ((n + 2) ** 2 + mu_w)
    c_1 = given.get("c_1", _least(usual_c_1, 1 - given.get("c_mu", 0.0)))
    c_mu = _least(1 - c_1, given.get("c_mu", usual_c_mu))

    is_active = active and (arrays.has_tracer(c_mu) or c_mu > 0)
    return Rates(
        weights=weights,
        shape_weights=_active_weights(n, population_size, c_1, c_mu) if is_active else weights,
        is_active=is_active,
        mu_w=mu_w,
        c_m=given.get("c_m", 1.0),
        c_sigma=c_sigma,
        step_size_rate=c_sigma / d_sigma,
        c_c=c_c,
        c_1=c_1,
        c_mu=c_mu,
        least_step=LEAST_STEP,
    )


def _active_weights(n: int, population_size: int, c_1: Any, c_mu: Any) -> Any:
    """Return the weights of the covariance update, which are negative for the worse half of the samples.

    The negative weights sum to -total, where

        total = min(1 + c_1 / c_mu,  1 + 2 mu_w^- / (mu_w + 2),  (1 - c_1 - c_mu) / (n c_mu))
    """
    weights = selection_weights(population_size)
    worse = np.minimum(log_weights(population_size), 0.0)
    divisor = jnp.maximum(c_mu, _LEAST_DIVISOR) if arrays.has_tracer(c_mu) else c_mu
    total = _least(
        1 + c_1 / divisor,
        1 + 2 * effective_size(worse) / (effective_size(weights) + 2),
        (1 - c_1 - c_mu) / (n * divisor),
    )
    return weights - total * worse / float(worse.sum())


def _least(*numbers: Any) -> Any:
    """Return the minimum, which stays a Python number unless one of the numbers is traced."""
    return functools.reduce(jnp.minimum, numbers) if arrays.has_tracer(numbers) else min(numbers)


def _root(number: Any) -> Any:
    """Return the square root, which stays a Python number unless its argument is traced."""
    return jnp.sqrt(number) if arrays.has_tracer(number) else math.sqrt(number)


def rank_mu_only(rates: Rates) -> Rates:
    """Return the rates of CatCMA's ablation, which has no rank-one update and no step-size adaptation.

    Its floor on the step size only guards against underflow.
    """
    return rates._replace(step_size_rate=0.0, c_1=0.0, least_step=LEAST_STEP**2)


def init(mean: jax.Array, deviation: jax.Array, *, diagonal: bool) -> Gaussian:
    """Return a Gaussian of independent coordinates with the given deviations."""
    one = jnp.ones((), mean.dtype)
    zeros = jnp.zeros_like(mean)
    factor = jnp.ones_like(mean) if diagonal else jnp.eye(mean.size, dtype=mean.dtype)
    return Gaussian(
        mean, scale=deviation, step_size=one, factor=factor, step_path=zeros, shape_path=zeros, path_bias=one
    )


def steps(gaussian: Gaussian, z: jax.Array) -> jax.Array:
    """Return sigma y = sigma L z in the caller's units, for normal numbers z, (n,) or (population, n)."""
    if gaussian.factor.ndim == 1:
        y = z * jnp.broadcast_to(gaussian.factor, z.shape)
    else:
        y = arrays.matmul(z, gaussian.factor.T)
    return y * jnp.broadcast_to(gaussian.step_size * gaussian.scale, z.shape)


def whiten_tail(gaussian: Gaussian, moves: jax.Array) -> jax.Array:
    """Return the change of z that adds `moves`, (population, k), to the last k coordinates of `steps`.

    L is lower triangular, so only the last k coordinates of z change, and only those are returned.
    """
    tail = slice(gaussian.mean.size - moves.shape[1], None)
    y = moves / (gaussian.step_size * gaussian.scale)[None, tail]
    if gaussian.factor.ndim == 1:
        return y / gaussian.factor[None, tail]
    return arrays.solve_lower(gaussian.factor[tail, tail], y)


def deviations(gaussian: Gaussian) -> jax.Array:
    """Return the standard deviation of each coordinate."""
    return gaussian.step_size * gaussian.scale * _row_lengths(gaussian.factor)


def axis_lengths(gaussian: Gaussian) -> jax.Array:
    """Return the roots of C's eigenvalues: the longest first, or for a diagonal C in coordinate order."""
    return gaussian.factor if gaussian.factor.ndim == 1 else lapack(jnp.linalg.svdvals, gaussian.factor)


def has_collapsed(rates: Rates, gaussian: Gaussian) -> jax.Array:
    """Return whether the step size is down at its floor, about which it then wanders."""
    return (gaussian.step_size * _diagonal(gaussian.factor)).min() < _COLLAPSED_STEPS * rates.least_step


def update(
    rates: Rates, gaussian: Gaussian, z: jax.Array, rank: jax.Array, is_counted: jax.Array | None = None
) -> Gaussian:
    """Return the Gaussian after one generation of CMA-ES.

    z, of shape (population, n), holds the standard normal numbers behind the ranked samples. If `is_counted`
    is given, only the samples that it marks have a weight, and the best sample must be among them.
    """
    weights = _sample_weights(rates, rank, is_counted)
    z_w = arrays.matmul(weights.for_mean, z)
    mean = _next_mean(rates, gaussian, z_w)

    step_path = _next_step_path(rates, gaussian, z_w)
    path_length = jnp.sqrt(arrays.total(step_path**2))
    step_size = _next_step_size(rates, gaussian, path_length, z_w)

    path_bias = gaussian.path_bias * (1 - rates.c_sigma) ** 2
    h_sigma = _is_path_short(path_length, path_bias, z_w.size).astype(z.dtype)
    shape_path = _next_shape_path(rates, gaussian, h_sigma, z_w)
    factor, shape_path = _next_covariance(rates, gaussian.factor, shape_path, h_sigma, z, weights)
    return Gaussian(mean, gaussian.scale, step_size, factor, step_path, shape_path, path_bias)


def _sample_weights(rates: Rates, rank: jax.Array, is_counted: jax.Array | None) -> _SampleWeights:
    """Return each sample's weights by its rank. A sample that is not counted gets zero."""
    for_mean = by_rank(rates.weights, rank)
    for_covariance = by_rank(rates.c_mu * rates.shape_weights, rank)
    shape_total = rates.shape_weights.sum()
    covariance_total = rates.c_mu * (shape_total if arrays.has_tracer(shape_total) else float(shape_total))
    if is_counted is None:
        return _SampleWeights(for_mean, for_covariance, covariance_total)

    mask = is_counted.astype(for_mean.dtype)
    for_mean = for_mean * mask
    for_covariance = for_covariance * mask
    # Without selection z_w must keep its variance of 1 / mu_w, or the step size would drift.
    rescaled = for_mean * jax.lax.rsqrt(rates.mu_w * jnp.sum(for_mean**2))
    return _SampleWeights(rescaled, for_covariance, for_covariance.sum())


def _next_mean(rates: Rates, gaussian: Gaussian, z_w: jax.Array) -> jax.Array:
    """Move the mean. With the weights w_i by rank, z_w = sum_i w_i z_i and y_w = L z_w:

        m <- m + c_m sigma y_w

    The weights are positive for the better half of the samples, zero for the rest, and sum to 1.
    """
    return gaussian.mean + rates.c_m * steps(gaussian, z_w)


def _next_step_path(rates: Rates, gaussian: Gaussian, z_w: jax.Array) -> jax.Array:
    """Extend the path of the step size:

        p_sigma <- (1 - c_sigma) p_sigma + sqrt(c_sigma (2 - c_sigma) mu_w) z_w

    Here z_w = L^-1 y_w takes the place of the papers' C^(-1/2) y_w.
    """
    c_sigma = rates.c_sigma
    return (1 - c_sigma) * gaussian.step_path + _root(c_sigma * (2 - c_sigma) * rates.mu_w) * z_w


def _next_step_size(rates: Rates, gaussian: Gaussian, path_length: jax.Array, z_w: jax.Array) -> jax.Array:
    """Adapt the step size, where chi is the expected length of a draw from N(0, I):

        sigma <- sigma exp((c_sigma / d_sigma) (|p_sigma| / chi - 1))

    The exponent is clipped to [-1, 1]. If mu_w > 10, it is also at most a quarter of the rms of z_w.
    """
    n = z_w.size
    # The clipping binds only when integer centering has moved a sample far across a narrow direction, or
    # when a user's d_sigma is below c_sigma.
    growth = jnp.clip(rates.step_size_rate * (path_length / _expected_length(n) - 1), -1.0, 1.0)
    if rates.mu_w > _MANY_PARENTS:
        growth = jnp.minimum(growth, _GROWTH_PER_MOVE * jnp.sqrt(arrays.total(z_w**2) / n))
    return gaussian.step_size * jnp.exp(growth)


def _expected_length(n: int) -> float:
    """Return chi, the expected length of a draw from N(0, I) in n dimensions."""
    return math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))


def _is_path_short(path_length: jax.Array, path_bias: jax.Array, n: int) -> jax.Array:
    """Return h_sigma: whether |p_sigma| < sqrt(1 - (1 - c_sigma)^(2t)) (1.4 + 2 / (n + 1)) chi."""
    return path_length < jnp.sqrt(1 - path_bias) * (1.4 + 2 / (n + 1)) * _expected_length(n)


def _next_shape_path(rates: Rates, gaussian: Gaussian, h_sigma: jax.Array, z_w: jax.Array) -> jax.Array:
    """Extend the path of the covariance, which is kept as u = L^-1 p_c:

        p_c <- (1 - c_c) p_c + h_sigma sqrt(c_c (2 - c_c) mu_w) y_w

    h_sigma is 0 while p_sigma is unusually long, and 1 otherwise.
    """
    c_c = rates.c_c
    return (1 - c_c) * gaussian.shape_path + h_sigma * _root(c_c * (2 - c_c) * rates.mu_w) * z_w


def _next_covariance(
    rates: Rates, factor: jax.Array, u: jax.Array, h_sigma: jax.Array, z: jax.Array, weights: _SampleWeights
) -> tuple[jax.Array, jax.Array]:
    """Update the covariance:

        C     <- decay C + c_1 p_c p_c^T + c_mu sum_i w_i y_i y_i^T
        decay =  1 + (1 - h_sigma) c_1 c_c (2 - c_c) - c_1 - c_mu sum_i w_i

    In an active update the worse half of the samples has negative weights, and in the first line each of
    those is scaled by n / |z_i|^2. The update is done on the factor L, as L <- L chol(M) with

        M = decay I + c_1 u u^T + c_mu sum_i w_i z_i z_i^T

    and the path u is returned too, in the coordinates of the new factor.
    """
    n = u.size
    replaced = rates.c_1 + weights.covariance_total
    decay = 1 + rates.c_1 * (1 - h_sigma) * rates.c_c * (2 - rates.c_c) - replaced
    w = weights.for_covariance
    if rates.is_active:  # A bad sample counts by its direction alone, which keeps M positive definite.
        w = jnp.where(w < 0, w * n / (arrays.total(z**2, 1) + 1e-20), w)

    if factor.ndim == 1:
        root = jnp.sqrt(jnp.maximum(decay + rates.c_1 * u**2 + arrays.matmul(w, z**2), 1e-12))
        return factor * root, u / root

    rank_mu = arrays.matmul(z.T, arrays.stored(w[:, None] * z))
    rank_one = rates.c_1 * u[:, None] * u[None, :]
    root, new_u = arrays.factor_and_solve(rank_mu + rank_one + decay * jnp.eye(n, dtype=z.dtype), u)
    # M is positive definite in exact arithmetic. If rounding says otherwise, C is kept and the path cleared.
    is_sound = jnp.isfinite(new_u[-1])
    return jnp.where(is_sound, arrays.matmul(factor, root), factor), jnp.where(is_sound, new_u, 0.0)


def widened(gaussian: Gaussian, least: jax.Array) -> Gaussian:
    """Return the Gaussian with a deviation of at least `least`, (n,), in each coordinate.

    The variance that a coordinate lacks is added on the diagonal of L:

        L_jj^2 <- L_jj^2 + max(0, (least_j / sigma)^2 - C_jj)

    Stretching the whole row would keep its correlations, which would then drift until C was singular.
    """
    wanted = least / (gaussian.step_size * gaussian.scale)
    lacking = jnp.maximum(wanted**2 - _row_lengths(gaussian.factor) ** 2, 0.0)
    before = _diagonal(gaussian.factor)
    diagonal = jnp.where(lacking > 0, jnp.sqrt(before**2 + lacking), before)
    if gaussian.factor.ndim == 1:
        return gaussian.replace(factor=diagonal)
    is_on_diagonal = np.eye(least.size, dtype=bool)
    return gaussian.replace(factor=jnp.where(is_on_diagonal, diagonal[:, None], gaussian.factor))


def confine(rates: Rates, gaussian: Gaussian, widest: jax.Array) -> Gaussian:
    """Keep the distribution where the dtype can work with it. Within these limits it is unchanged.

    - Each deviation stays between the rounding error of its mean and `widest`, which has shape (n,).
    - C would drift without bound along directions that the objective ignores. So its size is moved into the
      step size, and its condition is bounded.
    - sigma then rises, if it must, until the least diagonal entry of sigma L is `rates.least_step`. This is
      the papers' floor on the eigenvalues, which lets a Gaussian that converged early recover.
    """
    info = jnp.finfo(gaussian.mean.dtype)
    mean = jnp.clip(gaussian.mean, -info.max / 16, info.max / 16)
    lengths = _row_lengths(gaussian.factor)
    rounding = info.eps / 2 * jnp.abs(mean)
    wanted = jnp.clip(gaussian.step_size * lengths, rounding / gaussian.scale, widest / gaussian.scale)
    step_size = wanted.max()

    least_ratio = 1e-6 if info.bits == 32 else 1e-10  # of a diagonal entry of L to the longest row
    row_factors = wanted / (step_size * lengths)
    if gaussian.factor.ndim == 1:
        factor = jnp.maximum(gaussian.factor * row_factors, least_ratio)
    else:
        factor = gaussian.factor * row_factors[:, None]
        factor = jnp.where(np.eye(mean.size, dtype=bool), jnp.maximum(factor, least_ratio), factor)
    step_size = jnp.maximum(step_size, rates.least_step / _diagonal(factor).min())
    return gaussian.replace(mean=mean, step_size=step_size, factor=factor)


def _row_lengths(factor: jax.Array) -> jax.Array:
    return factor if factor.ndim == 1 else jnp.sqrt(arrays.total(factor**2, 1))


def _diagonal(factor: jax.Array) -> jax.Array:
    if factor.ndim == 1:
        return factor
    return factor.reshape(-1)[:: factor.shape[0] + 1]
