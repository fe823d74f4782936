"""Starting means that treat all continuous and integer variables alike, as `minimize` takes them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from evojit.space import Categorical, Layout, Params, float_dtype
from evojit.space.layout import Slot


@dataclasses.dataclass(frozen=True)
class UniformMean:
    """A function of a key, which draws the mean of each continuous and integer variable from [low, high]."""

    layout: Layout = dataclasses.field(repr=False)
    low: float
    high: float

    def __call__(self, key: jax.Array) -> Params:
        slots = numeric_slots(self.layout)
        keys = jax.random.split(key, len(slots))
        means = [
            jax.random.uniform(own_key, slot.variable.shape, float_dtype(), self.low, self.high)
            for slot, own_key in zip(slots, keys, strict=True)
        ]
        return _shaped_like_the_space(self.layout, means)


def constant_mean(layout: Layout, value: float) -> Params:
    """Return the same mean for each continuous and integer variable."""
    return _shaped_like_the_space(layout, [value] * len(numeric_slots(layout)))


def numeric_slots(layout: Layout) -> list[Slot]:
    """Return the slots of the continuous and integer variables."""
    return [slot for slot in layout.slots if not isinstance(slot.variable, Categorical)]


def _shaped_like_the_space(layout: Layout, means: Sequence[Any]) -> Params:
    """Return a pytree with a mean for each numeric slot.

    A categorical variable gets None, or is left out if it is an entry of a top-level dict.
    """
    by_name = {slot.name: mean for slot, mean in zip(numeric_slots(layout), means, strict=True)}
    tree = layout.treedef.unflatten([by_name.get(slot.name) for slot in layout.slots])
    if type(tree) is dict:
        return {key: entry for key, entry in tree.items() if entry is not None}
    return tree
