"""The real strategies on the host."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import evojit

from ..toy import assert_identical

SPACE = {
    "x": evojit.Real(-3, 3, shape=2),
    "n": evojit.Integer(0, 9),
    "c": evojit.Categorical(["a", "b", "c"]),
}


def objective(params):
    """For a point with labels, or a traced one."""
    is_wrong = params["c"] != ("b" if isinstance(params["c"], str) else 1)
    return sum((x - 1) ** 2 for x in params["x"]) + (params["n"] - 7) ** 2 / 9 + is_wrong


search = functools.partial(evojit.minimize, objective, SPACE, jit=False)


@pytest.mark.parametrize(
    ("name", "make", "budget"),
    [
        ("catcmawm", lambda: evojit.catcmawm(SPACE), 3000),
        ("catmads", lambda: evojit.catmads(SPACE, 120), 120),
        ("auto", lambda: evojit.auto(SPACE, 120), 120),
    ],
)
def test_the_final_state_carries_on_in_float32(name, make, budget):
    result, strategy = search(strategy=name, max_evaluations=budget), make()
    state, fresh = result.state, jax.eval_shape(strategy.init, jax.random.key(0))
    assert jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), state) == jax.tree.map(
        lambda leaf: (leaf.shape, leaf.dtype), fresh
    )
    for seed in range(3):
        candidates, state = strategy.ask(jax.random.key(seed), state)
        assert (np.abs(candidates["x"]) <= 3).all()
        state = strategy.tell(state, jax.vmap(objective)(candidates))
    assert strategy.best(state).value <= result.best_value + 1e-6 < 0.1


def test_a_ready_made_strategy_and_threads_give_the_search_of_the_name():
    with ThreadPoolExecutor(3) as executor:
        result = search(strategy=evojit.catcmawm(SPACE), max_evaluations=301, executor=executor)
    assert_identical(result, search(strategy="catcmawm", max_evaluations=301))


def with_eight_under_way(name, budget, noise=0.0, **options):
    optimizer = evojit.Optimizer(SPACE, budget, strategy=name, stochastic=noise > 0, **options)
    random, errors, under_way = np.random.default_rng(0), np.random.default_rng(1), []
    while optimizer.remaining or under_way:
        under_way += [optimizer.ask() for _ in range(min(8 - len(under_way), optimizer.remaining))]
        trial = under_way.pop(random.integers(len(under_way)))
        optimizer.tell(trial, objective(trial.params) + noise * errors.normal())
    return optimizer.result()


@pytest.mark.parametrize("name", ["catcmawm", "catmads", "auto"])
def test_trials_side_by_side_are_distinct(name):
    trials = with_eight_under_way(name, 120).trials()
    assert len(set(map(repr, zip(*map(trials.get, SPACE), strict=True)))) == 120


@pytest.mark.parametrize(
    ("name", "budget", "goal"), [("catcmawm", 900, 1e-3), ("catmads", 120, 0.5), ("auto", 120, 1e-3)]
)
def test_trials_side_by_side_find_the_optimum(name, budget, goal):
    assert with_eight_under_way(name, budget).best_value < goal


def assert_believed(result, noise):
    """The estimate is within a deviation of the truth, and the luckiest value farther than that below it."""
    trials, truth = result.trials(), objective(result.best)
    assert min(trials["value"]) < result.best_value - noise
    assert abs(result.best_value - truth) < noise
    assert result.history[-1] == result.best_value


@pytest.mark.parametrize(("budget", "goal"), [(200, 1.0), (1000, 0.1)], ids=["with models", "without"])
def test_under_noise_auto_reports_what_it_believes(budget, goal):
    random = np.random.default_rng(0)
    alone = evojit.minimize(
        lambda params, key: objective(params) + 0.3 * random.normal(),
        SPACE,
        max_evaluations=budget,
        jit=False,
        stochastic=True,
    )
    for result in (alone, with_eight_under_way("auto", budget, noise=0.3)):
        assert_believed(result, 0.3)
        assert objective(result.best) < goal


def test_under_noise_trials_side_by_side_lead_away_from_a_bound():
    for seed in range(3):
        result = with_eight_under_way("auto", 1000, noise=0.3, seed=seed, mean={"x": 3.0})
        assert objective(result.best) < 0.1


def test_under_noise_a_centre_counts_although_its_value_comes_generations_later():
    optimizer = evojit.Optimizer(SPACE, 1000, stochastic=True)
    under_way = [optimizer.ask() for _ in range(40)]
    while optimizer.remaining:
        optimizer.tell(under_way[0], objective(under_way[0].params))
        under_way = [*under_way[1:], optimizer.ask()]
    assert optimizer.result().state.search.values > 80  # of the 107 populations that were told


def by_the_budget(space, max_evaluations):
    """`auto`, which is not told that the objective is costly."""
    return evojit.auto(space, max_evaluations)


def test_auto_goes_on_under_a_budget_for_another_engine(tmp_path):
    first = search(max_evaluations=120, checkpoint=tmp_path)
    optimizer = evojit.Optimizer(SPACE, 10**6, strategy=by_the_budget, checkpoint=tmp_path)
    for trial in [optimizer.ask() for _ in range(20)]:
        optimizer.tell(trial, objective(trial.params))
    result = optimizer.result()
    assert result.state.signature.engine != first.state.signature.engine
    assert result.evaluations == first.evaluations + 20 and result.best_value <= first.best_value


def test_auto_evaluates_a_given_start_first():
    start = {"x": [0.3, -2.7], "n": 2, "c": "c"}
    first = evojit.Optimizer(SPACE, 120, mean=start).ask().params
    assert first == start
    assert evojit.Optimizer(SPACE, 10**6, strategy=by_the_budget, mean=start).ask().params == start


def test_a_wide_integer_range_is_searched_exactly():
    space, optimum = evojit.Integer(10**10, 10**12), 123_456_789_012
    result = evojit.minimize(
        lambda n: abs(n - optimum), space, max_evaluations=2000, strategy="catcmawm", jit=False
    )
    assert (result.best, int(result.best_params), result.best_value) == (optimum, optimum, 0)


def test_constants_and_steps_reach_the_objective_as_they_were_written():
    space = {
        "d": evojit.Real(0, 0.3, step=0.05),
        "k": evojit.Categorical([1, 1.0, True]),
        "e": 30,
        "f": 0.1,
        "s": "sgd",
    }
    result = evojit.minimize(
        lambda params: params["d"], space, max_evaluations=99, strategy="catcmawm", jit=False
    )
    trials, steps = result.trials(), ["0.0", "0.05", "0.1", "0.15", "0.2", "0.25", "0.3"]
    found = sorted(zip(*(map(repr, trials[name]) for name in "dkefs"), strict=True))
    assert found == sorted(itertools.product(steps, ["1", "1.0", "True"], ["30"], ["0.1"], ["'sgd'"]))
    assert result.stop_reason == "exhausted"
