import functools
import multiprocessing
import operator
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import evojit

from .toy import (
    POPULATION,
    assert_close,
    assert_identical,
    bowl,
    compilations,
    local_search,
    minimize,
    python_bowl,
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
    assert_close(result, minimize(bowl, num_runs=2, target=0.01))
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
    alone = functools.partial(local_search, population_size=1)
    with ThreadPoolExecutor(2) as executor, pytest.warns(UserWarning, match="one point at a time") as caught:
        in_python(python_bowl, strategy=alone, executor=executor)
        in_python(python_bowl, strategy=alone)
        in_python(python_bowl, executor=executor)
    assert len(caught) == 1


def test_all_is_compiled_before_the_first_evaluation():
    def objective(params):
        counts.append(len(seen))
        return python_bowl(params)

    counts, fresh = [], functools.partial(local_search, population_size=3)
    with compilations() as seen:
        in_python(objective, strategy=fresh)
    assert counts[0] == counts[-1] > 0


def test_processes():
    objective, space = operator.itemgetter(0), (evojit.Real(), evojit.Categorical(2))
    call = functools.partial(
        evojit.minimize, objective, space, strategy=local_search, max_evaluations=20, jit=False
    )
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_identical(call(executor=executor), call())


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


@pytest.mark.parametrize("outcome", [None, "1.5", [1.0], (1.0, [0.0]), 1j])
def test_a_wrong_return_value_is_an_error_even_if_failures_are_allowed(outcome):
    with pytest.raises(ValueError, match="the objective"):
        in_python(lambda params: outcome, on_error="fail")


def test_a_penalty_beyond_float32_is_no_failure():
    assert in_python(lambda params: 1e300).best_value == np.finfo(np.float32).max
