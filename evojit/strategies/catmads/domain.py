"""The coordinates of the direct search: one vector q of quantitative variables, and the labels c."""

from typing import Any, NamedTuple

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


class Ranges(NamedTuple):
    """What follows from the bounds, for each coordinate of q. It is worked out on the host, in float64."""

    low: Any
    high: Any
    width: Any
    least_resolution: Any
    first_rungs: Any  # see `mesh`


def ranges_of(layout: Layout) -> Ranges:
    """Those of a layout that is not traced, in the present precision."""
    _require_bounds(layout)
    dtype = float_dtype()
    last = layout.grids.last
    zeros = np.zeros_like(last)
    width = np.concatenate([layout.reals.high - layout.reals.low, last])

    # Inside these bounds `Layout.to_params` clips nothing, so it maps different points apart.
    low, high = round_inward(*layout.reals)

    info = np.finfo(dtype)
    least = np.concatenate([layout.reals_are_log, zeros]) * LOG_TOLERANCE * float(info.eps)
    share = max(CACHE_TOLERANCE, float(info.eps) / 10)
    return Ranges(
        low=np.concatenate([low, zeros]).astype(dtype),
        high=np.concatenate([np.maximum(low, high), last]).astype(dtype),
        width=width.astype(dtype),
        least_resolution=np.maximum(share * width, least + float(info.tiny)).astype(dtype),
        first_rungs=_rungs_of_a_tenth(width, np.arange(width.size) >= layout.n_continuous),
    )


class Domain:
    """A bounded layout as tables over q."""

    def __init__(self, layout: Layout, ranges: Ranges) -> None:
        self.layout = layout
        self.dtype = float_dtype()
        self.n_quantitative = layout.n_continuous + layout.n_integer
        self.is_integer = np.arange(self.n_quantitative) >= layout.n_continuous
        self.low = ranges.low
        self.high = ranges.high
        self.width = ranges.width
        self.first_rungs = ranges.first_rungs
        self._least_resolution = ranges.least_resolution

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
            trial.c, trial.q, jnp.where(self.is_integer, jnp.floor(middle), middle), "xz"
        )
        return Trial(q, self.layout.where_active(trial.c, trial.c, np.int32(0), "c"))

    def to_point(self, trial: Trial) -> Point:
        """The same point as the layout has it."""
        n = self.layout.n_continuous
        return Point(trial.q[:n], trial.q[n:].astype(self.layout.index_dtype), trial.c)

    def to_unit_cube(self, q: jax.Array) -> jax.Array:
        """Each coordinate as a share of its range, on the scale on which the variable is searched."""
        n, grids = self.layout.n_continuous, self.layout.grids
        first, last = grids.position(np.zeros(grids.count.shape)), grids.position(grids.last)
        x = (q[:n] - self.low[:n]) / self.width[:n]
        return jnp.concatenate([x, (grids.position(q[n:]) - first) / (last - first)])


def _rungs_of_a_tenth(width: np.ndarray, is_integer: np.ndarray) -> np.ndarray:
    """The rungs of frames of about a tenth of each range."""
    tenth = np.where(is_integer, np.ceil(width / 10), width / 10)
    exponent = np.trunc(np.round(np.log10(tenth), 9))
    return (3 * exponent + np.digitize(tenth / 10.0**exponent, [1.5, 3.5])).astype(np.int32)


def _require_bounds(layout: Layout) -> None:
    for slot in layout.slots:
        if slot.kind == "x" and not layout.reals.bounded[slot.start : slot.start + slot.free.size].all():
            raise ValueError(
                f"catmads needs finite bounds, but {slot.name} is {slot.variable}; "
                "give it both low and high, or use catcmawm, which needs no bounds"
            )
