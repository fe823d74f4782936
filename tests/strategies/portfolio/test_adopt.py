"""The engine takes over another engine's best point and count, and goes on under a larger budget."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.space import Layout, Point, resolve_start
from evojit.strategies.incumbent import Incumbent
from evojit.strategies.portfolio import portfolio_kernel
from evojit.strategies.portfolio.kernel import budget_of

from .parts import jit, run

BUDGET = 200  # so the final solve is due after 150
LAYOUT = Layout((evojit.Real(-5, 5, shape=2), evojit.Categorical(3)))
KERNEL = portfolio_kernel(LAYOUT, budget_of(LAYOUT, BUDGET), n_constraints=1)
KEY = jax.random.key(0)
X, C = np.float32([1.25, -0.5]), np.int32([2])
INCUMBENT = Incumbent(Point(X, np.int32([]), C), np.float32(0.25**2 + 0.5**2), np.float32(0.75**2))
FAILED = INCUMBENT._replace(value=np.float32(np.inf), violation=np.float32(np.inf))


def objective(point):
    """Under the constraint it is least at x = (0.5, -1) in category 2, where it is 0.25."""
    return jnp.sum((point.x - np.float32([1, -1])) ** 2) + 3 * (point.c[0] != 2), point.x[:1] - 0.5


@functools.cache
def program():
    """A function of an incumbent and a count: the adopted search, and what each step then did."""
    start = resolve_start(LAYOUT, mean=(X, 2))

    def step(search, key):
        points, search = KERNEL.ask(key, search)
        search = KERNEL.tell(search, *jax.vmap(objective)(points))
        return search, (points, KERNEL.best(search), KERNEL.should_stop(search))

    def resumed(best, count):
        search = KERNEL.adopt(KERNEL.init(KEY, start), best, count)
        return search, *jax.lax.scan(step, search, jax.random.split(jax.random.key(1), BUDGET))[1]

    return jit(resumed)


@pytest.mark.parametrize("count", [1, 60, 149, 150, 160])
def test_it_goes_on_from_the_incumbent_to_the_optimum_within_the_budget(count):
    search, points, best, stops = program()(INCUMBENT, count)
    jax.tree.map(np.testing.assert_array_equal, search.best, INCUMBENT)
    last = BUDGET - count - 1
    assert stops.argmax() == last
    repeats = (points.x[:, 0] == X).all(axis=1) & (points.c[:, 0, 0] == 2)
    assert np.flatnonzero(repeats[: last + 1]).tolist() == [0]  # for the values of its constraints
    assert best.violation[last] == 0
    np.testing.assert_allclose(best.value[last], 0.25, atol=1e-4)


@pytest.mark.parametrize("count", [60, 150])
def test_it_starts_afresh_if_nothing_has_succeeded(count):
    search, _, best, _ = program()(FAILED, count)
    assert search.best.value == np.inf and search.study.evaluations == count
    assert best.violation[BUDGET - count - 1] == 0
    np.testing.assert_allclose(best.value[BUDGET - count - 1], 0.25, atol=0.01)


def test_without_constraints_the_incumbent_is_the_first_trial_unless_it_is_a_mere_start():
    layout = Layout(evojit.Categorical(6))
    kernel = portfolio_kernel(layout, budget_of(layout, 30))
    start = resolve_start(kernel.layout)
    adopted = jit(lambda best: kernel.adopt(kernel.init(KEY, start), best, 10).study)
    for value, seen in ((7, [2]), (np.inf, [])):
        study = adopted(Incumbent(Point(np.float32([]), np.int32([]), C), np.float32(value), np.float32(0)))
        assert np.flatnonzero(study.seen.table).tolist() == seen
        assert study.history.samples.outputs[study.history.is_used, 0].tolist() == [7] * len(seen)
        assert study.evaluations == 10 and study.incumbent.categories == 2


def test_a_spent_search_goes_on_under_a_larger_budget():
    larger = portfolio_kernel(LAYOUT, budget_of(LAYOUT, 2 * BUDGET), n_constraints=1)
    spent = program()(INCUMBENT, BUDGET)[0]
    enlarged = run(lambda start: larger.enlarge(larger.init(KEY, start), spent), resolve_start(LAYOUT))
    assert KERNEL.should_stop(spent) and not larger.should_stop(enlarged)
    assert enlarged.study.progress == 0.5
