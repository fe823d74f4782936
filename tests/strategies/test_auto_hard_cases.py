"""Problems on which a default search is known to miss the optimum."""

import functools
import runpy
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

from ..running.conftest import quick_compilation, usual_compilation  # noqa: F401

script = types.SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "scripts/quality/hard_cases.py"))
)
SEEDS = 8


@pytest.mark.parametrize("n", [25, 80])
def test_a_tiny_budget_is_never_worse_than_the_centre(n):
    optimum = -3 + np.random.default_rng(n).uniform(-0.5, 0.5, n)
    space = evojit.Real(1e-6, 1, shape=n, log=True)
    result = evojit.minimize(
        lambda x: jnp.sum((jnp.log10(x) - optimum) ** 2), space, max_evaluations=40, num_runs=4
    )
    assert np.all(result.best_value <= np.sum((optimum + 3) ** 2) + 1e-4)


def test_an_equality_written_as_a_thin_band():
    """Problem 71 of Hock and Schittkowski (1981), whose least value is 17.014."""

    def objective(x):
        g = jnp.stack([25 - jnp.prod(x), jnp.abs(jnp.sum(x**2) - 40) - 1e-4])
        return x[0] * x[3] * x[:3].sum() + x[2], g

    space = evojit.Real(1, 5, shape=4)
    result = evojit.minimize(objective, space, max_evaluations=1500, n_constraints=2, num_runs=16)
    assert np.all(result.violation == 0)
    assert np.sum(np.abs(result.best_value - 17.014) < 0.01) >= 14


def test_few_of_many_integers_may_be_above_zero():
    gains = np.random.default_rng(0).uniform(1, 2, 150)

    def objective(z):
        return -jnp.sum(gains * z), jnp.sum(z > 0)[None] - 10.0

    space = evojit.Integer(0, 5, shape=150)
    result = evojit.minimize(objective, space, max_evaluations=50_000, n_constraints=1, num_runs=4)
    assert np.all(result.violation == 0)
    assert np.all(result.best_value <= -0.95 * 5 * np.sort(gains)[-10:].sum())


@pytest.mark.parametrize("factory", [evojit.auto, evojit.catcma, evojit.catcmawm])
def test_a_large_population_on_a_lopsided_sphere(factory):
    result = evojit.minimize(
        lambda x: jnp.sum(jnp.where(x > 0, 1e5, 1.0) * x**2),
        evojit.Real(shape=40),
        strategy=functools.partial(factory, population_size=256),
        mean=np.full(40, 1.0),
        max_evaluations=300_000,
        target=1e-8,
    )
    assert result.best_value <= 1e-8


@pytest.mark.usefixtures("usual_compilation")  # thousands of steps on the models are worth it
@pytest.mark.parametrize("budget", [500, 20_000])
def test_the_second_of_a_billion_integers(x64, budget):
    space = evojit.Integer(0, 10**9)
    result = evojit.minimize(lambda z: (z - 1.0) ** 2, space, max_evaluations=budget, num_runs=8)
    np.testing.assert_array_equal(result.best_params, 1)


@pytest.mark.parametrize(("round_size", "bound"), [(10, 0.0002), (20, 0.003)])
def test_rounds_of_trials_do_as_well_as_batch_expected_improvement(round_size, bound):
    """The bounds are the medians of a plain Gaussian process. Random search has 0.21."""
    assert np.median(script.rounds(round_size, SEEDS)) <= bound


def test_most_runs_end_in_the_rough_branch_that_is_worse_at_most_points():
    assert np.mean(script.rough_choice(SEEDS)) > 0.5


def test_a_constraint_leads_to_the_ball_outside_which_there_is_no_value():
    assert script.failures_outside_a_ball(SEEDS).all()


def test_a_reference_point_steers_the_search():
    """A search that ignores it has 2 of its 60 trials inside."""
    assert np.median(script.trials_inside_the_reference(SEEDS)) >= 5 * 2


def test_three_noisy_trials_at_a_time_in_a_hundred_reals():
    strategy = evojit.auto(evojit.Real(0, 1, shape=100), 60, stochastic=True, population_size=3)

    def generation(state, key):
        points, state = strategy.ask(key, state)
        noise = 0.01 * jax.random.normal(jax.random.fold_in(key, 1), (3,))
        return strategy.tell(state, jnp.sum((points - 0.3) ** 2, axis=1) + noise), points

    @jax.jit
    def run(key):
        state, points = jax.lax.scan(generation, strategy.init(key), jax.random.split(key, 20))
        return strategy.best(state), points

    best, points = jax.device_get(run(jax.random.key(0)))
    assert all(len(np.unique(three, axis=0)) == 3 for three in points)
    assert np.sum((best.params - 0.3) ** 2) < np.sum((points[0, 0] - 0.3) ** 2)


def test_the_budget_is_no_part_of_the_program_of_an_ask_and_a_tell():
    def program(budget):
        strategy = evojit.auto((evojit.Integer(0, 9, shape=3), evojit.Categorical(2)), budget)

        def generation(key, state):
            (z, _), state = strategy.ask(key, state)
            state = strategy.tell(state, z.sum(axis=1))
            return state, strategy.should_stop(state)

        key = jax.random.key(0)
        return jax.jit(generation).lower(key, jax.eval_shape(strategy.init, key)).as_text()

    is_same = program(40) == program(5_000)  # pytest would take minutes to show a difference
    assert is_same
