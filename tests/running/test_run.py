import functools
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import evojit
from evojit._jax.random import fold_in

from .toy import POPULATION, SPACE, assert_close, assert_identical, bowl, local_search

STRATEGY = local_search(SPACE)
KEY = jax.random.key(3)
run = functools.partial(evojit.run, STRATEGY, bowl, KEY, max_evaluations=203)


@functools.cache
def best_values_by_hand():
    """After each of 50 generations of ask and tell."""
    state, values, evaluate = STRATEGY.init(KEY), [], jax.jit(jax.vmap(bowl))
    for generation in range(50):
        candidates, state = STRATEGY.ask(jax.jit(fold_in)(KEY, generation), state)
        state = STRATEGY.tell(state, evaluate(candidates))
        values.append(float(STRATEGY.best(state).value))
    return np.array(values)


def test_a_run_is_ask_and_tell_for_the_whole_generations_of_its_budget():
    result = run()
    assert (result.evaluations, result.evaluations_to_target, result.violation) == (200, -1, 0)
    np.testing.assert_array_equal(result.history_evaluations, np.arange(4, 201, 4))
    np.testing.assert_allclose(result.history, best_values_by_hand(), rtol=1e-3)
    assert result.best_value == result.history[-1] == STRATEGY.best(result.state).value
    assert result.best_value == pytest.approx(bowl(result.best_params))


def test_a_run_ends_with_the_generation_that_reaches_the_target():
    generations = np.argmax(best_values_by_hand() <= 0.05) + 1
    result = run(target=0.05)
    assert 1 < generations < 50
    assert result.evaluations == result.evaluations_to_target == generations * POPULATION
    assert (result.history[generations - 1 :] == result.best_value).all()
    assert run(target=-1).evaluations_to_target == -1


def test_history_at_given_counts_uses_no_later_evaluation():
    result = run(history=[3, 7, 8, 101, 10_000])
    np.testing.assert_array_equal(result.history_evaluations, [3, 7, 8, 101, 10_000])
    np.testing.assert_allclose(result.history, [np.inf, *best_values_by_hand()[[0, 1, 24, 49]]], rtol=1e-3)


def test_trace_shows_the_same_run():
    inside = evojit.trace(STRATEGY, bowl, KEY, generations=50)
    np.testing.assert_array_equal(inside["evaluations"], np.arange(4, 201, 4))
    np.testing.assert_allclose(inside["best_value"], best_values_by_hand(), rtol=1e-3)
    assert inside["step_size"][-1] == run().state.search.radius


def test_old_style_keys_give_the_same_run():
    assert_identical(evojit.run(STRATEGY, bowl, jax.random.PRNGKey(3), max_evaluations=203), run())


def test_traced_target_and_start_under_vmap_and_shard_map():
    def one(target, start):
        strategy = local_search(SPACE)
        return evojit.run(
            strategy, bowl, KEY, max_evaluations=203, target=target, mean={"x": start}, sigma=start
        )

    mesh, spec = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    targets, starts = np.array([0.5, 0.05, 0.05, -1.0]), np.array([0.5, 1.5, 2.0, 3.0])
    batch = jax.jit(jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=spec, out_specs=spec))(targets, starts)
    assert len(set(batch.evaluations.tolist())) > 2
    for i, (target, start) in enumerate(zip(targets, starts, strict=True)):
        alone = run(target=target, mean={"x": start}, sigma=start)
        assert_close(jax.tree.map(lambda leaf, i=i: leaf[i], batch), alone)


def test_an_objective_may_close_over_a_traced_value_without_leaking_it():
    def one(shift):
        return evojit.run(STRATEGY, lambda p: bowl(p) + shift, KEY, max_evaluations=203).best_value

    with jax.checking_leaks():
        values = jax.vmap(one)(jnp.array([0.0, 2.0]))
    np.testing.assert_allclose(values, best_values_by_hand()[-1] + np.array([0, 2]), atol=1e-4)


def test_every_evaluation_gets_its_own_key_and_noise_does_not_stop_a_run():
    seen = []

    def noisy(params, key):
        jax.debug.callback(lambda bits: seen.append(tuple(bits.tolist())), jax.random.key_data(key))
        return 1.0

    stopping = local_search(SPACE, smallest_radius=0.9)
    result = evojit.run(stopping, noisy, KEY, max_evaluations=43, stochastic=True)
    jax.effects_barrier()
    assert len(set(seen)) == len(seen) == result.evaluations == 40


def test_the_objective_is_traced_once_and_no_array_grows_with_the_budget():
    calls = []

    def lowered(budget):
        counted = lambda params: calls.append(1) or bowl(params)  # noqa: E731
        return jax.jit(
            jax.vmap(lambda key: evojit.run(STRATEGY, counted, key, max_evaluations=budget))
        ).lower(jax.ShapeDtypeStruct((3, 2), np.uint32))

    short, long = lowered(1000), lowered(10**9)
    assert len(calls) == 2
    shapes = [set(re.findall(r"tensor<[^>]*>", program.as_text())) for program in (short, long)]
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_under_strict_settings(platform):
    def noisy(params, key):
        return bowl(params), jax.random.normal(key, (2,))

    def one(key):
        strategy = local_search(SPACE, n_constraints=2)
        result = evojit.run(strategy, noisy, key, max_evaluations=100, target=0, stochastic=True)
        return result.history, result.evaluations_to_target

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(jax.vmap(one)), platforms=[platform])(
            np.zeros((3, 2), np.uint32)
        )
    assert "callback" not in exported.mlir_module()
    assert "f64" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("objective", "n_constraints", "message"),
    [
        (lambda p: p["x"], 0, r"shape \(\), but got shape \(2,\)"),
        (lambda p: p["x"][:0], 0, r"shape \(\), but got shape \(0,\)"),
        (lambda p: (1.0, p["x"]), 0, "n_constraints="),
        (lambda p: 1.0, 2, r"pair \(value, g\)"),
        (lambda p: (1.0, p["x"]), 3, r"shape \(3,\), but got shape \(2,\)"),
        (lambda p: (1.0, 1.0), 2, r"shape \(2,\), but got shape \(\)"),
        (lambda p: None, 0, "real and numeric, but got None"),
        (lambda p: 1j * p["x"][0], 0, "real and numeric"),
        (lambda p: {"loss": 1.0}, 0, "real and numeric"),
    ],
)
def test_a_wrong_return_value_is_named(objective, n_constraints, message):
    with pytest.raises(ValueError, match=message):
        evojit.run(local_search(SPACE, n_constraints=n_constraints), objective, KEY, max_evaluations=8)


@pytest.mark.parametrize(
    "objective",
    [
        lambda p: 1.0 if p["c"] == 1 else 0.0,
        lambda p: [1.0, 2.0, 3.0][p["c"]],
        lambda p: {0: 1.0}[p["c"]],
        lambda p: float(p["x"][0]),
        lambda p: np.sin(p["x"][0]),
        lambda p: p["x"][p["x"] > 0].sum(),
    ],
)
def test_python_use_of_a_traced_value_points_to_the_ways_out(objective):
    with pytest.raises(TypeError, match=r"lax\.switch.*jit=False"):
        evojit.run(STRATEGY, objective, KEY, max_evaluations=8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_evaluations": 3}, ValueError, "below one population of 4"),
        ({"max_evaluations": 10.5}, ValueError, "whole number"),
        ({"max_evaluations": 10**10}, ValueError, "limit"),
        ({"target": np.nan}, ValueError, "target is NaN"),
        ({"target": [1, 2]}, ValueError, "one number"),
        ({"history": [8, 4]}, ValueError, "increasing"),
        ({"history": [np.nan]}, ValueError, "whole"),
        ({"history": 10**7}, ValueError, "limit"),
        ({"sigma": -1}, ValueError, "positive"),
        ({"stochastic": True}, TypeError, r"objective\(params, key\)"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)


def test_a_name_is_not_a_strategy():
    with pytest.raises(TypeError, match="minimize takes names"):
        evojit.run("catcma", bowl, KEY, max_evaluations=8)
