"""The state that users hold, the same kind of pytree for every strategy."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct


@dataclasses.dataclass(frozen=True)
class Signature:
    """What a state belongs to. Checkpoints store the three strings."""

    strategy: str
    space: str  # Layout.fingerprint()
    engine: str = ""  # see Kernel
    kernel: Any = dataclasses.field(default=None, compare=False, repr=False)  # of an engine, for `load`

    def __reduce__(self) -> tuple[Any, ...]:
        return Signature, (self.strategy, self.space, self.engine)  # a kernel's closures cannot be pickled


class State(struct.PyTreeNode):
    """An algorithm's arrays, and a static note of whose they are.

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
        """The state that holds an algorithm's own records."""
        leaves, structure = jax.tree.flatten_with_path(search)
        arrays = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
        return cls(arrays, jnp.asarray(False), signature, tuple(arrays), structure)

    @property
    def search(self) -> Any:
        """The algorithm's own records."""
        return self.structure.unflatten([self.arrays[path] for path in self.paths])

    def changes(self, search: Any) -> dict[str, jax.Array]:
        """The arrays in which a later `search` differs. A call pays for each array that it returns."""
        later = zip(self.paths, self.structure.flatten_up_to(search), strict=True)
        return {path: leaf for path, leaf in later if leaf is not self.arrays[path] and leaf.size}

    def with_changes(self, changes: dict[str, jax.Array], asked: Any) -> "State":
        """The later state."""
        return State(self.arrays | changes, asked, self.signature, self.paths, self.structure)
