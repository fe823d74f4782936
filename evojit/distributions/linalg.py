"""Linear algebra for the small matrices of one run, in the form that each backend batches best."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

# Up to these sizes, a call into BLAS or LAPACK per run costs a CPU more than the arithmetic.
_UNROLLED_PRODUCT = 16
_UNROLLED_CHOLESKY = 7


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b for vectors and matrices, at full precision: TF32 or bfloat16 would corrupt the covariance."""
    library = functools.partial(jnp.matmul, precision="highest")
    if not 0 < b.shape[0] <= _UNROLLED_PRODUCT:
        return library(a, b)
    return jax.lax.platform_dependent(a, b, cpu=_sum_of_outer_products, default=library)


def factor_and_solve(matrix: jax.Array, vector: jax.Array, bound: float) -> tuple[jax.Array, jax.Array]:
    """The Cholesky factor R of a positive definite matrix, and R^-1 vector, whose squared length is < bound.

    Both come from one factorisation: R^-1 vector is the last row of the factor of the bordered matrix.
    """
    n = vector.size
    last_row = jnp.append(vector, jnp.asarray(bound, vector.dtype))
    bordered = jnp.concatenate([jnp.pad(matrix, ((0, 0), (0, 1))), last_row[None]])
    library = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)  # reads the lower triangle
    if n + 1 <= _UNROLLED_CHOLESKY:
        factor = jax.lax.platform_dependent(bordered, cpu=_cholesky_by_columns, default=library)
    else:
        factor = library(bordered)
    return factor[:n, :n], factor[n, :n]


def _sum_of_outer_products(a: jax.Array, b: jax.Array) -> jax.Array:
    left = a.reshape(a.shape + (1,) * (b.ndim - 1))
    right = b.reshape((1,) * (a.ndim - 1) + b.shape)
    axis = a.ndim - 1
    terms = (
        jax.lax.index_in_dim(left, k, axis, False) * jax.lax.index_in_dim(right, k, axis, False)
        for k in range(b.shape[0])
    )
    return functools.reduce(operator.add, terms)


def _cholesky_by_columns(matrix: jax.Array) -> jax.Array:
    columns: list[jax.Array] = []
    for j in range(matrix.shape[0]):
        column = matrix[:, j]
        for earlier in columns:
            column -= earlier * earlier[j]
        columns.append(jnp.where(np.arange(matrix.shape[0]) >= j, column / jnp.sqrt(column[j]), 0.0))
    return jnp.stack(columns, axis=1)
