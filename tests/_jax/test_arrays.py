"""Both forms of each operation against NumPy: written out up to 16 terms, and by the library above."""

import jax
import numpy as np
import pytest

from evojit._jax import arrays
from evojit._jax.linalg import lapack
from evojit.strategies.cma.selection import ranks

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("n", [1, 5, 17])
def test_operations_agree_with_numpy(n):
    a, b = np.random.default_rng(n).normal(size=(2, 3, n, n))
    positive = a @ a.mT + np.eye(n)
    factor = np.linalg.cholesky(positive)

    def everything(a, b, positive, factor):
        return (
            arrays.stored(a),
            arrays.total(a, 1),
            arrays.running_total(a),
            arrays.count_reached(a, b),
            arrays.matmul(a, b),
            arrays.matmul(a[0], b),
            *arrays.factor_and_solve(positive, b[0]),
            arrays.solve_lower(factor, b.T).T,
        )

    expected = (
        a,
        a.sum(2),
        a.cumsum(1),
        (b[:, None] >= a[:, :, None]).sum(1),
        a @ b,
        (a[:, :1] @ b)[:, 0],
        factor,
        np.linalg.solve(factor, b[:, 0, :, None])[..., 0],
        np.linalg.solve(factor, b),
    )
    for found, wanted in zip(jax.jit(jax.vmap(everything))(a, b, positive, factor), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize("n", [3, 17])
def test_an_indefinite_matrix_shows_in_the_last_entry_of_the_solution(n):
    matrix = np.diag(np.where(np.arange(n) == 1, -1.0, 1.0))
    assert not np.isfinite(arrays.factor_and_solve(matrix, np.ones(n))[1][-1])


def test_lapack_in_groups_under_nested_vmap_with_an_unbatched_operand():
    rng = np.random.default_rng(0)
    matrices, vector = rng.normal(size=(3, 7, 20, 20)) + 10 * np.eye(20), rng.normal(size=20)
    solve = jax.vmap(jax.vmap(lambda matrix: lapack(jax.numpy.linalg.solve, matrix, vector)))
    np.testing.assert_allclose(jax.jit(solve)(matrices), np.linalg.solve(matrices, vector), atol=1e-12)


@pytest.mark.parametrize("size", [2, 9, 65])
def test_ranks_are_those_of_a_stable_sort(size):
    values, first_by = np.random.default_rng(size).choice([-1.0, 0.0, 2.0, np.inf], size=(2, 20, size))
    plain, nested = jax.jit(jax.vmap(lambda a, b: (ranks(a), ranks(a, b))))(values, first_by)
    np.testing.assert_array_equal(plain, np.argsort(np.argsort(values, stable=True)))
    np.testing.assert_array_equal(nested, np.argsort(np.lexsort([values, first_by])))
