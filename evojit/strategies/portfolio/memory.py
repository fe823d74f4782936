"""Which points have been asked for: all of them in a small finite space, or else the recent ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import row_sums
from evojit._jax.random import GOLDEN
from evojit.space import Layout, Point
from evojit.space.shape import MOST_LISTED

_SLOTS = 1024  # of the ring, which every ask reads whole


class Seen(NamedTuple):
    """The state of a Memory."""

    table: jax.Array
    cursor: jax.Array  # the ring's next slot


class Memory(NamedTuple):
    """A table of nonzero uint32 tags: a slot for each point of the space, or else a ring of the latest."""

    layout: Layout
    size: int
    is_complete: bool  # whether every point of the space has a slot to itself

    def empty(self) -> Seen:
        """The table before any ask."""
        return Seen(jnp.zeros(self.size, jnp.uint32), jnp.zeros((), jnp.int32))

    def tag(self, point: Point) -> jax.Array:
        """One more than the point's number in a listing of the space, or else a hash of it."""
        point, branches = self.layout.canonical(point), self.layout.branches
        digits = jnp.concatenate([point.z.astype(jnp.uint32), point.c.astype(jnp.uint32)])
        if self.is_complete and branches is not None:
            return branches.number_of(digits) + np.uint32(1)
        if self.is_complete:
            return jnp.sum(digits * self._places(), dtype=jnp.uint32) + np.uint32(1)
        words = jnp.concatenate([jax.lax.bitcast_convert_type(point.x, jnp.uint32).ravel(), digits])
        salts = np.random.default_rng(0).integers(2**32, size=words.size, dtype=np.uint32)
        words = _scramble(_scramble(words + salts))
        return jnp.maximum(jnp.sum(words, dtype=jnp.uint32), np.uint32(1))

    def holds(self, seen: Seen, tags: jax.Array) -> jax.Array:
        """Which of the tags are in the table."""
        if self.is_complete:
            return seen.table[tags - np.uint32(1)] > 0
        return row_sums((seen.table[None] == tags[:, None]).astype(jnp.float32)) > 0

    def add(self, seen: Seen, tag: jax.Array, is_kept: jax.Array | bool = True) -> Seen:
        """The table with a point or, unless it `is_kept`, without it."""
        entry = jnp.where(is_kept, tag, np.uint32(0))
        if self.is_complete:
            return seen._replace(table=seen.table.at[tag - np.uint32(1)].set(entry))
        is_there = seen.table == tag
        is_new = is_kept & ~is_there.any()
        is_slot = is_there | (is_new & (jnp.arange(self.size, dtype=jnp.int32) == seen.cursor))
        return Seen(jnp.where(is_slot, entry, seen.table), (seen.cursor + jnp.int32(is_new)) % self.size)

    def is_exhausted(self, seen: Seen) -> jax.Array:
        """Whether every point of the space has been asked for."""
        return jnp.all(seen.table > 0) if self.is_complete else jnp.asarray(False)

    def next_unseen(self, seen: Seen, fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The grid indices and categories of the first new point past a fraction of a complete listing."""
        first = (fraction * self.size).astype(jnp.int32)
        order = (jnp.arange(self.size, dtype=jnp.int32) - first) % self.size
        number = jax.lax.argmin(jnp.where(seen.table > 0, self.size, order), 0, jnp.int32)
        _, indices, categories = self.layout.numbered(number)
        return indices, categories

    def _places(self) -> np.ndarray:
        counts = _counts(self.layout)
        return (np.cumprod(counts) // counts).astype(np.uint32)


def memory_for(layout: Layout) -> Memory:
    """A complete table for a small finite space, where random tries would often find nothing new."""
    if layout.n_points <= MOST_LISTED:
        return Memory(layout, int(layout.n_points), is_complete=True)
    return Memory(layout, _SLOTS, is_complete=False)


def _counts(layout: Layout) -> np.ndarray:
    return np.concatenate([layout.grids.count, layout.sizes])


def _scramble(words: jax.Array) -> jax.Array:
    words = (words ^ (words >> np.uint32(16))) * GOLDEN
    return words ^ (words >> np.uint32(15))
