"""The coordinates of the direct search: one vector q of quantitative variables, and the labels c."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import round_inward
from evojit.space import Layout, Point, float_dtype

CACHE_TOLERANCE = 1e-13  # as a share of a variable's range
# Logarithms that differ by more than this many eps stay apart in the rounding of exp.
LOG_TOLERANCE = 8


class Trial(NamedTuple):
    """A point of the search."""

    q: jax.Array  # (n_quantitative,) the continuous variables in search units, then grid indices as floats
    c: jax.Array  # (n_categorical,) int32


class Domain:
    """A bounded layout as NumPy tables over q."""

    def __init__(self, layout: Layout) -> None:
        _require_bounds(layout)
        self.layout = layout
        self.dtype = float_dtype()
        self.n_quantitative = layout.n_continuous + layout.n_integer
        self.is_integer = np.arange(self.n_quantitative) >= layout.n_continuous
        last = layout.grids.count - 1.0
        self.width = np.concatenate([layout.reals.high - layout.reals.low, last])

        # Inside these bounds `Layout.to_params` clips nothing, so it maps different points apart.
        low, high = round_inward(*layout.reals)
        self.low = np.concatenate([low, np.zeros_like(last)]).astype(self.dtype)
        self.high = np.concatenate([np.maximum(low, high), last]).astype(self.dtype)

        info = np.finfo(self.dtype)
        least = np.concatenate([layout.reals_are_log, np.zeros_like(last)]) * LOG_TOLERANCE * float(info.eps)
        share = max(CACHE_TOLERANCE, float(info.eps) / 10)
        self._least_resolution = np.maximum(share * self.width, least + float(info.tiny)).astype(self.dtype)

    def resolution(self, q: jax.Array) -> jax.Array:
        """How far a coordinate may be from q's and still count as the same."""
        rounding = float(np.finfo(self.dtype).eps) * jnp.abs(q)
        return jnp.where(self.is_integer, 0.25, jnp.maximum(rounding, self._least_resolution))

    def clip(self, q: jax.Array) -> jax.Array:
        """q inside the bounds, and on a bound where it would otherwise hide that bound from the cache."""
        above, below = q - self.low, self.high - q
        is_near = jnp.minimum(above, below) <= 2 * self.resolution(q)
        return jnp.where(is_near, jnp.where(above < below, self.low, self.high), q)

    def at_rest(self, trial: Trial) -> Trial:
        """The trial with its inactive variables in one fixed place, so that the cache knows it again."""
        middle = self.low / 2 + self.high / 2
        q = self.layout.where_active(
            trial.c, trial.q, np.where(self.is_integer, np.floor(middle), middle), "xz"
        )
        return Trial(q, self.layout.where_active(trial.c, trial.c, np.int32(0), "c"))

    def to_point(self, trial: Trial) -> Point:
        """The same point as the layout has it."""
        n = self.layout.n_continuous
        return Point(trial.q[:n], trial.q[n:].astype(self.layout.index_dtype), trial.c)

    def to_unit_cube(self, q: jax.Array) -> jax.Array:
        """Each coordinate as a share of its range, on the scale on which the variable is searched."""
        n, grids = self.layout.n_continuous, self.layout.grids
        first, last = grids.position(np.zeros(grids.count.shape)), grids.position(grids.count - 1.0)
        x = (q[:n] - self.low[:n]) / self.width[:n].astype(self.dtype)
        return jnp.concatenate([x, (grids.position(q[n:]) - first) / (last - first)])


def _require_bounds(layout: Layout) -> None:
    for slot in layout.slots:
        if slot.kind == "x" and not layout.reals.bounded[slot.start : slot.start + slot.free.size].all():
            raise ValueError(
                f"catmads needs finite bounds, but {slot.name} is {slot.variable}; "
                "give it both low and high, or use catcmawm, which needs no bounds"
            )
