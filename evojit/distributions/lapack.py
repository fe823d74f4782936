"""A way round a deadlock in jaxlib's batched LAPACK calls."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_IN_PLACE_WORK = 50_000  # runs times n^3


def lapack(function: Callable[..., Any], *operands: jax.Array) -> Any:
    """`function(*operands)` for a factorisation or a solve, safe to vmap on several CPU devices.

    jaxlib hands a large batch to its thread pool and waits for it on a thread of that pool. With a device
    on each thread nobody is left to do the work, and the program hangs (seen in 0.10.2). A small batch
    is done in place, so on a CPU the runs go in small groups.
    """
    group = max(1, _IN_PLACE_WORK // max(max(operand.shape) for operand in operands) ** 3)

    @jax.custom_batching.custom_vmap
    def in_groups(*stacks: jax.Array) -> Any:
        count = len(stacks[0])
        groups = math.ceil(count / group)
        if groups <= 1:
            return jax.vmap(function)(*stacks)
        size = math.ceil(count / groups)
        padded = [jnp.concatenate([s, s[: groups * size - count]]) for s in stacks]
        grouped = [s.reshape(groups, size, *s.shape[1:]) for s in padded]
        found = jax.lax.map(lambda part: jax.vmap(function)(*part), grouped)
        return jax.tree.map(lambda leaf: leaf.reshape(groups * size, *leaf.shape[2:])[:count], found)

    @in_groups.def_vmap
    def merge_axes(runs: int, is_batched: list[bool], *stacks: jax.Array) -> tuple[Any, Any]:
        full = [
            s if b else jnp.broadcast_to(s, (runs, *s.shape)) for s, b in zip(stacks, is_batched, strict=True)
        ]
        count = full[0].shape[1]
        found = in_groups(*(s.reshape(runs * count, *s.shape[2:]) for s in full))
        found = jax.tree.map(lambda leaf: leaf.reshape(runs, count, *leaf.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    def on_cpu(*operands: jax.Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], in_groups(*(operand[None] for operand in operands)))

    return jax.lax.platform_dependent(*operands, cpu=on_cpu, default=function)
