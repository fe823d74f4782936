"""The warm start of a solve: earlier trials nearby enter its models, so that it can step at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.arrays import row_of
from evojit._jax.linalg import norm
from evojit.strategies.trust_region.box import Box, Sample, huge
from evojit.strategies.trust_region.region import capacity, n_free
from evojit.strategies.trust_region.solver import Solve

_RADIUS_PER_DISTANCE = 0.5  # the first radius, over the distance of the nth neighbour
_NARROWEST, _WIDEST = 0.02, 0.3  # the limits of that radius, in widths
_LONELY_RADIUS = 0.1  # where there are too few neighbours to go by
_NEAR = 4.0  # radii, within which a neighbour saves the solve a geometry point
_FAR = 12.0  # radii, beyond which a neighbour is left out


class Neighbours(NamedTuple):
    """Trials around a centre, the nearest first."""

    samples: Sample
    distances: jax.Array  # in widths; +inf for a row that holds no neighbour


def neighbours_of(
    box: Box, centre: Sample, is_free: jax.Array, trials: Sample, is_used: jax.Array
) -> Neighbours:
    """Return the nearest successful trials that differ from the centre in free numbers alone."""
    offsets = (trials.numbers - centre.numbers[None]) / box.width[None]
    distances = norm(offsets)
    has_categories = jnp.all(trials.categories == centre.categories[None], axis=1)
    has_held_numbers = jnp.all(is_free[None] | (offsets == 0), axis=1)
    has_succeeded = is_used & (trials.outputs[:, 0] < huge())
    is_neighbour = has_succeeded & has_categories & has_held_numbers & (distances > 0)

    count = min(capacity(centre.numbers.size) - 1, len(distances))
    nearness, rows = jax.lax.top_k(jnp.where(is_neighbour, -distances, -jnp.inf), count)
    return Neighbours(jax.tree.map(lambda table: table[rows], trials), -nearness)


def radius_among(neighbours: Neighbours, is_free: jax.Array) -> jax.Array:
    """Return a first radius. A slope in n free numbers rests on the n nearest trials, so the nth sets it."""
    nth = jnp.maximum(jnp.sum(is_free, dtype=jnp.int32) - 1, 0)
    distance = row_of(neighbours.distances, nth)
    radius = jnp.clip(_RADIUS_PER_DISTANCE * distance, _NARROWEST, _WIDEST)
    return jnp.where(distance < jnp.inf, radius, _LONELY_RADIUS)


def with_neighbours(solve: Solve, neighbours: Neighbours) -> Solve:
    """Add the neighbours to the points of a solve that has just begun."""
    region = solve.region
    in_radii = neighbours.distances / region.radius
    outputs = jnp.where((in_radii <= _FAR)[None], neighbours.samples.outputs.T, huge())
    slots = slice(1, 1 + len(in_radii))  # the first holds the centre
    informed = region._replace(
        numbers=region.numbers.at[slots].set(neighbours.samples.numbers),
        outputs=region.outputs.at[:, slots].set(outputs),
        age=jnp.minimum(jnp.sum(in_radii <= _NEAR, dtype=jnp.int32), n_free(region)),
    )
    return solve._replace(region=informed)
