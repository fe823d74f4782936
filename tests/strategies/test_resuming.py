"""A strategy that starts from trials, and the memory of `auto` under a larger budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.distributions import gaussian
from evojit.space import Layout, Point, default_start
from evojit.strategies.guided.memory import memory_for
from evojit.strategies.resuming import past_trials, start_from_trials

from ..trust.harness import quick_compilation

SPACE = evojit.Real(-10, 10, shape=2)  # whose start has a deviation of 6
STRATEGY = evojit.with_restarts(evojit.catcma(SPACE, population_size=5))


def started(points, values, is_warm_start):
    kernel, table = STRATEGY.kernel, (points, values, jnp.zeros((len(values), 0)))
    past = past_trials(kernel.layout, table, len(values), 0, is_warm_start)
    without_learning = kernel._replace(learn=None)
    return start_from_trials(without_learning, jax.random.key(0), default_start(kernel.layout), past)


compiled = jax.jit(started, compiler_options=quick_compilation())


@pytest.mark.parametrize(
    ("reach", "is_warm_start", "deviations"),
    [
        ((2, 1), False, (2, 1)),
        ((2, 0), False, (2, 0.1)),  # a tenth of the mean
        ((1e-3, 1e-3), False, (1e-3, 1e-3)),
        ((1e-3, 1e-3), True, (2, 2)),  # a tenth of the range
        ((9, 9), True, (6, 6)),
    ],
)
def test_an_evolution_strategy_starts_as_narrowly_as_the_best_trials_lie(reach, is_warm_start, deviations):
    near = 0.5 + np.array([[1, 1], [1, -1], [0, 0], [-1, 1], [-1, -1]]) * reach
    points = np.float32([[-9, 9], *near, [9, -9]])
    state = compiled(points, np.float32([50, 2, 2, 1, 2, 2, np.nan]), is_warm_start)
    np.testing.assert_allclose(gaussian.deviations(state.search.episode.gaussian), deviations, rtol=1e-3)
    np.testing.assert_allclose(state.search.episode.gaussian.mean, 0.5, atol=1e-3)
    np.testing.assert_allclose(state.search.start.x_deviation, 6)  # for its restarts


def test_failures_alone_leave_the_start_as_it_is():
    state = compiled(np.full((7, 2), 5, np.float32), np.full(7, np.nan, np.float32), True)
    np.testing.assert_allclose(state.search.episode.gaussian.mean, 0)


@pytest.mark.parametrize(
    ("side", "budgets", "kinds"),
    [(10, (40, 100), (True, True)), (20, (40, 100), (False, False)), (11, (40, 700), (False, True))],
)
def test_a_larger_memory_holds_the_same_points(side, budgets, kinds):
    layout = Layout(evojit.Integer(0, side - 1, shape=3))
    small, large = (memory_for(layout, budget) for budget in budgets)
    assert (small.is_complete, large.is_complete) == kinds
    numbers = np.random.default_rng(0).permutation(side**3)[:60]
    digits = np.stack(np.unravel_index(numbers, [side] * 3), axis=1).astype(np.int32)
    points = Point(np.zeros((60, 0), np.float32), digits, np.zeros((60, 0), np.int32))

    def held(points):
        def add_all(memory, seen, tags):
            return jax.lax.scan(lambda seen, tag: (memory.add(seen, tag), None), seen, tags)[0]

        tags = jax.vmap(large.tag)(points)
        old = add_all(small, small.empty(), jax.vmap(small.tag)(points)[:40])
        return large.holds(add_all(large, large.enlarged(old), tags[40:50]), tags)

    assert jax.jit(held, compiler_options=quick_compilation())(points).tolist() == [True] * 50 + [False] * 10
