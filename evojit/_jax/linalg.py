"""Linear algebra at full precision, which avoids a deadlock in jaxlib's batched LAPACK calls."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.compiler import by_platform

BLOCK = 16  # `inverse_cholesky` handles so many rows at a time.
# jaxlib does a batch on the calling thread if its work, the number of matrices times n^3, is at most this.
_IN_PLACE_WORK = 50_000


def lapack(function: Callable[..., Any], *operands: jax.Array) -> Any:
    """Call a factorisation or a solve in a way that is safe to vmap on several CPU devices.

    jaxlib hands a large batch to its thread pool and waits for it on a thread of that pool. With a device
    on each thread nobody is left to do the work, and the program hangs (seen in 0.10.2). A small batch
    is done in place, so on a CPU the runs go in small groups.
    """
    n = max(max(operand.shape) for operand in operands)
    largest_group = max(1, _IN_PLACE_WORK // n**3)

    @jax.custom_batching.custom_vmap
    def in_groups(*stacks: jax.Array) -> Any:
        """Apply `function` along the leading axis of the operands."""
        count = len(stacks[0])
        n_groups = math.ceil(count / largest_group)
        if n_groups <= 1:
            # The jit makes this a function of its own. Beside a top_k, jaxlib 0.10.2 would export an inline
            # call as an untyped one.
            return jax.jit(jax.vmap(function))(*stacks)
        size = math.ceil(count / n_groups)
        padded = [jnp.concatenate([stack, stack[: n_groups * size - count]]) for stack in stacks]
        grouped = [stack.reshape(n_groups, size, *stack.shape[1:]) for stack in padded]
        results = jax.lax.map(lambda group: jax.vmap(function)(*group), grouped)
        return jax.tree.map(lambda leaf: leaf.reshape(n_groups * size, *leaf.shape[2:])[:count], results)

    @in_groups.def_vmap
    def merge_axes(runs: int, is_batched: list[bool], *stacks: jax.Array) -> tuple[Any, Any]:
        """Merge each new batch axis into the leading axis, so that `in_groups` sees the whole batch."""
        batched = [
            stack if has_axis else jnp.broadcast_to(stack, (runs, *stack.shape))
            for stack, has_axis in zip(stacks, is_batched, strict=True)
        ]
        count = batched[0].shape[1]
        merged_results = in_groups(*(stack.reshape(runs * count, *stack.shape[2:]) for stack in batched))
        results = jax.tree.map(lambda leaf: leaf.reshape(runs, count, *leaf.shape[1:]), merged_results)
        return results, jax.tree.map(lambda _: True, results)

    def on_cpu(*operands: jax.Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], in_groups(*(operand[None] for operand in operands)))

    return by_platform(*operands, cpu=on_cpu, default=function)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Contract the last axis of `a` with the first of `b`, at full precision."""
    return jnp.tensordot(a, b, 1, precision="highest")


def norm(vectors: jax.Array) -> jax.Array:
    """Return the Euclidean length along the last axis."""
    return jnp.sqrt(row_sums(vectors**2))


def row_sums(table: jax.Array) -> jax.Array:
    """Return the sum along the last axis.

    It is computed as a product with ones, since on a CPU jaxlib 0.10.2 reduces many short rows slowly.
    """
    return dot(table, jnp.ones(table.shape[-1], table.dtype)) if table.ndim > 1 else jnp.sum(table)


def cholesky(matrix: jax.Array) -> jax.Array:
    """Return the lower Cholesky factor of a symmetric matrix; NaN if there is none."""
    return lapack(_cholesky, matrix)


def inverse_cholesky(matrix: jax.Array, used: jax.Array) -> jax.Array:
    """Return L^-1, where L is the Cholesky factor of the leading `used` rows and columns of a matrix.

    `used` is rounded up to a multiple of BLOCK, as the matrix's size must be. The other rows are 0.

    A large triangular solve wakes OpenBLAS's threads, which on busy cores takes a hundred times as long as
    the arithmetic. So this goes by blocks of rows, and mostly by products. With M the inverse so far, A the
    block's rows, D their square on the diagonal, and E the same rows of the identity, the block's rows are

        C^-1 (E - K M),   where K = A M' and C C' = D - K K'.
    """
    size = len(matrix)
    identity = np.eye(BLOCK, dtype=matrix.dtype)

    def next_block(block: jax.Array, inverse: jax.Array) -> jax.Array:
        first = block * BLOCK
        rows = jax.lax.dynamic_slice_in_dim(matrix, first, BLOCK)
        identity_rows = jax.nn.one_hot(first + jnp.arange(BLOCK, dtype=jnp.int32), size, dtype=matrix.dtype)
        left = jnp.tensordot(rows, inverse, (1, 1), precision="highest")  # K: L to the left of its diagonal
        corner = jax.lax.dynamic_slice_in_dim(rows, first, BLOCK, 1) - dot(left, left.T)  # D - K K'
        corner_inverse = lapack(lambda a: _divide(jnp.asarray(identity), _cholesky(a), True), corner)
        new_rows = dot(corner_inverse, identity_rows - dot(left, inverse))
        return jax.lax.dynamic_update_slice_in_dim(inverse, new_rows, first, 0)

    first_block = jnp.zeros_like(used)
    n_blocks = -(-used // BLOCK)  # This rounds up.
    return jax.lax.fori_loop(first_block, n_blocks, next_block, matrix * 0)


def divide(rows: jax.Array, factor: jax.Array, transpose: bool = False) -> jax.Array:
    """Return L^-1 r for each row r and a lower triangular factor L; with `transpose`, return L'^-1 r."""
    return lapack(functools.partial(_divide, transpose=transpose), rows, factor)


def solve_definite(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Return A^-1 b for a vector or a matrix b; NaN unless A is positive definite."""
    return lapack(lambda a, b: jax.scipy.linalg.cho_solve((_cholesky(a), True), b), matrix, right)


def eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the eigenvectors of a symmetric matrix, as columns, and its eigenvalues."""
    return lapack(functools.partial(jax.lax.linalg.eigh, symmetrize_input=False), matrix)


def congruent(matrices: jax.Array, basis: jax.Array) -> jax.Array:
    """Return B' A B for each symmetric A of a stack."""
    return dot(jnp.swapaxes(dot(matrices, basis), 1, 2), basis)


def _cholesky(matrix: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _divide(rows: jax.Array, factor: jax.Array, transpose: bool) -> jax.Array:
    return jax.lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=not transpose)
