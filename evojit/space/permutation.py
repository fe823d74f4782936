"""The order of some items.

An order has three forms, each a vector of length n:

- The *order* itself lists the items' indices, from first to last. That is what users get.
- The *positions* say where each item stands. Models go by those.
- The *digits* are the inversion table (Knuth, The Art of Computer Programming 3, section 5.1.1): digit j
  counts the items with a smaller index that come after item j, and so lies between 0 and j. A search holds
  them as categorical variables. Each order has exactly one table, so every strategy can search orders, and
  can count and remember them as it does other points.

Another digit often gives a very different order. So where a strategy mutates a point, it uses `rearranged`.
"""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit.space.variables import Categorical

MOVE_DICE = 4  # the uniform numbers of one move
# The kinds of move, by where a uniform number falls. The rest exchange two blocks.
_REVERSAL_BELOW, _INSERTION_BELOW, _SWAP_BELOW = 0.4, 0.7, 0.85


class Permutation(Categorical):
    """An order of some items, each of which comes once.

    With labels it is a list of them, from first to last. A traced objective gets their indices, as int32.

    Args:
        items: their labels, which may be any objects, or their number.

    >>> import evojit
    >>> evojit.labels(evojit.Permutation(["wash", "dry", "coat"]), [2, 0, 1])
    ['coat', 'wash', 'dry']
    """

    def __init__(self, items: Iterable[Any] | int) -> None:
        if items is None or isinstance(items, bool) or not isinstance(items, Iterable | numbers.Integral):
            self._describe_as(items)
            self._reject("items must be a list of labels, in a fixed order, or their number", TypeError)
        super().__init__(items)
        size = int(self.count.max())
        self.shape = (size,)
        self.count = np.arange(1, size + 1)  # of each digit's values

    def identity(self) -> tuple[Any, ...]:
        return "order", *super().identity()

    def value_at(self, index: np.ndarray) -> np.ndarray:
        """The orders that have these digits."""
        positions = np.zeros(np.shape(index), np.int64)
        for item in range(self.size):
            positions = _with_item(positions, item, index[..., item], np)
        return np.argsort(positions, axis=-1)

    def index_near(self, value: np.ndarray) -> np.ndarray:
        """The digits of some orders. Other numbers stand for the order of their ranks."""
        positions = np.argsort(value, axis=-1, kind="stable")
        return digits_of(positions, np).astype(np.int64)


class Digits(struct.PyTreeNode):
    """The converter of a `Permutation`; see `leaves`."""

    def to_leaf(self, digits: jax.Array) -> jax.Array:
        """The order that has these digits."""
        return _inverse(positions_of(digits[1:]))

    def from_leaf(self, leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The digits of an order, and whether it is one."""
        positions = jnp.argsort(leaf).astype(jnp.int32)
        return digits_of(positions, jnp), leaf[positions] == np.arange(leaf.size, dtype=leaf.dtype)


def digits_of(positions: Any, xp: Any) -> Any:
    """digit_j = the number of i < j with position_i > position_j, along the last axis."""
    is_after = positions[..., None, :] > positions[..., :, None]
    is_below = xp.broadcast_to(np.tri(positions.shape[-1], k=-1, dtype=bool), is_after.shape)
    return xp.sum(is_after & is_below, axis=-1, dtype=np.int32)


def positions_of(free_digits: jax.Array) -> jax.Array:
    """The inverse of `digits_of`, for one order. A search leaves out digit 0, which is always 0."""
    digits = jnp.pad(free_digits.astype(jnp.int32), (1, 0))

    def insert(positions: jax.Array, item_and_digit: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return _with_item(positions, *item_and_digit, jnp), None

    return jax.lax.scan(insert, 0 * digits, (jnp.arange(digits.size, dtype=jnp.int32), digits))[0]


def rearranged(free_digits: jax.Array, dice: jax.Array, n_moves: jax.Array) -> jax.Array:
    """The digits after some random moves. `dice` has a row of MOVE_DICE for each move that there may be."""
    positions = positions_of(free_digits)
    for move, own_dice in enumerate(dice):
        positions = jnp.where(move < n_moves, _moved(positions, own_dice), positions)
    return digits_of(positions, jnp)[1:]


def _with_item(positions: Any, item: Any, digit: Any, xp: Any) -> Any:
    """The positions once an item has joined those with smaller indices, with `digit` of them after it."""
    place = xp.expand_dims(item - digit, -1)
    is_item = xp.broadcast_to(np.arange(positions.shape[-1], dtype=np.int32) == item, positions.shape)
    return xp.where(is_item, place, positions + (positions >= place).astype(positions.dtype))


def _inverse(positions: jax.Array) -> jax.Array:
    """The order, which lists the item at each position."""
    return jnp.zeros_like(positions).at[positions].set(np.arange(positions.size, dtype=np.int32))


def _moved(positions: jax.Array, dice: jax.Array) -> jax.Array:
    """The positions after one move within a random stretch of the order, which is more often short than long.

    - A *reversal* turns the stretch round. It keeps most neighbours, as a route needs (2-opt).
    - An *insertion* takes the item at one end to the other. It keeps most precedences, as a schedule needs.
    - A *swap* exchanges the items at the two ends. It keeps most positions, as an assignment needs.
    - An exchange of *blocks* cuts the stretch in two, and puts the second part first.
    """
    kind, for_length, for_place, for_cut = dice
    size = positions.size
    length = 2 + ((size - 1) * (1 - jnp.sqrt(for_length))).astype(jnp.int32)
    first = (for_place * (size + 1 - length).astype(dice.dtype)).astype(jnp.int32)
    offsets = positions - first

    one_item = jnp.where(for_cut < 0.5, 1, length - 1)
    block = 1 + (for_cut * (length - 1).astype(dice.dtype)).astype(jnp.int32)
    rotated = (offsets + jnp.where(kind < _INSERTION_BELOW, one_item, block)) % length
    turned = length - 1 - offsets
    swapped = jnp.where((offsets == 0) | (turned == 0), turned, offsets)

    is_swap = (kind >= _INSERTION_BELOW) & (kind < _SWAP_BELOW)
    moved = jnp.where(kind < _REVERSAL_BELOW, turned, jnp.where(is_swap, swapped, rotated))
    return jnp.where((offsets >= 0) & (offsets < length), first + moved, positions)
