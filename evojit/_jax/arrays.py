"""Operations on the small arrays of one run, in the form that each backend batches best.

On a CPU, a call into a library for each run costs more than the arithmetic of a 5 by 5 matrix, and XLA does
not vectorise a short reduction. So there the operations are *unrolled*: written out term by term, so that
they fuse into one loop over the runs. A TPU copies small arrays to another layout for a product or a gather,
so there both become sums of elementwise products. A GPU, and every larger array, gets the ordinary operation.

These forms and `stored` were measured with jaxlib 0.10.2: on a CPU by their time, and on a TPU by counting
the fused operations.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.compiler import by_platform, target
from evojit._jax.linalg import divide, lapack

_UNROLLED_TERMS = 16  # An operation with more terms takes its ordinary form.
_LANES = 4  # A vector register of 256 bits holds so many float64 numbers.


def has_tracer(tree: Any) -> bool:
    """Return whether any leaf is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def module_of(*arrays: Any) -> Any:
    """Return `jax.numpy` if any array is traced, or else NumPy, which keeps float64 and compiles nothing."""
    return jnp if has_tracer(arrays) else np


def stored(array: jax.Array) -> jax.Array:
    """Return the same array, and make XLA compute it only once.

    XLA's CPU compiler repeats a cheap producer inside each consumer. An optimisation barrier stops that only
    in our own programs, which are compiled to keep barriers. In a user's program the array is divided by 1
    instead, since XLA will not repeat a division. That 1 is written so that XLA cannot simplify it and LLVM
    can, so no division is left in the machine code.
    """
    return jax.lax.optimization_barrier(array) if target().keeps_barriers else _divided_by_one(array)


@jax.jit
def _divided_by_one(array: jax.Array) -> jax.Array:
    def divided(a: jax.Array) -> jax.Array:
        disguised_one = ((a == 0).astype(jnp.int32) | 1) & 1
        return jax.lax.div(a, disguised_one.astype(a.dtype))

    return by_platform(array, cpu=divided, default=lambda a: a)


def stored_booleans(*conditions: jax.Array) -> list[jax.Array]:
    """Return the same booleans, `stored`. Otherwise XLA computes them again for each array they select."""
    return list(stored(jnp.stack(conditions).astype(jnp.float32)) > 0)


@functools.partial(jax.jit, static_argnums=1)
def total(array: jax.Array, axis: int = 0) -> jax.Array:
    """Return the sum along an axis."""
    library = functools.partial(jnp.sum, axis=axis, promote_integers=False)
    return _best_form(array.shape[axis], lambda a: stored(_add(_slices(a, axis))), library, array)


@jax.jit
def running_total(table: jax.Array) -> jax.Array:
    """Return the cumulative sum of a table's rows."""
    triangle = np.tri(min(len(table), _UNROLLED_TERMS), dtype=table.dtype)

    def unrolled(table: jax.Array) -> jax.Array:
        return _sum_of_outer_products(jnp.asarray(triangle), table)

    def on_tpu(table: jax.Array) -> jax.Array:
        return _summed_products(jnp.asarray(triangle), table)

    library = functools.partial(jax.lax.associative_scan, jnp.add)  # cumsum may lower to a 64-bit loop.
    return _best_form(len(table), unrolled, library, table, tpu=on_tpu)


def running_least(array: jax.Array, reverse: bool = False) -> jax.Array:
    """Return the cumulative minimum along the last axis."""
    return jax.lax.associative_scan(jnp.minimum, array, reverse=reverse, axis=array.ndim - 1)


@jax.jit
def count_reached(thresholds: jax.Array, numbers: jax.Array) -> jax.Array:
    """Count for each number how many thresholds in its column it has reached. Both arguments are tables."""

    def unrolled(thresholds: jax.Array, numbers: jax.Array) -> jax.Array:
        rows = _slices(stored(thresholds), 0)
        return stored(_add((numbers >= row[None]).astype(jnp.int32) for row in rows))

    def library(thresholds: jax.Array, numbers: jax.Array) -> jax.Array:
        return jnp.sum(numbers[None] >= thresholds[:, None], axis=0, dtype=jnp.int32)

    return _best_form(len(thresholds), unrolled, library, thresholds, numbers)


@jax.jit
def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return a @ b for vectors and matrices, at full precision: TF32 or bfloat16 corrupts a covariance."""

    def unrolled(a: jax.Array, b: jax.Array) -> jax.Array:
        width = b.shape[-1]
        if a.ndim < 2 or b.ndim < 2 or width <= 2 * _LANES or width % _LANES == 0:
            return stored(_sum_of_outer_products(a, b))
        # LLVM vectorises a long row only if it fills whole vectors.
        padded = stored(jnp.pad(b, ((0, 0), (0, -width % _LANES))))
        return stored(_sum_of_outer_products(stored(a), padded))[:, :width]

    library = functools.partial(jnp.matmul, precision="highest")
    return _best_form(len(b), unrolled, library, a, b, tpu=_summed_products)


@jax.jit
def factor_and_solve(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the lower Cholesky factor R of a matrix, and R^-1 vector.

    They are not finite unless the matrix is positive definite.
    """

    def unrolled(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Each pass gives column j of R, and takes step j of the forward substitution.
        places = np.arange(len(matrix))
        columns: list[jax.Array] = []
        for j, row in enumerate(_slices(stored(matrix), 0)):
            rest = row
            for earlier in columns:
                rest = rest - earlier * earlier[j]
            rest = stored(rest)
            columns.append(stored(jnp.where(places >= j, rest / jnp.sqrt(rest[j]), 0.0)))
            solved = vector[j] / columns[j][j]
            vector = stored(jnp.where(places == j, solved, vector - solved * columns[j]))
        return jnp.stack(columns, axis=1), vector

    def library(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return factor, jax.scipy.linalg.solve_triangular(factor, vector, lower=True)

    return _best_form(len(matrix), unrolled, functools.partial(lapack, library), matrix, vector)


@jax.jit
def solve_lower(factor: jax.Array, rows: jax.Array) -> jax.Array:
    """Return factor^-1 r for each row r of a table. The factor is lower triangular."""

    def unrolled(factor: jax.Array, rows: jax.Array) -> jax.Array:
        found: list[jax.Array] = []
        for j, column in enumerate(_slices(rows, 1)):
            known = (-factor[j, k] * earlier for k, earlier in enumerate(found))
            found.append(stored(_add([column, *known]) / factor[j, j]))
        return jnp.stack(found, axis=1)

    return _best_form(len(factor), unrolled, lambda factor, rows: divide(rows, factor), factor, rows)


@jax.jit
def look_up(table: jax.Array, index: jax.Array) -> jax.Array:
    """Return table[index] for indices within bounds. A TPU gathers through copies, so there this selects."""

    def gathered(table: jax.Array, index: jax.Array) -> jax.Array:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def selected(table: jax.Array, index: jax.Array) -> jax.Array:
        # Both arrays get the axes (rows of the table, *axes of the index, *axes of a row).
        wide_index = index.reshape(index.shape + (1,) * (table.ndim - 1))
        row_numbers = np.arange(len(table), dtype=index.dtype).reshape(-1, *(1,) * wide_index.ndim)
        is_row = wide_index[None] == row_numbers
        rows = table.reshape(len(table), *(1,) * index.ndim, *table.shape[1:])
        return jnp.sum(jnp.where(is_row, rows, jnp.zeros_like(rows)), axis=0, dtype=table.dtype)

    # Under `shard_map`, the two forms would give an empty result different types.
    if len(table) > _UNROLLED_TERMS or not table.size:
        return gathered(table, index)
    return by_platform(table, index, tpu=selected, default=gathered)


def row_of(table: jax.Array, index: jax.Array) -> jax.Array:
    """Return one row of a table, or the last row for an index past the end.

    Plain indexing would also compile a case for negative indices.
    """
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _best_form(
    n_terms: int, unrolled: Callable, library: Callable, *operands: jax.Array, tpu: Any = None
) -> Any:
    """Apply the form of an operation that suits its number of terms and the platform."""
    if not 0 < n_terms <= _UNROLLED_TERMS or target().is_brief:
        return library(*operands)
    return by_platform(*operands, cpu=unrolled, tpu=tpu or library, default=library)


def _summed_products(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return a @ b as one sum over elementwise products."""
    left = a.reshape(a.shape + (1,) * (b.ndim - 1))
    right = b.reshape((1,) * (a.ndim - 1) + b.shape)
    return jnp.sum(left * right, axis=a.ndim - 1)


def _add(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jax.lax.add, terms)


def _slices(array: jax.Array, axis: int) -> list[jax.Array]:
    return [jax.lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis])]


def _sum_of_outer_products(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return a @ b with a term written out for each column of a and the matching row of b."""
    left = _slices(a.reshape(a.shape + (1,) * (b.ndim - 1)), a.ndim - 1)
    right = _slices(b.reshape((1,) * (a.ndim - 1) + b.shape), a.ndim - 1)
    return _add(map(jax.lax.mul, left, right))
