"""Control flow for runs that are out of step with each other under `vmap`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")

GROUPS = 8


def update_few(condition: jax.Array, update: Callable[[Tree, Any], Tree], tree: Tree, context: Any) -> Tree:
    """`update(tree, context)` if `condition`, else `tree`, for an update that few runs need at a time.

    In a large batch some run needs it at nearly every step, so `update_if` would compute it for all of
    them all the time. This gathers the runs that need it, an eighth of the batch at a time.
    `update` must close over no traced value.
    """

    @jax.custom_batching.custom_vmap
    def apply(condition: jax.Array, tree: Tree, context: Any) -> Tree:
        return jax.lax.cond(condition, update, lambda tree, _: tree, tree, context)

    @apply.def_vmap
    def apply_to_batch(size: int, is_batched: Any, *arguments: Any) -> tuple[Tree, Any]:
        condition, tree, context = jax.tree.map(
            lambda leaf, has_axis: leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            list(arguments),
            list(is_batched),
        )
        group = math.ceil(size / GROUPS)

        def update_group(carry: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
            waiting, tree = carry
            runs = jax.lax.top_k(waiting.astype(jnp.float32), group)[1]
            runs = runs[0] if group == 1 else runs
            gathered = jax.tree.map(lambda leaf: leaf[runs], (tree, context))
            updated = (update if group == 1 else jax.vmap(update))(*gathered)
            runs = jnp.where(waiting[runs], runs, size)
            tree = jax.tree.map(lambda old, new: old.at[runs].set(new, mode="drop"), tree, updated)
            return waiting.at[runs].set(False, mode="drop"), tree

        _, tree = jax.lax.while_loop(lambda carry: carry[0].any(), update_group, (condition, tree))
        return tree, jax.tree.map(lambda _: True, tree)

    return apply(condition, tree, context)
