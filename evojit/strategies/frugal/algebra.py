"""The few matrix operations that the models need."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from evojit.distributions.arrays import stored
from evojit.distributions.lapack import lapack
from evojit.space import float_dtype


def epsilon() -> float:
    """The relative precision of the current floats."""
    return float(np.finfo(float_dtype()).eps)


def tiny() -> float:
    """The smallest normal float."""
    return float(np.finfo(float_dtype()).tiny)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """The last axis of `a` against the first of `b`, at full precision."""
    return jnp.tensordot(a, b, 1, precision="highest")


def norm(vectors: jax.Array) -> jax.Array:
    """The Euclidean length along the last axis."""
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower Cholesky factor of a symmetric matrix; NaN if there is none."""
    return lapack(_cholesky, matrix)


def divide(rows: jax.Array, factor: jax.Array, transpose: bool = False) -> jax.Array:
    """L^-1 r for each row r and a lower triangular L, or with `transpose` L'^-1 r."""
    return lapack(functools.partial(_divide, transpose=transpose), rows, factor)


def solve_definite(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """A^-1 v for a positive definite A."""

    def solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
        factor = _cholesky(matrix)
        return _divide(_divide(vector[None], factor, False), factor, True)[0]

    return lapack(solve, matrix, vector)


def eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvectors of a symmetric matrix, as columns, and its eigenvalues."""
    return lapack(functools.partial(jax.lax.linalg.eigh, symmetrize_input=False), matrix)


def congruent(matrices: jax.Array, basis: jax.Array) -> jax.Array:
    """B' A B for each symmetric A of a stack."""
    return dot(jnp.swapaxes(dot(matrices, basis), 1, 2), basis)


def decided(*conditions: jax.Array) -> list[jax.Array]:
    """The same booleans, computed once. XLA would compile them again into every array that they select."""
    return list(stored(jnp.stack(conditions).astype(jnp.float32)) > 0)


def _cholesky(matrix: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _divide(rows: jax.Array, factor: jax.Array, transpose: bool) -> jax.Array:
    return jax.lax.linalg.triangular_solve(factor, rows, lower=True, transpose_a=not transpose)
