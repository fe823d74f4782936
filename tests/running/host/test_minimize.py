import functools
import math
import pickle
import threading
import types
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

from ..toy import (
    POPULATION,
    SPACE,
    assert_identical,
    bowl,
    local_search,
    minimize,
    python_bowl,
    streaming,
)

in_python = functools.partial(minimize, jit=False, max_evaluations=60)


class Recorded:
    """`python_bowl`, which notes its points and raises at one call."""

    def __init__(self, fails_at=None, error=ZeroDivisionError):
        self.points, self.calls, self.fails_at, self.error = [], 0, fails_at, error

    def __call__(self, params):
        self.calls += 1
        if self.calls == self.fails_at:
            raise self.error("the simulator crashed")
        self.points.append(params)
        return python_bowl(params)


def test_it_is_the_same_search_with_labels_and_plain_numbers():
    objective = Recorded()
    result = in_python(objective, num_runs=2, target=0.01, max_evaluations=400)
    traced = minimize(bowl, num_runs=2, target=0.01)
    for field in ("best_value", "history"):
        np.testing.assert_allclose(getattr(result, field), getattr(traced, field), rtol=1e-3)
    for field in ("evaluations", "history_evaluations", "stop_reason"):
        np.testing.assert_array_equal(getattr(result, field), getattr(traced, field))
    np.testing.assert_allclose(result.best_params["x"], traced.best_params["x"], rtol=1e-4)
    for run in range(2):
        assert result.evaluations_to_target[run] == 1 + np.argmax(
            np.array(result[run].trials()["value"]) <= 0.01
        )
    assert result.evaluations[0] != result.evaluations[1]
    assert len(objective.points) == result.evaluations.sum()
    assert {point["c"] for point in objective.points} == {"a", "b", "c"}
    assert {(type(point["x"]), type(point["x"][0])) for point in objective.points} == {(list, float)}


def test_constraints_data_and_keys():
    keys = []

    def objective(params, data, key):
        assert (type(data["least"]), type(data["name"])) == (float, str)
        keys.append(key)
        return python_bowl(params), [data["least"] - params["x"][0], -1]

    per_run = {"least": np.array([-5.0, 2.0]), "name": np.array(["loose", "tight"])}
    result = in_python(
        objective, num_runs=2, per_run=per_run, stochastic=True, n_constraints=2, max_evaluations=400
    )
    np.testing.assert_allclose(result.best_params["x"][:, 0], [1, 2], atol=0.05)
    assert result.violation.tolist() == [0, 0]
    assert len({np.random.default_rng(key).random() for key in keys}) == 800
    assert jax.random.uniform(keys[0]) != jax.random.uniform(keys[1])


def test_threads_evaluate_the_populations_of_all_runs_at_once():
    everyone = threading.Barrier(2 * POPULATION, timeout=300)

    def objective(params):
        everyone.wait()
        return python_bowl(params)

    with ThreadPoolExecutor(2 * POPULATION) as executor:
        result = in_python(objective, num_runs=2, executor=executor)
    assert_identical(result, in_python(python_bowl, num_runs=2))


def test_an_executor_that_can_do_nothing_in_parallel_gets_a_warning():
    alone = functools.partial(local_search, population_size=1, learns=False)
    with ThreadPoolExecutor(2) as executor, pytest.warns(UserWarning, match="one point at a time") as caught:
        in_python(python_bowl, strategy=alone, executor=executor)
        in_python(python_bowl, strategy=alone)
        in_python(python_bowl, executor=executor)
    assert len(caught) == 1


def test_a_fault_in_tell_costs_no_evaluation():
    def faulty(space):
        return evojit.extend.to_strategy(local_search(space).kernel._replace(tell=lambda *_: 1 / 0))

    evaluated = []
    with pytest.raises(ZeroDivisionError):
        in_python(evaluated.append, strategy=faulty)
    assert not evaluated


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("fails_at", [1, 3, 22])
def test_an_exception_carries_the_result_so_far_and_no_evaluation_is_repeated(error, fails_at, tmp_path):
    first, second, whole = Recorded(fails_at, error), Recorded(), Recorded()
    with pytest.raises(error, match="the simulator crashed") as raised:
        in_python(first, num_runs=2, checkpoint=tmp_path)
    partial = raised.value.partial_result
    assert partial.evaluations.sum() == fails_at - 1
    assert partial.best_value.min() == pytest.approx(min(map(python_bowl, first.points), default=np.inf))
    assert [("partial_result" in note, str(tmp_path) in note) for note in raised.value.__notes__] == [
        (False, True),
        (True, False),
    ]
    assert_identical(in_python(second, num_runs=2, checkpoint=tmp_path), in_python(whole, num_runs=2))
    assert first.points + second.points == whole.points


def test_evaluations_under_way_are_kept_when_another_raises():
    everyone, lock, objective = threading.Barrier(POPULATION, timeout=300), threading.Lock(), Recorded(5)

    def together(params):
        everyone.wait()
        with lock:
            return objective(params)

    with ThreadPoolExecutor(POPULATION) as executor, pytest.raises(ZeroDivisionError) as raised:
        in_python(together, executor=executor)
    assert raised.value.partial_result.evaluations == len(objective.points) == 7


def test_points_that_raise_can_count_as_failed():
    def fragile(params):
        return python_bowl(params) / (params["c"] != "a")

    with pytest.warns(RuntimeWarning, match=r"raised in \d+ evaluations.*ZeroDivisionError") as caught:
        result = in_python(fragile, on_error="fail")
    assert len(caught) == 1
    assert_identical(result, in_python(lambda params: np.nan if params["c"] == "a" else python_bowl(params)))


@pytest.mark.parametrize("error", [KeyboardInterrupt, BrokenExecutor])
def test_what_is_no_fault_of_a_point_never_counts_as_failed(error):
    with pytest.raises(error):
        in_python(Recorded(6, error), on_error="fail")


@pytest.mark.parametrize("outcome", [None, "1.5", [1.0, 2.0, 3.0], np.zeros(0), (1.0, [0.0]), 1j])
def test_a_wrong_return_value_is_an_error_even_if_failures_are_allowed(outcome):
    with pytest.raises(ValueError, match="the objective"):
        in_python(lambda params: outcome, on_error="fail")


@pytest.mark.parametrize("value", [1e300, -1e-300, 1 + 2**-52, 2**40 + 1])
def test_a_value_beyond_float32_is_kept_exactly(value):
    assert float(in_python(lambda params: value, max_evaluations=4).best_value) == value


def test_values_constraints_and_points_keep_a_python_floats_precision(precision):
    seen = []

    def objective(params):
        assert jnp.zeros(1).dtype == precision
        seen.append((1e9 + python_bowl(params), params))
        return seen[-1][0], [1e-60 if params["c"] == "a" else -1.0]

    result = in_python(objective, n_constraints=1, max_evaluations=400)
    value, params = min((pair for pair in seen if pair[1]["c"] != "a"), key=lambda pair: pair[0])
    assert (float(result.best_value), float(result.history[-1]), result.best) == (value, value, params)
    assert value < 1e9 + 1e-4 and params["x"] != np.float32(params["x"]).tolist()
    assert result.trials()["value"] == [value for value, _ in seen]
    assert [1e-60] in result.trials()["constraints"]
    assert jnp.zeros(1).dtype == precision


def test_an_exact_result_does_what_jax_arrays_did():
    result = in_python(python_bowl, num_runs=2)
    value = result[0].best_value
    assert jax.jit(lambda result: result.best_value[0])(result) == np.float32(value)
    assert jax.vmap(bowl)(result.best_params)[0] == pytest.approx(value, rel=1e-3)
    assert result.history.at[0].set(0).block_until_ready()[0, 0] == 0
    alone = in_python(python_bowl).best_value.block_until_ready()
    assert (round(alone, 3), f"{alone:.3f}", alone.item()) == (round(float(value), 3), f"{value:.3f}", value)
    assert pickle.loads(pickle.dumps(result.best_value)).tolist() == result.best_value.tolist()


def test_a_saved_result_loads_exactly_whatever_the_length_of_the_example(tmp_path):
    result = in_python(lambda params: 1e9 + python_bowl(params))
    evojit.save(tmp_path / "result", result)
    loaded = evojit.load(tmp_path / "result", like=in_python(python_bowl, max_evaluations=4))
    assert_identical(loaded, result)
    assert (loaded.trials(), loaded.stop_reason) == (result.trials(), "budget")


@pytest.mark.parametrize("failure", [None, np.ma.masked, np.ma.array([-5.0], mask=True), math.nan])
def test_what_counts_as_a_failure(failure):
    result = in_python(lambda params: failure if params["c"] == "b" else python_bowl(params))
    trials = result.trials()
    assert [math.isnan(value) for value in trials["value"]] == [c == "b" for c in trials["c"]]
    assert "b" in trials["c"] and result.best_value >= 1


@pytest.mark.parametrize("budget", [3, 1000])
def test_an_objective_without_a_return_is_an_error_soon(budget):
    calls = []
    with pytest.raises(ValueError, match="lack a `return`"):
        in_python(calls.append, max_evaluations=budget)
    assert len(calls) == min(budget, 10)


@pytest.mark.parametrize("wrap", [lambda v: [v], lambda v: (v,), np.atleast_1d, np.atleast_2d])
def test_anything_of_one_element_is_that_number(wrap):
    plain = in_python(lambda params: (python_bowl(params), -1.0), n_constraints=1)
    assert_identical(in_python(lambda p: (wrap(python_bowl(p)), wrap(-1.0)), n_constraints=1), plain)


@pytest.mark.parametrize("strategy", [local_search, streaming])
@pytest.mark.parametrize("budget", [1, 3, 61])
def test_the_budget_is_spent_to_the_last_evaluation(strategy, budget):
    objective = Recorded()
    result = in_python(objective, strategy=strategy, max_evaluations=budget)
    assert (objective.calls, result.evaluations, result.stop_reason) == (budget, budget, "budget")
    assert result.history[-1] == result.best_value == min(map(python_bowl, objective.points))


FEW = {"c": evojit.Categorical(["a", "b"]), "n": evojit.Integer(1, 13)}


@pytest.mark.parametrize("strategy", [local_search, streaming])
@pytest.mark.parametrize("workers", [1, 5])
def test_a_small_space_is_exhausted_without_a_repetition(strategy, workers):
    calls = []

    def objective(params):
        calls.append((params["c"], params["n"]))
        return params["n"] if params["n"] > 1 else None

    with ThreadPoolExecutor(workers) as executor:
        result = evojit.minimize(
            objective, FEW, max_evaluations=1000, strategy=strategy, jit=False, executor=executor
        )
    assert sorted(calls) == [(c, n) for c in "ab" for n in range(1, 14)]
    assert (result.stop_reason, result.evaluations, result.best_value) == ("exhausted", 26, 2)


def test_a_stochastic_objective_is_evaluated_again():
    options = {"strategy": local_search, "jit": False, "stochastic": True}
    result = evojit.minimize(lambda params, key: params["n"], FEW, max_evaluations=50, **options)
    assert (result.evaluations, result.stop_reason) == (50, "budget")


@pytest.mark.parametrize("strategy", [local_search, streaming])
def test_a_larger_budget_goes_on_as_if_it_had_been_given_at_once(strategy, tmp_path):
    first, second = Recorded(), Recorded()
    in_python(first, strategy=strategy, max_evaluations=22, checkpoint=tmp_path)
    result = in_python(second, strategy=strategy, checkpoint=tmp_path)
    assert (first.calls, second.calls) == (22, 38)
    assert_identical(result, in_python(python_bowl, strategy=strategy))


def test_a_full_disk_does_not_cost_the_result(tmp_path, monkeypatch):
    def full_disk(*arguments):
        raise OSError("No space left on device")

    def objective(params):
        monkeypatch.setattr("os.fsync", full_disk)
        return python_bowl(params)

    with pytest.warns(RuntimeWarning, match="not saved.*No space") as caught:
        assert_identical(in_python(objective, checkpoint=tmp_path), in_python(python_bowl))
    assert len(caught) == 1


def test_the_timeout_counts_from_the_call(monkeypatch):
    clock = types.SimpleNamespace(now=1.0, monotonic=lambda: clock.now)
    for module in ("call", "host.driver"):
        monkeypatch.setattr(f"evojit.running.{module}.time", clock)

    def objective(params):
        clock.now += 10
        return python_bowl(params)

    result = in_python(objective, timeout=65)
    assert (result.evaluations, result.stop_reason) == (7, "timeout")


def test_the_strategy_stays_off_the_default_device():
    other = jax.devices()[1]
    on_other = lambda: {id(array) for array in jax.live_arrays() if other in array.devices()}  # noqa: E731
    before, seen = on_other(), set()

    def objective(params):
        assert jax.config.jax_default_device == other
        seen.update(on_other())
        return python_bowl(params)

    with jax.default_device(other):
        result = in_python(objective, max_evaluations=9)
        assert seen | on_other() <= before
    assert result.evaluations == 9


def test_a_users_strategy_that_needs_float32_still_runs():
    def narrow(space):
        kernel = local_search(space).kernel

        def tell(search, values, constraints):
            jax.lax.add(values, np.zeros(POPULATION, np.float32))  # a TypeError in float64
            return kernel.tell(search, values, constraints)

        return evojit.extend.to_strategy(kernel._replace(tell=tell))

    for strategy in (narrow, narrow(SPACE)):
        assert in_python(python_bowl, strategy=strategy, max_evaluations=200).best_value < 0.1
