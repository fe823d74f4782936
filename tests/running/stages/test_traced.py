import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import evojit

from ..toy import compilations, local_search
from . import curves as table
from .curves import SPACE, STAGES, assert_same_trials, check_books, in_order

CURVES = table.random_curves(0)
FOUR_LANES = functools.partial(in_order, population_size=4)


def test_one_rule_serves_all_three_ways():
    results = [
        table.minimize(table.traced(CURVES)),
        table.minimize(table.generator(CURVES), jit=False),
        table.report_all(table.optimizer(), CURVES),
    ]
    assert set(results[0].trials()["status"]) == {"done", "stopped", "failed"}
    for result in results:
        check_books(result, CURVES, 12)
        assert_same_trials(result.trials(details=True), results[0].trials(details=True))
        assert result.stop_reason == "budget"
        assert result.evaluations == 12
        np.testing.assert_allclose(result.state.search.total, results[0].state.search.total, rtol=1e-5)
    np.testing.assert_array_equal(results[0].history[:-1], results[1].history[:-1])
    assert results[0].best_carry == {"stage": STAGES, "row": results[0].best}


def test_lanes_are_refilled_at_once_and_keep_to_the_budget():
    calls = []

    def advance(row, carry):
        jax.debug.callback(lambda row: calls.append(int(row)), row)
        return table.traced(CURVES).advance(row, carry)

    result = table.minimize(evojit.Staged(table.begin, advance, STAGES), 16, strategy=FOUR_LANES)
    check_books(result, CURVES, 16)
    assert len(calls) <= 16 * STAGES
    trials = result.trials()
    assert len(trials["params"]) > 20
    # Until the last generation no lane is idle, so no trial has had more calls than it has stages.
    early_calls = np.bincount(calls[: 12 * STAGES], minlength=256)
    assert (early_calls[trials["params"]] <= trials["stages"]).all()


def test_lanes_stop_no_trial_that_may_be_the_only_one_to_count():
    """The leader, row 0, fails in the end; or it and the other even rows are infeasible."""
    curves = np.tile(np.arange(256.0)[:, None], STAGES)
    curves[0, 20:] = np.nan
    assert table.minimize(table.traced(curves), 4, strategy=FOUR_LANES).best == 1

    def advance(row, carry):
        is_even = (row % 2 == 0).astype(float)
        return carry, (-is_even, is_even - 0.5)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        training = evojit.Staged(table.begin, advance, STAGES)
        result = table.minimize(training, 8, strategy=FOUR_LANES, n_constraints=1)
    assert (result.best, result.violation) == (1, 0)


def test_runs_have_their_own_data_and_run_is_the_same_under_vmap_and_shard_map():
    tables = jnp.asarray(np.stack([CURVES, table.random_curves(1)]))

    def advance(row, carry, curves):
        return table.traced(curves).advance(row, carry)

    training = evojit.Staged(table.begin, advance, STAGES)
    batch = table.minimize(training, strategy=FOUR_LANES, num_runs=2, per_run=tables)
    for run in range(2):
        check_books(batch[run], np.asarray(tables[run]), 12)

    def search(curves):
        result = evojit.run(FOUR_LANES(SPACE), table.traced(curves), jax.random.key(0), max_evaluations=12)
        return result.best_value, result.evaluations, result.best_carry["row"]

    mesh, spec = Mesh(jax.devices(), "runs"), PartitionSpec("runs")
    sharded = jax.shard_map(jax.vmap(search), mesh=mesh, in_specs=spec, out_specs=spec)
    for searches in (jax.vmap(search), sharded):
        np.testing.assert_equal(
            jax.device_get(jax.jit(searches)(tables)),
            jax.device_get((batch.best_value, batch.evaluations, batch.best_params)),
        )


def test_maximize_constraints_and_target():
    def advance(row, carry):
        later, value = table.traced(CURVES).advance(row, carry)
        return later, (-value, row % 2 - 0.5)

    training = evojit.Staged(table.begin, advance, STAGES)
    result = table.minimize(training, 30, maximize=True, n_constraints=1, target=-0.1)
    trials = result.trials()
    is_hit = [
        status == "done" and row % 2 == 0 and value >= -0.1
        for row, value, status in zip(trials["params"], trials["value"], trials["status"], strict=True)
    ]
    assert is_hit == [False] * (len(is_hit) - 1) + [True]
    assert result.best == trials["params"][-1]
    assert result.stop_reason == "target"
    assert result.evaluations_to_target == np.ceil(sum(trials["stages"]) / STAGES) < 30


@pytest.mark.parametrize("jit", [True, False])
def test_each_call_gets_a_new_key_and_both_ways_get_the_same(jit):
    def begin(row, key):
        return jnp.zeros(5).at[0].set(jax.random.uniform(key)), 1

    def advance(row, carry, key):
        draws, stage = carry
        return (draws.at[stage].set(jax.random.uniform(key)), stage + 1), -row

    result = table.minimize(evojit.Staged(begin, advance, 4), 2, stochastic=True, jit=jit)
    plain = table.minimize(
        lambda row, key: -row + 0.0 * jax.random.uniform(key), 2, stochastic=True, jit=False
    )
    assert result.best == plain.best == 1
    key = evojit.running.generation.evaluation_key(
        evojit.running.generation.key_of_run(np.zeros(2, "u4"), 0), 1
    )
    expected = [jax.random.uniform(evojit._jax.random.fold_in(key, stage)) for stage in range(5)]
    np.testing.assert_array_equal(result.best_carry[0], expected)
    assert len(set(result.best_carry[0].tolist())) == 5


def test_a_checkpoint_keeps_the_trainings_under_way(tmp_path):
    whole = table.minimize(table.traced(CURVES), strategy=FOUR_LANES)
    search = functools.partial(table.minimize, table.traced(CURVES), strategy=FOUR_LANES, checkpoint=tmp_path)
    assert search(callback=lambda result: True).evaluations == 4
    resumed = search()
    assert_same_trials(resumed.trials(details=True), whole.trials(details=True))
    assert_same_trials(evojit.read_trials(tmp_path), whole.trials(details=True))
    assert resumed.best_carry == whole.best_carry

    longer = search(budget=20)
    check_books(longer, CURVES, 20)
    assert longer.evaluations > 12
    with pytest.raises(ValueError, match="its stages is 27, but here it is None"):
        table.minimize(lambda row: 1.0 * row, 20, strategy=FOUR_LANES, checkpoint=tmp_path)


@pytest.mark.parametrize("jit", [True, False])
def test_initial_points_come_first_and_stopped_trials_of_a_warm_start_are_left_out(jit):
    curves = np.tile(np.arange(256.0)[:, None], STAGES)
    earlier = {"params": [200, 201], "value": [-1.0, -9.0], "status": ["done", "stopped"]}
    result = table.minimize(table.traced(curves), 3, initial=[50, 60], warm_start=earlier, jit=jit)
    trials = result.trials()
    assert trials["params"][:4] == [200, 50, 60, 0]
    assert trials["status"][:4] == ["earlier", "done", "stopped", "done"]
    assert (result.best, result.best_value, result.best_carry) == (200, -1, None)


def test_a_strategy_without_learn_needs_a_population_of_one():
    training = evojit.Staged(lambda x: 0, lambda x, n: (n + 1, (x - 1) ** 2 + 1 / (n + 1)), stages=9)
    space, key = evojit.Real(-5, 5), jax.random.key(0)
    result = evojit.run(local_search(space, 1, learns=False), training, key, max_evaluations=30)
    assert abs(result.best_params - 1) < 0.1
    with pytest.raises(TypeError, match="no `learn`"):
        evojit.run(local_search(space, learns=False), training, key, max_evaluations=8)


def test_auto_tunes_a_choice_and_goes_on_under_a_larger_budget(tmp_path):
    def search(budget, shift=0.0):
        space = {
            "model": evojit.Choice({"a": {"x": evojit.Real(0, 1)}, "b": {"y": evojit.Real(0, 1 + shift)}})
        }
        return evojit.minimize(
            evojit.Staged(lambda params: {"stage": 0.0, "key": jax.random.key(7)}, advance, stages=9),
            space,
            max_evaluations=budget,
            record=True,
            checkpoint=tmp_path / str(shift),
        )

    def advance(params, carry):
        model = params["model"]
        floor = jnp.where(model["choice"] == 0, 1 + model["a"]["x"], (model["b"]["y"] - 0.3) ** 2)
        return carry | {"stage": carry["stage"] + 1}, floor + jnp.exp(-2 * carry["stage"])

    first, later = search(8), search(24)
    assert first.evaluations == 8 < len(first.trials()["value"])
    assert later.evaluations in (23, 24)  # the first budget left less than a training unused
    assert later.trials()["value"][:8] == first.trials()["value"][:8]
    assert later.best["model"]["b"]["y"] == pytest.approx(0.3, abs=0.01)
    assert 0.9 < later.state.search.study.progress <= 1  # as the strategy sees it
    assert later.best_carry == {"stage": 9, "key": jax.random.key(7)}
    with compilations() as seen:
        search(8, shift=0.5)
    assert not seen


@pytest.mark.parametrize(
    ("begin", "advance", "message"),
    [
        (
            lambda x: jnp.zeros(2),
            lambda x, c: (jnp.append(c, x), x),
            r"changes carry from float32 of shape \(2,\)",
        ),
        (
            lambda x: {"n": jnp.int32(0)},
            lambda x, c: ({"n": c["n"] + x}, x),
            r"changes carry\['n'\] from int32",
        ),
        (lambda x: {"a": 0}, lambda x, c: ({"a": 0, "b": x}, x), "must keep its structure"),
        (lambda x: 0, lambda x, c: x, r"must return a pair \(carry, value\)"),
        (lambda x: {"name": "mine"}, lambda x, c: (c, x), r"carry\['name'\] is 'mine'"),
        (lambda x: 0, lambda x, c: (c, float(x)), "advance uses a traced value"),
        (lambda x: jax.tree_util.Partial(lambda: 0), lambda x, c: (c, x), "new static parts in each call"),
        (lambda x: 0, lambda x: x, r"called as advance\(params, carry\)"),
        (lambda x: (yield x), None, "a generator cannot be traced"),
    ],
)
def test_a_faulty_training_gets_a_clear_error(begin, advance, message):
    training, space = evojit.Staged(begin, advance, stages=5), evojit.Real(0, 1)
    with pytest.raises((TypeError, ValueError), match=message):
        evojit.minimize(training, space, max_evaluations=4, strategy=local_search)
    with pytest.raises((TypeError, ValueError), match=message):
        evojit.run(local_search(space), training, jax.random.key(0), max_evaluations=4)
