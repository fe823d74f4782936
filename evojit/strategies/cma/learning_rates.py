"""Learning-rate adaptation, for noise (Nomura, Akimoto, Ono, GECCO 2023).

The ordinary update is shortened until its signal-to-noise ratio is a fixed multiple of the rate. The change
of the mean and that of Sigma = sigma^2 C, both whitened by the old Sigma, each have a rate eta:

    E   <- (1 - beta) E + beta d,    V <- (1 - beta) V + beta |d|^2
    snr =  (|E|^2 - V beta / (2 - beta)) / (V - |E|^2)
    eta <- min(1, eta exp(min(gamma eta, beta) clip(snr / (alpha eta) - 1, -1, 1)))

    m <- m + eta_m (m' - m),    Sigma <- Sigma + eta_S (Sigma' - Sigma)
    sigma <- sigma (former eta_m) / eta_m

The paths move at their full rates. The categories, which the paper lacks, are damped by eta_S.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax import arrays
from evojit._jax.precision import tiny
from evojit.distributions.gaussian import Gaussian, whiten_tail

_ALPHA, _GAMMA, _BETA_MEAN, _BETA_SHAPE = 1.4, 0.1, 0.1, 0.03


class Rate(NamedTuple):
    """One learning rate, with the running moments of its update."""

    eta: jax.Array
    mean: jax.Array  # E
    square: jax.Array  # V


class LearningRates(NamedTuple):
    """Those of m and of Sigma."""

    mean: Rate
    shape: Rate


def init(gaussian: Gaussian) -> LearningRates:
    """Full rates."""
    one = jnp.ones_like(gaussian.step_size)
    return LearningRates(
        *(Rate(one, jnp.zeros_like(like), 0 * one) for like in (gaussian.mean, gaussian.factor))
    )


def damped(rates: LearningRates, old: Gaussian, new: Gaussian) -> tuple[Gaussian, LearningRates]:
    """The shortened update from `old` to `new`.

    With L' = L R and sigma' = g sigma, the whitened change of Sigma is B = g^2 R R^T - I, and the factor
    becomes L chol(I + eta_S B), less its determinant, which goes into sigma.
    """
    move, is_diagonal = new.mean - old.mean, old.factor.ndim == 1
    growth = (new.step_size / old.step_size) ** 2
    if is_diagonal:
        ratio, identity = new.factor / old.factor, jnp.ones_like(old.factor)
        change = growth * ratio**2 - identity
    else:
        ratio, identity = arrays.solve_lower(old.factor, new.factor.T).T, jnp.eye(move.size, dtype=move.dtype)
        change = growth * arrays.matmul(ratio, ratio.T) - identity
    later = LearningRates(
        _adapted(rates.mean, whiten_tail(old, move[None])[0], _BETA_MEAN),
        _adapted(rates.shape, change / math.sqrt(2), _BETA_SHAPE),
    )
    blend = identity + later.shape.eta * change
    if is_diagonal:
        root = diagonal = jnp.sqrt(blend)
        factor, path = old.factor * root, ratio * new.shape_path / root
    else:
        root, path = arrays.factor_and_solve(blend, arrays.matmul(ratio, new.shape_path))
        factor, diagonal = arrays.matmul(old.factor, root), jnp.diagonal(root)
    size = jnp.exp(jnp.mean(jnp.log(diagonal)))
    shortened = new.replace(
        mean=old.mean + later.mean.eta * move,
        step_size=old.step_size * size * rates.mean.eta / later.mean.eta,
        factor=factor / size,
        shape_path=path * size,
    )
    is_sound = jnp.isfinite(size) & jnp.isfinite(path).all()  # rounding can spoil a very thin factor
    return jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), (shortened, later), (new, rates))


def _adapted(rate: Rate, change: jax.Array, beta: float) -> Rate:
    mean = (1 - beta) * rate.mean + beta * change
    square, signal = (1 - beta) * rate.square + beta * jnp.sum(change**2), jnp.sum(mean**2)
    ratio = (signal - square * beta / (2 - beta)) / jnp.maximum(square - signal, tiny())
    step = jnp.minimum(_GAMMA * rate.eta, beta) * jnp.clip(ratio / (_ALPHA * rate.eta) - 1, -1, 1)
    return Rate(jnp.minimum(rate.eta * jnp.exp(step), 1.0), mean, square)
