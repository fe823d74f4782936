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
        """Return the `Reals` with these bounds, which must not be traced."""
        return cls(low, high, np.isfinite(low), np.isfinite(high))

    def __iter__(self) -> Iterator[Any]:
        """Yield the two bounds, so that `low, high = reals` works."""
        return iter((self.low, self.high))

    @property
    def bounded(self) -> np.ndarray:
        """Whether each variable has both bounds."""
        return self.has_low & self.has_high


class Grids(NamedTuple):
    """The grids of the free variables of z: each `Integer`, `Ordinal` and `Real` with a step.

    A grid has the indices 0 to count - 1. Its *position* is the continuous coordinate in which it is
    searched. That is the index itself or, where `log=True`,

        position = ln(value / highest value).

    The highest values lie closest together on that scale, and this puts them near 0, where floats are finest.

    The methods take and return vectors of shape (n_integer,). The counts and the offsets may be traced.
    """

    count: Any  # (n_integer,) the number of values
    log: np.ndarray  # (n_integer,) whether the scale is logarithmic
    offset: Any  # (n_integer,) low / step on a logarithmic scale, so that value / step = offset + index

    def position(self, index: jax.Array | np.ndarray) -> jax.Array:
        """Return the position of an index, which may be fractional."""
        linear = jnp.asarray(index).astype(float_dtype())
        if not self.log.any():
            return linear
        # An index below 0 must not take the value to 0 or below, where it has no logarithm.
        value_in_steps = jnp.maximum(linear + self.offset, self.offset / 2)
        return jnp.where(self.log, jnp.log(value_in_steps / self._highest_in_steps), linear)

    def nearest(self, position: jax.Array) -> jax.Array:
        """Return the index of the value that is nearest to a position, as a float.

        This is the encoding Enc of the paper on CatCMA with Margin.
        """
        fractional_index = position
        if self.log.any():
            on_log_scale = jnp.exp(position) * self._highest_in_steps - self.offset
            fractional_index = jnp.where(self.log, on_log_scale, position)
        return jnp.clip(jnp.round(fractional_index), 0.0, self.last)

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
        below_first = xp.log(xp.maximum(self.offset - 0.5, self.offset / 2) / self._highest_in_steps)
        above_last = xp.log1p(0.5 / self._highest_in_steps)
        return xp.where(self.log, below_first, -0.5), xp.where(self.log, above_last, self.last + 0.5)

    @property
    def _highest_in_steps(self) -> Any:
        """The highest value divided by the step, on a logarithmic scale."""
        return self.offset + self.last
