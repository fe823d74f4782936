"""Which of a user's numbers are values of a variable, give or take their rounding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from evojit.space.leaves import rounding_of
from evojit.space.simplex import SUM_TOLERANCE, Simplex
from evojit.space.variables import Ordinal, Real, is_continuous, nearest_values

_SPREADSHEET_ROUNDING = 1e-14  # relative: a spreadsheet keeps 15 digits
_FEW_ROUNDINGS = 4  # what a short sum or product is off by, in units of the last place
# Where values are large and close together, a relative error could otherwise reach to the next one.
_LARGEST_SHARE_OF_SPACING = 1e-3


class Snapped(NamedTuple):
    """Numbers, moved to the nearest values of a variable."""

    values: np.ndarray  # float64 or int64
    is_inside: np.ndarray  # whether a number moved by no more than rounding explains


def snapped(variable: Any, numbers: np.ndarray) -> Snapped:
    """The variable's nearest values. `numbers` may have leading axes."""
    nearest = nearest_values(variable, numbers)
    if numbers.dtype.kind in "biu":
        return Snapped(nearest, nearest == numbers.astype(nearest.dtype))
    with np.errstate(over="ignore", invalid="ignore"):
        # A float32 stands for the numbers that round to it, such as the bound 0.1.
        is_same_float = nearest.astype(numbers.dtype) == numbers
        distance = np.abs(nearest - numbers.astype(float))
        is_close = distance <= _tolerance(variable, nearest, numbers.dtype)
    return Snapped(nearest, (is_same_float | is_close) & np.isfinite(numbers))


def rounding_near(values: Any, dtype: Any) -> np.ndarray:
    """How far a float may be from the value that it means, after a spreadsheet or exp(log(value))."""
    size = np.abs(np.asarray(values, float))
    relative = max(_SPREADSHEET_ROUNDING, _FEW_ROUNDINGS * float(jnp.finfo(dtype).eps))
    logarithm = np.log(np.where(size > 0, size, 1.0))
    return size * relative * np.maximum(1.0, np.abs(logarithm))


def _tolerance(variable: Any, nearest: np.ndarray, dtype: Any) -> Any:
    if isinstance(variable, Simplex):
        return np.maximum(SUM_TOLERANCE * nearest, _FEW_ROUNDINGS * float(jnp.finfo(dtype).eps))
    cancellation = _FEW_ROUNDINGS * float(jnp.finfo(dtype).eps) * _scale_of(variable)
    rounding = np.maximum(rounding_near(nearest, dtype), cancellation)
    tolerance = np.minimum(rounding, _LARGEST_SHARE_OF_SPACING * _spacing_of(variable, nearest))
    if isinstance(variable, Real) and variable.step is not None:
        return np.maximum(tolerance, rounding_of(variable, dtype))
    return tolerance


def _scale_of(variable: Any) -> Any:
    """The size of the terms that a value near zero may have come from, as in 0.3 - 0.1 - 0.2."""
    if isinstance(variable, Ordinal):
        sizes = np.abs(variable.values[variable.values != 0])
        return sizes.min() if sizes.size else 0.0
    if not isinstance(variable, Real):
        return 1.0
    if variable.log:
        return 0.0
    size = np.maximum(np.abs(variable.low), np.abs(variable.high))
    return np.where(np.isfinite(size), size, 0.0)


def _spacing_of(variable: Any, nearest: np.ndarray) -> Any:
    """The distance between neighbouring values, or between the bounds; inf for a single value."""
    if is_continuous(variable):
        return np.where(variable.low < variable.high, variable.high - variable.low, np.inf)
    if isinstance(variable, Ordinal):
        gaps = np.diff(variable.values.astype(float), prepend=-np.inf, append=np.inf)
        place = np.searchsorted(variable.values, nearest)
        return np.minimum(gaps[place], gaps[place + 1])
    return getattr(variable, "step", 1)
