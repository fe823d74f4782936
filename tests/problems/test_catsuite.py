import functools
import itertools
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from evojit import problems
from evojit.problems.catsuite.cases import case

# (c, z, x) at which each problem takes its best known value.
BEST_POINTS = {
    "cat-1": ([1, 0], [1, 0], [-0.49949391, 0.49949391, 0.49949391, -0.49949391]),
    "cat-2": ([1, 0], [-2, 1], [2.5, 1.25, 1]),
    "cat-3": ([1, 0], [5, 5], [0.75221235, 1]),
    "cat-4": ([1, 1], [0, 0], [0, 0, 0, 0]),
    "cat-5": ([4], [-25], [-25, 0, -5.2]),
    "cat-6": ([2, 2], [], [94.54442496, 100]),
    "cat-7": ([1, 1, 1], [0, 1, -1], [0, -1]),
    "cat-8": ([1], [5], [2, 2, -2, -2, -2]),
    "cat-9": ([0, 1], [-5, -2], [0, 0, 0, 0, 0, 0, 0, 0]),
    "cat-10": ([0, 1], [0, 0], [1, 1, 1, 1]),
    "cat-11": ([3], [5], [0.35714286, 0.68181818, 0.66666667, -0.16666667]),
    "cat-12": ([4], [-5, -5, -5, -5, -5], [2.8281896, 2.8281896, 2.8281896, 2.8281896, 2.8281896]),
    "cat-13": ([3], [], [0.71802077, 1, 0, 0]),
    "cat-14": ([2], [], [0.5, 0, 0, 0, 0, 1, 0, 0]),
    "cat-15": ([2], [1, 1, 1], [-1, -1, 0.69882711, 1]),
    "cat-16": ([0, 0], [0, 0], [0, 0, 0, 0]),
    "cat-cstrs-1": ([2, 1], [0, -2], [0.79026426, 1.63028517, 4.5]),
    "cat-cstrs-2": ([1, 0], [5, 5], [0.75221235, 1]),
    "cat-cstrs-3": ([1, 1], [0, 0], [0, 0, 0, 0]),
    "cat-cstrs-4": ([1], [10, 10, 10, 10], [100, 10000, 10000, 379.9999999]),
    "cat-cstrs-5": ([4], [-10], [25, 16.25832409, -25]),
    "cat-cstrs-6": ([1, 2], [6, 0], [4.11579888, 2.248513, -0.56326724]),
    "cat-cstrs-7": ([2, 2], [], [93.1544817, 53.5164049]),
    "cat-cstrs-8": ([0, 1], [1, 5], [-2, 3]),
    "cat-cstrs-9": ([1, 1], [83, 95, 3], [0.00001, 0.00001, 120, 2500.00000999, 999.99999799]),
    "cat-cstrs-10": ([0], [0, 0], [0, 0, 0, 0]),
    "cat-cstrs-11": ([0], [13, 7], [176.63659593, 20.23899755]),
    "cat-cstrs-12": ([4, 4], [28], [5.15466868, 10]),
    "cat-cstrs-13": ([1, 0], [0, -5], [-5.12385659, 10, 10, 10]),
    "cat-cstrs-14": ([4], [-5, -5], [-1.71950623, -2.83968048]),
    "cat-cstrs-15": ([0], [], [0.05555556, 0, 0, 0]),
    "cat-cstrs-16": ([1], [3, 10, 10, 0], [2.25999999, 0, 10, 10, 0, 1.48000003]),
}
ROWS = 60  # of each published table; every batch has this length, so that a problem compiles once
TOLERANCE = {"float32": 1e-3, "float64": 1e-10}
each_problem = pytest.mark.parametrize("name", BEST_POINTS)


@functools.cache
def compiled(problem):
    return jax.jit(jax.vmap(problem.objective))


def evaluate(problem, c, z, x):
    """Values and constraints of up to ROWS points, under jit and vmap and JAX's strictest promotion rules."""
    given = {"c": np.array(c, np.int32), "z": np.array(z, np.int32), "x": np.array(x, float)}
    params = {
        kind: np.resize(given[kind], (ROWS, *variable.shape)) for kind, variable in problem.space.items()
    }
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        output = compiled(problem)(params)
    values, g = output if problem.n_constraints else (output, np.zeros((ROWS, 0), output.dtype))
    assert values.dtype == g.dtype == jnp.zeros(()).dtype
    assert (values.shape, g.shape) == ((ROWS,), (ROWS, problem.n_constraints))
    return np.asarray(values, float)[: len(c)], np.asarray(g, float)[: len(c)]


def assert_close(actual, expected, tolerance):
    assert np.max(np.abs(actual - expected) / np.maximum(1, np.abs(expected)), initial=0) <= tolerance


@each_problem
def test_matches_every_published_row(name, precision, shared_data):
    table = np.genfromtxt(shared_data / "catsuite" / f"{name}.csv", delimiter=",", names=True)
    assert len(table) == ROWS

    def columns(prefix):
        return np.array([table[n] for n in table.dtype.names if n.startswith(prefix)]).reshape(-1, ROWS).T

    values, g = evaluate(problems.get(name), columns("cat"), columns("int"), columns("cont"))
    assert_close(values, table["f"], TOLERANCE[precision])
    assert_close(g, columns("g"), TOLERANCE[precision])
    assert_close((np.maximum(g, 0) ** 2).sum(axis=1), table["h"], TOLERANCE[precision])


def test_spaces_match_the_published_ones(shared_data):
    published = json.loads((shared_data / "catsuite" / "problems.json").read_text())
    assert list(published) == [name for name in problems.names() if name.startswith("cat-")]
    for name, entry in published.items():
        problem = problems.get(name)
        assert problem.space["c"].count.tolist() == entry["categories"]
        for kind, field in (("z", "int_bounds"), ("x", "cont_bounds")):
            variable = problem.space.get(kind)
            bounds = np.stack([variable.low, variable.high], axis=1).tolist() if variable else []
            assert bounds == entry[field]
        assert (problem.n_constraints, problem.best_known) == (entry["n_constraints"], entry["best_known"])


@each_problem
def test_best_known_is_the_value_of_a_feasible_point(name, x64):
    problem, (c, z, x) = problems.get(name), BEST_POINTS[name]
    values, g = evaluate(problem, [c], [z], [x])
    assert_close(values, problem.best_known, 1e-10)
    assert (g <= 0).all()
    for variable, vector in ((problem.space["x"], x), (problem.space.get("z"), z)):
        assert variable is None or ((variable.low <= vector) & (vector <= variable.high)).all()


@each_problem
def test_finite_on_the_bounds_and_at_zero_and_never_below_best_known(name, precision):
    problem, rng = problems.get(name), np.random.default_rng(0)

    def awkward(variable):
        if variable is None:
            return np.zeros((ROWS, 0))
        spots = np.stack([variable.low, variable.high, np.clip(0, variable.low, variable.high)])
        return np.take_along_axis(spots, rng.integers(3, size=(ROWS, variable.size)), axis=0)

    for c in itertools.product(*map(range, problem.space["c"].count)):
        values, g = evaluate(
            problem, [c] * ROWS, awkward(problem.space.get("z")), awkward(problem.space["x"])
        )
        assert np.isfinite(values).all() and np.isfinite(g).all()
        slack = TOLERANCE[precision] * max(1, abs(problem.best_known))
        assert (values[(g <= 0).all(axis=1)] >= problem.best_known - slack).all()


def test_a_branch_that_is_not_chosen_leaks_nothing():
    chosen = jax.vmap(lambda k: case(k, jnp.nan, 2, jnp.inf, 3.5))(jnp.array([1, 3]))
    assert chosen.tolist() == [2, 3.5]
    # Categories 2 take the root of x + 5, which is negative here.
    values, _ = evaluate(problems.get("cat-16"), [[0, 1], [2, 2]], [[1, 1]] * 2, [[-6, 0, 0, 0]] * 2)
    assert np.isfinite(values).tolist() == [True, False]


def test_integer_quotients_are_exact(precision):
    pairs = [(k * d - short, d) for d in range(11, 1001) for k in range(1, 1000 // d + 1) for short in (0, 1)]
    for start in range(0, len(pairs), ROWS):
        z0, z3 = np.array(pairs[start : start + ROWS]).T
        z = np.stack([z0, z0, z0, z3], axis=1)
        values, _ = evaluate(problems.get("cat-cstrs-4"), [[3]] * len(z), z, [[100, 1000, 1000, 10]] * len(z))
        u = (1250000 - 2500 * z0) / (1000 * z3) + z0 // z3 - 1
        np.testing.assert_allclose(values, -2100 - 100000 * u, atol=100)  # a lost unit costs 100,000


def test_a_floor_is_not_rounded_up_by_the_integers_beside_it(precision):
    values, _ = evaluate(problems.get("cat-16"), [[1, 1]], [[3, 3]], [[-1e-20] * 4])
    assert_close(values, 1 + (5 * 0.05 * 5) ** 2 + (5 * 0.05 * -6) ** 4, 1e-5)


def test_a_point_on_an_integer_boundary_is_feasible(precision):
    _, g = evaluate(problems.get("cat-cstrs-4"), [[0]], [[10, 300, 290, 110]], [[100, 1000, 1000, 100]])
    assert g.tolist() == [[0, 0, 0]]


@pytest.mark.parametrize(
    ("name", "c", "z", "x"),
    [
        ("cat-9", [0, 1], [-5, -2], 0),
        ("cat-10", [0, 1], [0, 0], 1),
        ("cat-12", [4], [-5] * 7, 2.8281896),
        ("cat-16", [0, 0], [0, 0], 0),
    ],
)
def test_best_known_is_attained_at_another_size(name, c, z, x, x64):
    problem = problems.get(name, n_continuous=7)
    assert_close(evaluate(problem, [c], [z], [[x] * 7])[0], problem.best_known, 1e-10)


def test_no_point_of_styblinski_tang_in_one_dimension_beats_best_known(x64):
    problem = problems.get("cat-12", n_continuous=1)
    c, x = (grid.reshape(-1, 1) for grid in np.meshgrid(np.arange(5), np.linspace(-5, 5, 10_001)))
    lowest = compiled(problem)({"c": c, "z": np.full_like(c, -5), "x": x}).min()
    assert 0 <= lowest - problem.best_known < 1e-4


@pytest.mark.parametrize(
    ("name", "c", "z", "x", "expected"),
    [
        ("cat-1", [0, 2], [1, 0], 1, 50 - 20 * math.exp(-0.4) - math.e + 60),
        ("cat-cstrs-13", [0, 2], [1, 3], 2, 1 + 2 + 5 * (400 + 3)),
        ("cat-cstrs-14", [1], [2] * 6, 1, 6 * (1 - 16 + 10 + 8) / 2),
    ],
)
def test_best_known_is_withheld_at_another_size(name, c, z, x, expected):
    problem = problems.get(name, n_continuous=6)
    assert problem.best_known is None
    assert_close(evaluate(problem, [c], [z], [[x] * 6])[0], expected, 1e-5)
