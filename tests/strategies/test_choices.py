"""The strategies on spaces with a Choice."""

import functools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit import Categorical, Choice, Integer, Real

from ..running.conftest import quick_compilation  # noqa: F401

SCRIPT = Path(__file__).parents[2] / "scripts/quality/choice_branches.py"


def space_with(**more):
    branches = {
        "good": {"x": Real(-1, 1, shape=2)},
        "bad": {"y": Real(-1, 1, shape=2), "c": Categorical(3), **more},
    }
    return {"s": Real(-1, 1), "m": Choice(branches)}


def objective(p):
    good = jnp.sum((p["m"]["good"]["x"] - 0.4) ** 2)
    return (p["s"] + 0.3) ** 2 + jnp.where(p["m"]["choice"] == 0, good, 5 + p["m"]["bad"]["y"].sum())


@pytest.mark.parametrize(
    ("factory", "more"),
    [
        (functools.partial(evojit.catcmawm, adapt_learning_rates=True), {"n": Integer(0, 9)}),
        (functools.partial(evojit.icatcma, warm_start=False, covariance="diagonal"), {}),
    ],
)
def test_a_branch_that_no_sample_takes_stays_as_it_is(factory, more):
    strategy, key = factory(space_with(**more)), jax.random.key(0)
    first = strategy.init(key)

    def step(state, key):
        points, state = strategy.ask(key, state)
        points["m"]["choice"] *= 0
        return strategy.tell(state, jax.vmap(objective)(points), params=points), None

    last, _ = jax.lax.scan(step, first, jax.random.split(key, 150))
    assert strategy.best(last).value < 1e-3

    # The same key gives the same samples from the same distribution.
    before, after = (strategy.ask(key, state)[0]["m"] for state in (first, last))
    for name in ("c", *more):
        np.testing.assert_array_equal(after["bad"][name], before["bad"][name])
    is_comparable = (after["choice"] == before["choice"]) | bool(more)
    assert is_comparable.any()  # under ICatCMA's map a number depends on the categories
    np.testing.assert_allclose(after["bad"]["y"][is_comparable], before["bad"]["y"][is_comparable], atol=1e-6)


def test_a_branch_learns_from_few_samples_and_without_a_signal_shrinks_no_faster_than_alone():
    def last_samples(space, objective):
        strategy = evojit.catcma(space, population_size=8, margin=0.2)

        def step(state, keys):
            points, state = strategy.ask(keys[0], state)
            return strategy.tell(state, objective(points, jax.random.uniform(keys[1], (8,)))), points

        def run(key):
            points = jax.lax.scan(step, strategy.init(key), jax.random.split(key, (80, 2)))[1]
            return jax.tree.map(lambda leaf: leaf[-1], points)

        return jax.vmap(run)(jax.random.split(jax.random.key(0), 64))

    def branching(p, noise):
        sloped = 1 + jnp.tanh(jnp.sum((p["sloped"] - 1) ** 2, 1) / 9)
        return jnp.choose(p["choice"], (9 + noise, sloped, 0 * noise), mode="clip")

    points = last_samples(Choice({"flat": Real(shape=2), "sloped": Real(shape=2), "best": {}}), branching)
    alone = last_samples(Real(shape=2), lambda _, noise: noise)
    assert np.median(np.abs(points["sloped"] - 1)) < 0.1
    assert np.median(alone.std(1)) < np.median(points["flat"].std(1)) < 3


@pytest.mark.parametrize(
    "make",
    [
        lambda space: evojit.with_restarts(evojit.catcma(space)),
        lambda space: evojit.auto(space, 2000, models=False),
        lambda space: evojit.catmads(space, 2000),
    ],
)
def test_a_strategy_solves_a_space_with_a_choice(make):
    space = space_with()
    result = evojit.minimize(objective, space, strategy=make(space), max_evaluations=2000, target=1e-6)
    assert result.best_value <= 1e-6 and result.best["m"].keys() == {"choice", "good"}
    assert "good" in repr(result) and "bad" not in repr(result)


SMALL = Choice(
    {"a": {}, "b": {"n": Integer(1, 4), "c": Choice({"p": Categorical(3), "q": {}})}}
)  # 1 + 4 * 4 points


@pytest.mark.parametrize("strategy", ["auto", "catmads"])
def test_a_small_space_is_exhausted_without_a_repeat(strategy):
    options = {"max_evaluations": 40, "strategy": strategy, "record": True}
    result = evojit.minimize(lambda p: p["b"]["n"] * p["choice"], SMALL, **options)
    trials = result.trials()
    assert result.stop_reason == "exhausted"
    assert len(set(zip(*trials.values(), strict=True))) == result.evaluations == 17
    assert [n is None for n in trials["b.n"]] == [name == "a" for name in trials["choice"]]


def test_a_python_objective_sees_the_chosen_branch_alone_and_each_point_once():
    seen, first = [], {"choice": "b", "b": {"n": 2, "c": {"choice": "q", "q": {}}}}
    options = {"max_evaluations": 40, "strategy": "catcmawm", "initial": [first], "mean": first, "jit": False}
    result = evojit.minimize(lambda p: seen.append(p) or len(repr(p)), SMALL, **options)
    assert seen[0] == first and len(set(map(repr, seen))) == len(seen) == 17
    assert result.stop_reason == "exhausted" and result.best == {"choice": "a", "a": {}}


def test_auto_finds_the_branch_that_is_worst_at_its_centre():
    values, branches = runpy.run_path(str(SCRIPT))["by_auto"]("kinks", range(16), 120)
    assert np.mean(branches == 3) >= 0.85 and np.median(values) < 0.05
