"""A strategy that starts from trials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.distributions import gaussian
from evojit.space import default_start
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
