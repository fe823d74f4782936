"""The real and integer variables as one vector of *numbers*: search units, then grid positions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import module_of
from evojit._jax.precision import epsilon, tiny
from evojit.space import Layout, Point, Start, float_dtype
from evojit.space.start import DEFAULT_DEVIATION

_REACH = 1e12  # how many widths an open variable may travel, which keeps every number finite
_FINEST = 1e-13  # the shortest step of a real, in widths, which ends a solve whose optimum is at 0
_FINEST_ROUNDINGS = 2  # and in roundings of the real itself, or the step would be lost in them
_FINEST_TINIES = 16  # and in smallest normal floats, so that it is not flushed to 0


class Box(NamedTuple):
    """Where the numbers may go. Every field has the shape (n_continuous + n_integer,)."""

    low: jax.Array
    high: jax.Array
    middle: jax.Array  # of the first design
    width: jax.Array  # of the first design, and the unit of length: by default the whole range


class Sample(NamedTuple):
    """A point with its outputs."""

    numbers: jax.Array  # (n_continuous + n_integer,)
    categories: jax.Array  # (n_categorical,)
    outputs: jax.Array  # (1 + n_constraints,) the objective, then the constraints; huge() after a failure


def box_for(layout: Layout, start: Start) -> Box:
    """The bounds of a layout, with the centre and the scale of a start."""
    grids, largest = layout.grids, huge() / 4
    low = jnp.concatenate([_finite(layout.reals.low), grids.position(np.zeros(layout.n_integer))])
    high = jnp.concatenate([_finite(layout.reals.high), grids.position(grids.last)])
    middle = jnp.clip(jnp.concatenate([start.x, start.z]), -largest, largest)
    first, last = extent(layout, low, high)
    width = jnp.concatenate([start.x_deviation, start.z_deviation]) / DEFAULT_DEVIATION
    width = jnp.minimum(width, last - first)
    low, high = jnp.maximum(low, middle - _REACH * width), jnp.minimum(high, middle + _REACH * width)
    return Box(low, high, middle, width)


def huge() -> float:
    """A number so large that it stands for infinity, and whose differences are still finite."""
    return float(np.finfo(float_dtype()).max) / 4


def is_integer(layout: Layout) -> np.ndarray:
    """Which of the numbers lie on a grid."""
    return np.arange(layout.n_continuous + layout.n_integer) >= layout.n_continuous


def extent(layout: Layout, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The bounds, with half a step added at either end of each grid, so that its ends are drawn as often."""
    first, last = (_finite(end) for end in layout.grids.extent)
    n = layout.n_continuous
    return jnp.concatenate([low[:n], first]), jnp.concatenate([high[:n], last])


def grid_indices(layout: Layout, numbers: jax.Array) -> jax.Array:
    """The nearest index on each integer's grid, as a float."""
    if not layout.n_integer:
        # An empty slice at the end of a concatenation can make jaxlib 0.10.2 export all LAPACK calls of the
        # program as untyped ones, which then do not compile.
        return jnp.zeros(0, numbers.dtype)
    return layout.grids.nearest(numbers[layout.n_continuous :])


def snap(layout: Layout, box: Box, numbers: jax.Array, steps: jax.Array | None = None) -> jax.Array:
    """The nearest numbers within the bounds and on the grids, after moving the integers by `steps`."""
    n, grids = layout.n_continuous, layout.grids
    index = grid_indices(layout, numbers)
    if steps is not None:
        index = jnp.clip(index + steps[n:], 0.0, _finite(grids.last))
    return jnp.concatenate([jnp.clip(numbers[:n], box.low[:n], box.high[:n]), grids.position(index)])


def spacing(layout: Layout, box: Box, numbers: jax.Array) -> jax.Array:
    """The shortest step worth taking in each variable: one of its grid, or a few of the floats."""
    n, grids = layout.n_continuous, layout.grids
    of_reals = jnp.maximum(_FINEST_ROUNDINGS * epsilon() * jnp.abs(numbers[:n]), _FINEST * box.width[:n])
    of_grids = jnp.where(grids.log, 1 / (grid_indices(layout, numbers) + _finite(grids.offset)), 1.0)
    return jnp.concatenate([jnp.maximum(of_reals, _FINEST_TINIES * tiny()), of_grids])


def to_point(layout: Layout, numbers: jax.Array, categories: jax.Array) -> Point:
    """Numbers and categories in the form that the other strategies use."""
    n = layout.n_continuous
    return Point(numbers[:n], grid_indices(layout, numbers).astype(layout.index_dtype), categories)


def sample_at(layout: Layout, point: Point, outputs: jax.Array) -> Sample:
    """A point in the form that a `Sample` has; the inverse of `to_point`."""
    return Sample(jnp.concatenate([point.x, layout.grids.position(point.z)]), point.c, outputs)


def to_points(layout: Layout, samples: Sample) -> Point:
    """The same for samples with a leading axis."""
    return jax.vmap(lambda *one: to_point(layout, *one))(samples.numbers, samples.categories)


def at_rest(layout: Layout, box: Box, sample: Sample) -> Sample:
    """The sample with its inactive variables in one fixed place, so that no comparison sees them."""
    if layout.branches is None:
        return sample
    numbers, c, _ = sample
    numbers = layout.where_active(c, numbers, snap(layout, box, box.middle), "xz")
    return sample._replace(numbers=numbers, categories=layout.where_active(c, c, np.int32(0), "c"))


def _finite(array: Any) -> jax.Array:
    return jnp.asarray(module_of(array).clip(array, -huge() / 4, huge() / 4), float_dtype())
