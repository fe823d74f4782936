"""An evolution strategy over the branches of a Choice: each learns from the samples that took it.

The Gaussian has a block for each branch, with a step size of its own and no correlation with the others. The
k samples of a branch are ranked among themselves, and spread evenly over the lambda ranks, so that its best
has the best weight and its worst the worst. One sample alone compares with nothing, and teaches nothing.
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
    """The blocks in groups of one size. Those have the same rates, and are updated in one `vmap`."""
    groups: dict[int, list[int]] = {}
    for index, block in enumerate(blocks):
        groups.setdefault(block.coordinates.size, []).append(index)
    return list(groups.values())


def ranks_within(layout: Layout, c: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each sample's rank in each branch, and whether it counts there; both are (population, n_branches)."""
    assert layout.branches is not None
    takes = layout.branches.taken(c)
    ahead = jnp.sum((rank[None] < rank[:, None])[:, :, None] & takes[None], axis=1, dtype=jnp.int32)
    others = jnp.sum(takes, axis=0, keepdims=True, dtype=jnp.int32) - 1
    return jnp.where(takes, ahead * (rank.size - 1) // jnp.maximum(others, 1), 0), takes & (others > 0)


def ranks_for(layout: Layout, c: jax.Array, rank: jax.Array, kind: str) -> tuple[jax.Array, jax.Array]:
    """The same for each variable of one kind, (population, variables)."""
    assert layout.branches is not None
    owners = layout.branches.owners[layout.indices(kind)]
    ranks, counts = ranks_within(layout, c, rank)
    return ranks[:, owners], counts[:, owners]


def with_own_steps(normal: Gaussian) -> Gaussian:
    """The Gaussian with a step size for each coordinate, which those of a block will share."""
    ones = jnp.ones_like(normal.mean)
    return normal.replace(step_size=normal.step_size * ones, path_bias=normal.path_bias * ones)


def part_of(whole: Gaussian, coordinates: Any) -> Gaussian:
    """The block with these coordinates, as a Gaussian of its own."""
    part = jax.tree.map(lambda leaf: leaf[_place(leaf, coordinates)], whole)
    return part.replace(step_size=part.step_size[0], path_bias=part.path_bias[0])


def with_parts(whole: Gaussian, coordinates: np.ndarray, parts: Gaussian) -> Gaussian:
    """The inverse of `part_of` for several blocks of one size, which lie along a leading axis."""
    spread = parts.replace(step_size=parts.step_size[:, None], path_bias=parts.path_bias[:, None])
    return jax.tree.map(
        lambda leaf, own: leaf.at[_place(leaf, coordinates)].set(own, unique_indices=True), whole, spread
    )


def _place(leaf: jax.Array, coordinates: Any) -> tuple[Any, ...]:
    """The index of some coordinates in a vector, or of their rows and columns in a matrix."""
    return (coordinates,) if leaf.ndim == 1 else (coordinates[..., :, None], coordinates[..., None, :])
