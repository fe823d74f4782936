import jax
import numpy as np
import pytest

import evojit
from evojit import problems

# Worked by hand, with 4 categories: |x|^2 = 14, |z|^2 = 10, COM = 1, CLO = 2, zeta = (0, 1/2, 0).
POINT = {"x": [1.0, 2.0, -3.0], "z": [3, 0, -1], "c": [0, 2, 0]}
X_FIRST = 1 + 4 * 10**1.2 + 9 * 10**2.4 + 9 * 10**3.6 + 10**6
Z_FIRST = 9 + 10**2.4 + 10**3.6 + 4 * 10**4.8 + 9 * 10**6
EXPECTED = {
    "sphere_com": 15,
    "rosenbrock_clo": 100 + 4900 + 1 + 2,
    "mc_proximity": 1 + 2.25 + 9 + 0.5,
    "sphere_int_com": 25,
    "ellipsoid_int": X_FIRST,
    "rellipsoid_int": Z_FIRST,
    "ellipsoid_int_clo": X_FIRST + 2,
    "rellipsoid_int_clo": Z_FIRST + 2,
    "mv_proximity": (1 / 9 + 1 / 36 + 1) + (1 + 1 / 4 + 1 / 9) + 0.5,
}


@pytest.mark.parametrize("name", EXPECTED)
def test_value_at_a_worked_point_and_at_the_optimum(name, precision):
    sizes = {"n_continuous": 3, "n_integer": 3, "n_categorical": 3, "n_categories": 4}
    problem = problems.get(name, **{o: size for o, size in sizes.items() if o in problems.options(name)})
    optimum = {"x": [float(name == "rosenbrock_clo")] * 3, "z": [0] * 3, "c": [0] * 3}
    batch = {kind: np.array([POINT[kind], optimum[kind]]) for kind in problem.space}
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values = jax.jit(jax.vmap(problem.objective))(batch)
    assert values.dtype == precision
    np.testing.assert_allclose(values, [EXPECTED[name], 0], rtol=1e-6 if precision == "float32" else 1e-13)
    assert problem.best_known == 0


@pytest.mark.parametrize(("c", "expected"), [([1, 0, 0], 3), ([0, 0, 4], 1), ([0, 1, 1], 2), ([0, 0, 0], 0)])
def test_leading_ones_counts_from_the_first_miss(c, expected):
    problem = problems.get("rosenbrock_clo", n_continuous=0, n_categorical=3)
    assert problem.objective({"c": c}) == expected


def test_default_space():
    assert problems.get("sphere_int_com").space == {
        "x": evojit.Real(shape=5),
        "z": evojit.Integer(-3, 3, shape=5),
        "c": evojit.Categorical(5, shape=5),
    }


def test_one_variable_is_enough():
    problem = problems.get("ellipsoid_int_clo", n_continuous=0, n_integer=1, n_categorical=0)
    assert list(problem.space) == ["z"]
    assert problem.objective({"z": [2]}) == 4


def test_a_box_keeps_best_known_only_if_it_holds_the_optimum():
    assert problems.get("sphere_com", bound=0.5).space["x"] == evojit.Real(-0.5, 0.5, shape=5)
    assert problems.get("rosenbrock_clo", bound=1).best_known == 0
    assert problems.get("rosenbrock_clo", bound=0.5).best_known is None
