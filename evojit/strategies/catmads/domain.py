"""The coordinates of the direct search: one vector q of quantitative variables, and the labels c.

The search never evaluates a point twice, so this module also decides when two points count as the same.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import round_inward
from evojit.space import Layout, Point, float_dtype

# Two values count as the same if they differ by at most this share of their variable's range.
CACHE_TOLERANCE = 1e-13
# Logarithms that differ by more than this many eps stay apart in the rounding of exp.
LOG_TOLERANCE = 8
INTEGER_TOLERANCE = 0.25  # Grid indices are whole numbers, so any tolerance below 1/2 tells them apart.


class TrialPoint(NamedTuple):
    """A point of the search."""

    q: jax.Array  # (n_quantitative,) the continuous variables in search units, then grid indices as floats
    c: jax.Array  # (n_categorical,) int32


class Ranges(NamedTuple):
    """The numbers that follow from the bounds, one for each coordinate of q.

    They are worked out on the host in float64, and then rounded to the precision of the search.
    """

    low: Any
    high: Any
    width: Any
    least_resolution: Any  # the lower limit of `Domain.resolution`
    first_rungs: Any  # the initial frame sizes, as rungs of the ladder that `mesh` defines


def ranges_of(layout: Layout) -> Ranges:
    """Return the ranges of a layout in the present precision. The layout must not be traced."""
    _require_bounds(layout)
    dtype = float_dtype()
    last_indices = layout.grids.last
    zeros = np.zeros_like(last_indices)
    width = np.concatenate([layout.reals.high - layout.reals.low, last_indices])
    is_integer = np.arange(width.size) >= layout.n_continuous

    # Inside these bounds `Layout.to_params` clips nothing, so it maps different points apart.
    low, high = round_inward(*layout.reals)

    info = np.finfo(dtype)
    log_resolution = np.concatenate([layout.reals_are_log, zeros]) * LOG_TOLERANCE * float(info.eps)
    share_of_width = max(CACHE_TOLERANCE, float(info.eps) / 10)
    least_resolution = np.maximum(share_of_width * width, log_resolution + float(info.tiny))
    return Ranges(
        low=np.concatenate([low, zeros]).astype(dtype),
        high=np.concatenate([np.maximum(low, high), last_indices]).astype(dtype),
        width=width.astype(dtype),
        least_resolution=least_resolution.astype(dtype),
        first_rungs=_first_rungs(width, is_integer),
    )


class Domain:
    """A layout with finite bounds, described by arrays that have an entry for each coordinate of q."""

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
        """Return how far each coordinate may be from that of q and still count as the same."""
        rounding = float(np.finfo(self.dtype).eps) * jnp.abs(q)
        return jnp.where(self.is_integer, INTEGER_TOLERANCE, jnp.maximum(rounding, self._least_resolution))

    def clip(self, q: jax.Array) -> jax.Array:
        """Clip q to the bounds, and move a coordinate that is very near a bound onto it.

        Otherwise the archive would take the bound for the nearby point, and the bound would never be tried.
        """
        above_low = q - self.low
        below_high = self.high - q
        is_near_bound = jnp.minimum(above_low, below_high) <= 2 * self.resolution(q)
        nearest_bound = jnp.where(above_low < below_high, self.low, self.high)
        return jnp.where(is_near_bound, nearest_bound, q)

    def canonical(self, trial: TrialPoint) -> TrialPoint:
        """Give the inactive variables fixed values, so that points that differ only in those are equal."""
        middle = self.low / 2 + self.high / 2
        inactive_q = jnp.where(self.is_integer, jnp.floor(middle), middle)
        q = self.layout.where_active(trial.c, trial.q, inactive_q, "xz")
        c = self.layout.where_active(trial.c, trial.c, np.int32(0), "c")
        return TrialPoint(q, c)

    def to_point(self, trial: TrialPoint) -> Point:
        """Split q into the continuous values and the grid indices of a `Point`."""
        n = self.layout.n_continuous
        return Point(trial.q[:n], trial.q[n:].astype(self.layout.index_dtype), trial.c)

    def to_unit_cube(self, q: jax.Array) -> jax.Array:
        """Return each coordinate as a share of its range, on the scale on which the variable is searched."""
        n = self.layout.n_continuous
        grids = self.layout.grids
        first = grids.position(np.zeros(grids.count.shape))
        last = grids.position(grids.last)
        x = (q[:n] - self.low[:n]) / self.width[:n]
        z = (grids.position(q[n:]) - first) / (last - first)
        return jnp.concatenate([x, z])


def _first_rungs(width: np.ndarray, is_integer: np.ndarray) -> np.ndarray:
    """Return the rungs at which each frame is about a tenth of its variable's range, by NOMAD's rule.

    With s that tenth, the frame is a 10^b, where b is log10(s) truncated towards zero, and a is the nearest
    of 1, 2 and 5 to s / 10^b.
    """
    tenth = np.where(is_integer, np.ceil(width / 10), width / 10)
    exponent = np.trunc(np.round(np.log10(tenth), 9))
    mantissa_index = np.digitize(tenth / 10.0**exponent, [1.5, 3.5])
    return (3 * exponent + mantissa_index).astype(np.int32)


def _require_bounds(layout: Layout) -> None:
    for slot in layout.slots:
        if slot.kind == "x" and not layout.reals.bounded[slot.start : slot.start + slot.free.size].all():
            raise ValueError(
                f"catmads needs finite bounds, but {slot.name} is {slot.variable}; "
                "give it both low and high, or use catcmawm, which needs no bounds"
            )
