"""Control flow under `vmap` and `shard_map`.

Two things hold in every supported version of JAX. Under `vmap`, `lax.cond` runs both branches, so the
functions here find other ways to skip work that no run needs. And `shard_map` types each array by the mesh
axes over which it varies. A fresh state is mostly constants, which vary over none, so its type differs from
that of a later state until `varying_together` aligns them.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

Tree = TypeVar("Tree")

_GROUPS = 8  # `update_few` updates up to 1 / _GROUPS of a batch at a time.


def select(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose one of two pytrees by a boolean scalar."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_under_shard_map() -> bool:
    """Return whether the caller is being traced inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_together(tree: Tree, *others: Any) -> Tree:
    """Return `tree` with each leaf varying over every mesh axis over which any leaf or any of `others` does.

    Under `shard_map`, the carry of a loop and the branches of a `cond` need that. Only the types change, and
    XLA compiles it to nothing.
    """
    by_axes = {_varying_axes(leaf): leaf for leaf in jax.tree.leaves((tree, others))}
    if len(by_axes) < 2:
        return tree
    # The flag's value does not matter. It varies over all those axes, and so does whatever it selects.
    flag = jnp.stack([jnp.all(leaf == leaf) for leaf in by_axes.values()]).any()
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def varying_as(function: Callable[[], Any]) -> Any:
    """Return empty arrays that vary as the function's outputs do, to be passed to `varying_together`.

    They come from a scan of no steps, which costs nothing once compiled. Outside `shard_map` this is None.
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
    """Return `scalar`. Under `vmap`, return the greatest in the batch, as one unbatched scalar."""
    return scalar


@most_in_any_run.def_vmap
def _most_in_any_run_batched(axis_size: int, is_batched: Any, scalar: jax.Array) -> tuple[jax.Array, bool]:
    return most_in_any_run(jnp.max(scalar)), False


def update_if(condition: jax.Array, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Return `update(tree)` if `condition`, else `tree`. A batch in which no run needs it skips the work."""

    def updated(before: Tree) -> Tree:
        after = select(condition, update(before), before)
        if not is_under_shard_map():
            return after
        # Under `shard_map`, JAX does not keep track of the axes over which an empty array varies.
        return jax.tree.map(lambda new, old: new if jnp.size(old) else old, after, before)

    return jax.lax.cond(most_in_any_run(condition), updated, lambda before: before, tree)


def update_few(condition: jax.Array, update: Callable[[Tree, Any], Tree], tree: Tree, context: Any) -> Tree:
    """Return `update(tree, context)` if `condition`, else `tree`, where few runs need it at a time.

    In a large batch some run needs it at nearly every step, so `update_if` would compute it for all of
    them all the time. This gathers the runs that need it, an eighth of the batch at a time.
    """
    # A rule of `custom_vmap` cannot close over a tracer, such as a traced bound. So those join the context.
    closed, tracers = _without_closure(update, tree, context)
    return _update_few(condition, closed, tree, (context, tracers))


def _without_closure(
    update: Callable[[Tree, Any], Tree], tree: Tree, context: Any
) -> tuple[Callable[[Tree, Any], Tree], dict[int, Any]]:
    """Return a version of `update` that closes over no tracer, and the tracers that `update` closes over.

    The new version takes `(context, tracers)` as its context.
    """
    program = jax.make_jaxpr(lambda *arguments: update(*arguments))(tree, context)
    structure: Any = jax.tree.structure(tree)
    constants = dict(enumerate(program.consts))
    tracers = {place: value for place, value in constants.items() if isinstance(value, jax.core.Tracer)}

    def closed(tree: Tree, context_and_tracers: Any) -> Tree:
        context, tracers = context_and_tracers
        replay = jaxpr_as_fun(program.replace(consts=list((constants | tracers).values())))
        return structure.unflatten(replay(*jax.tree.leaves((tree, context))))

    return closed, tracers


def _update_few(condition: jax.Array, update: Callable[[Tree, Any], Tree], tree: Tree, context: Any) -> Tree:
    """Do the work of `update_few`, for an update that closes over no tracer."""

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
        group_size = math.ceil(size / _GROUPS)
        update_runs = update if group_size == 1 else jax.vmap(update)

        def update_group(carry: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
            is_waiting, tree = carry
            _, runs = jax.lax.top_k(is_waiting.astype(jnp.float32), group_size)
            if group_size == 1:
                runs = runs[0]
            updated = update_runs(*jax.tree.map(lambda leaf: leaf[runs], (tree, context)))
            # Other runs may fill up the last group. Their results are written past the end, and so dropped.
            rows = jnp.where(is_waiting[runs], runs, size)
            tree = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), tree, updated)
            return is_waiting.at[rows].set(False, mode="drop"), tree

        _, tree = jax.lax.while_loop(lambda carry: carry[0].any(), update_group, (condition, tree))
        return tree, jax.tree.map(lambda _: True, tree)

    return apply(condition, tree, context)


def scan_unless_single(step: Any, carry: Any, inputs: Any) -> tuple[Any, Any]:
    """Return `lax.scan(step, carry, inputs)`, but compile no loop if there is only one input."""

    def varying_step(carry: Any, one_input: Any) -> tuple[Any, Any]:
        return varying_together(step(carry, one_input))

    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.lax.scan(varying_step, varying_together(carry, inputs), inputs)
    carry, output = step(carry, jax.tree.map(lambda leaf: leaf[0], inputs))
    return carry, jax.tree.map(lambda leaf: leaf[None], output)
