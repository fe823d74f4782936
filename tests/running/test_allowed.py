"""`allowed=` from the outside. Tests that share a space and a strategy share their programs."""

import copy
import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.extend import Kernel, Point, best_of, better_of, no_incumbent, searchable, to_strategy
from evojit.running.arguments import Arguments
from evojit.running.call import checked_call

SPACE = {"x": evojit.Real(0, 1, shape=3), "pair": evojit.Categorical(3, shape=2)}
COSTS = np.array([[0.5, 0.4, 0.3], [0.4, -1.0, 0.0], [0.6, 0.2, -1.0]], np.float32)
# The best that the rule allows: x = (0.6, 0.4, 0.3) and the pair (1, 2).
LEAST = 2 * 0.2**2


def objective(p):
    x, (first, second) = p["x"], p["pair"]
    cost = (COSTS if isinstance(first, int) else jnp.asarray(COSTS))[first, second]
    return (x[0] - 0.8) ** 2 + (x[1] - 0.6) ** 2 + (x[2] - 0.3) ** 2 + cost


def rule(p):
    return (p["x"][0] + p["x"][1] <= 1) & (p["pair"][0] != p["pair"][1])


def points_of(result):
    trials = result.trials()
    return [{"x": x, "pair": pair} for x, pair in zip(trials["x"], trials["pair"], strict=True)]


def python_search(function=objective, budget=80, **options):
    return evojit.minimize(function, SPACE, max_evaluations=budget, jit=False, **{"allowed": rule} | options)


def test_a_python_search_finds_the_optimum_on_the_edge_and_never_crosses_it():
    seen = []
    result = python_search(lambda p: seen.append(p) or objective(p), num_runs=5)
    assert len(seen) == 5 * 80 and all(map(rule, seen)) and (result.evaluations == 80).all()
    assert 0 <= np.median(result.best_value) - LEAST + 1e-8 < 1e-6


def test_a_traced_search_does_too_even_by_the_arithmetic_of_float64():
    result = evojit.minimize(objective, SPACE, max_evaluations=80, num_runs=5, allowed=rule, record=True)
    assert all(map(rule, points_of(result))) and (result.evaluations == 80).all()
    assert abs(np.median(result.best_value) - LEAST) < 1e-5


def random_search(space):
    """It has neither `learn` nor a `redirection`."""
    layout = searchable(space)

    def draw(key):
        u = jax.random.uniform(key, (8, 5))
        return Point(u[:, :3], jnp.zeros((8, 0), jnp.int32), (3 * u[:, 3:]).astype(jnp.int32))

    def init(key, start):
        return draw(key), no_incumbent(layout, start, 0)

    def ask(key, search):
        return draw(key), (draw(key), search[1])

    def tell(search, values, constraints):
        return search[0], better_of(search[1], best_of(search[0], values, constraints))

    return to_strategy(Kernel("random", layout, 8, 0, init, ask, tell, lambda search: search[1]))


@pytest.mark.parametrize(
    ("strategy", "jit", "gap"),
    [
        (functools.partial(evojit.auto, models=False), True, 1e-4),
        ("catmads", True, 1e-2),
        (random_search, True, 0.1),
        ("catcma", False, 1e-2),
        (functools.partial(evojit.icatcma, population_size=8), True, 0.1),
    ],
)
def test_every_kind_of_strategy_keeps_to_the_rule_and_reports_what_it_evaluated(strategy, jit, gap):
    budget = 2000 if gap < 1e-3 else 320
    options = {"strategy": strategy, "jit": jit, "record": True, "stop_early": False}
    result = evojit.minimize(objective, SPACE, max_evaluations=budget, allowed=rule, **options)
    assert all(map(rule, points_of(result))) and len(points_of(result)) == result.evaluations == budget
    assert rule(result.best) and objective(result.best) == pytest.approx(float(result.best_value), abs=1e-6)
    assert result.best_value - LEAST < gap


def test_the_centres_of_como_and_of_a_noisy_search_are_allowed_too():
    def both(p):
        return objective(p), -p["x"][0] - p["x"][1]

    como = functools.partial(evojit.como_catcmawm, n_kernels=2)
    result = python_search(both, 54, n_objectives=2, strategy=como)
    assert result.front_points and all(map(rule, points_of(result)))

    without_models = functools.partial(evojit.auto, models=False)
    noisy = python_search(lambda p, key: objective(p), 54, stochastic=True, strategy=without_models)
    assert all(map(rule, points_of(noisy))) and noisy.best in points_of(noisy)


def test_run_takes_a_rule_with_a_traced_limit_and_ends_a_run_that_has_no_point():
    strategy = evojit.catcma(evojit.Real(0, 1, shape=2))

    def search(limit):
        return evojit.run(
            strategy,
            lambda x: jnp.sum((x - 1) ** 2),
            jax.random.key(0),
            max_evaluations=900,
            allowed=lambda x: x.sum() <= limit,
        )

    result = jax.vmap(search)(jnp.array([1.0, 0.04, -1.0]))  # the second allows 1 point in 1,250
    np.testing.assert_allclose(result.best_params[:2], [[0.5, 0.5], [0.02, 0.02]], atol=2e-3)
    assert result.evaluations[2] == 0 and result.best_value[2] == np.inf
    assert result.stop_reason[2] == "exhausted"
    with pytest.raises(ValueError, match="as mean="):
        search(-1.0)


def test_where_no_sample_is_allowed_it_says_so_or_goes_on_from_an_initial_point():
    def tiny(p):
        return bool(np.linalg.norm(np.array(p["x"]) - 0.31) <= 1e-3) and p["pair"] == [1, 2]

    with pytest.raises(ValueError, match=r"allowed is false for all 36,864 points.*initial="):
        python_search(pytest.fail, allowed=tiny)
    result = python_search(allowed=tiny, initial=[{"x": [0.31] * 3, "pair": [1, 2]}])
    least = (np.linalg.norm(np.array([0.8, 0.6, 0.3]) - 0.31) - 1e-3) ** 2
    assert all(map(tiny, points_of(result))) and result.best_value == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.parametrize(("tolerance", "n_warnings"), [(0, 1), (1e-4, 0)])
def test_an_equality_that_the_initial_point_meets_gets_a_warning(is_traced, tolerance, n_warnings, recwarn):
    def on_the_line(x):
        return abs(x[0] + x[1] - 1) <= tolerance

    options = {"jit": is_traced, "allowed": on_the_line, "initial": [[0.25, 0.75]]}
    checked_call(Arguments(None, evojit.Real(0, 1, shape=2), 40, **options))
    assert sum("can hardly move" in str(warning.message) for warning in recwarn) == n_warnings


@pytest.mark.parametrize("jit", [True, False])
def test_a_small_space_is_exhausted_when_its_allowed_points_are(jit):
    space = evojit.Integer(0, 9, shape=3)
    result = evojit.minimize(
        lambda z: -z[0],
        space,
        max_evaluations=50,
        jit=jit,
        record=True,
        allowed=lambda z: z[0] + z[1] + z[2] <= 2,
    )
    expected = [list(z) for z in itertools.product(range(10), repeat=3) if sum(z) <= 2]
    assert sorted(result.trials()["params"]) == expected and result.stop_reason == "exhausted"


def test_an_optimizer_counts_the_allowed_points_and_so_does_its_copy():
    optimizer = evojit.Optimizer(evojit.Integer(0, 9, shape=3), 50, allowed=lambda z: sum(z) <= 1)
    first = optimizer.ask()
    twin = copy.deepcopy(optimizer)
    assert twin.remaining == 3
    assert sorted([first.params, *(twin.ask().params for _ in range(3))]) == [
        [0, 0, 0],
        [0, 0, 1],
        [0, 1, 0],
        [1, 0, 0],
    ]
    with pytest.raises(RuntimeError, match="exhausted"):
        twin.ask()


def test_an_optimizer_ends_when_it_finds_no_more_points_in_a_large_space():
    def near(z):
        return abs(z[0] - 317) <= 1 and abs(z[1] - 11) <= 1

    optimizer = evojit.Optimizer(
        evojit.Integer(0, [999, 39]), 20, allowed=near, initial=[[317, 11]], strategy="catcmawm"
    )
    while optimizer.remaining:
        optimizer.tell(optimizer.ask(), 1.0)
    assert optimizer.result().evaluations == 9 and optimizer.result().stop_reason == "exhausted"


def test_a_search_gets_away_from_an_initial_point_at_the_tip_of_a_tiny_region():
    least = [0.26, 0.23, 0.35, 0.159]
    options = {
        "initial": [[0.26, 0.23, 0.35, 0.16]],
        "jit": False,
        "strategy": "catcma",
        "max_evaluations": 41,
    }
    result = evojit.minimize(
        lambda s: -s[0], evojit.Simplex(4), allowed=lambda s: all(np.array(s) >= least), **options
    )
    assert result.evaluations == 41 and 0.2605 < result.best[0] <= 0.261


class Below:
    """A rule that can be pickled, and whose limit is not a part of the pickle."""

    limit = 1.0

    def __call__(self, p):
        return p["x"][0] <= self.limit


def test_a_pickled_optimizer_takes_the_rule_as_it_is_when_it_is_loaded(monkeypatch):
    optimizer = evojit.Optimizer(SPACE, 30, allowed=Below())
    optimizer.add({"x": [0.1] * 3, "pair": [0, 0]}, 1.0)
    stored = pickle.dumps(optimizer)
    monkeypatch.setattr(Below, "limit", 0.2)
    loaded = pickle.loads(stored)
    assert all(loaded.ask().params["x"][0] <= 0.2 for _ in range(8))
    monkeypatch.setattr(Below, "limit", 0.05)
    with pytest.raises(ValueError, match="allowed is now false"):
        pickle.loads(stored)


def test_run_takes_a_rule_under_shard_map():
    def search(key, limit):
        strategy = evojit.catcma(evojit.Real(0, 1))
        return evojit.run(
            strategy, lambda x: -x, key, max_evaluations=40, allowed=lambda x: x <= limit
        ).best_params

    mesh = jax.sharding.Mesh(jax.devices()[:2], ("runs",))
    each = jax.sharding.PartitionSpec("runs")
    sharded = jax.jit(jax.shard_map(jax.vmap(search), mesh=mesh, in_specs=each, out_specs=each))
    limits = np.array([0.3, 0.6], np.float32)
    found = np.asarray(sharded(jax.random.split(jax.random.key(0), 2), limits))
    assert (found <= limits).all() and (found > limits - 1e-4).all()


def test_the_users_own_points_must_pass():
    bad = {"x": [0.9, 0.9, 0.0], "pair": [1, 2]}
    good = bad | {"x": [0.1, 0.1, 0.0]}
    for jit in (True, False):
        with pytest.raises(ValueError, match=r"allowed is false for initial\[1\]"):
            evojit.minimize(objective, SPACE, max_evaluations=9, jit=jit, allowed=rule, initial=[good, bad])

    with pytest.warns(UserWarning, match="allowed is false for 1 of the 2 trials"):
        optimizer = evojit.Optimizer(
            SPACE, 9, allowed=rule, warm_start=[bad | {"value": -9}, good | {"value": 1}]
        )
    with pytest.raises(ValueError, match="allowed is false for the added point"):
        optimizer.add(bad, -9.0)
    with pytest.raises(ValueError, match="allowed is false for params"):
        optimizer.tell(optimizer.ask(), -9.0, params=bad)
    assert optimizer.result().best == good


def test_an_initial_point_on_the_edge_is_not_rounded_across_it(tmp_path):
    options = {"strategy": "catcma", "initial": [3e-4], "checkpoint": tmp_path, "max_evaluations": 60}
    for _ in range(2):
        result = evojit.minimize(
            lambda x: -x, evojit.Real(1e-5, 1, log=True), allowed=lambda x: x <= 3e-4, **options
        )
        assert 0.99999 * 3e-4 < result.best_params <= np.float32(3e-4)


def test_a_traced_checkpoint_whose_best_is_now_forbidden_is_refused(tmp_path):
    options = {"strategy": "catcma", "checkpoint": tmp_path, "max_evaluations": 60}
    search = functools.partial(evojit.minimize, lambda x: -x, evojit.Real(1e-5, 1, log=True), **options)
    search(allowed=lambda x: x <= 3e-4)
    with pytest.raises(ValueError, match=r"allowed is now false.*warm_start="):
        search(allowed=lambda x: x <= 1e-4)


def test_without_a_success_the_best_is_still_allowed():
    with pytest.warns(RuntimeWarning, match="every evaluation failed"):
        result = python_search(lambda p: np.nan, 3)
    assert rule(result.best)


def test_a_journal_takes_a_wider_rule_but_not_a_stricter_one_or_none(tmp_path):
    options = {"checkpoint": tmp_path, "jit": False}
    search = functools.partial(evojit.minimize, objective, SPACE, **options)
    first = search(max_evaluations=80, allowed=rule)
    with pytest.raises(ValueError, match="its allowed is a rule"):
        search(max_evaluations=80)
    with pytest.raises(ValueError, match=r"allowed is now false.*warm_start="):
        search(max_evaluations=90, allowed=lambda p: rule(p) and p["x"][0] < 0.5)
    later = search(max_evaluations=110, allowed=lambda p: p["pair"][0] != p["pair"][1])
    assert points_of(later)[:80] == points_of(first) and later.best_value < LEAST / 2


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("allowed", [True, lambda p: p["x"][0] - 0.5, lambda p: None])
def test_a_rule_must_be_a_function_that_gives_a_boolean(allowed, jit):
    with pytest.raises(TypeError, match="True or False"):
        evojit.minimize(objective, SPACE, max_evaluations=9, jit=jit, allowed=allowed)


def test_a_traced_rule_with_pythons_logic_is_explained():
    with pytest.raises(TypeError, match=r"allowed uses a traced value.*& and \|"):
        evojit.minimize(objective, SPACE, max_evaluations=9, allowed=lambda p: rule(p) and rule(p))
