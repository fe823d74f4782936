"""The Gaussian of CMA-ES (Hansen, "The CMA evolution strategy: a tutorial", arXiv 1604.00772).

The covariance is kept as its Cholesky factor, C = L L^T, and the update is written in the coordinates
z = L^-1 y in which the samples were drawn:

    C <- L M L^T,    M = decay I + c_1 u u^T + c_mu sum_i w_i z_i z_i^T,    u = L^-1 p_c

This is the papers' C. But M is close to the identity however ill-conditioned C is, so L <- L chol(M) is
sound even in float32, and no eigendecomposition is needed. The step-size path sums L^-1 y in place of
C^(-1/2) y (Krause, Arbonès, Igel, NeurIPS 2016). A diagonal covariance is the same with L a vector.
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

LEAST_STEP = 1e-15  # of the starting deviation: the papers' least eigenvalue of 1e-30
# Beside a steep wall the mean keeps a few sigma away from it, so a growing sigma moves the mean, and a large
# population takes that steady move for a reason to grow further. So its sigma may grow by no more than this
# share of the mean's move, per coordinate. No default population is that large below 40,000 variables.
_MANY_PARENTS, _GROWTH_PER_MOVE = 10, 0.25
_LEAST_DIVISOR = 1e-20  # in place of a traced c_mu of 0, at which the weights of the covariance do not matter


class Gaussian(struct.PyTreeNode):
    """N(mean, step_size^2 diag(scale) C diag(scale))."""

    mean: jax.Array  # m, (n,)
    scale: jax.Array  # (n,), the starting deviations, in whose units the rest is measured
    step_size: jax.Array  # sigma; (n,) if the Gaussian is made of blocks that are updated apart
    factor: jax.Array  # L, (n, n) lower triangular or (n,); its longest row has length 1
    step_path: jax.Array  # p_sigma, (n,)
    shape_path: jax.Array  # u = L^-1 p_c, (n,)
    path_bias: jax.Array  # (1 - c_sigma)^(2t): the share of p_sigma's variance that has yet to build up


class Rates(NamedTuple):
    """The constants of the update. Those of type Any may be traced."""

    weights: Any  # w_i by rank, for the mean and the paths
    shape_weights: Any  # w_i by rank, for the covariance; negative for the worse half if active
    is_active: bool  # whether some of those may be negative
    effective_size: float  # mu_w
    mean: Any  # c_m
    step_path: Any  # c_sigma
    step_size: Any  # c_sigma / d_sigma
    shape_path: Any  # c_c
    rank_one: Any  # c_1
    rank_mu: Any  # c_mu
    least_step: float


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


def by_rank(weights: Any, rank: jax.Array) -> jax.Array:
    """Each sample's weight."""
    return arrays.stored(arrays.look_up(jnp.asarray(weights), rank))


def default_rates(
    n: int, population_size: int, *, active: bool, diagonal: bool, given: Mapping[str, Any] | None = None
) -> Rates:
    """The tutorial's defaults; a diagonal covariance learns (n + 2)/3 times as fast (Ros, Hansen 2008).

    `given` replaces some of the defaults, by the tutorial's names; its values may be traced. The default
    d_sigma is computed from a given c_sigma, and a default c_1 or c_mu is lowered until c_1 + c_mu <= 1.
    """
    own = given or {}
    weights = selection_weights(population_size)
    mu_w = effective_size(weights)
    c_s = own.get("c_sigma", (mu_w + 2) / (n + mu_w + 5))
    d_s = own.get("d_sigma", 1 + c_s + 2 * max(0.0, math.sqrt((mu_w - 1) / (n + 1)) - 1))
    c_c = own.get("c_c", (4 + mu_w / n) / (n + 4 + 2 * mu_w / n))

    speed_up = (n + 2) / 3 if diagonal else 1.0
    usual_c_1 = speed_up * 2 / ((n + 1.3) ** 2 + mu_w)
    usual_c_mu = speed_up * 2 * (mu_w - 2 + 1 / mu_w) / ((n + 2) ** 2 + mu_w)
    c_1 = own.get("c_1", _least(usual_c_1, 1 - own.get("c_mu", 0.0)))
    c_mu = _least(1 - c_1, own.get("c_mu", usual_c_mu))

    is_active = active and (arrays.has_tracer(c_mu) or c_mu > 0)
    return Rates(
        weights=weights,
        shape_weights=_active_weights(n, population_size, c_1, c_mu) if is_active else weights,
        is_active=is_active,
        effective_size=mu_w,
        mean=own.get("c_m", 1.0),
        step_path=c_s,
        step_size=c_s / d_s,
        shape_path=c_c,
        rank_one=c_1,
        rank_mu=c_mu,
        least_step=LEAST_STEP,
    )


def _active_weights(n: int, population_size: int, c_1: Any, c_mu: Any) -> Any:
    """The weights of the covariance update, which are negative for the worse half of the samples.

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
    """The minimum, which stays a Python number unless one of them is traced."""
    return functools.reduce(jnp.minimum, numbers) if arrays.has_tracer(numbers) else min(numbers)


def _root(number: Any) -> Any:
    """The square root, which stays a Python number unless its argument is traced."""
    return jnp.sqrt(number) if arrays.has_tracer(number) else math.sqrt(number)


def rank_mu_only(rates: Rates) -> Rates:
    """CatCMA's ablation: no rank-one update, no step-size adaptation, and a floor only against underflow."""
    return rates._replace(step_size=0.0, rank_one=0.0, least_step=LEAST_STEP**2)


def init(mean: jax.Array, deviation: jax.Array, *, diagonal: bool) -> Gaussian:
    """Independent coordinates with the given deviations."""
    one, zeros = jnp.ones((), mean.dtype), jnp.zeros_like(mean)
    factor = jnp.ones_like(mean) if diagonal else jnp.eye(mean.size, dtype=mean.dtype)
    return Gaussian(mean, deviation, one, factor, zeros, zeros, one)


def steps(gaussian: Gaussian, z: jax.Array) -> jax.Array:
    """sigma y = sigma L z in the caller's units, for standard normal z of shape (n,) or (population, n)."""
    if gaussian.factor.ndim == 1:
        y = z * jnp.broadcast_to(gaussian.factor, z.shape)
    else:
        y = arrays.matmul(z, gaussian.factor.T)
    return y * jnp.broadcast_to(gaussian.step_size * gaussian.scale, z.shape)


def whiten_tail(gaussian: Gaussian, moves: jax.Array) -> jax.Array:
    """The change of z that adds `moves`, (population, k), to the last k coordinates of `steps`.

    L is lower triangular, so only the last k coordinates of z change; they are what is returned.
    """
    tail = slice(gaussian.mean.size - moves.shape[1], None)
    y = moves / (gaussian.step_size * gaussian.scale)[None, tail]
    if gaussian.factor.ndim == 1:
        return y / gaussian.factor[None, tail]
    return arrays.solve_lower(gaussian.factor[tail, tail], y)


def deviations(gaussian: Gaussian) -> jax.Array:
    """The standard deviation of each coordinate."""
    return gaussian.step_size * gaussian.scale * _row_lengths(gaussian.factor)


def axis_lengths(gaussian: Gaussian) -> jax.Array:
    """The square roots of C's eigenvalues, longest first; of a diagonal C, in the coordinates' order."""
    return gaussian.factor if gaussian.factor.ndim == 1 else lapack(jnp.linalg.svdvals, gaussian.factor)


def has_collapsed(rates: Rates, gaussian: Gaussian) -> jax.Array:
    """Whether the step size is down at its floor, about which it then wanders."""
    return (gaussian.step_size * _diagonal(gaussian.factor)).min() < 1e2 * rates.least_step


def update(
    rates: Rates, gaussian: Gaussian, z: jax.Array, rank: jax.Array, counts: jax.Array | None = None
) -> Gaussian:
    """One generation of CMA-ES, from the standard normal z, (population, n), behind the ranked samples.

    With `counts`, the other samples have no weight. The best must count.
    """
    n = gaussian.mean.size
    c_s, c_c, mu_w = rates.step_path, rates.shape_path, rates.effective_size
    chi = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))  # the expected length of N(0, I)

    weights, shape_weights = by_rank(rates.weights, rank), by_rank(rates.rank_mu * rates.shape_weights, rank)
    shape_total = rates.shape_weights.sum()
    taken = rates.rank_mu * (shape_total if arrays.has_tracer(shape_total) else float(shape_total))
    if counts is not None:
        counted = counts.astype(weights.dtype)
        weights, shape_weights = weights * counted, shape_weights * counted
        # Without selection z_w must keep its variance of 1 / mu_w, or the step size would drift.
        weights, taken = weights * jax.lax.rsqrt(mu_w * jnp.sum(weights**2)), shape_weights.sum()
    z_w = arrays.matmul(weights, z)
    mean = gaussian.mean + rates.mean * steps(gaussian, z_w)

    step_path = (1 - c_s) * gaussian.step_path + _root(c_s * (2 - c_s) * mu_w) * z_w
    path_length = jnp.sqrt(arrays.total(step_path**2))
    # The limits bind only when integer centering has moved a sample far across a narrow direction, or
    # when a user's d_sigma is below c_sigma.
    growth = jnp.clip(rates.step_size * (path_length / chi - 1), -1.0, 1.0)
    if mu_w > _MANY_PARENTS:
        growth = jnp.minimum(growth, _GROWTH_PER_MOVE * jnp.sqrt(arrays.total(z_w**2) / n))
    step_size = gaussian.step_size * jnp.exp(growth)

    path_bias = gaussian.path_bias * (1 - c_s) ** 2
    h = (path_length < jnp.sqrt(1 - path_bias) * (1.4 + 2 / (n + 1)) * chi).astype(z.dtype)
    shape_path = (1 - c_c) * gaussian.shape_path + h * _root(c_c * (2 - c_c) * mu_w) * z_w

    lost = rates.rank_one + taken
    decay = 1 + rates.rank_one * (1 - h) * c_c * (2 - c_c) - lost
    factor, shape_path = _update_factor(rates, gaussian.factor, decay, shape_path, z, shape_weights)
    return Gaussian(mean, gaussian.scale, step_size, factor, step_path, shape_path, path_bias)


def widened(gaussian: Gaussian, least: jax.Array) -> Gaussian:
    """The Gaussian with a deviation of at least `least`, (n,), in each coordinate.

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

    Each deviation stays between the rounding error of its mean and `widest`, (n,). C, which would drift
    without bound along directions that the objective ignores, has its size moved into the step size and its
    condition bounded. The papers' floor then keeps a Gaussian that converged early able to recover.
    """
    info = jnp.finfo(gaussian.mean.dtype)
    mean = jnp.clip(gaussian.mean, -info.max / 16, info.max / 16)
    lengths = _row_lengths(gaussian.factor)
    rounding = info.eps / 2 * jnp.abs(mean)
    wanted = jnp.clip(gaussian.step_size * lengths, rounding / gaussian.scale, widest / gaussian.scale)
    step_size = wanted.max()

    least_ratio = 1e-6 if info.bits == 32 else 1e-10
    row_factors = wanted / (step_size * lengths)
    if gaussian.factor.ndim == 1:
        factor = jnp.maximum(gaussian.factor * row_factors, least_ratio)
    else:
        factor = gaussian.factor * row_factors[:, None]
        factor = jnp.where(np.eye(mean.size, dtype=bool), jnp.maximum(factor, least_ratio), factor)
    step_size = jnp.maximum(step_size, rates.least_step / _diagonal(factor).min())
    return gaussian.replace(mean=mean, step_size=step_size, factor=factor)


def _update_factor(
    rates: Rates, factor: jax.Array, decay: jax.Array, path: jax.Array, z: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """L chol(M), and the path u in the coordinates of that new factor."""
    n = path.size
    if rates.is_active:  # a bad sample counts by its direction alone, which keeps M positive
        weights = jnp.where(weights < 0, weights * n / (arrays.total(z**2, 1) + 1e-20), weights)

    if factor.ndim == 1:
        root = jnp.sqrt(jnp.maximum(decay + rates.rank_one * path**2 + arrays.matmul(weights, z**2), 1e-12))
        return factor * root, path / root

    change = (
        arrays.matmul(z.T, arrays.stored(weights[:, None] * z))
        + rates.rank_one * path[:, None] * path[None, :]
    )
    change += decay * jnp.eye(n, dtype=z.dtype)
    root, new_path = arrays.factor_and_solve(change, path)
    # M is positive definite in exact arithmetic. Where rounding says otherwise, C rests for a generation.
    is_sound = jnp.isfinite(new_path[-1])
    return jnp.where(is_sound, arrays.matmul(factor, root), factor), jnp.where(is_sound, new_path, 0.0)


def _row_lengths(factor: jax.Array) -> jax.Array:
    return factor if factor.ndim == 1 else jnp.sqrt(arrays.total(factor**2, 1))


def _diagonal(factor: jax.Array) -> jax.Array:
    if factor.ndim == 1:
        return factor
    return factor.reshape(-1)[:: factor.shape[0] + 1]
