"""The converters between a variable's coordinates in a `Point` and its leaf in the params, under JAX.

Each kind of variable has a *converter*, with two methods:

- `to_leaf(coordinates)` returns the leaf. The coordinates have the variable's shape.
- `from_leaf(leaf)` returns the coordinates of a value of the variable near the leaf. It also returns a
  boolean for each element, which says whether the element already was a value of the variable.

A converter is a pytree. Its arrays are the variable's bounds in the current float precision, and may be
traced. Its static fields are part of what a program is compiled for; see `evojit.space.shape`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.precision import float_dtype, integer_dtype, round_inward
from evojit.space.permutation import Digits, Permutation
from evojit.space.simplex import Simplex, Weights
from evojit.space.variables import Categorical, Integer, Ordinal, Real, is_uniform

# The values of an Ordinal are padded to a multiple of this length, so that adding a value seldom changes the
# array's shape and needs a new program.
_ORDINAL_PADDING = 16


class Interval(struct.PyTreeNode):
    """The converter of a continuous variable, whose coordinate is its value or the logarithm of that."""

    # The floats that are nearest to the bounds. They may lie just outside, and `from_leaf` accepts them.
    low: Any
    high: Any
    # The outermost floats within the bounds, to which `to_leaf` clips.
    inner_low: Any
    inner_high: Any
    is_log: bool = struct.field(pytree_node=False)
    is_open: bool = struct.field(pytree_node=False)  # whether no element has any bound

    def to_leaf(self, coordinates: jax.Array) -> jax.Array:
        """Return the values at some coordinates, clipped to the bounds."""
        values = jnp.exp(coordinates) if self.is_log else coordinates
        return values if self.is_open else jnp.clip(values, self.inner_low, self.inner_high)

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the coordinates of the nearest values, and whether each element is within the bounds."""
        given = leaf.astype(float_dtype())
        nearest = jnp.clip(jnp.nan_to_num(given), self.low, self.high)
        coordinates = jnp.log(nearest) if self.is_log else nearest
        return coordinates, nearest == given


class RealSteps(struct.PyTreeNode):
    """The converter of a `Real` with a step: value = low + index * step."""

    interval: Interval
    step: Any
    rounding: Any  # see `rounding_of`

    def to_leaf(self, index: jax.Array) -> jax.Array:
        """Return the values at some indices."""
        return self.interval.to_leaf(index.astype(float_dtype()) * self.step + self.interval.low)

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the indices of the nearest values, and whether each element is on the grid."""
        nearest, _ = self.interval.from_leaf(leaf)
        index = jnp.round((nearest - self.interval.low) / self.step)
        return index, jnp.abs(self.to_leaf(index) - leaf) <= self.rounding


class IntegerSteps(struct.PyTreeNode):
    """The converter of an `Integer`: value = low + index * step."""

    low: Any
    step: Any
    last: Any  # the greatest index

    def to_leaf(self, index: jax.Array) -> jax.Array:
        """Return the values at some indices."""
        return index.astype(self.low.dtype) * self.step + self.low

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the indices of the values at or just below the leaf, and whether each is on the grid."""
        index = jnp.clip((leaf.astype(self.low.dtype) - self.low) // self.step, 0, self.last)
        return index, _are_same(self.to_leaf(index), leaf)


class OrdinalValues(struct.PyTreeNode):
    """The converter of an `Ordinal`: value = values[index]."""

    values: Any  # increasing, and padded with the greatest
    last: Any  # the greatest index

    def to_leaf(self, index: jax.Array) -> jax.Array:
        """Return the values at some indices."""
        return jnp.asarray(self.values)[index]

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the indices of the values at or just above the leaf, and whether each is in the list."""
        at_or_above = jnp.searchsorted(self.values, leaf.astype(self.values.dtype), method="scan_unrolled")
        index = jnp.minimum(at_or_above, self.last)
        return index, _are_same(self.to_leaf(index), leaf)


class Indices(struct.PyTreeNode):
    """The converter of a `Categorical`, whose leaf is the index itself."""

    last: Any  # the greatest index

    def to_leaf(self, index: jax.Array) -> jax.Array:
        """Return the same indices."""
        return index

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the leaf clipped to valid indices, and whether each element was one already."""
        index = jnp.clip(leaf.astype(jnp.int32), 0, self.last)
        return index, _are_same(index, leaf)


Converter = Interval | RealSteps | IntegerSteps | OrdinalValues | Indices | Weights | Digits


def converter_of(variable: Any) -> Converter:
    """Return the converter of a variable, in the current float precision."""
    if isinstance(variable, Simplex):
        return Weights()
    if isinstance(variable, Permutation):
        return Digits()
    if isinstance(variable, Real) and variable.step is None:
        return _interval(variable, variable.log)
    if isinstance(variable, Real):
        step = compact(variable.step).astype(float_dtype())
        rounding = np.asarray(rounding_of(variable, float_dtype()), float_dtype())
        return RealSteps(_interval(variable, is_log=False), step, rounding)
    last = compact(variable.count) - 1
    if isinstance(variable, Integer):
        dtype = leaf_dtype(variable)
        low = compact(variable.low).astype(dtype)
        step = compact(variable.step).astype(dtype)
        return IntegerSteps(low, step, np.asarray(last).astype(dtype))
    if isinstance(variable, Ordinal):
        values = variable.values.astype(leaf_dtype(variable))
        padded = np.pad(values, (0, -values.size % _ORDINAL_PADDING), mode="edge")
        return OrdinalValues(padded, np.asarray(last, np.int32))
    return Indices(np.asarray(last, np.int32))


def leaf_dtype(variable: Any) -> np.dtype:
    """Return the dtype of a variable's leaf, which can hold all of its values."""
    if isinstance(variable, Real):
        return float_dtype()
    if isinstance(variable, Categorical):
        return np.dtype(np.int32)
    if isinstance(variable, Integer):
        return integer_dtype(int(max(np.abs(variable.low).max(), np.abs(variable.high).max())))
    is_float = variable.values.dtype.kind == "f"
    return float_dtype() if is_float else integer_dtype(int(np.abs(variable.values).max()))


def rounding_of(variable: Real, dtype: Any) -> np.ndarray:
    """Return a bound on the rounding error of low + index * step, when it is computed in this dtype."""
    magnitude = np.maximum(np.abs(compact(variable.low)), np.abs(compact(variable.high)))
    return 4 * float(jnp.finfo(dtype).eps) * magnitude


def compact(array: np.ndarray) -> np.ndarray:
    """Return one number in place of an array of equal ones, which keeps large constants out of programs.

    The result is always a new object, since JAX ties an array to the precision in which it first traces it.
    """
    return np.asarray(array.flat[0]) if is_uniform(array) else array.view()


def _interval(variable: Real, is_log: bool) -> Interval:
    low = compact(variable.low)
    high = compact(variable.high)
    largest = np.finfo(float_dtype()).max
    nearest_low = np.asarray(np.clip(low, -largest, largest), float_dtype())
    nearest_high = np.asarray(np.clip(high, -largest, largest), float_dtype())

    # If the dtype cannot represent a constant, no float lies within its bounds. It takes the nearest float.
    is_constant = low == high
    inner_low, inner_high = round_inward(low, high)
    return Interval(
        low=nearest_low,
        high=nearest_high,
        inner_low=np.where(is_constant, nearest_low, inner_low),
        inner_high=np.where(is_constant, nearest_low, inner_high),
        is_log=is_log,
        is_open=bool(np.isinf(low).all() and np.isinf(high).all()),
    )


def _are_same(values: jax.Array, leaf: jax.Array) -> jax.Array:
    """Return whether the elements are equal in both dtypes, since a conversion to either one may round."""
    return (values == leaf.astype(values.dtype)) & (values.astype(leaf.dtype) == leaf)
