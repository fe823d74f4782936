"""The real and integer variables as one vector, and the operations that keep it inside the space.

The *numbers* of a point are its reals, in search units, and then the positions of its integers on their
grids. Lengths are measured in *widths*. The width of a variable is the range that the start covers, which by
default is its whole range.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import module_of
from evojit._jax.precision import epsilon, tiny
from evojit.space import Layout, Point, Start, float_dtype
from evojit.space.start import DEFAULT_DEVIATION

_REACH = 1e12  # how many widths an open variable may travel, which keeps every number finite

# The shortest step of a real is the largest of these three.
_FINEST = 1e-13  # widths, which ends a solve whose optimum is at 0
_FINEST_ROUNDINGS = 2  # roundings of the real itself, or the step would be lost in them
_FINEST_TINIES = 16  # smallest normal floats, so that the step is not flushed to 0


class Box(NamedTuple):
    """Where the numbers may go. Every field has the shape (n_continuous + n_integer,)."""

    low: jax.Array
    high: jax.Array
    middle: jax.Array  # of the initial design
    width: jax.Array  # of the initial design


class Sample(NamedTuple):
    """A point with its outputs. A *table* of samples has a leading axis of rows in each field."""

    numbers: jax.Array  # (n_continuous + n_integer,)
    categories: jax.Array  # (n_categorical,)
    outputs: jax.Array  # (1 + n_constraints,) the objective, then the constraints; huge() after a failure

    @property
    def value(self) -> jax.Array:
        """The objective of a single sample."""
        return self.outputs[0]

    @property
    def constraints(self) -> jax.Array:
        """The constraints of a single sample."""
        return self.outputs[1:]

    @property
    def has_succeeded(self) -> jax.Array:
        """Whether the evaluation of a single sample gave a value."""
        return self.value < huge()


def box_for(layout: Layout, start: Start) -> Box:
    """Return the bounds of a layout, with the centre and the scale of a start."""
    grids = layout.grids
    largest = huge() / 4
    low = jnp.concatenate([_finite(layout.reals.low), grids.position(np.zeros(layout.n_integer))])
    high = jnp.concatenate([_finite(layout.reals.high), grids.position(grids.last)])
    middle = jnp.clip(jnp.concatenate([start.x, start.z]), -largest, largest)
    first, last = extent(layout, low, high)
    start_width = jnp.concatenate([start.x_deviation, start.z_deviation]) / DEFAULT_DEVIATION
    width = jnp.minimum(start_width, last - first)
    return Box(
        low=jnp.maximum(low, middle - _REACH * width),
        high=jnp.minimum(high, middle + _REACH * width),
        middle=middle,
        width=width,
    )


def huge() -> float:
    """Return the number that stands for infinity. Differences of such numbers are still finite."""
    return float(np.finfo(float_dtype()).max) / 4


def is_integer(layout: Layout) -> np.ndarray:
    """Return which of the numbers lie on a grid."""
    return np.arange(layout.n_continuous + layout.n_integer) >= layout.n_continuous


def extent(layout: Layout, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Widen the bounds of each grid by half a step, so that a uniform draw hits its ends as often."""
    first, last = (_finite(end) for end in layout.grids.extent)
    n = layout.n_continuous
    return jnp.concatenate([low[:n], first]), jnp.concatenate([high[:n], last])


def grid_indices(layout: Layout, numbers: jax.Array) -> jax.Array:
    """Return the nearest index on each integer's grid, as a float."""
    if not layout.n_integer:
        # An empty slice at the end of a concatenation can make jaxlib 0.10.2 export all LAPACK calls of the
        # program as untyped ones, which then do not compile.
        return jnp.zeros(0, numbers.dtype)
    return layout.grids.nearest(numbers[layout.n_continuous :])


def snap(layout: Layout, box: Box, numbers: jax.Array, steps: jax.Array | None = None) -> jax.Array:
    """Return the nearest numbers within the bounds and on the grids, with the integers moved by `steps`."""
    n = layout.n_continuous
    grids = layout.grids
    index = grid_indices(layout, numbers)
    if steps is not None:
        index = jnp.clip(index + steps[n:], 0.0, _finite(grids.last))
    return jnp.concatenate([jnp.clip(numbers[:n], box.low[:n], box.high[:n]), grids.position(index)])


def spacing(layout: Layout, box: Box, numbers: jax.Array) -> jax.Array:
    """Return the shortest step worth taking in each variable: one step of a grid, or a few roundings."""
    n = layout.n_continuous
    grids = layout.grids
    of_reals = jnp.maximum(_FINEST_ROUNDINGS * epsilon() * jnp.abs(numbers[:n]), _FINEST * box.width[:n])
    of_grids = jnp.where(grids.log, 1 / (grid_indices(layout, numbers) + _finite(grids.offset)), 1.0)
    return jnp.concatenate([jnp.maximum(of_reals, _FINEST_TINIES * tiny()), of_grids])


def to_point(layout: Layout, numbers: jax.Array, categories: jax.Array) -> Point:
    """Convert numbers and categories to the `Point` that the other strategies use."""
    n = layout.n_continuous
    return Point(numbers[:n], grid_indices(layout, numbers).astype(layout.index_dtype), categories)


def sample_at(layout: Layout, point: Point, outputs: jax.Array) -> Sample:
    """Convert a `Point` and its outputs to a `Sample`. This is the inverse of `to_point`."""
    return Sample(jnp.concatenate([point.x, layout.grids.position(point.z)]), point.c, outputs)


def to_points(layout: Layout, samples: Sample) -> Point:
    """Convert a table of samples to a `Point` with a leading axis."""
    return jax.vmap(functools.partial(to_point, layout))(samples.numbers, samples.categories)


def canonical(layout: Layout, box: Box, sample: Sample) -> Sample:
    """Put the inactive variables of a sample in one fixed place, so that no comparison sees them."""
    if layout.branches is None:
        return sample
    categories = sample.categories
    return sample._replace(
        numbers=layout.where_active(categories, sample.numbers, snap(layout, box, box.middle), "xz"),
        categories=layout.where_active(categories, categories, np.int32(0), "c"),
    )


def _finite(array: Any) -> jax.Array:
    return jnp.asarray(module_of(array).clip(array, -huge() / 4, huge() / 4), float_dtype())
