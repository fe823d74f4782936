"""Operations on the small arrays of one run, in the form that each backend batches best.

On a CPU, a call into a library for each run costs more than the arithmetic of a 5 by 5 matrix, and XLA
does not vectorise a short reduction. There they are written out term by term, so that they fuse into one
loop over the runs. Every other backend, and every larger array, gets the ordinary operation.
These forms, and `stored`, were measured to pay with jaxlib 0.10.2.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.linalg import lapack

_UNROLLED_TERMS = 16


@jax.jit
def stored(array: jax.Array) -> jax.Array:
    """The same array, computed once.

    XLA's CPU compiler repeats a cheap producer inside each of its consumers, and removes optimisation
    barriers before it decides to. It will not repeat a division, so this divides by a 1 that XLA cannot
    see through and LLVM can.
    """

    def divide_by_one(a: jax.Array) -> jax.Array:
        return jax.lax.div(a, (((a == 0).astype(jnp.int32) | 1) & 1).astype(a.dtype))

    return jax.lax.platform_dependent(array, cpu=divide_by_one, default=lambda a: a)


def decided(*conditions: jax.Array) -> list[jax.Array]:
    """The same booleans, computed once. XLA would compile them again into every array that they select."""
    return list(stored(jnp.stack(conditions).astype(jnp.float32)) > 0)


@functools.partial(jax.jit, static_argnums=1)
def total(array: jax.Array, axis: int = 0) -> jax.Array:
    """The sum along an axis."""
    library = functools.partial(jnp.sum, axis=axis, promote_integers=False)
    return _either(array.shape[axis], lambda a: stored(_add(_slices(a, axis))), library, array)


@jax.jit
def running_total(table: jax.Array) -> jax.Array:
    """The cumulative sum of a table's rows."""
    triangle = np.tri(min(len(table), _UNROLLED_TERMS), dtype=table.dtype)
    library = functools.partial(jax.lax.associative_scan, jnp.add)  # cumsum may lower to a 64-bit loop
    return _either(len(table), lambda t: _sum_of_outer_products(jnp.asarray(triangle), t), library, table)


def running_least(array: jax.Array, reverse: bool = False) -> jax.Array:
    """The cumulative minimum along the last axis."""
    return jax.lax.associative_scan(jnp.minimum, array, reverse=reverse, axis=array.ndim - 1)


@jax.jit
def count_reached(thresholds: jax.Array, numbers: jax.Array) -> jax.Array:
    """How many of the thresholds in its column each number has reached, as int32. Both are tables."""

    def unrolled(thresholds: jax.Array, numbers: jax.Array) -> jax.Array:
        return stored(
            _add((numbers >= row[None]).astype(jnp.int32) for row in _slices(stored(thresholds), 0))
        )

    def library(thresholds: jax.Array, numbers: jax.Array) -> jax.Array:
        return jnp.sum(numbers[None] >= thresholds[:, None], axis=0, dtype=jnp.int32)

    return _either(len(thresholds), unrolled, library, thresholds, numbers)


@jax.jit
def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b for vectors and matrices, at full precision: TF32 or bfloat16 would corrupt the covariance."""
    library = functools.partial(jnp.matmul, precision="highest")
    return _either(len(b), lambda a, b: stored(_sum_of_outer_products(a, b)), library, a, b)


@jax.jit
def factor_and_solve(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Cholesky factor R of a matrix, and R^-1 vector; not finite unless it is positive definite."""

    def unrolled(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        matrix = stored(matrix)

        def next_row(j: jax.Array, rows: jax.Array) -> jax.Array:  # of R^T
            row = stored(_at(matrix, j) - _sum_of_outer_products(_at(rows, j, 1), rows))
            return jnp.where(jnp.arange(row.size, dtype=jnp.int32) >= j, row / jnp.sqrt(_at(row, j)), 0.0)

        factor = _row_by_row(next_row, matrix).T
        return factor, solve_lower(factor, vector)

    def library(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return factor, jax.scipy.linalg.solve_triangular(factor, vector, lower=True)

    return _either(len(matrix), unrolled, functools.partial(lapack, library), matrix, vector)


@jax.jit
def solve_lower(factor: jax.Array, table: jax.Array) -> jax.Array:
    """factor^-1 table, for a lower triangular factor."""

    def unrolled(factor: jax.Array, table: jax.Array) -> jax.Array:
        def next_row(j: jax.Array, rows: jax.Array) -> jax.Array:
            coefficients = _at(factor, j)
            return stored((_at(table, j) - _sum_of_outer_products(coefficients, rows)) / _at(coefficients, j))

        return _row_by_row(next_row, table)

    library = functools.partial(lapack, functools.partial(jax.scipy.linalg.solve_triangular, lower=True))
    return _either(len(factor), unrolled, library, factor, table)


def _either(terms: int, unrolled: Callable, library: Callable, *operands: jax.Array) -> Any:
    if not 0 < terms <= _UNROLLED_TERMS:
        return library(*operands)
    return jax.lax.platform_dependent(*operands, cpu=unrolled, default=library)


def _add(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jax.lax.add, terms)


def _slices(array: jax.Array, axis: int) -> list[jax.Array]:
    return [jax.lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis])]


def _sum_of_outer_products(a: jax.Array, b: jax.Array) -> jax.Array:
    left = _slices(a.reshape(a.shape + (1,) * (b.ndim - 1)), a.ndim - 1)
    right = _slices(b.reshape((1,) * (a.ndim - 1) + b.shape), a.ndim - 1)
    return _add(map(jax.lax.mul, left, right))


def _at(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def _row_by_row(next_row: Callable[[jax.Array, jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """A table of zeros, filled from the top with `next_row(index, table)`."""

    def fill(j: jax.Array, rows: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(
            rows, next_row(j, rows), j, 0, allow_negative_indices=False
        )

    return jax.lax.fori_loop(np.int32(0), np.int32(len(like)), fill, jnp.zeros_like(like))
