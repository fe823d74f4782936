"""Learning-rate adaptation, for noise (Nomura, Akimoto, Ono, GECCO 2023).

The ordinary update is shortened until its signal-to-noise ratio is a fixed multiple of the learning rate. The
mean has a rate eta_m, and Sigma = sigma^2 C has a rate eta_S. Each is adapted from the changes that the
ordinary update would make, whitened by the old Sigma.

The evolution paths move at their full rates. The categories, which the paper lacks, are damped by eta_S.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax import arrays
from evojit._jax.precision import tiny
from evojit.distributions.gaussian import Gaussian, whiten_tail

# These are the paper's constants.
_ALPHA = 1.4  # the signal-to-noise ratio that is aimed at, as a multiple of the rate
_GAMMA = 0.1  # It limits the relative change of a rate in one generation to gamma eta.
_BETA_MEAN = 0.1  # the rate of the running moments of the mean's changes
_BETA_SHAPE = 0.03  # the same for Sigma


class Rate(NamedTuple):
    """One learning rate, with the running moments of its update."""

    eta: jax.Array
    mean: jax.Array  # E, the running mean of the whitened changes
    square: jax.Array  # V, the running mean of their squared lengths


class LearningRates(NamedTuple):
    """The adapted learning rates of the mean and of Sigma."""

    mean: Rate
    shape: Rate


def init(gaussian: Gaussian) -> LearningRates:
    """Return rates of 1, with no update seen."""
    one = jnp.ones_like(gaussian.step_size)

    def full_rate(like: jax.Array) -> Rate:
        return Rate(eta=one, mean=jnp.zeros_like(like), square=0 * one)

    return LearningRates(full_rate(gaussian.mean), full_rate(gaussian.factor))


def damped(rates: LearningRates, old: Gaussian, new: Gaussian) -> tuple[Gaussian, LearningRates]:
    """Adapt the rates, and shorten the update from `old` to `new`, whose values have a prime:

        m     <- m + eta_m (m' - m)
        Sigma <- Sigma + eta_S (Sigma' - Sigma)
        sigma <- sigma (former eta_m) / eta_m

    With L' = L R and sigma' = g sigma, the whitened change of Sigma is B = g^2 R R^T - I. The factor becomes
    L chol(I + eta_S B), scaled to keep its determinant, and that scale goes into sigma.
    """
    is_diagonal = old.factor.ndim == 1
    move = new.mean - old.mean
    growth = (new.step_size / old.step_size) ** 2  # g^2
    if is_diagonal:
        ratio = new.factor / old.factor  # R
        identity = jnp.ones_like(old.factor)
        change = growth * ratio**2 - identity  # B
    else:
        ratio = arrays.solve_lower(old.factor, new.factor.T).T
        identity = jnp.eye(move.size, dtype=move.dtype)
        change = growth * arrays.matmul(ratio, ratio.T) - identity
    new_rates = LearningRates(
        mean=_adapted(rates.mean, whiten_tail(old, move[None])[0], _BETA_MEAN),
        shape=_adapted(rates.shape, change / math.sqrt(2), _BETA_SHAPE),
    )

    blend = identity + new_rates.shape.eta * change
    if is_diagonal:
        root = root_diagonal = jnp.sqrt(blend)
        factor = old.factor * root
        path = ratio * new.shape_path / root
    else:
        root, path = arrays.factor_and_solve(blend, arrays.matmul(ratio, new.shape_path))
        factor = arrays.matmul(old.factor, root)
        root_diagonal = jnp.diagonal(root)
    scale = jnp.exp(jnp.mean(jnp.log(root_diagonal)))
    shortened = new.replace(
        mean=old.mean + new_rates.mean.eta * move,
        step_size=old.step_size * scale * rates.mean.eta / new_rates.mean.eta,
        factor=factor / scale,
        shape_path=path * scale,
    )
    # Rounding can spoil a very thin factor. The full update is then taken, and the rates stay as they were.
    is_sound = jnp.isfinite(scale) & jnp.isfinite(path).all()
    return jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), (shortened, new_rates), (new, rates))


def _adapted(rate: Rate, change: jax.Array, beta: float) -> Rate:
    """Adapt a rate eta from the whitened change d of one ordinary update:

        E   <- (1 - beta) E + beta d,    V <- (1 - beta) V + beta |d|^2
        snr =  (|E|^2 - V beta / (2 - beta)) / (V - |E|^2)
        eta <- min(1, eta exp(min(gamma eta, beta) clip(snr / (alpha eta) - 1, -1, 1)))

    Here alpha = 1.4 and gamma = 0.1, and beta is 0.1 for the mean and 0.03 for Sigma.
    """
    mean = (1 - beta) * rate.mean + beta * change
    square = (1 - beta) * rate.square + beta * jnp.sum(change**2)
    signal = jnp.sum(mean**2)
    snr = (signal - square * beta / (2 - beta)) / jnp.maximum(square - signal, tiny())
    step = jnp.minimum(_GAMMA * rate.eta, beta) * jnp.clip(snr / (_ALPHA * rate.eta) - 1, -1, 1)
    return Rate(jnp.minimum(rate.eta * jnp.exp(step), 1.0), mean, square)
