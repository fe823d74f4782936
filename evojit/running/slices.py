"""A population's evaluations, shared among devices or made a few at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

AXIS = "population"  # of the mesh


class Slices(NamedTuple):
    """How a population is cut. By default it is not."""

    spread: int = 1  # the devices along AXIS, which all hold the whole run
    at_once: int | None = None  # the most points in one `vmap`

    def map(self, function: Callable[[Any], Any], points: Any) -> Any:
        """`jax.vmap(function)(points)`. To even out the devices' shares, the last point may be repeated."""
        size = len(jax.tree.leaves(points)[0])
        share = math.ceil(size / self.spread)
        if self.spread > 1:
            rows = jnp.minimum(
                jax.lax.axis_index(AXIS) * share + jnp.arange(share, dtype=jnp.int32), size - 1
            )
            points = jax.tree.map(lambda leaf: leaf[rows], points)
        if self.at_once is None or self.at_once >= share:
            found = jax.vmap(function)(points)
        else:
            found = jax.lax.map(function, points, batch_size=self.at_once)
        if self.spread == 1:
            return found
        return jax.tree.map(lambda leaf: jax.lax.all_gather(leaf, AXIS, tiled=True)[:size], found)


WHOLE = Slices()
