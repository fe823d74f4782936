"""Integer variables for a Gaussian: the centering and the margin of CatCMAwM (arXiv 2504.07884).

Each integer variable has a coordinate v of the Gaussian, measured in positions on its grid. Enc(v) is the
nearest value, so the *thresholds* between values lie midway. A sample *mutates* a variable if its Enc(v)
differs from Enc(m) of the mean, and a mutation among the selected samples is a *success*. The *margin* alpha
is the least probability of a mutation. Every array has one entry, or one column, for each integer variable.
"""

import math
from typing import NamedTuple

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


class _Coordinate(NamedTuple):
    """The distribution of each integer's coordinate, and how it lies between its two nearest thresholds."""

    mean: jax.Array  # m
    spread: jax.Array  # s = sigma A sqrt(C_jj)
    lower: jax.Array  # l_low, the threshold below the mean
    upper: jax.Array  # l_up, the threshold above it
    p_lower: jax.Array  # the probability of a sample below l_low
    p_upper: jax.Array  # the probability of a sample above l_up


class _Corrected(NamedTuple):
    """The distribution of each integer's coordinate after the margin has been applied."""

    mean: jax.Array
    spread: jax.Array
    mutation_rate: jax.Array


def init(like: jax.Array) -> Margin:
    """Return a margin with no stretch and a mutation rate of one half, in the shape of `like`."""
    return Margin(jnp.ones_like(like), jnp.full_like(like, 0.5))


def centre(
    grids: Grids, mean: jax.Array, v: jax.Array, is_selected: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the moves of *centering* for the samples v, and whether each coordinate had a success.

    A selected sample with Enc(v_ij) != Enc(m_j) is a success of coordinate j, and moves to v_ij = Enc(v_ij).
    Those moves would bias the mean. So the other selected samples whose Enc(v_ij) lies the opposite way move
    towards it, until all moves sum to zero or they have arrived.
    """
    index = jax.vmap(grids.nearest)(v)
    offset = jnp.where(is_selected, jax.vmap(grids.position)(index) - v, 0.0)
    is_success = is_selected & (index != grids.nearest(mean)[None])
    bias = arrays.total(jnp.where(is_success, offset, 0.0))[None]
    opposed = jnp.where(~is_success & (offset * bias < 0), offset, 0.0)
    available = arrays.total(opposed)[None]
    share = jnp.minimum(1.0, -bias / jnp.where(available == 0, 1.0, available))
    moves = jnp.where(is_success, offset, share * opposed)
    return moves, arrays.total(is_success.astype(v.dtype)) > 0


def correct(
    grids: Grids, alpha: ArrayLike, margin: Margin, mean: jax.Array, deviation: jax.Array, may_rise: jax.Array
) -> tuple[jax.Array, Margin]:
    """Apply the *margin*: return a mean and a stretch A at which the mutation rate is at least alpha.

    The rate p_j = Pr(Enc(v_j) != Enc(m_j)) is raised to alpha, or to alpha / 2 on each side if the mean lies
    between two thresholds. It may not exceed its last value, unless the coordinate `may_rise`, as it may
    after a success. m_j and A_j are then solved from

        Phi((l_low - m_j) / s_j) = p_low,    Phi((m_j - l_up) / s_j) = p_up,    s_j = sigma A_j sqrt(C_jj)

    for the thresholds l_low and l_up beside the mean. At the first or last value there is only one.
    """
    first, last = grids.extent
    index = grids.nearest(mean)
    lower = grids.position(index - 0.5)
    upper = grids.position(index + 0.5)
    spread = jnp.minimum(deviation * margin.stretch, last - first)  # `deviation` is sigma sqrt(C_jj).
    p_lower = _tail((mean - lower) / spread)
    p_upper = _tail((upper - mean) / spread)
    coordinate = _Coordinate(mean, spread, lower, upper, p_lower, p_upper)
    cap = jnp.where(may_rise, 1.0, margin.mutation_rate)

    is_first = index == 0
    at_edge = _correct_edge(grids, alpha, cap, coordinate, index, is_first)
    inside = _correct_interior(alpha, cap, coordinate, may_rise)
    is_edge = is_first | (index == grids.last)
    corrected = jax.tree.map(lambda a, b: jnp.where(is_edge, a, b), at_edge, inside)
    return corrected.mean, Margin(corrected.spread / deviation, corrected.mutation_rate)


def _correct_edge(
    grids: Grids, alpha: ArrayLike, cap: jax.Array, old: _Coordinate, index: jax.Array, is_first: jax.Array
) -> _Corrected:
    """Apply the margin at the first or the last value, which has only one threshold l.

        p <- min(max(p, alpha), cap),    s <- max(s, |Enc(m) - l| / Q(alpha)),    m <- l + side s Q(p)

    `side` is -1 at the first value, which lies below its threshold, and +1 at the last.
    """
    side = jnp.where(is_first, -1.0, 1.0).astype(old.mean.dtype)
    threshold = jnp.where(is_first, old.upper, old.lower)
    old_p = jnp.where(is_first, old.p_upper, old.p_lower)
    value = grids.position(index)

    p = _inside_half(jnp.minimum(jnp.maximum(old_p, alpha), cap))
    least_spread = jnp.abs(value - threshold) / _quantile(_inside_half(jnp.asarray(alpha, p.dtype)))
    spread = jnp.maximum(old.spread, least_spread)
    return _Corrected(threshold + side * spread * _quantile(p), spread, p)


def _correct_interior(alpha: ArrayLike, cap: jax.Array, old: _Coordinate, may_rise: jax.Array) -> _Corrected:
    """Apply the margin between two thresholds.

    Each tail is raised to alpha / 2, and the middle to 1 - cap. The three probabilities are then shrunk
    towards those floors until they sum to 1. If the rate `may_rise`, the middle's floor is alpha / 2. Then

        s <- (l_up - l_low) / (Q(p_low) + Q(p_up)),    m <- l_low + s Q(p_low)
    """
    half = jnp.asarray(alpha, old.mean.dtype) / 2
    # The formulas would return a distribution that needs no correction as it was, but they lose all digits
    # on a wide one. So such a distribution is passed through.
    is_unchanged = (jnp.minimum(old.p_lower, old.p_upper) >= half) & (old.p_lower + old.p_upper <= cap)

    p_middle = jnp.maximum(1 - old.p_lower - old.p_upper, 1 - cap)
    raised_lower = jnp.maximum(old.p_lower, half)
    raised_upper = jnp.maximum(old.p_upper, half)
    total = raised_lower + raised_upper + p_middle
    slack = total - 2 * half - jnp.where(may_rise, half, 1 - cap)  # what lies above the three floors
    shrink = jnp.where(slack > 0, jnp.maximum((1 - total) / slack, -1.0), 0.0)
    p_lower = _inside_half(raised_lower + shrink * (raised_lower - half))
    p_upper = _inside_half(raised_upper + shrink * (raised_upper - half))

    q_lower = _quantile(p_lower)
    q_upper = _quantile(p_upper)
    spread = (old.upper - old.lower) / (q_lower + q_upper)
    mean = old.lower + spread * q_lower
    return _Corrected(
        mean=jnp.where(is_unchanged, old.mean, mean),
        spread=jnp.where(is_unchanged, old.spread, spread),
        mutation_rate=p_lower + p_upper,
    )


def _tail(x: jax.Array) -> jax.Array:
    """Return 1 - Phi(x). It is exact to an absolute rounding error, which is far below any margin."""
    return 0.5 - 0.5 * jax.lax.erf(x / math.sqrt(2))


def _quantile(p: jax.Array) -> jax.Array:
    """Return Q(p) = Phi^-1(1 - p)."""
    return arrays.stored(math.sqrt(2) * jax.lax.erf_inv(1 - 2 * p))


def _inside_half(p: jax.Array) -> jax.Array:
    """Clip a probability to just inside (0, 1/2), where Q is finite and positive."""
    gap = max(1e-8, 4 * float(jnp.finfo(p.dtype).eps))
    return jnp.clip(p, gap, 0.5 - gap)
