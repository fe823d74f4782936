"""How an evolution strategy searches a Choice: each branch learns from the samples that took it.

The Gaussian has a *block* of coordinates for each branch, with a step size of its own and no correlation with
the other blocks. The samples that took a branch are ranked among themselves. Their ranks are then spread
evenly over all lambda ranks, so that the best of them has the best weight and the worst has the worst. A
sample that is alone in its branch can be compared with nothing, and so is not counted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit.distributions.gaussian import Gaussian, Rates
from evojit.space import Layout


class Block(NamedTuple):
    """The Gaussian's coordinates that belong to one branch."""

    branch: int
    coordinates: np.ndarray
    rates: Rates


def indices_by_size(blocks: tuple[Block, ...]) -> list[list[int]]:
    """Group the blocks' indices by size. Blocks of one size have the same rates, and share one `vmap`."""
    groups: dict[int, list[int]] = {}
    for index, block in enumerate(blocks):
        groups.setdefault(block.coordinates.size, []).append(index)
    return list(groups.values())


def ranks_within(layout: Layout, c: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each sample's rank in each branch and whether it is counted there, as (population, branches)."""
    assert layout.branches is not None
    is_taken = layout.branches.taken(c)
    is_better = rank[None] < rank[:, None]  # [i, j]: whether sample j is better than sample i
    n_better = jnp.sum(is_better[:, :, None] & is_taken[None], axis=1, dtype=jnp.int32)
    n_others = jnp.sum(is_taken, axis=0, keepdims=True, dtype=jnp.int32) - 1
    spread_ranks = n_better * (rank.size - 1) // jnp.maximum(n_others, 1)
    return jnp.where(is_taken, spread_ranks, 0), is_taken & (n_others > 0)


def ranks_for(layout: Layout, c: jax.Array, rank: jax.Array, kind: str) -> tuple[jax.Array, jax.Array]:
    """Return `ranks_within` the branch of each variable of one kind, as (population, variables)."""
    assert layout.branches is not None
    owners = layout.branches.owners[layout.indices(kind)]
    ranks, is_counted = ranks_within(layout, c, rank)
    return ranks[:, owners], is_counted[:, owners]


def with_own_steps(normal: Gaussian) -> Gaussian:
    """Return the Gaussian with a step size for each coordinate. Within a block they always stay equal."""
    ones = jnp.ones_like(normal.mean)
    return normal.replace(step_size=normal.step_size * ones, path_bias=normal.path_bias * ones)


def part_of(whole: Gaussian, coordinates: Any) -> Gaussian:
    """Return the block with these coordinates, as a Gaussian of its own."""
    part = jax.tree.map(lambda leaf: leaf[_place(leaf, coordinates)], whole)
    return part.replace(step_size=part.step_size[0], path_bias=part.path_bias[0])


def with_parts(whole: Gaussian, coordinates: np.ndarray, parts: Gaussian) -> Gaussian:
    """Write blocks of one size, which lie along a leading axis, back into the Gaussian. See `part_of`."""
    spread = parts.replace(step_size=parts.step_size[:, None], path_bias=parts.path_bias[:, None])

    def write(leaf: jax.Array, of_parts: jax.Array) -> jax.Array:
        return leaf.at[_place(leaf, coordinates)].set(of_parts, unique_indices=True)

    return jax.tree.map(write, whole, spread)


def _place(leaf: jax.Array, coordinates: Any) -> tuple[Any, ...]:
    """Return the index of some coordinates in a vector, or of their rows and columns in a matrix."""
    return (coordinates,) if leaf.ndim == 1 else (coordinates[..., :, None], coordinates[..., None, :])
