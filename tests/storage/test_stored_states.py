"""The states that each release saved must open whole and go on."""

import functools

import jax
import numpy as np
import pytest
from flax import serialization

import evojit
from evojit.strategies.registry import FACTORIES

from ..running.conftest import quick_compilation  # noqa: F401
from .samples import STORED, assert_arrays_are_known, known_of, samples, script

KEY = jax.random.key(0)
# The engine that wrote these is gone. Another goes on from the trials that they hold, and takes another path.
HANDED_OVER = {
    "version1/auto",
    "version1/auto-solving-float64",
    "version1/auto-stochastic",
    "version1/with_restarts-auto",
    "version2/auto",
    "version2/auto-choice",
    "version2/auto-solving-float64",
    "version2/auto-stochastic",
    "version2/auto-stochastic-wide",
    "version2/auto-sweep",
    "version2/with_restarts-auto",
}


@functools.cache
def strategy_of(name):
    """The samples of all versions share it, and so its compiled programs."""
    with script.precision_of(name):
        return script.STATES[name][0]()


def load(path, strategy):
    return evojit.load(path.with_suffix(".msgpack"), like=jax.eval_shape(strategy.init, KEY))


def go_on(strategy, state, generations):
    candidates, asked = strategy.ask(KEY, state)
    return script.go_on(strategy, asked, candidates, range(generations))[1]


def test_every_strategy_has_a_sample():
    assert set(FACTORIES) <= set(script.STATES)


@samples(script.STATES)
def test_a_state_keeps_its_best_point_and_takes_the_values_of_its_last_ask(path):
    known = known_of(path)
    strategy = strategy_of(path.stem)
    pending = jax.tree.map(np.array, known["pending"], is_leaf=lambda node: isinstance(node, list))
    with script.precision_of(path.stem):
        state = load(path, strategy)
        assert_arrays_are_known(strategy.best(state)._asdict(), known["best"], 1e-6)
        if f"{path.parent.name}/{path.stem}" in HANDED_OVER:
            assert_takes_values_and_goes_on(strategy, state, pending, known["best"]["value"])
        else:
            following, _ = script.go_on(strategy, state, pending, [0])
            assert_arrays_are_known(following, known["following"], 1e-3)


def assert_takes_values_and_goes_on(strategy, state, pending, best_value):
    """The last value is so low that its point must become the best."""
    values = script.values_of(strategy, pending).at[-1].set(-100)
    constraints = np.full((len(values), 1), script.SLACK) if strategy.n_constraints else None
    told = strategy.tell(state, values, constraints)
    assert_arrays_are_known(strategy.best(told).params, jax.tree.map(lambda leaf: leaf[-1], pending), 1e-6)
    assert np.all(strategy.best(go_on(strategy, told, 3)).value <= np.array(best_value))


def test_the_table_of_trials_of_an_engine_that_is_gone_arrives_in_the_history():
    path = STORED / "version2" / "auto-solving-float64.json"
    old = serialization.msgpack_restore(path.with_suffix(".msgpack").read_bytes())["arrays"]
    is_told = np.isin(old["arrays/archive/kinds"], [1, 3])  # the others are empty or under way
    with script.precision_of(path.stem):
        history = jax.device_get(load(path, strategy_of(path.stem)).search.study.history)
    assert is_told.sum() > 10
    for name, column in history.samples._asdict().items():
        stored = old[f"arrays/archive/samples/{name}"][is_told]
        np.testing.assert_allclose(column[history.is_used], stored, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "other"),
    [("auto", "auto-large"), ("auto-large", "auto"), ("auto-stochastic", "auto-stochastic-large")],
)
@pytest.mark.parametrize("version", ["version1", "version2"])
def test_another_engine_goes_on_from_a_state_s_best_point(version, name, other):
    path = STORED / version / f"{name}.json"
    known = known_of(path)["best"]
    strategy = strategy_of(other)
    state = load(path, strategy)
    assert_arrays_are_known(strategy.best(state)._asdict(), known, 1e-6)
    assert strategy.best(go_on(strategy, state, 30)).value <= min(known["value"] * (1 + 1e-6), 0.5)


@pytest.mark.parametrize(
    ("name", "budget", "options", "count"),
    [
        ("auto", 100_000, {}, 1),
        ("auto-large", 200, {}, 1),
        ("auto-stochastic", 100_000, {"stochastic": True}, 0),
    ],
)
def test_another_engine_refuses_a_state_with_other_constraints(name, budget, options, count):
    with pytest.raises(ValueError, match=f"n_constraints is {count}, but here it is 2"):
        load(STORED / "version1" / f"{name}.json", evojit.auto(script.MIXED, budget, 2, **options))
