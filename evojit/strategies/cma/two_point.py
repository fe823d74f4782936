"""A step size for thousands of noisy variables, by two-point adaptation (Hansen, arXiv 0805.0231).

The path of CMA-ES needs about n / mu_w generations to change the step size, which here is most of a budget.
Two *probes* need only one generation. They lie at m + d and m - d, where d is the last move of the mean.

Their `slope` is negative if the last move was too long. By itself the slope is short-sighted: it would shrink
the samples onto the first policy that does no harm. So `log_growth` adds a bias, as in the one-fifth rule. It
keeps the samples wide for as long as some of them have `success` and there is `room`, and narrows them when
none has success.
"""

import jax
import jax.numpy as jnp

from evojit._jax.precision import tiny

_RATE = 0.05  # eta, at which a steady slope changes the step size tenfold in fifty generations
# The starting deviation is a guess, and every move that is too long leaves noise in the mean for good. So the
# first generations adapt faster: eta_t = eta (1 + boost / (1 + t / generations)).
_EARLY_BOOST = 4.0
_EARLY_GENERATIONS = 10.0
_WIDENING = 0.4  # b, the greatest bias
_NARROWING = 0.3  # b_0; without any success the bias is -b_0
_LEAST_SUCCESS = 0.1  # p_0, the share of successes below which the bias is negative
_WIDEST_SHARE = 0.15  # of a range; wider samples are folded so often that they lose the slope


def slope(ahead: jax.Array, behind: jax.Array, typical_difference: jax.Array) -> jax.Array:
    """Return the slope along the last move, from the values of the probes at m + d and m - d.

        slope = clip((f(m - d) - f(m + d)) / (the typical difference within a mirrored pair), -1, 1)

    It is 0 if both probes have failed.
    """
    gain = jnp.where(ahead == behind, 0.0, behind - ahead)
    return jnp.clip(gain / jnp.maximum(typical_difference, tiny()), -1.0, 1.0)


def success(probe: jax.Array, values: jax.Array, is_sample: jax.Array) -> jax.Array:
    """Return the share of the samples that beat a probe. A tie counts as half, so a plateau widens them."""
    wins = jnp.where(values == probe, 0.5, (values < probe).astype(values.dtype))
    return jnp.mean(wins, where=is_sample)


def room(deviations: jax.Array, at_start: jax.Array, ranges: jax.Array) -> jax.Array:
    """Return how much wider the deviations s may become, from -1 to 1, given their start s_0.

    It is the mean over the variables of

        min(clip(1 - ln(s / s_0), 0, 1),  clip(ln(0.15 range / s), -1, 1))

    Half of the samples succeed by noise alone, which must not widen them without end.
    """
    by_start = jnp.clip(1 - jnp.log(deviations / at_start), 0.0, 1.0)
    by_range = jnp.clip(jnp.log(_WIDEST_SHARE * ranges / deviations), -1.0, 1.0)
    return jnp.mean(jnp.minimum(by_start, by_range))


def log_growth(slope: jax.Array, success: jax.Array, room: jax.Array, generation: jax.Array) -> jax.Array:
    """Return the logarithm of the change of the step size.

        bias  =  min(b room,  b_0 (success / p_0 - 1))
        sigma <- sigma exp(eta_t (slope + bias))

    The rate eta_t falls with the generation t.
    """
    bias = jnp.minimum(_WIDENING * room, _NARROWING * (success / _LEAST_SUCCESS - 1))
    rate = _RATE * (1 + _EARLY_BOOST / (1 + generation / _EARLY_GENERATIONS))
    return rate * (slope + bias)
