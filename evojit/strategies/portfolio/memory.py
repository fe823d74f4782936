"""The record of the points that have been asked for, so that none is asked for twice.

A point is known by its *tag*, which is a nonzero uint32. A small finite space has a *complete* table, with a
slot for each of its points. Any other space has a ring buffer with the tags of the latest points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import row_sums
from evojit._jax.random import GOLDEN
from evojit.space import Layout, Point
from evojit.space.shape import MOST_LISTED

_RING_SIZE = 1024  # every ask reads the whole ring


class Seen(NamedTuple):
    """The state of a `PointMemory`."""

    table: jax.Array  # of tags; 0 in an empty slot
    cursor: jax.Array  # the ring's next slot


class PointMemory(NamedTuple):
    """The operations on a table of tags, for one space. The table itself is a `Seen`."""

    layout: Layout
    size: int
    is_complete: bool  # whether every point of the space has a slot to itself

    def empty(self) -> Seen:
        """Return the table before any ask."""
        return Seen(jnp.zeros(self.size, jnp.uint32), jnp.zeros((), jnp.int32))

    def tag(self, point: Point) -> jax.Array:
        """Return the point's tag: 1 + its number in the listing of a small space, or else a hash of it."""
        canonical = self.layout.canonical(point)
        digits = jnp.concatenate([canonical.z.astype(jnp.uint32), canonical.c.astype(jnp.uint32)])
        if not self.is_complete:
            real_bits = jax.lax.bitcast_convert_type(canonical.x, jnp.uint32).ravel()
            return _nonzero_hash(jnp.concatenate([real_bits, digits]))
        if self.layout.branches is not None:
            return self.layout.branches.number_of(digits) + np.uint32(1)
        return jnp.sum(digits * _place_values(self.layout), dtype=jnp.uint32) + np.uint32(1)

    def holds(self, seen: Seen, tags: jax.Array) -> jax.Array:
        """Return which of the tags are in the table."""
        if self.is_complete:
            return seen.table[tags - np.uint32(1)] > 0
        return row_sums((seen.table[None] == tags[:, None]).astype(jnp.float32)) > 0

    def add(self, seen: Seen, tag: jax.Array, is_kept: jax.Array | bool = True) -> Seen:
        """Add a tag to the table or, if `is_kept` is false, remove it."""
        entry = jnp.where(is_kept, tag, np.uint32(0))
        if self.is_complete:
            return seen._replace(table=seen.table.at[tag - np.uint32(1)].set(entry))
        is_there = seen.table == tag
        is_new = is_kept & ~is_there.any()
        is_slot = is_there | (is_new & (jnp.arange(self.size, dtype=jnp.int32) == seen.cursor))
        table = jnp.where(is_slot, entry, seen.table)
        return Seen(table, cursor=(seen.cursor + jnp.int32(is_new)) % self.size)

    def is_exhausted(self, seen: Seen) -> jax.Array:
        """Return whether every point of the space has been asked for."""
        return jnp.all(seen.table > 0) if self.is_complete else jnp.asarray(False)

    def next_unseen(self, seen: Seen, fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the grid indices and the categories of a new point, from a complete table.

        It is the first new point past this fraction of the listing, which wraps round at its end.
        """
        first = (fraction * self.size).astype(jnp.int32)
        distances = (jnp.arange(self.size, dtype=jnp.int32) - first) % self.size
        number = jax.lax.argmin(jnp.where(seen.table > 0, self.size, distances), 0, jnp.int32)
        _, indices, categories = self.layout.numbered(number)
        return indices, categories


def memory_for(layout: Layout) -> PointMemory:
    """Choose the table: a complete one for a small space, where random tries would often find nothing new."""
    if layout.n_points <= MOST_LISTED:
        return PointMemory(layout, int(layout.n_points), is_complete=True)
    return PointMemory(layout, _RING_SIZE, is_complete=False)


def _place_values(layout: Layout) -> np.ndarray:
    """Return the place value of each integer and categorical variable, as a digit of a point's number."""
    counts = np.concatenate([layout.grids.count, layout.sizes])
    return (np.cumprod(counts) // counts).astype(np.uint32)


def _nonzero_hash(words: jax.Array) -> jax.Array:
    """Hash a vector of uint32. Each position has a salt of its own, so that the order matters."""
    salts = np.random.default_rng(0).integers(2**32, size=words.size, dtype=np.uint32)
    scrambled = _scramble(_scramble(words + salts))
    return jnp.maximum(jnp.sum(scrambled, dtype=jnp.uint32), np.uint32(1))


def _scramble(words: jax.Array) -> jax.Array:
    mixed = (words ^ (words >> np.uint32(16))) * GOLDEN
    return mixed ^ (mixed >> np.uint32(15))
