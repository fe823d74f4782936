import functools
import io
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit._jax.random import fold_in
from evojit.running.batches import traced

from .toy import (
    POPULATION,
    SPACE,
    assert_close,
    assert_identical,
    bowl,
    compilations,
    leaves,
    local_search,
    minimize,
    shifted,
)

RUNS = 75  # three chunks on two devices, the last of them not full


def rows(result, index):
    return [leaf[index] for leaf in leaves(result)]


def test_run_i_depends_on_the_seed_and_i_alone():
    options = {"target": 1e-3, "seed": 5, "history": 20}
    batch = minimize(num_runs=RUNS, **options)
    assert all(leaf.shape[0] == RUNS and isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(batch))
    assert len(set(batch.best_value.tolist())) == RUNS
    assert_close(minimize(**options), rows(batch, 0))
    keys = jax.vmap(fold_in, (None, 0))(jax.random.key(5), np.arange(RUNS))
    strategy = local_search(SPACE)
    pure = jax.vmap(lambda key: evojit.run(strategy, bowl, key, max_evaluations=400, target=1e-3, history=20))
    assert_close(batch, pure(keys))
    other = minimize(num_runs=RUNS, **options | {"seed": 5 + 2**32})
    assert not set(other.best_value.tolist()) & set(batch.best_value.tolist())


def test_one_run_keeps_its_axis_if_num_runs_is_given():
    assert minimize(num_runs=1).best_params["x"].shape == (1, 2)
    assert minimize().best_params["x"].shape == (2,)


def test_a_history_longer_than_one_call_notes_or_at_given_counts():
    every = minimize(num_runs=RUNS, max_evaluations=4000, target=1e-9, history=1000)
    some = minimize(num_runs=RUNS, max_evaluations=4000, target=1e-9, history=[0, 3, 9, 10, 333, 5000])
    assert (some.history[:, :2] == np.inf).all()
    np.testing.assert_array_equal(some.history[:, 2:], np.asarray(every.history)[:, [1, 1, 82, 999]])
    np.testing.assert_array_equal(every.history[:, -1], every.best_value)
    assert minimize(num_runs=RUNS, history=0).history.shape == (RUNS, 0)


def test_a_second_call_compiles_nothing():
    def call(size=POPULATION, **options):
        space = {"x": evojit.Real(shape=(2,)), "c": evojit.Categorical(["a", "b", "c"])}
        objective = functools.partial(shifted, shift=np.array(1.0))
        strategy = functools.partial(local_search, population_size=size)
        return evojit.minimize(objective, space, strategy=strategy, num_runs=2, **options)

    call(max_evaluations=40, mean={"x": 0.5, "c": "a"}, sigma=1)
    with compilations() as seen:
        result = call(max_evaluations=400, seed=9, target=1.001, history=7, mean={"x": 2, "c": "b"}, sigma=2)
        assert not seen
        assert call(size=5, max_evaluations=7).evaluations.tolist() == [5, 5]
        assert seen
    assert result.best_value.max() <= 1.001


def test_the_precision_follows_the_setting(precision):
    result = minimize(max_evaluations=4000)
    assert result.best_value.dtype == result.history.dtype == precision
    assert result.best_value < (1e-25 if precision == "float64" else 1e-10)


def on_each_segment(monkeypatch, note):
    """Have `note` called with the generation to which each chunk is sent."""
    segments = traced.TracedBatch.segments

    def watched(batch, plan):
        def watched_map(chunks, inputs):
            def watched_inputs(runs):
                (_, marks), _ = given = inputs(runs)
                note(int(marks.max()))
                return given

            return real.map(chunks, watched_inputs)

        real = segments(batch, plan)
        return types.SimpleNamespace(map=watched_map, bytes_per_device=real.bytes_per_device)

    monkeypatch.setattr(traced.TracedBatch, "segments", watched)


def test_finished_runs_leave_the_chunks(monkeypatch, no_pauses):
    work = []
    on_each_segment(monkeypatch, work.append)
    shifts = np.arange(RUNS) % 3 == 0  # every third run never reaches the target
    result = minimize(shifted, num_runs=RUNS, per_run=shifts * 1.0, target=1e-2, max_evaluations=4000)
    np.testing.assert_array_equal(result.evaluations == 4000, shifts)
    assert (work.count(work[0]), work.count(1000)) == (3, 1)

    work.clear()
    result = minimize(shifted, num_runs=RUNS, per_run=np.zeros(RUNS), target=1e-2, max_evaluations=10**9)
    assert result.evaluations.max() < 1000
    assert len(work) <= 4


def test_a_slow_objective_pauses_about_once_a_second(monkeypatch):
    clock, pauses = [0.0], [0]

    def slow(end):
        clock[0] += 0.19 * (end - pauses[-1])
        pauses.append(end)

    on_each_segment(monkeypatch, slow)
    monkeypatch.setattr(traced, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    minimize(lambda params: bowl(params), max_evaluations=20 * POPULATION)
    assert pauses == [0, 1, 6, 11, 16, 20]


def test_a_run_of_nan_warns_and_leaves_the_others_untouched():
    shifts = np.zeros(RUNS)
    clean = minimize(shifted, num_runs=RUNS, per_run=shifts, target=np.inf)
    shifts[7] = np.nan
    with pytest.warns(RuntimeWarning, match=r"every evaluation failed.* 1 of 75 runs \(7\)"):
        result = minimize(shifted, num_runs=RUNS, per_run=shifts, target=np.inf)
    assert (result.best_value[7], result.evaluations_to_target[7]) == (np.inf, -1)
    assert_identical(rows(result, shifts == 0), rows(clean, shifts == 0))


def test_should_stop_ends_a_run_unless_told_not_to():
    strategy = functools.partial(local_search, smallest_radius=0.01)
    stopped = minimize(strategy=strategy, max_evaluations=2000)
    assert 0.01 * 0.875 <= stopped.state.search.radius < 0.01
    assert stopped.evaluations < 2000
    assert stopped.evaluations_to_target == -1
    assert minimize(strategy=strategy, max_evaluations=2000, stop_early=False).evaluations == 2000


def test_constraints_data_keys_and_a_start_for_each_run():
    def objective(params, data, key):
        optimum = jax.random.key_data(data["key"])[1].astype(float)
        value = jnp.sum((params["x"] - optimum) ** 2) + 1e-6 * jax.random.uniform(key)
        return value, [data["least"] - params["x"][0]]

    per_run = {"key": jax.vmap(jax.random.key)(np.arange(3)), "least": np.array([-9, -9, 4])}
    options = {"num_runs": 3, "per_run": per_run, "stochastic": True, "n_constraints": 1, "sigma": 0.1}
    options["mean"] = lambda key: {"x": jax.random.uniform(key, (2,), minval=-3, maxval=-2)}
    first = minimize(objective, **options | {"max_evaluations": 4})
    assert (np.abs(first.best_params["x"] + 2.5) <= 0.6).all()
    assert np.ptp(first.best_params["x"][:, 0]) > 0.2

    result = minimize(objective, **options | {"max_evaluations": 2000, "target": 30})
    assert result.best_params["x"][2, 0] >= 4  # infeasible values below the target did not count
    assert result.history[2, 0] == np.inf > result.history[0, 0]
    result = minimize(objective, **options | {"max_evaluations": 2000})
    np.testing.assert_allclose(result.best_params["x"][:2], [[0, 0], [1, 1]], atol=0.01)


def test_strict_promotion_settings():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = minimize(lambda p, key: bowl(p), num_runs=2, stochastic=True, target=0.01, mean={"x": 2})
    assert (result.evaluations_to_target > 0).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"num_runs": 0}, ValueError, "num_runs must be a whole number"),
        ({"num_runs": 10**12}, ValueError, "limit"),
        ({"num_runs": 10**8, "history": 10**5, "max_evaluations": 10**9}, ValueError, "GiB.*lower num_runs"),
        ({"max_evaluations": 3}, ValueError, "below one population"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": 2**64}, ValueError, "seed"),
        ({"seed": np.zeros(2, np.uint32)}, TypeError, "takes a key"),
        ({"mean": {"c": "d"}, "objective": lambda params: 1 / 0}, ValueError, "'d'"),
        ({"target": float("nan")}, ValueError, "NaN"),
        ({"strategy": "catcam"}, ValueError, "catcam"),
        ({"on_error": "skip"}, ValueError, "on_error"),
        ({"on_error": "fail"}, ValueError, "jit=False"),
        ({"jit": False, "executor": 4}, TypeError, "ThreadPoolExecutor"),
        ({"per_run": np.zeros(3), "num_runs": 3}, TypeError, r"objective\(params, data\)"),
        ({"objective": shifted, "per_run": np.zeros(3)}, ValueError, "needs num_runs"),
        (
            {"objective": shifted, "per_run": {"a": np.zeros((2, 3))}, "num_runs": 3},
            ValueError,
            r"\['a'\].*\(2, 3\)",
        ),
        ({"objective": shifted, "per_run": [1, 2], "num_runs": 2}, ValueError, "numpy.array"),
        ({"objective": shifted, "per_run": np.array(["a"]), "num_runs": 1}, ValueError, "numbers or keys"),
        ({"objective": shifted, "per_run": np.array([2**40]), "num_runs": 1}, ValueError, "do not fit"),
        ({"objective": lambda p: 1.0 if p["c"] else 0.0}, TypeError, "jit=False"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        minimize(**options)


def test_minimize_under_jit_points_to_run():
    with pytest.raises(TypeError, match=r"evojit\.run"):
        jax.vmap(lambda seed: minimize(seed=seed))(np.arange(2))
    with pytest.raises(TypeError, match=r"evojit\.run"):
        jax.jit(lambda shift: minimize(lambda params: bowl(params) + shift))(0)


def test_the_callers_own_mesh_does_not_matter():
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()), ("data",))):
        result = minimize(lambda params: bowl(params), num_runs=2, max_evaluations=40)
    assert_close(result, minimize(num_runs=2, max_evaluations=40))


@pytest.mark.parametrize(
    ("progress", "place", "is_shown"),
    [
        (None, "log", False),
        (None, "terminal", True),
        (None, "notebook", True),
        (True, "log", True),
        (False, "terminal", False),
    ],
)
def test_the_progress_bar(progress, place, is_shown, monkeypatch):
    from evojit.running.display import progress as module

    import tqdm.auto  # noqa: F401  # isort: skip  # before IPython is mocked, so that it picks the text bar

    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(module, "_DELAY", 0.0)
    if place == "notebook":
        shell = types.SimpleNamespace(kernel=None)
        monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    minimize(num_runs=RUNS, target=1e-3, progress=progress)
    assert "30.0k/30.0k" in stream.getvalue() if is_shown else not stream.getvalue()
    minimize(lambda params: bowl(params), progress=progress)
    assert stream.getvalue().count("compiling") >= 1 if is_shown else not stream.getvalue()
