"""The coordinates in which continuous and integer variables are searched."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import module_of
from evojit._jax.precision import float_dtype


@dataclasses.dataclass(frozen=True, eq=False)
class Reals:
    """The bounds of the free continuous variables, in search units: logarithms where `log=True`.

    Every field has the shape (n_continuous,). The bounds may be traced, but not which of them are finite.
    """

    low: Any  # -inf where open
    high: Any  # +inf where open
    has_low: np.ndarray
    has_high: np.ndarray

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> "Reals":
        """From bounds that are not traced."""
        return cls(low, high, np.isfinite(low), np.isfinite(high))

    def __iter__(self) -> Iterator[Any]:
        """So that `low, high = reals`."""
        return iter((self.low, self.high))

    @property
    def bounded(self) -> np.ndarray:
        """Which variables have both bounds."""
        return self.has_low & self.has_high


class Grids(NamedTuple):
    """The free `Integer` and `Ordinal` variables, each a grid with indices 0 to count - 1.

    A grid's *position* is the continuous coordinate in which it is searched. It is the index itself, or
    ln(value / highest value) where `log=True`, which keeps the floats finest where the grid is.
    The methods take and return vectors of shape (n_integer,). The counts and offsets may be traced.
    """

    count: Any  # (n_integer,)
    log: np.ndarray  # (n_integer,)
    offset: Any  # (n_integer,), low / step where log, so that value / step = offset + index

    def position(self, index: jax.Array | np.ndarray) -> jax.Array:
        """The position of an index, which may be fractional."""
        index = jnp.asarray(index).astype(float_dtype())
        if not self.log.any():
            return index
        steps = jnp.maximum(index + self.offset, self.offset / 2)
        return jnp.where(self.log, jnp.log(steps / self._top), index)

    def nearest(self, position: jax.Array) -> jax.Array:
        """The index whose interval holds a position, as a float: Enc in the paper."""
        if self.log.any():
            position = jnp.where(self.log, jnp.exp(position) * self._top - self.offset, position)
        return jnp.clip(jnp.round(position), 0.0, self.last)

    @property
    def last(self) -> Any:
        """The greatest index, as a float."""
        is_traced = isinstance(self.count, jax.core.Tracer)
        return (self.count - 1).astype(float_dtype() if is_traced else float)

    @property
    def extent(self) -> tuple[Any, Any]:
        """The positions half a step below the first value and half a step above the last."""
        if not self.log.any():
            return np.full(self.log.shape, -0.5), self.last + 0.5
        xp = module_of(self.count, self.offset)
        below_first = xp.log(xp.maximum(self.offset - 0.5, self.offset / 2) / self._top)
        above_last = xp.log1p(0.5 / self._top)
        return xp.where(self.log, below_first, -0.5), xp.where(self.log, above_last, self.last + 0.5)

    @property
    def _top(self) -> Any:
        return self.offset + self.last
