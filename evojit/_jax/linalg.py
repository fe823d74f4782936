"""Linear algebra at full precision, and round a deadlock in jaxlib's batched LAPACK calls."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.compiler import by_platform

BLOCK = 16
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
            # As a function of its own: beside a top_k, jaxlib 0.10.2 exports an inline call as an untyped
            # one.
            return jax.jit(jax.vmap(function))(*stacks)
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

    return by_platform(*operands, cpu=on_cpu, default=function)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """The last axis of `a` against the first of `b`, at full precision."""
    return jnp.tensordot(a, b, 1, precision="highest")


def norm(vectors: jax.Array) -> jax.Array:
    """The Euclidean length along the last axis."""
    return jnp.sqrt(row_sums(vectors**2))


def row_sums(table: jax.Array) -> jax.Array:
    """The sum along the last axis. As a product: on a CPU, jaxlib 0.10.2 reduces many short rows slowly."""
    return dot(table, jnp.ones(table.shape[-1], table.dtype)) if table.ndim > 1 else jnp.sum(table)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower Cholesky factor of a symmetric matrix; NaN if there is none."""
    return lapack(_cholesky, matrix)


def inverse_cholesky(matrix: jax.Array, used: jax.Array) -> jax.Array:
    """L^-1 for the Cholesky factor L of the first `used` rows or a few more; the other rows are 0.

    The size is a multiple of BLOCK. A large triangular solve wakes OpenBLAS's threads, which on busy cores
    takes a hundred times as long as the arithmetic. So this goes by blocks of rows, in products.
    """
    size, unit = len(matrix), np.eye(BLOCK, dtype=matrix.dtype)

    def next_block(block: jax.Array, inverse: jax.Array) -> jax.Array:
        first = block * BLOCK
        rows = jax.lax.dynamic_slice_in_dim(matrix, first, BLOCK)
        own = jax.nn.one_hot(first + jnp.arange(BLOCK, dtype=jnp.int32), size, dtype=matrix.dtype)
        left = jnp.tensordot(rows, inverse, (1, 1), precision="highest")  # of L, left of its diagonal
        corner = jax.lax.dynamic_slice_in_dim(rows, first, BLOCK, 1) - dot(left, left.T)
        root = lapack(lambda a: _divide(jnp.asarray(unit), _cholesky(a), True), corner)
        return jax.lax.dynamic_update_slice_in_dim(inverse, dot(root, own - dot(left, inverse)), first, 0)

    return jax.lax.fori_loop(jnp.zeros_like(used), -(-used // BLOCK), next_block, matrix * 0)


def divide(rows: jax.Array, factor: jax.Array, transpose: bool = False) -> jax.Array:
    """L^-1 r for each row r and a lower triangular L, or with `transpose` L'^-1 r."""
    return lapack(functools.partial(_divide, transpose=transpose), rows, factor)


def solve_definite(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """A^-1 b for a vector or a matrix b; NaN unless A is positive definite."""
    return lapack(lambda a, b: jax.scipy.linalg.cho_solve((_cholesky(a), True), b), matrix, right)


def eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvectors of a symmetric matrix, as columns, and its eigenvalues."""
    return lapack(functools.partial(jax.lax.linalg.eigh, symmetrize_input=False), matrix)


def congruent(matrices: jax.Array, basis: jax.Array) -> jax.Array:
    """B' A B for each symmetric A of a stack."""
    return dot(jnp.swapaxes(dot(matrices, basis), 1, 2), basis)


def _cholesky(matrix: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _divide(rows: jax.Array, factor: jax.Array, transpose: bool) -> jax.Array:
    return jax.lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=not transpose)
