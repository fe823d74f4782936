"""Several objectives in `run`, `trace`, `minimize` and `Optimizer`."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import evojit
from evojit.strategies import registry
from evojit.strategies.pareto import archive

SPACE = {"x": evojit.Real(-2, 2, shape=2), "c": evojit.Categorical(["bad", "good"])}
COMO = functools.partial(evojit.como_catcmawm, n_kernels=2, samples_per_kernel=4)  # 10 points a generation
STRATEGY = COMO(SPACE)
REFERENCE = (6.0, 7.0)
INITIAL = [{"x": [1.0, 0.0], "c": "good"}, {"x": [0.0, 0.0], "c": "good"}, {"x": [0.5, 0.0], "c": "good"}]


def two(params):
    (x, y), penalty = params["x"], params["c"] == "bad" if isinstance(params["c"], str) else 1 - params["c"]
    return x**2 + y**2 + penalty, (x - 1) ** 2 + y**2 + penalty


def used(result):
    values = np.asarray(result.front.values, float)
    return values[~np.isnan(values[:, 0])]


def check_against_the_trials(result, maximize=(False, False)):
    """The front, the history and the balanced point are those of the feasible evaluations."""
    trials, maximize = result.trials(), list(maximize)
    values, reference = np.array(trials["value"]), np.asarray(result.reference_point, float)
    is_good = np.isfinite(values).all(1) & (np.array(trials.get("constraints", [[0]])) <= 0).all(1)
    expected = moocore.filter_dominated(values[is_good], maximise=maximize)
    assert sorted(used(result).tolist()) == sorted(expected.tolist())
    assert np.asarray(result.best_value).tolist() in expected.tolist()

    def volume(count):
        so_far = values[:count][is_good[:count]]
        return moocore.hypervolume(so_far, ref=reference, maximise=maximize) if len(so_far) else 0.0

    np.testing.assert_allclose(result.history, list(map(volume, result.history_evaluations)), rtol=1e-5)
    np.testing.assert_allclose(result.hypervolume, volume(None), rtol=1e-5)


def test_run_and_trace_under_jit_and_vmap():
    keys = jax.random.split(jax.random.key(0), 2)
    run = functools.partial(evojit.run, STRATEGY, two, max_evaluations=200, history=[0, 50, 200])
    batch = jax.jit(jax.vmap(run))(keys)
    result, values = batch[1], used(batch[1])
    assert (batch.front.values.shape, batch.best_value.shape) == ((2, 256, 2), (2, 2))
    np.testing.assert_allclose(
        result.reference_point, values.max(0) + 0.1 * np.ptp(values, axis=0), rtol=1e-5
    )
    expected = moocore.hypervolume(values, ref=np.asarray(result.reference_point, float))
    assert result.history[0] == 0 and result.history[-1] == result.hypervolume == pytest.approx(
        expected, 1e-5
    )
    assert len(batch.front_points[1]) == len(values) and result.best in result.front_points
    assert "each against its own reference point" in repr(batch)
    traced = evojit.trace(STRATEGY, two, keys[1], generations=20, reference_point=result.reference_point)
    np.testing.assert_allclose(traced["hypervolume"][4::15], result.history[1:], rtol=1e-3)


def awkward(params):
    """The second value is to be maximised, there is a constraint, and part of the space fails."""
    first, second = two(params)
    is_broken = params["x"][1] > 0.5
    if isinstance(is_broken, bool):
        return [first, None if is_broken else -second], [params["x"][0] - 1.0]
    return jnp.stack([first, jnp.where(is_broken, jnp.nan, -second)]), params["x"][:1] - 1.0


@pytest.mark.parametrize(("jit", "reference"), [(True, None), (False, (6.0, -7.0))])
def test_minimize_resumes_under_a_larger_budget_with_every_option(jit, reference, tmp_path, capsys):
    seen = []
    search = functools.partial(
        evojit.minimize,
        awkward,
        SPACE,
        strategy=COMO,
        n_objectives=2,
        n_constraints=1,
        maximize=(False, True),
        reference_point=reference,
        initial=INITIAL,
        record=True,
        history=[1, 2, 23, 53, 93] if not jit else [1, 2, 3, 200],
        checkpoint=tmp_path / "search",
        jit=jit,
    )
    first = search(max_evaluations=60, progress=True, callback=lambda so_far: seen.append(so_far.hypervolume))
    assert f"{len(used(first))} on the front" in capsys.readouterr().err and seen[-1] == first.hypervolume
    result = search(max_evaluations=120)
    for own in (first, result):
        check_against_the_trials(own, (False, True))
    values = np.array(result.trials()["value"])
    assert np.isnan(values).any() and (np.isnan(values[:, 0]) == np.isnan(values[:, 1])).all()
    assert reference is None or result.reference_point.tolist() == list(reference)
    assert "'good'" in repr(result) and "best " in repr(result)

    evojit.save(tmp_path / "result", search(max_evaluations=120))
    loaded = evojit.load(tmp_path / "result", like=first)
    np.testing.assert_array_equal(loaded.front.values, result.front.values)
    np.testing.assert_array_equal(loaded.history, result.history)
    with pytest.raises(ValueError, match="maximize is"):
        search(max_evaluations=120, maximize=True)


def switching(space, max_evaluations, n_objectives):
    """Like `auto`, it has one name and two engines."""
    kernel = COMO(space, n_objectives, n_kernels=2 if max_evaluations <= 60 else 4).kernel
    return evojit.extend.to_strategy(kernel._replace(name="switching", engine=kernel.name))


def test_another_engine_takes_over_the_front(tmp_path):
    options = {"strategy": switching, "n_objectives": 2, "num_runs": 2, "history": [20, 60, 140]}
    search = functools.partial(evojit.minimize, two, SPACE, record=True, checkpoint=tmp_path, **options)
    first, later = search(max_evaluations=60), search(max_evaluations=140)
    check_against_the_trials(later[1])
    strategy = switching(SPACE, 140, 2)
    evojit.save(tmp_path / "state", first[0].state)
    state = evojit.load(tmp_path / "state", like=later[0].state)
    np.testing.assert_array_equal(strategy.front(state).values, first[0].front.values)


def test_workers_change_nothing_and_a_strategy_tells_its_objectives():
    search = functools.partial(
        evojit.minimize, two, SPACE, strategy=STRATEGY, max_evaluations=40, num_runs=2, jit=False
    )
    with ThreadPoolExecutor(3) as executor:
        parallel = search(executor=executor, reference_point=REFERENCE)
    np.testing.assert_array_equal(parallel.history, search(reference_point=REFERENCE).history)
    check_against_the_trials(parallel[1])
    assert "best run" in repr(parallel)


@pytest.mark.parametrize("jit", [True, False])
def test_a_result_is_measured_against_the_strategy_s_own_reference_point(jit):
    strategy = COMO(SPACE, reference_point=np.array(REFERENCE))
    assert hash(strategy) and strategy.reference_point == REFERENCE
    result = evojit.minimize(two, SPACE, strategy=strategy, max_evaluations=20, record=True, jit=jit)
    assert result.reference_point.tolist() == list(REFERENCE)
    check_against_the_trials(result)


def test_the_reference_point_of_a_call_comes_before_the_strategy_s():
    strategy = COMO(SPACE, reference_point=REFERENCE)
    search = functools.partial(evojit.run, strategy, two, jax.random.key(0), max_evaluations=20)
    assert search().reference_point.tolist() == list(REFERENCE)
    assert search(reference_point=(8.0, 9.0)).reference_point.tolist() == [8, 9]


def test_a_strategy_s_reference_point_may_be_traced():
    def volume(reference):
        strategy = COMO(SPACE, reference_point=reference)
        return evojit.run(strategy, two, jax.random.key(0), max_evaluations=20).hypervolume

    assert jax.eval_shape(volume, np.ones(2, np.float32)).shape == ()


def test_the_default_strategy_gets_the_reference_point(monkeypatch):
    seen = []

    def auto(space, n_objectives, reference_point):
        seen.append(reference_point)
        return STRATEGY

    monkeypatch.setitem(registry.FACTORIES, "auto", auto)
    evojit.Optimizer(SPACE, 20, n_objectives=2, maximize=(False, True), reference_point=(6, -7))
    assert seen == [REFERENCE]


def test_an_optimizer_keeps_three_objectives_exactly(tmp_path):
    make = functools.partial(evojit.Optimizer, SPACE, 30, strategy=COMO, n_objectives=3, checkpoint=tmp_path)
    optimizer, random = make(), np.random.default_rng(0)
    assert optimizer.result().hypervolume == 0 and "no evaluation succeeded" in repr(optimizer.result())
    for failure in (None, np.nan, [0, None, 0], [0, 0, np.inf]):
        optimizer.tell(optimizer.ask(), failure)
    for trial in reversed([optimizer.ask() for _ in range(20)]):
        optimizer.tell(trial, 1e9 + 1e-3 * random.random(3))
    optimizer.add(INITIAL[0], (0, 2e9, 1e9))
    with pytest.raises(ValueError, match="n_objectives=3"):
        optimizer.add(INITIAL[1], [1, 2])
    result = make().result()
    check_against_the_trials(result, [False] * 3)
    assert result.front_points[0] == INITIAL[0]


def test_points_that_had_no_room_on_the_front_come_back(monkeypatch):
    monkeypatch.setattr(archive, "CAPACITY", 16)
    patched = COMO(SPACE)._replace()  # a copy has no blueprint, and so gets no program of the usual capacity
    optimizer = evojit.Optimizer(SPACE, 30, strategy=patched)
    for step in range(24):
        optimizer.add({"x": [step / 24, 0], "c": "good"}, [step, 23 - step])
    front = used(optimizer.result())
    assert (len(front), front[0, 0], front[-1, 0]) == (16, 0, 23)
    optimizer.add(INITIAL[0], [0, 14])
    check = used(optimizer.result())
    assert check.tolist() == [[0, 14]] + [[step, 23 - step] for step in range(10, 24)]


@pytest.mark.parametrize(
    ("objective", "options", "words"),
    [
        (two, {"strategy": "catcmawm"}, "n_objectives=2"),
        (lambda p: p["x"], {"strategy": "catcmawm"}, "n_objectives="),
        (two, {"strategy": "catcmawm", "n_objectives": 2}, "como_catcmawm"),
        (two, {"strategy": "catcmawm", "reference_point": REFERENCE}, "n_objectives="),
        (two, {"n_objectives": 4}, "at most 3"),
        (two, {"target": 0.0}, "target is for one objective"),
        (two, {"maximize": [True] * 3}, "2 of them"),
        (two, {"reference_point": [1.0]}, "2 finite numbers"),
        (lambda p: p["x"][0], {}, r"2 numbers.*shape \(\)"),
        (lambda p: (p["x"], p["x"]), {}, "n_constraints="),
    ],
)
def test_errors_name_the_way_out(objective, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        evojit.minimize(objective, SPACE, max_evaluations=20, **{"strategy": STRATEGY} | options)


def test_run_takes_no_target_and_reassess_no_front():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match="target is for one objective"):
        evojit.run(STRATEGY, two, key, max_evaluations=20, target=0)
    with pytest.raises(ValueError, match="one objective"):
        evojit.reassess(STRATEGY, lambda params, key: two(params), None, key)
