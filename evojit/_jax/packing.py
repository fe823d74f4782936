"""Packing pytrees into a few flat arrays, on their way into and out of a compiled program.

Each array that is passed to a program costs about the same time, however small it is, and a state has dozens
of leaves. So the leaves of one run are joined into one *row* for each dtype. Rows also carry no names, so one
program serves pytrees that differ only in their names.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.keys import Plain, without_key

Rows = dict[str, Any]  # by dtype name: a vector for one run, a matrix for many


class Packing:
    """Where each leaf of one run's pytree lies in the rows."""

    def __init__(self, like: Any) -> None:
        self._treedef: Any = jax.tree.structure(like)
        self.lengths: dict[str, int] = {}
        self._places: list[tuple[Plain, slice]] = []
        for plain in map(Plain.of, jax.tree.leaves(like)):
            first = self.lengths.get(plain.dtype.name, 0)
            self.lengths[plain.dtype.name] = first + math.prod(plain.shape)
            self._places.append((plain, slice(first, self.lengths[plain.dtype.name])))
        self.bytes_per_run = sum(np.dtype(name).itemsize * length for name, length in self.lengths.items())

    @property
    def plains(self) -> list[Plain]:
        """A description of each leaf."""
        return [plain for plain, _ in self._places]

    def shapes(self) -> Rows:
        """Return the shapes and dtypes of one run's rows."""
        return {name: jax.ShapeDtypeStruct((length,), name) for name, length in self.lengths.items()}

    def pack(self, tree: Any, xp: Any = jnp) -> Rows:
        """Return the rows of one run's pytree. `xp` is the module that joins them, `jnp` or `np`."""
        parts: dict[str, list[Any]] = {name: [] for name in self.lengths}
        for (plain, _), leaf in zip(self._places, self._treedef.flatten_up_to(tree), strict=True):
            parts[plain.dtype.name].append(xp.asarray(without_key(leaf), plain.dtype).ravel())
        return {name: xp.concatenate(flat) for name, flat in parts.items()}

    def views(self, rows: Rows) -> Any:
        """Return the pytree of one run or many, with keys as their bits. NumPy rows are not copied."""
        leaves = []
        for plain, columns in self._places:
            flat = rows[plain.dtype.name][..., columns]
            leaves.append(flat.reshape(flat.shape[:-1] + plain.shape))
        return self._treedef.unflatten(leaves)

    def typed(self, views: Any) -> Any:
        """Turn the bits of the keys in a result of `views` back into typed keys."""
        pairs = zip(self._places, self._treedef.flatten_up_to(views), strict=True)
        return self._treedef.unflatten([plain.typed(leaf) for (plain, _), leaf in pairs])

    def unpack(self, rows: Rows) -> Any:
        """Return the pytree that was packed."""
        return self.typed(self.views(rows))
