"""The state that users hold. It is the same kind of pytree for every strategy.

The *search* is a kernel's own state, made of nested records. A `State` holds its arrays in flat form.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct


@dataclasses.dataclass(frozen=True)
class Signature:
    """The strategy and the space that a state belongs to. Checkpoints store the three strings."""

    strategy: str  # `Kernel.name`
    space: str  # `Layout.fingerprint()`
    engine: str = ""  # `Kernel.engine`
    # If there is an engine, this is its kernel. `load` needs it to go on from a state of another engine.
    kernel: Any = dataclasses.field(default=None, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Signature, (self.strategy, self.space, self.engine)  # A kernel's closures cannot be pickled.


class State(struct.PyTreeNode):
    """An algorithm's arrays, with a static signature that says which strategy they belong to.

    The arrays lie in one flat dict. In a Python loop, taking nested records apart for each call of `ask` and
    `tell`, and building them again, would cost several times as much as a small run's arithmetic.
    """

    arrays: dict[str, jax.Array]  # by their paths in `search`, such as "gaussian/mean"
    asked: Any  # a boolean array: whether an ask is waiting for its tell
    signature: Signature = struct.field(pytree_node=False)
    paths: tuple[str, ...] = struct.field(pytree_node=False, repr=False)
    structure: Any = struct.field(pytree_node=False, repr=False)

    @classmethod
    def of(cls, search: Any, signature: Signature) -> "State":
        """Return the state that holds this search, with no ask waiting."""
        leaves, structure = jax.tree.flatten_with_path(search)
        arrays = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
        return cls(arrays, jnp.asarray(False), signature, tuple(arrays), structure)

    @property
    def search(self) -> Any:
        """The search, built again as nested records."""
        return self.structure.unflatten([self.arrays[path] for path in self.paths])

    def changes(self, search: Any) -> dict[str, jax.Array]:
        """Return the arrays, by path, in which a later search differs from this state's.

        A compiled call costs time for each array that it returns, so it returns only these.
        """
        later = zip(self.paths, self.structure.flatten_up_to(search), strict=True)
        return {path: leaf for path, leaf in later if leaf is not self.arrays[path] and leaf.size}

    def with_changes(self, changes: dict[str, jax.Array], asked: Any) -> "State":
        """Return the state with some of its arrays replaced, and with a new flag `asked`."""
        return State(self.arrays | changes, asked, self.signature, self.paths, self.structure)
