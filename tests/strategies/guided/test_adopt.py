"""The engine takes over another engine's best point and count."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.space import Layout, Point, resolve_start
from evojit.strategies.guided import guided_kernel
from evojit.strategies.incumbent import Incumbent

from ...trust.harness import quick_compilation

BUDGET = 200  # so the polish is due after 150
COUNTS = [1, 60, 149, 150, 160]
X, C = np.float32([1.25, -0.5]), np.int32([2])


def objective(point):
    """Least at x = (1, -1) in category 2; under the constraint, at (0.5, -1), where it is 0.25."""
    return jnp.sum((point.x - np.float32([1, -1])) ** 2) + 3 * (point.c[0] != 2), point.x[:1] - 0.5


def resumed(kernel, objective, mean, steps):
    """A compiled function of an incumbent and a count: the adopted search, and what each step then did."""
    start = resolve_start(kernel.layout, mean=mean)

    def step(search, key):
        points, search = kernel.ask(key, search)
        values, g = jax.vmap(objective)(points)
        search = kernel.tell(search, values, g[:, : kernel.n_constraints])
        return search, (points, kernel.best(search), kernel.should_stop(search), search.draw.row)

    def run(best, count):
        search = kernel.adopt(kernel.init(jax.random.key(0), start), best, count)
        return search, *jax.lax.scan(step, search, jax.random.split(jax.random.key(1), steps))[1]

    compiled = jax.jit(run, compiler_options=quick_compilation())
    return lambda *arguments: jax.device_get(compiled(*arguments))


@functools.cache
def program(n_constraints):
    layout = Layout((evojit.Real(-5, 5, shape=2), evojit.Categorical(3)))
    return resumed(guided_kernel(layout, BUDGET, n_constraints), objective, (X, 2), BUDGET)


def incumbent(n_constraints, has_failed=False):
    value, violation = (np.inf, np.inf) if has_failed else (0.25**2 + 0.5**2, 0.75**2)
    return Incumbent(
        Point(X, np.int32([]), C), np.float32(value), np.float32(violation if n_constraints else 0)
    )


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("n_constraints", [0, 1])
def test_it_goes_on_from_the_incumbent_to_the_optimum_within_the_budget(n_constraints, count):
    search, points, best, stops, _ = program(n_constraints)(incumbent(n_constraints), count)
    jax.tree.map(np.testing.assert_array_equal, search.best, incumbent(n_constraints))
    assert search.evaluations == count
    last = BUDGET - count - 1
    assert stops.argmax() == last
    repeats = (points.x[:, 0] == X).all(axis=1) & (points.c[:, 0, 0] == 2)
    assert np.flatnonzero(repeats[: last + 1]).tolist() == [0] * n_constraints
    assert best.violation[last] == 0
    np.testing.assert_allclose(best.value[last], 0.25 * n_constraints, atol=1e-4)


def test_an_early_adoption_draws_a_whole_design():
    early = program(0)(incumbent(0), 60)[1].x[:, 0]
    low, high = np.maximum(X - 5, -5), np.minimum(X + 5, 5)
    strata = np.floor(8 * (early[:7] - low) / (high - low))  # of a Latin hypercube that the incumbent leads
    assert all(len(set(column)) == 7 for column in strata.T)


def test_a_late_adoption_stays_near():
    late = program(0)(incumbent(0), 160)[1].x[:, 0]
    assert np.abs(late[:3] - X).max() < 0.3


def test_a_design_that_is_cut_short_leaves_no_rows_for_the_probes():
    rows = program(1)(incumbent(1), 185)[-1]  # a fifth of what is left is 3 points
    assert rows[0] < 8 and (rows[3:] == 8).all()


@pytest.mark.parametrize("count", [60, 150])
@pytest.mark.parametrize("n_constraints", [0, 1])
def test_it_starts_afresh_if_nothing_has_succeeded(n_constraints, count):
    search, _, best, _, _ = program(n_constraints)(incumbent(n_constraints, has_failed=True), count)
    assert search.best.value == np.inf and search.evaluations == count
    assert best.violation[BUDGET - count - 1] == 0
    np.testing.assert_allclose(best.value[BUDGET - count - 1], 0.25 * n_constraints, atol=0.01)


def test_in_a_finite_space_the_incumbent_counts_as_seen_unless_it_is_a_mere_start():
    kernel = guided_kernel(Layout(evojit.Categorical(6)), 30)
    run = resumed(kernel, lambda point: (point.c[0].astype(float), point.x), 2, 6)
    for value, expected in ((2, [0, 1, 3, 4, 5]), (np.inf, [0, 1, 2, 3, 4, 5])):
        best = Incumbent(Point(np.float32([]), np.int32([]), C), np.float32(value), np.float32(0))
        _, points, _, stops, _ = run(best, 10)
        assert sorted(points.c.ravel()[: stops.argmax() + 1]) == expected
