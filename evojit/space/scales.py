"""The coordinates in which continuous and integer variables are searched."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import float_dtype


class Reals(NamedTuple):
    """The bounds of the free continuous variables, in search units: logarithms where `log=True`."""

    low: np.ndarray  # (n_continuous,), -inf where open
    high: np.ndarray  # (n_continuous,), +inf where open

    @property
    def bounded(self) -> np.ndarray:
        """Which variables have both bounds."""
        return np.isfinite(self.low) & np.isfinite(self.high)


class Grids(NamedTuple):
    """The free `Integer` and `Ordinal` variables, each a grid with indices 0 to count - 1.

    A grid's *position* is the continuous coordinate in which it is searched. It is the index itself, or
    ln(value / highest value) where `log=True`, which keeps the floats finest where the grid is.
    The methods take and return vectors of shape (n_integer,).
    """

    count: np.ndarray  # type: ignore[assignment]  # (n_integer,)
    log: np.ndarray  # (n_integer,)
    offset: np.ndarray  # (n_integer,), low / step where log, so that value / step = offset + index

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
        return jnp.clip(jnp.round(position), 0.0, self.count - 1.0)

    @property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions half a step below the first value and half a step above the last."""
        first = np.log(np.maximum(self.offset - 0.5, self.offset / 2) / self._top)
        last = np.log1p(0.5 / self._top)
        return np.where(self.log, first, -0.5), np.where(self.log, last, self.count - 0.5)

    @property
    def _top(self) -> np.ndarray:
        return self.offset + self.count - 1.0
