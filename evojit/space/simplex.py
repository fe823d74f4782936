"""The shares of a mixture.

A search moves a *weight* between 0 and 1 for each part, and share_i = weight_i / sum(weights). So no part is
special, and a share is 0 on a bound, where searches can land. The weights' common factor is spare freedom:
whatever compares points, or models the objective, goes by `shares_of` them.
"""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit._jax.precision import float_dtype
from evojit.space.label_keys import LabelKey, python_scalar
from evojit.space.variables import Real

# A weight below this fraction of the greatest counts as 0. An evolution strategy only ever nears a bound.
_LEAST_WEIGHT = 1e-6
# The greatest weight of a mixture that a user gives. Equal shares are then in the middle of every range.
_GREATEST_GIVEN_WEIGHT = 0.5
SUM_TOLERANCE = 1e-5  # by which given shares may miss a sum of 1, as those of a float32 search do
_ROUNDED_SUM = 1e-12  # float64 shares whose sum is this near to 1 are exact, and are left as they are


class Simplex(Real):
    """The shares of a mixture, which are at least 0 and sum to 1. A share can be exactly 0.

    With labels it is a dict of shares, or a list if it was given a count. A traced objective gets a vector.

    Args:
        parts: their labels, or their number.

    >>> import evojit
    >>> evojit.labels(evojit.Simplex(["iron", "nickel"]), [0.75, 0.25])
    {'iron': 0.75, 'nickel': 0.25}
    """

    def __init__(self, parts: Iterable[Hashable] | int) -> None:
        parts = python_scalar(parts)
        is_count = isinstance(parts, numbers.Integral) and not isinstance(parts, bool)
        is_list = isinstance(parts, Iterable) and not isinstance(parts, str | bytes | set | frozenset)
        self.parts = tuple(map(python_scalar, parts)) if is_list else ()
        self._describe_as(list(self.parts) if is_list else parts)
        if not (is_count or is_list):
            self._reject("parts must be a list of labels, in a fixed order, or their number", TypeError)
        count = len(self.parts) if is_list else int(parts)
        if count < 1:
            self._reject("there are no parts; at least one is needed")
        if not all(isinstance(label, Hashable) for label in self.parts):
            self._reject("the labels are the keys of a dict, so none can be a list or a dict", TypeError)
        if len(set(self.parts)) < len(self.parts):
            self._reject("parts holds a duplicate")

        lowest = 1.0 if count == 1 else 0.0
        self.low, self.high = self._broadcast(count, low=np.array(lowest), high=np.array(1.0))
        self.log = False

    def identity(self) -> tuple[Any, ...]:
        return "shares", tuple(map(LabelKey.of, self.parts))

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        """The numbers clipped to [0, 1] and scaled to a sum of 1; equal shares if none is positive."""
        clipped = super().nearest(numbers)
        weights = np.where(clipped.any(axis=-1, keepdims=True), clipped, 1.0)
        total = weights.sum(axis=-1, keepdims=True)
        return np.where(np.abs(total - 1) <= _ROUNDED_SUM, weights, weights / total)

    def labelled(self, shares: np.ndarray) -> Any:
        """Shares, which may have leading axes, as users see them."""
        if not self.parts:
            return shares.tolist()
        if shares.ndim > 1:
            return [self.labelled(row) for row in shares]
        return dict(zip(self.parts, shares.tolist(), strict=True))


class Weights(struct.PyTreeNode):
    """The converter of a `Simplex`; see `leaves`."""

    def to_leaf(self, weights: jax.Array) -> jax.Array:
        """The shares of some weights."""
        return shares_of(weights)

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Weights for some shares, and whether they are shares."""
        given = leaf.astype(float_dtype())
        are_shares = (given >= 0) & (jnp.abs(given.sum() - 1) <= SUM_TOLERANCE)
        return weights_of(jnp.clip(jnp.nan_to_num(given), 0.0, 1.0), jnp), are_shares


def shares_of(weights: jax.Array) -> jax.Array:
    """weights / sum(weights) along the last axis. If all weights are 0, the shares are equal."""
    counted = jnp.where(weights < _LEAST_WEIGHT * weights.max(axis=-1, keepdims=True), 0.0, weights)
    positive = jnp.where((counted > 0).any(axis=-1, keepdims=True), counted, 1.0)
    return positive / positive.sum(axis=-1, keepdims=True)


def weights_of(shares: Any, xp: Any) -> Any:
    """Weights that have these shares, by `np` or `jnp`."""
    greatest = xp.maximum(shares.max(axis=-1, keepdims=True), _LEAST_WEIGHT)
    return _GREATEST_GIVEN_WEIGHT * (shares / greatest)
