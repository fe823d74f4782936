"""Spheres under additive noise of scale 1, judged by their true values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

from ..trust.harness import quick_compilation

MIXED = {
    "x": evojit.Real(shape=5),
    "z": evojit.Integer(-3, 3, shape=5),
    "c": evojit.Categorical(5, shape=5),
}


def sphere(params):
    return sum(jnp.sum(leaf != 0 if kind == "c" else leaf**2, axis=-1) for kind, leaf in params.items())


def mixed_start(key):
    return dict(zip("xz", jax.random.uniform(key, (2, 5), minval=1, maxval=3), strict=True))


def test_an_optimum_near_a_bound_is_not_lost_to_its_mirror_image():
    """On the bounds themselves, where a search between the two images would rest, the true value is 0.2."""
    optimum = np.array([0.8, 0.2, 0.8, 0.2, 0.8], np.float32)

    def objective(x, key):
        return jnp.sum((x - optimum) ** 2) + 0.01 * jax.random.normal(key)

    space = evojit.Real(0, 1, shape=5)
    result = evojit.minimize(objective, space, max_evaluations=2000, num_runs=8, stochastic=True)
    assert (np.sum((result.best_params - optimum) ** 2, axis=1) < 0.01).all()


def searcher(strategy, read, mean=lambda key: None, sigma=None, **options):
    """A function of a seed, the budget and whether the noise is Cauchy's, which `read`s the last state."""
    size = strategy.population_size

    def run(seed, budget, is_cauchy):
        for_start, for_init, for_steps = jax.random.split(jax.random.key(seed), 3)

        def step(generation, state):
            for_ask, for_noise = jax.random.split(jax.random.fold_in(for_steps, generation))
            points, state = strategy.ask(for_ask, state)
            u = jax.random.uniform(for_noise, (size,), minval=-1 + 1e-7)
            noise = jnp.where(is_cauchy, jnp.tan(np.pi / 2 * u), np.sqrt(2) * jax.lax.erf_inv(u))
            return strategy.tell(state, sphere(points) + noise)

        first = strategy.init(for_init, mean(for_start), sigma)
        return read(jax.lax.fori_loop(0, budget // size, step, first))

    compiled = jax.jit(run, **options)

    def runs(count, budget, is_cauchy=False):
        found = [compiled(seed, budget, is_cauchy) for seed in range(count)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    return runs


def centre_values(strategy, mean, sigma):
    kernel = strategy.kernel
    return searcher(strategy, lambda s: sphere(kernel.layout.to_params(kernel.centre(s.search))), mean, sigma)


def test_catcma_with_adapted_rates_does_as_well_as_cmaes():
    """The medians of `cmaes.CMA(lr_adapt=True)` are .075 and .0072, and without it .45 and .50."""
    strategy = evojit.catcma({"x": evojit.Real(shape=10)}, adapt_learning_rates=True)
    runs = centre_values(strategy, lambda key: {"x": np.full(10, 3.0)}, 2.0)
    assert np.median(runs(20, 2_000)) < 2 * 0.075
    assert np.median(runs(20, 20_000)) < 2 * 0.0072


def test_catcmawm_with_adapted_rates_ends_on_the_right_discrete_values():
    """With fixed rates the median stays at 0.3. With undamped categories one run in five ends above 1."""
    runs = centre_values(evojit.catcmawm(MIXED, adapt_learning_rates=True), mixed_start, 1.0)
    assert np.median(runs(20, 2_000)) < 0.1
    values = runs(20, 20_000)
    assert np.median(values) < 0.008 and values.max() < 1


@pytest.fixture(scope="module")
def auto_runs():
    strategy = evojit.auto(MIXED, max_evaluations=200_000, stochastic=True)
    return searcher(strategy, strategy.best, mixed_start, 1.0)


@pytest.mark.parametrize("is_cauchy", [False, True], ids=["normal", "cauchy"])
def test_auto_keeps_improving_and_reports_an_honest_value(auto_runs, is_cauchy):
    early, late = (auto_runs(9, budget, is_cauchy) for budget in (20_000, 200_000))
    assert np.median(sphere(early.params)) < 0.02
    assert np.median(sphere(late.params)) < np.median(sphere(early.params)) / 2
    # The luckiest value would be about -4 under normal noise, and thousands below that under Cauchy's.
    for best in (early, late):
        assert np.median(np.abs(best.value - sphere(best.params))) < (0.3 if is_cauchy else 0.1)


def test_on_a_small_budget_the_process_recommends_a_better_point_than_the_luckiest():
    space = {
        "x": evojit.Real(-2, 4, shape=2),
        "z": evojit.Integer(-2, 4, shape=1),
        "c": evojit.Categorical(3, shape=1),
    }
    strategy = evojit.auto(space, max_evaluations=100, stochastic=True)
    assert strategy.kernel.engine.startswith("portfolio")

    def read(state):
        return (
            strategy.best(state),
            strategy.kernel.layout.to_params(state.search.best.point),
            state.search.best.value,
        )

    best, luckiest, least = searcher(strategy, read, compiler_options=quick_compilation())(12, 100)
    assert np.mean(sphere(best.params)) < np.mean(sphere(luckiest))
    assert np.median(sphere(best.params)) < 0.3  # the start has 3 or 4
    assert abs(np.mean(best.value - sphere(best.params))) < 0.5
    assert np.mean(least - sphere(luckiest)) < -2
