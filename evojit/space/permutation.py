"""A `Permutation` is searched by way of its inversion table.

An order of n items has three forms, each a vector of length n:

- The *order* itself lists the indices of the items, from first to last. Users get this form.
- The *positions* say where each item stands in the order. Models of the objective use this form.
- The *digits* are the inversion table (Knuth, The Art of Computer Programming 3, section 5.1.1). Digit j
  counts the items that have a smaller index than item j and come after it, so it lies between 0 and j. A
  search holds the digits as categorical variables. Each order has exactly one table, so every strategy can
  search orders, and can count and remember them like any other points.

Changing one digit often gives a very different order. So a strategy that mutates a point rearranges the order
instead: it reverses a stretch, moves one item, swaps two items, or exchanges two adjacent blocks.
"""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit.space.variables import Categorical

MOVE_DICE = 4  # how many uniform random numbers one move needs
# One uniform number chooses the kind of move: the first whose threshold it is below. Above the last
# threshold, the move exchanges two blocks.
_REVERSAL_BELOW = 0.4
_INSERTION_BELOW = 0.7
_SWAP_BELOW = 0.85


class Permutation(Categorical):
    """An order of some items, in which each item comes exactly once.

    A traced objective gets the indices of the items from first to last, as a vector of int32. A Python
    objective (`jit=False`) gets what `labels` returns: a list of the items' labels in that order, or of their
    indices if the items have no labels.

    Args:
        items: a list of the items' labels, or the number of items. A label may be any object.

    >>> import evojit
    >>> evojit.labels(evojit.Permutation(["wash", "dry", "coat"]), [2, 0, 1])
    ['coat', 'wash', 'dry']
    """

    _ARGUMENT = "items"
    _COUNTED = "items"

    def __init__(self, items: Iterable[Any] | int) -> None:
        if items is None or isinstance(items, bool) or not isinstance(items, Iterable | numbers.Integral):
            self._describe_as(items)
            self._reject_argument_type()
        super().__init__(items)
        size = int(self.count.max())
        self.shape = (size,)
        self.count = np.arange(1, size + 1)  # digit j has j + 1 values

    def identity(self) -> tuple[Any, ...]:
        return "order", *super().identity()

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """Return the orders that have these digits."""
        positions = np.zeros(np.shape(index), np.int64)
        for item in range(self.size):
            positions = _after_inserting(positions, item, index[..., item], np)
        return np.argsort(positions, axis=-1)

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """Return the digits of some orders. Numbers that are no order are first replaced by their ranks."""
        positions = np.argsort(value, axis=-1, kind="stable")
        return digits_of(positions, np).astype(np.int64)


class Digits(struct.PyTreeNode):
    """The converter of a `Permutation`; see `evojit.space.leaves`."""

    def to_leaf(self, digits: jax.Array) -> jax.Array:
        """Return the order that has these digits."""
        return _order_of(positions_of(digits[1:]))

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the digits of an order, and a vector that is all true if the leaf really is an order."""
        positions = jnp.argsort(leaf).astype(jnp.int32)
        digits = digits_of(positions, jnp)
        return digits, leaf[positions] == np.arange(leaf.size, dtype=leaf.dtype)


def digits_of(positions: Any, xp: Any) -> Any:
    """Return the digits for some positions, along the last axis. `xp` is np or jnp.

    digit_j = the number of i < j with position_i > position_j
    """
    comes_after = positions[..., None, :] > positions[..., :, None]  # [j, i]: item i comes after item j
    has_smaller_index = xp.broadcast_to(np.tri(positions.shape[-1], k=-1, dtype=bool), comes_after.shape)
    return xp.sum(comes_after & has_smaller_index, axis=-1, dtype=np.int32)


def positions_of(free_digits: jax.Array) -> jax.Array:
    """Return the positions of one order, by inserting its items one at a time. This undoes `digits_of`.

    `free_digits` lacks digit 0, which is always 0 and so is not searched.
    """
    digits = jnp.pad(free_digits.astype(jnp.int32), (1, 0))

    def insert(positions: jax.Array, item_and_digit: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        item, digit = item_and_digit
        return _after_inserting(positions, item, digit, jnp), None

    positions, _ = jax.lax.scan(insert, 0 * digits, (jnp.arange(digits.size, dtype=jnp.int32), digits))
    return positions


def rearranged(free_digits: jax.Array, dice: jax.Array, n_moves: jax.Array) -> jax.Array:
    """Return the free digits of an order after `n_moves` random moves.

    `dice` has a row of MOVE_DICE uniform numbers for each possible move. Only the first `n_moves` rows count.
    """
    positions = positions_of(free_digits)
    for move, move_dice in enumerate(dice):
        positions = jnp.where(move < n_moves, _moved(positions, move_dice), positions)
    return digits_of(positions, jnp)[1:]


def _after_inserting(positions: Any, item: Any, digit: Any, xp: Any) -> Any:
    """Return the positions after inserting an item among those with smaller indices.

    The item goes where `digit` of them come after it, and the position of each of those grows by one.
    """
    new_position = xp.expand_dims(item - digit, -1)
    is_item = xp.broadcast_to(np.arange(positions.shape[-1], dtype=np.int32) == item, positions.shape)
    shifted = positions + (positions >= new_position).astype(positions.dtype)
    return xp.where(is_item, new_position, shifted)


def _order_of(positions: jax.Array) -> jax.Array:
    """Return the order, which lists the item at each position."""
    return jnp.zeros_like(positions).at[positions].set(np.arange(positions.size, dtype=np.int32))


def _moved(positions: jax.Array, dice: jax.Array) -> jax.Array:
    """Return the positions after one random move within a random stretch of the order.

    The stretch has at least two items, and is more often short than long. There are four kinds of move:

    - A *reversal* turns the stretch round (2-opt). It keeps most neighbours, which matter in a route.
    - An *insertion* takes the item at one end to the other. It keeps most precedences, which matter in a
      schedule.
    - A *swap* exchanges the items at the two ends. It keeps most positions, which matter in an assignment.
    - An exchange of *blocks* cuts the stretch in two, and puts the second part first.
    """
    for_kind, for_length, for_first, for_cut = dice
    size = positions.size
    length = 2 + ((size - 1) * (1 - jnp.sqrt(for_length))).astype(jnp.int32)
    first = (for_first * (size + 1 - length).astype(dice.dtype)).astype(jnp.int32)
    offsets = positions - first  # of each item from the start of the stretch

    # An insertion and an exchange of blocks are both rotations of the stretch.
    insertion_shift = jnp.where(for_cut < 0.5, 1, length - 1)
    block_shift = 1 + (for_cut * (length - 1).astype(dice.dtype)).astype(jnp.int32)
    shift = jnp.where(for_kind < _INSERTION_BELOW, insertion_shift, block_shift)
    rotated = (offsets + shift) % length
    mirrored = length - 1 - offsets
    is_at_an_end = (offsets == 0) | (mirrored == 0)
    swapped = jnp.where(is_at_an_end, mirrored, offsets)

    is_swap = (for_kind >= _INSERTION_BELOW) & (for_kind < _SWAP_BELOW)
    is_reversal = for_kind < _REVERSAL_BELOW
    new_offsets = jnp.where(is_reversal, mirrored, jnp.where(is_swap, swapped, rotated))
    is_in_stretch = (offsets >= 0) & (offsets < length)
    return jnp.where(is_in_stretch, first + new_offsets, positions)
