"""A `Simplex` is searched by way of weights.

The search moves one *weight* between 0 and 1 for each part, and the objective gets

    share_i = weight_i / sum(weights)

This treats all parts alike. A share is exactly 0 when its weight is on the lower bound, where a search can
land. Multiplying all weights by one factor leaves the shares unchanged, so points are compared by their
shares, and models of the objective are fitted to the shares.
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

# A weight below this fraction of the greatest counts as 0, since an evolution strategy comes ever closer to a
# bound but does not reach it.
_LEAST_WEIGHT = 1e-6
# Shares become weights whose greatest is this. Equal shares then lie in the middle of every weight's range.
_GREATEST_GIVEN_WEIGHT = 0.5
# The shares that a user gives may miss a sum of 1 by this much, as those from a float32 search do.
SUM_TOLERANCE = 1e-5
# Float64 shares whose sum is this close to 1 count as exact, and are not rescaled.
_ROUNDED_SUM = 1e-12


class Simplex(Real):
    """The shares of the parts of a mixture. Each share is at least 0, can be exactly 0, and they sum to 1.

    A traced objective gets a vector of shares, in the order of the parts. A Python objective (`jit=False`)
    gets what `labels` returns: a dict from each part's label to its share, or a list of shares if the parts
    have no labels.

    Args:
        parts: a list of the parts' labels, or the number of parts. The labels must be hashable.

    >>> import evojit
    >>> evojit.labels(evojit.Simplex(["iron", "nickel"]), [0.75, 0.25])
    {'iron': 0.75, 'nickel': 0.25}
    """

    def __init__(self, parts: Iterable[Hashable] | int) -> None:
        parts = python_scalar(parts)
        is_count = isinstance(parts, numbers.Integral) and not isinstance(parts, bool)
        has_labels = isinstance(parts, Iterable) and not isinstance(parts, str | bytes | set | frozenset)
        self.parts = tuple(map(python_scalar, parts)) if has_labels else ()
        self._describe_as(list(self.parts) if has_labels else parts)
        if not (is_count or has_labels):
            self._reject("parts must be a list of labels, in a fixed order, or their number", TypeError)
        count = len(self.parts) if has_labels else int(parts)
        if count < 1:
            self._reject("there are no parts; at least one is needed")
        if not all(isinstance(label, Hashable) for label in self.parts):
            self._reject("the labels are the keys of a dict, so none can be a list or a dict", TypeError)
        if len(set(self.parts)) < len(self.parts):
            self._reject("parts holds a duplicate")

        lowest = 1.0 if count == 1 else 0.0  # a single part is a constant
        self.low, self.high = self._broadcast(count, low=np.array(lowest), high=np.array(1.0))
        self.log = False

    def identity(self) -> tuple[Any, ...]:
        return "shares", tuple(map(LabelKey.of, self.parts))

    def nearest(self, numbers: np.ndarray) -> np.ndarray:
        """Clip the numbers to [0, 1] and scale them to a sum of 1. If none is positive, all are equal."""
        clipped = super().nearest(numbers)
        weights = np.where(clipped.any(axis=-1, keepdims=True), clipped, 1.0)
        total = weights.sum(axis=-1, keepdims=True)
        return np.where(np.abs(total - 1) <= _ROUNDED_SUM, weights, weights / total)

    def labelled(self, shares: np.ndarray) -> Any:
        """Return shares as users see them: a dict by label, or a list. Leading axes become outer lists."""
        if not self.parts:
            return shares.tolist()
        if shares.ndim > 1:
            return [self.labelled(row) for row in shares]
        return dict(zip(self.parts, shares.tolist(), strict=True))


class Weights(struct.PyTreeNode):
    """The converter of a `Simplex`; see `evojit.space.leaves`."""

    def to_leaf(self, weights: jax.Array) -> jax.Array:
        """Return the shares that some weights stand for."""
        return shares_of(weights)

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return weights for some shares, and whether each share is at least 0 and their sum is 1."""
        given = leaf.astype(float_dtype())
        are_shares = (given >= 0) & (jnp.abs(given.sum() - 1) <= SUM_TOLERANCE)
        return weights_of(jnp.clip(jnp.nan_to_num(given), 0.0, 1.0), jnp), are_shares


def shares_of(weights: jax.Array) -> jax.Array:
    """Return weights / sum(weights) along the last axis.

    A weight below _LEAST_WEIGHT times the greatest counts as 0. If all weights are 0, the shares are equal.
    """
    is_negligible = weights < _LEAST_WEIGHT * weights.max(axis=-1, keepdims=True)
    counted = jnp.where(is_negligible, 0.0, weights)
    has_weight = (counted > 0).any(axis=-1, keepdims=True)
    usable = jnp.where(has_weight, counted, 1.0)
    return usable / usable.sum(axis=-1, keepdims=True)


def weights_of(shares: Any, xp: Any) -> Any:
    """Return weights for these shares, scaled so that the greatest weight is _GREATEST_GIVEN_WEIGHT.

    `xp` is np or jnp.
    """
    greatest = xp.maximum(shares.max(axis=-1, keepdims=True), _LEAST_WEIGHT)
    return _GREATEST_GIVEN_WEIGHT * (shares / greatest)
