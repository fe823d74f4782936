"""The design of experiments, and the points that follow it while the search has nowhere to go."""

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.batching import select
from evojit._jax.random import uniform
from evojit.space import Start
from evojit.strategies.catmads.domain import Domain, Trial


def design_size(max_evaluations: int) -> int:
    """N0: a fifth of the budget, and at least 2."""
    return max(2, max_evaluations // 5)


def latin_hypercube(words: jax.Array, dtype: np.dtype) -> jax.Array:
    """Points of the unit cube, one in each slice of every axis, from words of shape (2, axes, points)."""
    order, jitter = words
    return ((jnp.argsort(order).astype(dtype) + uniform(jitter).astype(dtype)) / order.shape[1]).T


def draw_design(domain: Domain, words: jax.Array, start: Start) -> Trial:
    """A Latin hypercube, one point a row. The user's mean, if any, replaces its first point."""
    layout, n = domain.layout, domain.n_quantitative
    cube = latin_hypercube(words, domain.dtype)
    q = jax.vmap(lambda shares: _quantities(domain, shares))(cube[:, :n])
    edges = jax.lax.associative_scan(jnp.add, start.probabilities, axis=1)
    c = jnp.sum(cube[:, n:, None] > edges[None], axis=-1, dtype=jnp.int32)
    design = Trial(q, jnp.minimum(c, (layout.sizes - 1).astype(np.int32)[None]))

    mean = Trial(
        q=domain.clip(jnp.concatenate([start.x, layout.grids.nearest(start.z)])),
        c=jax.lax.argmax(start.probabilities, 1, jnp.int32),
    )
    first = jax.tree.map(lambda rows, row: rows.at[0].set(row), design, mean)
    return domain.at_rest(select(start.has_mean, first, design))


def uniform_trial(domain: Domain, seed: jax.Array, number: jax.Array) -> Trial:
    """The random point with a given number.

    This is computed beside every trial but seldom used, so it takes MurmurHash3's finaliser over Threefry.
    """
    size = domain.layout.n_variables
    words = seed + number.astype(jnp.uint32) * np.uint32(size) + jnp.arange(size, dtype=jnp.uint32)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        words = (words ^ (words >> np.uint32(shift))) * np.uint32(factor)
    n = domain.n_quantitative
    c = words[n:] % domain.layout.sizes.astype(np.uint32)
    return Trial(_quantities(domain, uniform(words[:n]).astype(domain.dtype)), c.astype(jnp.int32))


def numbered_trial(domain: Domain, number: jax.Array) -> Trial:
    """The point with a given number, modulo their count, in a space that is small and discrete."""
    counts = np.concatenate([domain.layout.grids.count, domain.layout.sizes])
    if domain.layout.branches is None:
        digits = number // (np.cumprod(counts) // counts).astype(np.int32) % counts.astype(np.int32)
    else:
        digits = jnp.stack(domain.layout.branches.numbered(number))
    return Trial(digits[: domain.n_quantitative].astype(domain.dtype), digits[domain.n_quantitative :])


def _quantities(domain: Domain, shares: jax.Array) -> jax.Array:
    """q from the unit cube. Each value of a grid has a bin as wide as its interval of positions."""
    n, grids = domain.layout.n_continuous, domain.layout.grids
    first, last = grids.extent
    x = domain.low[:n] + (domain.high - domain.low)[:n] * shares[:n]
    z = grids.nearest(first.astype(domain.dtype) + (last - first).astype(domain.dtype) * shares[n:])
    return domain.clip(jnp.concatenate([x, z]))
