import jax
import numpy as np
import pytest

from evojit import problems

POINT = {"x": np.array([0.3, -1.0, 2.0, 0.5, 0.1]), "c": np.array([1, 0, 1, 1, 0])}


def recovered_map(key):
    """V and b from values of f_ii alone: f(-e_i, c) - f(e_i, c) = 4 phi_i(c)."""
    objective = jax.jit(jax.vmap(problems.get("f_ii", alpha=1, key=key).objective, ({"x": 0, "c": None},)))
    phi = [
        (objective({"x": -np.eye(5), "c": c}) - objective({"x": np.eye(5), "c": c})) / 4
        for c in np.eye(6, 5, k=-1, dtype=int)
    ]
    offset = np.array(phi[0], float)
    return np.array(phi[1:]).T - offset[:, None], offset


def test_formulas_and_norms(precision):
    key, tolerance = jax.random.key(3), 1e-4 if precision == "float32" else 1e-12
    matrix, offset = recovered_map(key)
    np.testing.assert_allclose([np.linalg.norm(matrix), np.linalg.norm(offset)], 1, rtol=tolerance)
    x, c, ones = POINT["x"], POINT["c"], np.ones(5, int)
    phi, best = 4 * matrix @ c + offset, 4 * matrix @ ones + offset
    for name, options, expected, optimum in [
        ("f_i", {}, np.sum((x * c - offset) ** 2), offset),
        ("f_ii", {"alpha": 4}, 2 + np.sum((x - phi) ** 2), best),
        ("f_ii", {"alpha": 4, "tanh": True}, 2 + np.sum((x - np.tanh(phi)) ** 2), np.tanh(best)),
        ("f_iii", {"alpha": 4}, np.sum((x * c - phi) ** 2), best),
    ]:
        problem = problems.get(name, key=key, **options)
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            values = jax.jit(jax.vmap(problem.objective))(
                {"x": np.stack([x, optimum]), "c": np.stack([c, ones])}
            )
        assert values.dtype == precision
        np.testing.assert_allclose(values, [expected, problem.best_known], rtol=tolerance, atol=tolerance)
        reach = np.abs(optimum).max()
        assert problems.get(name, key=key, bound=1.01 * reach, **options).best_known == 0
        assert problems.get(name, key=key, bound=0.99 * reach, **options).best_known is None


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_traced_keys_and_alphas_give_the_concrete_instances(make_key, precision):
    def value(key, alpha):
        return problems.get("f_iii", key=key, alpha=alpha).objective(POINT)

    keys, alphas = jax.random.split(make_key(0), 3), np.array([2.0, 2.0, 8.0])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values = jax.jit(jax.vmap(value))(keys, alphas)
    np.testing.assert_allclose(values, [value(*pair) for pair in zip(keys, alphas, strict=True)], rtol=1e-5)
    assert abs(values[0] - values[1]) > 0.01


def test_a_traced_instance_claims_best_known_only_where_every_instance_has_it():
    def check(key):
        assert problems.get("f_ii", key=key).best_known == 0
        assert problems.get("f_ii", key=key, bound=3.3).best_known == 0  # sqrt(5) + 1 = 3.24
        assert problems.get("f_ii", key=key, bound=3.2).best_known is None
        assert problems.get("f_ii", key=key, bound=1, alpha=16, tanh=True).best_known == 0

    jax.eval_shape(check, jax.random.key(0))


def test_the_default_instance_is_that_of_key_0():
    assert problems.get("f_ii") is problems.get("f_ii", key=jax.random.key(0))
    assert problems.get("f_ii") is problems.get("f_ii", key=jax.random.PRNGKey(0))
    assert problems.get("f_ii") is not problems.get("f_ii", key=jax.random.key(1))


def test_a_problem_first_made_inside_jit_works_outside():
    inside = jax.jit(lambda point: problems.get("f_ii", alpha=1.2345).objective(point))(POINT)
    np.testing.assert_allclose(problems.get("f_ii", alpha=1.2345).objective(POINT), inside, rtol=1e-6)


def test_f_ii_takes_unequal_sizes():
    problem = problems.get("f_ii", n_continuous=2, n_categorical=3, alpha=0)
    assert problem.objective({"x": [0, 0], "c": [0, 1, 0]}) == pytest.approx(2 + 1)
