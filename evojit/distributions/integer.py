"""Integer variables for a Gaussian: the centering and the margin of CatCMAwM (arXiv 2504.07884).

All arrays are per integer coordinate and in grid positions. The thresholds lie midway between values.
"""

import math

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike

from evojit._jax import arrays
from evojit.space.scales import Grids


class Margin(struct.PyTreeNode):
    """What keeps an integer able to change while the step size shrinks."""

    stretch: jax.Array  # A, (n_integer,): samples are m + sigma A y
    mutation_rate: jax.Array  # p_prev, (n_integer,): the probability that a sample leaves the mean's value


def init(like: jax.Array) -> Margin:
    """No stretch, and a mutation rate of one half."""
    return Margin(jnp.ones_like(like), jnp.full_like(like, 0.5))


def centre(grids: Grids, mean: jax.Array, v: jax.Array, selected: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Moves for the samples v, (population, n_integer), and whether each coordinate had a success.

    A selected sample that left the mean's value is a success, and moves onto its own value. The other
    selected samples move towards theirs as far as that cancels the bias. `selected` broadcasts to v.
    """
    index = jax.vmap(grids.nearest)(v)
    offset = jnp.where(selected, jax.vmap(grids.position)(index) - v, 0.0)
    mutated = selected & (index != grids.nearest(mean)[None])
    bias = arrays.total(jnp.where(mutated, offset, 0.0))[None]
    opposed = jnp.where(~mutated & (offset * bias < 0), offset, 0.0)
    available = arrays.total(opposed)[None]
    share = jnp.minimum(1.0, -bias / jnp.where(available == 0, 1.0, available))
    return jnp.where(mutated, offset, share * opposed), arrays.total(mutated.astype(v.dtype)) > 0


def correct(
    grids: Grids, alpha: ArrayLike, margin: Margin, mean: jax.Array, deviation: jax.Array, success: jax.Array
) -> tuple[jax.Array, Margin]:
    """Move the mean and the stretch so that the mutation rate is at least alpha.

    Without a success the rate may not rise. `deviation` is sigma sqrt(C_jj), without the stretch.
    """
    first, last = grids.extent
    index = grids.nearest(mean)
    lower, upper = grids.position(index - 0.5), grids.position(index + 0.5)
    spread = jnp.minimum(deviation * margin.stretch, last - first)
    p_lower, p_upper = _tail((mean - lower) / spread), _tail((upper - mean) / spread)
    most = jnp.where(success, 1.0, margin.mutation_rate)

    is_first = index == 0
    side = jnp.where(is_first, -1.0, 1.0).astype(mean.dtype)
    threshold, p = jnp.where(is_first, upper, lower), jnp.where(is_first, p_upper, p_lower)
    at_edge = _correct_edge(alpha, most, p, threshold, side, grids.position(index), spread)
    inside = _correct_interior(alpha, most, success, p_lower, p_upper, lower, upper, mean, spread)

    is_edge = is_first | (index == grids.last)
    mean, spread, rate = (jnp.where(is_edge, a, b) for a, b in zip(at_edge, inside, strict=True))
    return mean, Margin(spread / deviation, rate)


def _correct_edge(
    alpha: ArrayLike,
    most: jax.Array,
    p: jax.Array,
    threshold: jax.Array,
    side: jax.Array,
    value: jax.Array,
    spread: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean, spread and mutation rate in the first or last interval, on `side` of its one threshold."""
    p = _inside_half(jnp.minimum(jnp.maximum(p, alpha), most))
    spread = jnp.maximum(
        spread, jnp.abs(value - threshold) / _quantile(_inside_half(jnp.asarray(alpha, p.dtype)))
    )
    return threshold + side * spread * _quantile(p), spread, p


def _correct_interior(
    alpha: ArrayLike,
    most: jax.Array,
    success: jax.Array,
    p_lower: jax.Array,
    p_upper: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    mean: jax.Array,
    spread: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The same between two thresholds."""
    half = jnp.asarray(alpha, mean.dtype) / 2
    # The formulas return an unconstrained distribution as it was, but lose all digits on a wide one.
    is_free = (jnp.minimum(p_lower, p_upper) >= half) & (p_lower + p_upper <= most)

    p_middle = jnp.maximum(1 - p_lower - p_upper, 1 - most)
    p_lower, p_upper = jnp.maximum(p_lower, half), jnp.maximum(p_upper, half)
    total = p_lower + p_upper + p_middle
    slack = total - 2 * half - jnp.where(success, half, 1 - most)
    shrink = jnp.where(slack > 0, jnp.maximum((1 - total) / slack, -1.0), 0.0)
    p_lower, p_upper = (_inside_half(p + shrink * (p - half)) for p in (p_lower, p_upper))

    q_lower, q_upper = _quantile(p_lower), _quantile(p_upper)
    new_spread = (upper - lower) / (q_lower + q_upper)
    new_mean = lower + new_spread * q_lower
    return jnp.where(is_free, mean, new_mean), jnp.where(is_free, spread, new_spread), p_lower + p_upper


def _tail(x: jax.Array) -> jax.Array:
    """1 - Phi(x), exact to an absolute rounding error, which is far below any margin."""
    return 0.5 - 0.5 * jax.lax.erf(x / math.sqrt(2))


def _quantile(p: jax.Array) -> jax.Array:
    """Q(p) = Phi^-1(1 - p)."""
    return arrays.stored(math.sqrt(2) * jax.lax.erf_inv(1 - 2 * p))


def _inside_half(p: jax.Array) -> jax.Array:
    gap = max(1e-8, 4 * float(jnp.finfo(p.dtype).eps))
    return jnp.clip(p, gap, 0.5 - gap)
