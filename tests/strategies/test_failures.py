"""An evaluation without a value, whose constraints are known, guides a search and is still a failure."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.strategies.cma.selection import selection
from evojit.strategies.incumbent import Incumbent, best_of, better_of, mark_failures

from ..running.conftest import quick_compilation  # noqa: F401

CUBE = evojit.Real(0, 1, shape=4)
CENTRE = np.float32([0.8, 0.25, 0.7, 0.2])
RADIUS = 0.05  # the ball is 3e-5 of the cube
NAN, INF = np.nan, np.inf


def in_a_ball(x, has_values=True, n_objectives=1):
    g = jnp.sum((x - CENTRE) ** 2) - RADIUS**2
    return jnp.where((g <= 0) & has_values, x[:n_objectives], jnp.nan).squeeze(), g


def test_a_failure_keeps_its_constraints_unless_one_is_nan():
    values = np.float32([[1, NAN], [INF, 1], [1, 1], [1, 1]])
    marked = jax.jit(mark_failures)(values, np.float32([[2, -1], [-1, -1], [NAN, 0], [3, 0]]))
    assert marked[0].tolist() == [[INF, INF]] * 3 + [[1, 1]]
    assert marked[1].tolist() == [[2, -1], [-1, -1], [INF, INF], [3, 0]]


@pytest.mark.parametrize("handling", ["lagrangian", "violation"])
def test_failures_rank_last_by_their_violation_and_are_never_best(handling):
    values, constraints = np.float32([INF, INF, 5, INF, INF]), np.float32([[INF], [2], [9], [1], [-1]])
    ranking = selection(1, 5, handling)
    assert jax.jit(ranking.rank)(ranking.init(), values, constraints)[0].tolist() == [4, 3, 0, 2, 1]
    best = jax.jit(best_of)(np.arange(5), values, constraints)
    assert best == (2, 5, 81)
    assert better_of(best, Incumbent(4, np.float32(INF), np.float32(0))) == best


@pytest.mark.parametrize(
    ("strategy", "budget", "n_objectives"),
    [
        ("catcmawm", 400, 1),
        (functools.partial(evojit.auto, models=False), 400, 1),
        ("catmads", 150, 1),
        (functools.partial(evojit.como_catcmawm, n_kernels=2), 800, 2),
    ],
    ids=["catcmawm", "restarts", "catmads", "como"],
)
def test_the_constraints_lead_to_where_there_are_values(strategy, budget, n_objectives):
    """The last run has no values in the ball either."""
    with pytest.warns(RuntimeWarning, match=r"every evaluation failed .* in 1 of 5 runs"):
        result = evojit.minimize(
            functools.partial(in_a_ball, n_objectives=n_objectives),
            CUBE,
            strategy=strategy,
            max_evaluations=budget,
            n_constraints=1,
            n_objectives=n_objectives,
            num_runs=5,
            per_run=np.arange(5) < 4,
        )
    assert result.violation.tolist() == [0, 0, 0, 0, INF]
    assert result.evaluations[-1] > 0.9 * budget
    assert result.front is None or np.isnan(result.front.values[-1]).all()


def test_failed_trials_guide_a_python_objective_and_a_warm_start(tmp_path):
    def objective(x):
        g = np.sum((np.array(x) - CENTRE) ** 2) - RADIUS**2
        return x[0] if g <= 0 else NAN, g

    search = functools.partial(
        evojit.minimize, objective, CUBE, strategy="catcmawm", n_constraints=1, jit=False
    )
    with pytest.warns(RuntimeWarning, match="every evaluation failed"):
        first = search(max_evaluations=64, checkpoint=tmp_path)
    assert first.violation == INF and set(first.trials(details=True)["status"]) == {"failed"}

    later = search(max_evaluations=240, warm_start=tmp_path)
    g = np.ravel(later.trials()["constraints"])
    assert np.median(g[64:72]) < 0.5 * np.median(g[:8])
    assert later.violation == 0


def test_minus_infinity_stops_a_run_if_it_is_feasible():
    strategy = evojit.catcmawm(CUBE, n_constraints=1, constraint_handling="violation")
    key, size = jax.random.key(0), strategy.population_size
    _, asked = strategy.ask(key, strategy.init(key))
    values = np.where(np.arange(size) == 3, -INF, 1.0)
    assert strategy.should_stop(strategy.tell(asked, values, np.zeros((size, 1))))
    assert not strategy.should_stop(strategy.tell(asked, values, np.ones((size, 1))))
