"""Control flow under `vmap` and `shard_map`.

In every supported version of JAX, `lax.cond` under `vmap` runs both branches, and `shard_map` types each
array by the mesh axes over which it varies. A fresh state, being mostly constants, varies over none.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

Tree = TypeVar("Tree")

_GROUPS = 8  # in which `update_few` takes a batch


def select(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees, by a boolean scalar."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_under_shard_map() -> bool:
    """Whether the caller is being traced inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_together(tree: Tree, *others: Any) -> Tree:
    """`tree`, each leaf typed under `shard_map` as varying wherever any leaf, or any of `others`, does.

    The carry of a loop and the branches of a `cond` need that. XLA compiles it to nothing.
    """
    by_axes = {_varying_axes(leaf): leaf for leaf in jax.tree.leaves((tree, others))}
    if len(by_axes) < 2:
        return tree
    flag = jnp.stack([jnp.all(leaf == leaf) for leaf in by_axes.values()]).any()
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def varying_as(function: Callable[[], Any]) -> Any:
    """Under `shard_map`, empty arrays that vary as the function's outputs do, for `varying_together`.

    They come from a scan of no steps, which costs nothing once compiled. Anywhere else it is None.
    """
    if not is_under_shard_map():
        return None
    return jax.lax.scan(lambda _, __: (None, function()), None, length=0)[1]


def _varying_axes(leaf: Any) -> frozenset[Any]:
    kind = jax.typeof(leaf)
    # JAX 0.7 calls it `vma`.
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


@jax.custom_batching.custom_vmap
def most_in_any_run(scalar: jax.Array) -> jax.Array:
    """`scalar` itself; under `vmap`, one unbatched scalar: the greatest in the batch."""
    return scalar


@most_in_any_run.def_vmap
def _most_in_any_run_batched(axis_size: int, is_batched: Any, scalar: jax.Array) -> tuple[jax.Array, bool]:
    return most_in_any_run(jnp.max(scalar)), False


def update_if(condition: jax.Array, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`update(tree)` if `condition`, else `tree`. A batch in which no run needs it skips the work."""

    def updated(before: Tree) -> Tree:
        after = select(condition, update(before), before)
        if not is_under_shard_map():
            return after
        # Under `shard_map`, JAX does not keep track of the axes over which an empty array varies.
        return jax.tree.map(lambda new, old: new if jnp.size(old) else old, after, before)

    return jax.lax.cond(most_in_any_run(condition), updated, lambda before: before, tree)


def update_few(condition: jax.Array, update: Callable[[Tree, Any], Tree], tree: Tree, context: Any) -> Tree:
    """`update(tree, context)` if `condition`, else `tree`, for an update that few runs need at a time.

    In a large batch some run needs it at nearly every step, so `update_if` would compute it for all of
    them all the time. This gathers the runs that need it, an eighth of the batch at a time.
    """
    # A rule of `custom_vmap` cannot close over a tracer, such as a traced bound. So those join the context.
    closed, tracers = _without_closure(update, tree, context)
    return _update_few(condition, closed, tree, (context, tracers))


def _without_closure(
    update: Callable[[Tree, Any], Tree], tree: Tree, context: Any
) -> tuple[Callable[[Tree, Any], Tree], dict[int, Any]]:
    """`update` for the context `(context, tracers)`, and the tracers that it had closed over."""
    program = jax.make_jaxpr(lambda *both: update(*both))(tree, context)
    structure: Any = jax.tree.structure(tree)
    constants = dict(enumerate(program.consts))
    tracers = {place: own for place, own in constants.items() if isinstance(own, jax.core.Tracer)}

    def closed(tree: Tree, both: Any) -> Tree:
        context, tracers = both
        replay = jaxpr_as_fun(program.replace(consts=list((constants | tracers).values())))
        return structure.unflatten(replay(*jax.tree.leaves((tree, context))))

    return closed, tracers


def _update_few(condition: jax.Array, update: Callable[[Tree, Any], Tree], tree: Tree, context: Any) -> Tree:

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
        group = math.ceil(size / _GROUPS)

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


def in_turn(step: Any, search: Any, inputs: Any) -> tuple[Any, Any]:
    """`lax.scan`, without the loop for one input."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.lax.scan(
            lambda *both: varying_together(step(*both)), varying_together(search, inputs), inputs
        )
    search, output = step(search, jax.tree.map(lambda leaf: leaf[0], inputs))
    return search, jax.tree.map(lambda leaf: leaf[None], output)
