"""Control flow that stays cheap under `vmap`, where `lax.cond` would run both branches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def select(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees, by a boolean scalar."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def varying_together(tree: Tree, *others: Any) -> Tree:
    """`tree`, each leaf typed under `shard_map` as varying wherever any leaf, or any of `others`, does.

    The carry of a loop and the branches of a `cond` need that. XLA compiles it to nothing.
    """
    by_axes = {_varying_axes(leaf): leaf for leaf in jax.tree.leaves((tree, others))}
    if len(by_axes) < 2:
        return tree
    flag = jnp.stack([jnp.all(leaf == leaf) for leaf in by_axes.values()]).any()
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def _varying_axes(leaf: Any) -> frozenset[Any]:
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


@jax.custom_batching.custom_vmap
def in_any_run(condition: jax.Array) -> jax.Array:
    """`condition` itself; under `vmap`, one unbatched boolean: whether it holds in any run of the batch."""
    return condition


@in_any_run.def_vmap
def _in_any_run_batched(axis_size: int, is_batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(jnp.any(condition)), False


def update_if(condition: jax.Array, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`update(tree)` if `condition`, else `tree`. A batch in which no run needs it skips the work."""
    return jax.lax.cond(in_any_run(condition), lambda t: select(condition, update(t), t), lambda t: t, tree)
