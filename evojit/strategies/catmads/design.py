"""The initial design, and the further points that are sampled when there is no incumbent to poll around.

Further points also complete a small discrete space after the polls have converged. All randomness comes as
*words*, which are random uint32 numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.batching import select
from evojit._jax.random import uniform
from evojit.space import Start
from evojit.strategies.catmads.domain import Domain, TrialPoint

# The rounds of MurmurHash3's 32-bit finaliser, each a right shift and a multiplier.
_MURMUR_ROUNDS = ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1))


def design_size(max_evaluations: int) -> int:
    """Return the number of points in the design: a fifth of the budget, and at least 2."""
    return max(2, max_evaluations // 5)


def latin_hypercube(words: jax.Array, dtype: np.dtype) -> jax.Array:
    """Return points of the unit cube as rows, with one point in each slice of every axis.

    `words` has the shape (2, axes, points).
    """
    order_words, jitter_words = words
    n_points = order_words.shape[1]
    slices = jnp.argsort(order_words).astype(dtype)
    jitter = uniform(jitter_words).astype(dtype)
    return ((slices + jitter) / n_points).T


def draw_design(domain: Domain, words: jax.Array, start: Start) -> TrialPoint:
    """Return a Latin hypercube with one point a row. The user's mean, if any, replaces its first point."""
    layout = domain.layout
    n = domain.n_quantitative
    cube = latin_hypercube(words, domain.dtype)
    q = jax.vmap(lambda shares: _from_unit_cube(domain, shares))(cube[:, :n])
    # Each label has a bin as wide as its starting probability.
    bin_edges = jax.lax.associative_scan(jnp.add, start.probabilities, axis=1)
    bins = jnp.sum(cube[:, n:, None] > bin_edges[None], axis=-1, dtype=jnp.int32)
    last_labels = (layout.sizes - 1).astype(np.int32)
    design = TrialPoint(q, jnp.minimum(bins, last_labels[None]))

    mean = TrialPoint(
        q=domain.clip(jnp.concatenate([start.x, layout.grids.nearest(start.z)])),
        c=jax.lax.argmax(start.probabilities, 1, jnp.int32),
    )
    design_with_mean = jax.tree.map(lambda rows, row: rows.at[0].set(row), design, mean)
    return domain.canonical(select(start.has_mean, design_with_mean, design))


def uniform_trial(domain: Domain, seed: jax.Array, number: jax.Array) -> TrialPoint:
    """Return the point with a given number in a sequence of uniformly random points.

    It is computed beside every trial but seldom used, so its words come from a hash cheaper than Threefry.
    """
    size = domain.layout.n_variables
    words = seed + number.astype(jnp.uint32) * np.uint32(size) + jnp.arange(size, dtype=jnp.uint32)
    for shift, multiplier in _MURMUR_ROUNDS:
        words = (words ^ (words >> np.uint32(shift))) * np.uint32(multiplier)
    n = domain.n_quantitative
    c = words[n:] % domain.layout.sizes.astype(np.uint32)
    q = _from_unit_cube(domain, uniform(words[:n]).astype(domain.dtype))
    return TrialPoint(q, c.astype(jnp.int32))


def numbered_trial(domain: Domain, number: jax.Array) -> TrialPoint:
    """Return the point with a given number in a list of all points of a small discrete space.

    The number is taken modulo the length of that list.
    """
    layout = domain.layout
    if layout.branches is None:
        counts = np.concatenate([layout.grids.count, layout.sizes])
        place_values = np.cumprod(counts) // counts
        digits = number // place_values.astype(np.int32) % counts.astype(np.int32)
    else:
        digits = jnp.stack(layout.branches.numbered(number))
    n = domain.n_quantitative
    return TrialPoint(digits[:n].astype(domain.dtype), digits[n:])


def _from_unit_cube(domain: Domain, shares: jax.Array) -> jax.Array:
    """Map a point of the unit cube to q. Each grid value has a bin as wide as its interval of positions."""
    n = domain.layout.n_continuous
    grids = domain.layout.grids
    first, last = grids.extent
    x = domain.low[:n] + (domain.high - domain.low)[:n] * shares[:n]
    z = grids.nearest(first.astype(domain.dtype) + (last - first).astype(domain.dtype) * shares[n:])
    return domain.clip(jnp.concatenate([x, z]))
