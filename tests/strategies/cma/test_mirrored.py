"""`auto` with many noisy variables, judged by the true values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit import Categorical, Choice, Integer, Real

from ...trust.harness import BLOCK, Harness, quick_compilation

N, BUDGET = 300, 6400
SPACE = {"x": Real(shape=N), "n": Integer(0, 9), "c": Categorical(3)}


def true_value(params):
    return jnp.sum((params["x"] - 1) ** 2) + 3 * (params["n"] - 7) ** 2 + 10 * (params["c"] != 1)


@pytest.fixture(scope="module")
def search():
    """The result with shared keys, if a share of the evaluations gets a penalty."""
    strategy = evojit.auto(SPACE, BUDGET, stochastic=True, shared_keys=True)

    def run(sigma, failing, penalty):
        def objective(params, key):
            value = true_value(params) + 100 * jax.random.normal(key)
            return jnp.where(1000 * params["x"][0] % 1 < failing, penalty, value)

        noise = {"stochastic": True, "shared_keys": True}
        key = jax.random.key(0)
        return evojit.run(strategy, objective, key, max_evaluations=BUDGET, sigma={"x": sigma}, **noise)

    return jax.jit(run, compiler_options=quick_compilation())


@pytest.mark.parametrize(
    ("sigma", "failing", "penalty", "bound"),
    [(1.0, 0.0, 0.0, 10), (0.003, 0.0, 0.0, 10), (1.0, 0.1, np.nan, 10), (1.0, 0.25, 1e9, 30)],
)
def test_it_finds_its_step_size_and_the_discrete_values(search, sigma, failing, penalty, bound):
    """The start has over 300."""
    best = search(sigma, failing, penalty).best_params
    assert true_value(best) < bound and best["n"] == 7 and best["c"] == 1


def test_pairs_mirror_the_reals_about_the_centre_and_any_order_of_telling_does(x64):
    space = {"x": Real(shape=30), "c": Categorical(3)}
    strategy = evojit.auto(space, 400, stochastic=True, shared_keys=True)

    @functools.partial(jax.jit, compiler_options=quick_compilation())
    def generation(key):
        points, asked = strategy.ask(key, strategy.init(key, mean={"x": 2.0}))
        values = jnp.sum(points["x"] ** 2, axis=1)
        backwards = jax.tree.map(lambda leaf: leaf[::-1], points)
        states = strategy.tell(asked, values), strategy.tell(asked, values[::-1], params=backwards)
        return points, [(strategy.centre(own)["x"], strategy.diagnostics(own)["step_size"]) for own in states]

    points, (whole, one_by_one) = jax.device_get(generation(jax.random.key(0)))
    x, c = points["x"], points["c"]
    np.testing.assert_allclose(x[0], 2)
    np.testing.assert_allclose(x[1:-1:2] + x[2::2], 4)
    assert (c[1:-1:2] == c[2::2]).all() and np.sum(whole[0] ** 2) < np.sum(x[0] ** 2)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-4), whole, one_by_one)


def test_it_meets_constraints_within_bounds_and_in_a_branch():
    space = Choice({name: {"x": Real(-3, 3, shape=20)} for name in "ab"})

    def objective(params, key):
        x = jnp.where(params["choice"] == 0, params["a"]["x"], params["b"]["x"])
        value = jnp.sum((x - 1) ** 2) + 50 * (params["choice"] == 0)
        return value + 0.1 * jax.random.normal(key), jnp.stack([x.mean() - 0.5])

    strategy = evojit.auto(space, 6400, 1, stochastic=True)
    run = functools.partial(evojit.run, strategy, objective, max_evaluations=6400, stochastic=True)
    result = jax.jit(run, compiler_options=quick_compilation())(jax.random.key(0))
    x = np.asarray(result.best_params["b"]["x"])
    assert result.best_params["choice"] == 1 and result.violation == 0 and x.mean() <= 0.5
    assert np.sum((x - 1) ** 2) < 5.5  # the optimum is 5
    assert abs(result.best_value - np.sum((x - 1) ** 2)) < 0.5


def test_any_values_leave_it_sound():
    space = {
        "x": Real(0, 1, shape=6),
        "open": Real(shape=6),
        "n": Integer(1, 9, log=True),
        "c": Categorical(3),
    }
    strategy = evojit.auto(space, 700, stochastic=True, shared_keys=True)
    harness = Harness(strategy, space, lambda p, _: p["open"].sum(), quick_compilation(), is_noisy=True)
    awkward = np.array([np.nan, np.inf, -np.inf, 0.0, 3e38, -3e38, 1e-38])
    for values in (awkward, *awkward[:, None]):
        harness.drive(2 * BLOCK, replace=lambda rng, _, shape, own=values: (True, rng.choice(own, shape)))
    harness.drive(20 * BLOCK)  # which has no lower bound


@pytest.mark.parametrize(
    ("n", "budget", "options", "engine", "size"),
    [
        (2000, 19_200, {}, "centred(mirrored", 64),
        (2000, 12, {}, "centred(mirrored", 12),
        (2000, 19_200, {"population_size": 4}, "centred(catcmawm", 4),
        (20, 1000, {}, "portfolio", 1),
        (20, 1000, {"shared_keys": True}, "centred(mirrored", 32),
        (3, 30, {"shared_keys": True}, "portfolio", 1),
        (3, 100, {"shared_keys": True}, "centred(catcmawm)", 8),
    ],
)
def test_the_engine_and_the_population_suit_the_task(n, budget, options, engine, size):
    strategy = evojit.auto(Real(shape=n), budget, stochastic=True, **options)
    assert strategy.kernel.engine.startswith(engine) and strategy.population_size == size


def test_a_plateau_widens_the_samples_and_leaves_the_centre():
    strategy = evojit.auto(Real(shape=20), 1600, stochastic=True, shared_keys=True)
    result = evojit.run(
        strategy, lambda x, key: 0.0 * x[0], jax.random.key(0), max_evaluations=1600, stochastic=True
    )
    samples, _ = strategy.ask(jax.random.key(1), result.state)
    assert (result.centre == 0).all()
    assert samples.std() > 1.5
