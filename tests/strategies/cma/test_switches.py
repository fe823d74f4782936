"""The factories' options, each against what it is defined to do."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

KEY = jax.random.key(0)
SPACE = {"x": evojit.Real(shape=2), "c": evojit.Categorical(sizes=[3, 5])}


def bowl(params):
    return jnp.sum(params["x"] ** 2) + jnp.sum(params["c"] != 0)


def after(strategy, objective, generations, key=KEY, **start):
    """The state after some generations, and the candidates of each."""

    def generation(state, key):
        candidates, state = strategy.ask(key, state)
        return strategy.tell(state, jax.vmap(objective)(candidates)), candidates

    return jax.lax.scan(generation, strategy.init(key, **start), jax.random.split(key, generations))


@pytest.mark.parametrize(
    ("margin", "mutation_rate"), [("recommended", 1 - 0.73**0.5), ("large", 1 / 2), ("small", 1 / (8 * 2))]
)
def test_the_named_margins_are_the_papers(margin, mutation_rate):
    strategy = evojit.catcma(SPACE, margin=margin)
    state = strategy.init(KEY, probabilities={"c": np.eye(5)[0]})
    np.testing.assert_allclose(1 - strategy.diagnostics(state)["probabilities"][:, 0], mutation_rate, 1e-5)


def test_a_sweep_of_the_margin_is_one_vmap_and_each_run_ends_on_its_margin():
    def least_probability(margin):
        strategy = evojit.catcma(SPACE, margin=margin)
        return strategy.diagnostics(after(strategy, bowl, 80)[0])["probabilities"][1].min()

    margins = jnp.array([0.001, 0.02, 0.1])
    np.testing.assert_allclose(jax.jit(jax.vmap(least_probability))(margins), margins, rtol=1e-4)


def test_without_enhancements_there_is_no_path_and_no_adaptive_step():
    state, _ = after(evojit.catcma(SPACE, enhancements=False), bowl, 30)
    assert state.search.categories.trust_radius == 1
    # With c_mu = 0.058 alone, a deviation shrinks by at most a factor sqrt(1 - c_mu) in a generation.
    assert 0.94**15 < state.search.gaussian.step_size < 1


def test_the_caps_hold_an_integer_at_its_margin_which_is_otherwise_only_a_floor():
    def mutation_rate(**switches):
        space = {"x": evojit.Real(), "z": evojit.Integer(-9, 9, shape=2)}
        strategy = evojit.catcmawm(space, margin=0.05, **switches)
        _, candidates = after(strategy, lambda p: p["x"] ** 2 + jnp.sum(p["z"] ** 2), 1200)
        return np.mean(candidates["z"][200:] != 0)

    assert mutation_rate() == pytest.approx(0.05, abs=0.006)  # three standard errors
    assert mutation_rate(active=False, centering=False, mutation_caps=False) > 0.056


def test_the_warm_start_shares_one_choice_of_categories_for_as_long_as_it_is_told():
    strategy = evojit.icatcma(SPACE, hyper_representation=False, freeze_generations=20)
    _, candidates = after(strategy, bowl, 22)
    is_shared = (candidates["c"] == candidates["c"][:, :1]).all(axis=(1, 2))
    assert is_shared.tolist() == [True] * 20 + [False] * 2
    assert len(np.unique(candidates["c"][:20, 0], axis=0)) > 5


@pytest.mark.parametrize(
    "options",
    [{}, {"covariance": "diagonal"}, {"hyper_representation": nn.Dense(2)}],
    ids=["affine", "diagonal", "flax"],
)
def test_icatcma_finds_the_best_of_four_categories_each_with_its_own_optimum(options):
    optima, offsets = jnp.array([[0, 0], [0.5, 0], [0, -0.5], [6, -6]]), jnp.array([1, 2, 3, 0])
    space = {"x": evojit.Real(shape=2), "c": evojit.Categorical(4)}
    strategy = evojit.icatcma(space, **options)

    def objective(params):
        return jnp.sum((params["x"] - optima[params["c"]]) ** 2) + offsets[params["c"]]

    def best(key):
        return strategy.best(after(strategy, objective, 600, key)[0])

    found = jax.jit(jax.vmap(best))(jax.random.split(KEY, 20))
    assert np.mean(found.value < 1) >= 0.9  # which only the last category can be
    assert np.median(found.value) < 1e-6


def test_a_diagonal_covariance_learns_an_axis_parallel_ellipsoid():
    weights = np.logspace(0, 4, 30, dtype=np.float32)
    strategy = evojit.catcma(evojit.Real(shape=30), covariance="diagonal")
    state, _ = after(strategy, lambda x: jnp.sum(weights * x**2), 700, mean=1.0)
    assert strategy.best(state).value < 1e-8
    slope = np.polyfit(np.log(weights), np.log(strategy.diagnostics(state)["axis_lengths"]), 1)[0]
    assert slope == pytest.approx(-0.5, abs=0.1)  # C is the inverse of the Hessian


@pytest.mark.parametrize("factory", [evojit.catcma, evojit.catcmawm, evojit.icatcma])
def test_a_diagonal_state_is_linear_in_the_size(factory):
    space = {"x": evojit.Real(shape=100_000), "c": evojit.Categorical(2)}
    strategy = factory(space, covariance="diagonal")
    numbers = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(strategy.init, KEY)))
    # A sample has its point, its normals and its row of the inbox; in ICatCMA the last two are twice as long.
    assert numbers < 6 * strategy.population_size * 100_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evojit.catcma(evojit.Integer(0, 3)), "use catcmawm"),
        (lambda: evojit.icatcma(evojit.Ordinal([1, 2, 5])), "use catcmawm"),
        (lambda: evojit.catcma(SPACE, margin=0.3), "margin must be one number, at least 0 and below 0.2"),
        (lambda: evojit.catcma(SPACE, margin="huge"), "one of"),
        (lambda: evojit.catcma(SPACE, covariance="sparse"), '"full" or "diagonal"'),
        (lambda: evojit.catcma(SPACE, constraint_handling="penalty"), '"lagrangian" or "violation"'),
        (lambda: evojit.icatcma(SPACE, freeze_generations="soon"), "adaptive"),
        (lambda: evojit.icatcma(SPACE, hyper_representation=nn.Dense(3)), r"shape \(2,\)"),
        (lambda: evojit.with_restarts(evojit.catcma), "takes a Strategy"),
        (lambda: evojit.catcmawm(SPACE).ask(KEY, evojit.catcma(SPACE).init(KEY)), "belongs to"),
    ],
)
def test_a_bad_option_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
