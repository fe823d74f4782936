"""`tell` with `params=`, and without an `ask` to answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

from ..running.conftest import quick_compilation  # noqa: F401
from ..running.toy import SPACE, assert_identical, local_search

PLAIN = {"x": evojit.Real(-3, 3, shape=2), "rate": evojit.Real(1e-3, 1, log=True), "c": evojit.Categorical(3)}
MIXED = PLAIN | {"n": evojit.Integer(0, 9)}
KEY = jax.random.key(0)
STRATEGIES = {
    "catcmawm": lambda: evojit.catcmawm(MIXED, n_constraints=1),
    "icatcma": lambda: evojit.icatcma(PLAIN, freeze_generations=3),
    "with_restarts": lambda: evojit.with_restarts(evojit.catcma(PLAIN, covariance="diagonal")),
    "catmads": lambda: evojit.catmads(MIXED, 40, n_constraints=1),
    "auto": lambda: evojit.auto(MIXED, 40, n_constraints=1),
}
OPTIMUM = {"x": [1.0, 1.0], "rate": 0.1, "c": 1, "n": 7}
GENERATIONS = 12


def outputs(strategy, points):
    values = jnp.sum((points["x"] - 1) ** 2, -1) + (jnp.log10(points["rate"]) + 1) ** 2
    values += jnp.where(points["c"] == 1, 0.0, 1.0) + jnp.abs(points.get("n", 7) - 7).astype(float) / 9
    return values, points["x"][:, :1] - 1.5 if strategy.n_constraints else None


@functools.cache
def three_runs(name):
    """Told plainly; told its own points by `params=`; and told the optimum in place of its first point."""
    strategy = STRATEGIES[name]()

    def generation(mode, state, key):
        points, state = strategy.ask(key, state)
        told = {
            name: leaf.at[0].set(jnp.where(mode == 2, jnp.asarray(OPTIMUM[name], leaf.dtype), leaf[0]))
            for name, leaf in points.items()
        }
        named = strategy.tell(state, *outputs(strategy, told), params=told)
        plain = named if name == "auto" else strategy.tell(state, *outputs(strategy, points))
        state = jax.tree.map(lambda a, b: jnp.where(mode == 0, a, b), plain, named)
        return state, (points, strategy.best(state))

    def run(mode):
        return jax.lax.scan(
            functools.partial(generation, mode), strategy.init(KEY), jax.random.split(KEY, GENERATIONS)
        )

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return jax.device_get(jax.jit(jax.vmap(run))(jnp.arange(3)))


@pytest.mark.parametrize("name", [name for name in STRATEGIES if name != "auto"])
def test_its_own_points_have_the_effect_of_a_plain_tell(name):
    _, (points, best) = three_runs(name)
    for leaf in jax.tree.leaves((points, best)):
        np.testing.assert_allclose(leaf[1], leaf[0], rtol=1e-3, atol=1e-3)
    assert best.value[1, -1] < best.value[1, 0]


@pytest.mark.parametrize("name", STRATEGIES)
def test_a_foreign_point_counts_for_the_best(name):
    state, (_, best) = three_runs(name)
    assert (best.value[2] < 1e-10).all() and (best.violation[2] == 0).all() and best.value[1, 0] > 0.01
    for variable, leaf in best.params.items():
        np.testing.assert_allclose(leaf[2, -1], OPTIMUM[variable], rtol=1e-5)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize("name", ["catcmawm", "with_restarts"])
def test_an_evolution_strategy_moves_towards_a_good_foreign_point(name):
    _, (points, _) = three_runs(name)
    distances = np.abs(np.median(points["x"][:, -4:], axis=(1, 2)) - 1).max(-1)
    assert distances[2] < min(distances[0], 0.2)


def test_a_point_from_far_away_pulls_no_harder_than_a_sample():
    strategy = evojit.catcma(evojit.Real(shape=2))
    points = np.full((strategy.population_size, 2), 1e30, np.float32)
    state = strategy.tell(strategy.init(KEY), np.zeros(len(points)), params=points)
    assert 0.5 < np.mean(strategy.ask(KEY, state)[0]) < 10
    assert strategy.best(state).params.tolist() == points[0].tolist()


def test_a_second_tell_is_an_error_and_under_jit_changes_nothing():
    strategy, values = local_search(SPACE), np.arange(4.0)
    first, state = strategy.ask(KEY, strategy.init(KEY))
    state = strategy.tell(strategy.ask(jax.random.key(1), state)[1], values)
    for unasked in (state, strategy.init(KEY)):
        with pytest.raises(ValueError, match=r"params=.*Optimizer"):
            strategy.tell(unasked, values - 9)
        assert_identical(jax.jit(strategy.tell)(unasked, values - 9), unasked)
    best = strategy.best(strategy.tell(state, values - 9, params=first))
    assert (best.value, best.params["x"].tolist()) == (-9, first["x"][0].tolist())


def test_labels_or_no_points_can_be_told_between_an_ask_and_its_tell():
    strategy = local_search(SPACE)
    candidates, state = strategy.ask(KEY, strategy.init(KEY))
    state = strategy.tell(state, [], params=jax.tree.map(lambda leaf: leaf[:0], candidates))
    state = strategy.tell(state, [None, 2.0], params={"x": [[0, 0], [5, 6]], "c": ["a", "c"]})
    assert evojit.labels(SPACE, strategy.best(state).params) == {"x": [5, 6], "c": "c"}
    assert (
        strategy.best(strategy.tell(state, [3, 3, 1, 3])).params["x"].tolist() == candidates["x"][2].tolist()
    )


GRIDS = {
    "x": evojit.Real(0, 0.1),
    "d": evojit.Real(0, 0.5, step=0.05),
    "n": evojit.Integer(0, 10, step=3),
    "o": evojit.Ordinal([0.1, 0.3]),
    "c": evojit.Categorical(2),
}
INSIDE = {"x": 0.1, "d": 0.15, "n": 9, "o": 0.3, "c": 1}


@functools.cache
def on_grids():
    strategy = local_search(GRIDS)
    return strategy, strategy.init(KEY), jax.jit(strategy.tell)


@pytest.mark.parametrize(
    ("name", "value"),
    [("x", 0.11), ("x", np.nan), ("d", 0.17), ("n", 4), ("n", 12), ("o", 0.2), ("c", 2), ("c", -1)],
)
def test_a_point_outside_the_space_is_named_and_under_jit_is_a_failure(name, value):
    strategy, state, jitted = on_grids()
    points = {key: np.array([own, value if key == name else own]) for key, own in INSIDE.items()}
    with pytest.raises(ValueError, match=rf"space\['{name}'\]"):
        strategy.tell(state, [1.0, 0.0], params=points)
    best = strategy.best(jitted(state, np.array([1.0, 0.0]), params=points))
    assert (best.value, evojit.labels(GRIDS, best.params)) == (1, pytest.approx(INSIDE))


def test_a_kernel_without_learn_says_so():
    strategy = local_search(SPACE, learns=False)
    with pytest.raises(TypeError, match="no `learn`"):
        strategy.tell(strategy.init(KEY), [1.0], params={"x": [[0, 0]], "c": ["a"]})


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_run_with_an_rbg_key_does_not_depend_on_the_rest_of_its_batch(kind):
    strategy = evojit.catcma(evojit.Real(shape=2))
    first = jax.jit(jax.vmap(lambda key: strategy.ask(key, strategy.init(key))[0]))
    a, b, c = (jax.random.key(seed, impl=kind) for seed in range(3))
    one, other = first(jnp.stack([a, b])), first(jnp.stack([c, b]))
    assert (one[1] == other[1]).all() and (one[0] != other[0]).all()
