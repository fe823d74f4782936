"""Whole runs. Compilation is the cost, so the cases of one space are the lanes of one vmap."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit import Categorical, Integer, Ordinal, Real

jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


class Record(NamedTuple):
    points: np.ndarray  # (steps, variables), as asked, in pytree order
    values: np.ndarray
    is_charged: np.ndarray
    best: evojit.Best
    stopped: bool
    state: object
    is_frozen: bool  # one more ask and tell changed nothing


def are_equal(a, b):
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, a, b))).all()


def drive(strategy, objective, key, steps, **start):
    def step(state, is_last):
        is_charged = ~strategy.should_stop(state)
        candidates, asked = strategy.ask(key, state)
        outputs = jax.vmap(objective)(candidates)
        outputs = outputs if strategy.n_constraints else (outputs,)
        told = strategy.tell(asked, *outputs)
        point = jnp.concatenate([leaf.ravel().astype(float) for leaf in jax.tree.leaves(candidates)])
        is_same = jax.lax.cond(is_last, are_equal, lambda *_: False, state, told)
        return told, (point, outputs[0][0], is_charged, is_same)

    state, (*steps, is_same) = jax.lax.scan(step, strategy.init(key, **start), np.arange(steps) == steps - 1)
    return Record(*steps, strategy.best(state), strategy.should_stop(state), state, is_same[-1])


def lanes(records):
    records = jax.device_get(records)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], records) for i in range(len(records.stopped))]


def check_run(record, budget):
    """What holds for every run that is driven past its end."""
    charged = record.points[record.is_charged]
    assert record.stopped and record.is_frozen
    assert len(np.unique(charged, axis=0)) == len(charged) <= budget
    best = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(record.best.params)])
    assert (record.points[~record.is_charged] == best).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(record.state))


MIXED = {
    "c": Categorical(["a", "b", "c", "d"]),
    "fixed": Real(2, 2),
    "large": Real(0, 1e6),
    "n": Integer(0, 10, step=3),
    "small": Real(0, 1e-6),
}
BUDGET = 400


class Case(NamedTuple):
    scale: float = 1.0
    failing: float = 0.0  # the share of the points that give NaN
    offset: float = 0.0
    constraint_scale: float = 1.0
    radius: float = 0.5
    xi: float = 0.05
    seed: float = 0.0


CASES = {
    "plain": Case(),
    "other seed": Case(seed=1.0),
    "huge": Case(scale=2.0**100, constraint_scale=2.0**100),
    "tiny": Case(scale=2.0**-70, constraint_scale=2.0**-70),
    "1e-30": Case(scale=1e-30),
    "third fails": Case(failing=1 / 3),
    "all fail": Case(failing=2.0),
    "constant": Case(scale=0.0, constraint_scale=0.0),
    "infeasible": Case(radius=-1.0),
    "no extended poll": Case(xi=-1.0),
    "every extended poll": Case(xi=np.inf),
}


def run_mixed(case):
    """The least of |u - 1|^2 on a disc of radius 0.5, plus terms that vanish at c = 2 and n = 6."""

    def objective(p):
        u = jnp.stack([p["large"] / 1e6, p["small"] / 1e-6])
        value = jnp.sum((u - 1) ** 2) + (p["c"] != 2).astype(float) + jnp.abs(p["n"] - 6).astype(float)
        fails = (jnp.sin(1e4 * (u[0] + 3 * u[1])) * 1e2) % 1 < case.failing
        g = (jnp.sum(u**2) - case.radius * jnp.abs(case.radius))[None]
        return jnp.where(fails, jnp.nan, case.scale * value), case.constraint_scale * g

    strategy = evojit.catmads(MIXED, BUDGET, n_constraints=1, xi=case.xi)
    mean = {"c": "b", "large": 9e5, "n": 9, "small": 9e-7}
    return drive(strategy, objective, jax.random.key(case.seed.astype(jnp.int32)), BUDGET + 20, mean=mean)


@pytest.fixture(scope="module")
def mixed():
    cases = jax.tree.map(lambda *leaves: np.float32(leaves), *CASES.values())
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return dict(zip(CASES, lanes(jit(jax.vmap(run_mixed))(cases)), strict=True))


@pytest.mark.parametrize("name", CASES)
def test_mixed_runs_stay_in_the_space_and_never_repeat(mixed, name):
    check_run(mixed[name], BUDGET)
    c, fixed, large, n, small = mixed[name].points.astype(float).T
    assert set(c) <= {0, 1, 2, 3} and set(n) <= {0, 3, 6, 9} and set(fixed) == {2}
    assert large.min() >= 0 and large.max() <= 1e6 and small.min() >= 0 and small.max() <= 1e-6
    np.testing.assert_allclose(mixed[name].points[0], [1, 2, 9e5, 9, 9e-7], rtol=1e-6)


@pytest.mark.parametrize("name", ["plain", "other seed", "1e-30", "third fails", "no extended poll"])
def test_optimum_on_a_curved_constraint(mixed, name):
    best = mixed[name].best
    assert best.violation == 0
    assert best.value / CASES[name].scale == pytest.approx((np.sqrt(2) - 0.5) ** 2, abs=1e-3)


@pytest.mark.parametrize("name", ["huge", "tiny"])
def test_scale_of_the_outputs_changes_nothing(mixed, name):
    np.testing.assert_array_equal(mixed[name].points, mixed["plain"].points)
    assert (mixed["other seed"].points != mixed["plain"].points).any()


def test_failed_points_cost_budget_and_are_never_best(mixed):
    assert 0.2 < np.isnan(mixed["third fails"].values[:BUDGET]).mean() < 0.5
    record = mixed["all fail"]
    assert record.best.value == record.best.violation == np.inf
    assert record.is_charged.sum() == BUDGET
    shares = np.histogram(record.points[BUDGET // 5 : BUDGET, 2], 4, (0, 1e6))[0] / (0.8 * BUDGET)
    np.testing.assert_allclose(shares, 0.25, atol=0.08)


def test_without_a_feasible_point_the_best_is_the_least_violating(mixed):
    assert mixed["infeasible"].best.violation == pytest.approx(1, abs=1e-3)


def test_extended_poll_moves_under_other_labels(mixed):
    def moves_under_other_labels(record):
        points = record.points[BUDGET // 5 : BUDGET]
        is_new = [
            not (record.points[: BUDGET // 5 + i, 2:] == p[2:]).all(1).any() for i, p in enumerate(points)
        ]
        return np.sum(is_new & (points[:, 0] != 2))

    assert moves_under_other_labels(mixed["every extended poll"]) > 30 + moves_under_other_labels(
        mixed["no extended poll"]
    )


def test_reals_in_float64_reach_corners_and_stop_at_the_mesh_floor(x64):
    strategy = evojit.catmads((Real(0, 10, shape=2), Real(9.9, 10.1), Integer(0, 10**9)), 1500)

    def run(optimum):
        def objective(p):
            gaps = jnp.concatenate([p[0], p[1][None], p[2][None].astype(float)]) - optimum
            return jnp.sum((gaps / np.array([10, 10, 0.2, 1e9])) ** 2)

        return drive(strategy, objective, jax.random.PRNGKey(0), 1501)

    optima = np.array([[0, 10, 10.1, 10**9], [np.pi, np.e, 10.03, 123_456_789]])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        records = lanes(jit(jax.vmap(run))(optima))
    for record, optimum in zip(records, optima, strict=True):
        check_run(record, 1499)
        np.testing.assert_allclose(np.hstack(record.best.params), optimum, atol=1e-10, rtol=0)


def test_logarithms_that_round_to_one_value_are_asked_once():
    space = Real(1.0, 1.00001, log=True)  # 84 floats
    record = jax.device_get(
        jit(lambda: drive(evojit.catmads(space, 1000), jnp.negative, jax.random.key(0), 300))()
    )
    check_run(record, 84)
    assert record.best.params == pytest.approx(1.00001, abs=3e-7)


def test_small_space_is_exhausted_under_run():
    space = {"c": Categorical(5), "o": Ordinal([1, 2, 4, 8, 16, 32])}
    table = np.float32(np.random.default_rng(0).permutation(30).reshape(5, 6))

    def objective(p):
        return jnp.asarray(table)[p["c"], jnp.round(jnp.log2(p["o"])).astype(int)]

    strategy = evojit.catmads(space, 40)
    result = jit(lambda key: evojit.run(strategy, objective, key, max_evaluations=100))(jax.random.key(0))
    assert (result.evaluations, result.best_value) == (30, 0)
    assert sorted(result.state.search.archive.outputs[0].tolist()) == list(range(30))


def test_very_many_combinations_of_labels():
    strategy, importance = evojit.catmads(Categorical(4, shape=34), 3000), np.arange(1, 35, dtype=np.float32)
    run = jax.jit(lambda: drive(strategy, lambda c: jnp.sum((c != 3) * importance), jax.random.key(0), 3001))
    record = jax.device_get(run())
    check_run(record, 3000)
    assert record.best.value == 0


def test_space_too_large_for_a_model_and_loose_use_of_ask_and_tell():
    strategy, key = evojit.catmads(Real(-1, 1, shape=20), 1500), jax.random.key(0)
    init, ask, tell = map(jit, (strategy.init, strategy.ask, strategy.tell))
    first, state = ask(key, init(key))
    again, state = ask(jax.random.key(1), state)
    np.testing.assert_array_equal(first, again)
    state = tell(state, np.float32([7]))
    state = tell(state, np.float32([-1]))  # no point is pending
    assert strategy.best(state).value == 7

    values = []
    while not strategy.should_stop(state):
        x, state = ask(key, state)
        values.append(np.sum((np.asarray(x) - 0.3) ** 2))
        state = tell(state, np.float32(values[-1:]))
    assert len(values) == 1499
    assert strategy.best(state).value == min(values) < min(values[:299]) / 20
    assert strategy.diagnostics(state)["frame_sizes"].max() < 1


@pytest.mark.parametrize(
    ("space", "settings", "message"),
    [
        ({"w": Real(0)}, {}, r"finite bounds.*space\['w'\].*catcmawm"),
        (Real([0, -np.inf], 1), {}, "finite bounds"),
        (Real(0, 1), {"max_evaluations": 10**12}, "lower max_evaluations to at most .*catcmawm"),
        (Real(0, 1, shape=100_000), {}, "100,000 variables.*catcmawm"),
        (Integer(0, 10**9), {}, "float64"),
        (Real(0, 1), {"max_evaluations": 0}, "max_evaluations must be a whole number"),
        (Real(0, 1), {"n_constraints": -1}, "n_constraints must be a whole number"),
        (Real(0, 1), {"xi": np.nan}, "xi must be one real number"),
        (Real(0, 1), {"xi": [0.1, 0.2]}, "xi must be one real number"),
    ],
)
def test_bad_settings_are_refused(space, settings, message):
    with pytest.raises(ValueError, match=message):
        evojit.catmads(space, **{"max_evaluations": 100, **settings})
