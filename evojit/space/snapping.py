"""Deciding whether a user's numbers are values of a variable, apart from rounding errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from evojit.space.leaves import rounding_of
from evojit.space.simplex import SUM_TOLERANCE, Simplex
from evojit.space.variables import Ordinal, Real, is_continuous, nearest_values

_SPREADSHEET_ROUNDING = 1e-14  # the relative error of a number from a spreadsheet, which keeps 15 digits
_FEW_ROUNDINGS = 4  # the error of a short sum or product, in units of the last place
# A tolerance is at most this share of the distance between neighbouring values. Where values are large and
# close together, a relative error could otherwise reach the next one.
_LARGEST_SHARE_OF_SPACING = 1e-3


class Snapped(NamedTuple):
    """Some numbers after each was moved to the nearest value of a variable."""

    values: np.ndarray  # float64 or int64
    is_inside: np.ndarray  # whether each number moved so little that rounding explains it


def snapped(variable: Any, numbers: np.ndarray) -> Snapped:
    """Move some numbers to the nearest values of a variable. `numbers` may have leading axes."""
    nearest = nearest_values(variable, numbers)
    if numbers.dtype.kind in "biu":
        return Snapped(nearest, nearest == numbers.astype(nearest.dtype))
    with np.errstate(over="ignore", invalid="ignore"):
        # A float32 stands for every number that rounds to it. So float32(0.1) is on the bound 0.1.
        is_same_float = nearest.astype(numbers.dtype) == numbers
        distance = np.abs(nearest - numbers.astype(float))
        is_close = distance <= _tolerance(variable, nearest, numbers.dtype)
    return Snapped(nearest, (is_same_float | is_close) & np.isfinite(numbers))


def rounding_near(values: Any, dtype: Any) -> np.ndarray:
    """Return how far a float may be from the value that it means, after a spreadsheet or exp(log(value)).

    The relative error of exp(log(value)) grows in proportion to abs(log(value)).
    """
    magnitude = np.abs(np.asarray(values, float))
    relative_error = max(_SPREADSHEET_ROUNDING, _FEW_ROUNDINGS * float(jnp.finfo(dtype).eps))
    logarithm = np.log(np.where(magnitude > 0, magnitude, 1.0))
    return magnitude * relative_error * np.maximum(1.0, np.abs(logarithm))


def _tolerance(variable: Any, nearest: np.ndarray, dtype: Any) -> Any:
    """Return how far a float of this dtype may be from each `nearest` value, and still count as it."""
    few_roundings = _FEW_ROUNDINGS * float(jnp.finfo(dtype).eps)
    if isinstance(variable, Simplex):
        return np.maximum(SUM_TOLERANCE * nearest, few_roundings)
    cancellation_error = few_roundings * _scale_of(variable)
    rounding = np.maximum(rounding_near(nearest, dtype), cancellation_error)
    tolerance = np.minimum(rounding, _LARGEST_SHARE_OF_SPACING * _spacing_of(variable, nearest))
    if isinstance(variable, Real) and variable.step is not None:  # a search's own values must always pass
        return np.maximum(tolerance, rounding_of(variable, dtype))
    return tolerance


def _scale_of(variable: Any) -> Any:
    """Return the magnitude of the terms that a value near zero may come from, as in 0.3 - 0.1 - 0.2."""
    if isinstance(variable, Ordinal):
        magnitudes = np.abs(variable.values[variable.values != 0])
        return magnitudes.min() if magnitudes.size else 0.0
    if not isinstance(variable, Real):
        return 1.0
    if variable.log:
        return 0.0
    magnitude = np.maximum(np.abs(variable.low), np.abs(variable.high))
    return np.where(np.isfinite(magnitude), magnitude, 0.0)


def _spacing_of(variable: Any, nearest: np.ndarray) -> Any:
    """Return the distance to the next value, or between the bounds if the variable is continuous.

    It is inf if a continuous variable is constant or has an open side, and if an Ordinal has only one value.
    """
    if is_continuous(variable):
        return np.where(variable.low < variable.high, variable.high - variable.low, np.inf)
    if isinstance(variable, Ordinal):
        gaps = np.diff(variable.values.astype(float), prepend=-np.inf, append=np.inf)
        index = np.searchsorted(variable.values, nearest)
        return np.minimum(gaps[index], gaps[index + 1])
    return getattr(variable, "step", 1)
