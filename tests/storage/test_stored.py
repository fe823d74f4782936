"""All that a release stored, by scripts/store_fixtures.py, must open whole and go on."""

import functools
import json
import pickle
import runpy
import shutil
import types
from pathlib import Path

import jax
import numpy as np
import optuna
import pytest

import evojit
from evojit.integrations.optuna import EvojitSampler
from evojit.strategies.registry import FACTORIES

from ..running.conftest import quick_compilation, usual_compilation  # noqa: F401

script = types.SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts/store_fixtures.py")))
STORED = Path(__file__).parent / "stored"
KEY = jax.random.key(0)


def samples(names):
    paths = [path for name in names for path in sorted(STORED.glob(f"version*/{name}.json"))]
    assert {path.stem for path in paths} == set(names)
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}-{path.stem}")


def assert_known(found, known, tolerance=0.0):
    found = jax.tree.map(np.asarray, found)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, np.asarray(b, a.dtype), 0, tolerance), found, known
    )


def load(path, strategy):
    return evojit.load(path.with_suffix(".msgpack"), like=jax.eval_shape(strategy.init, KEY))


def is_handed_over(path, state):
    stored = evojit.storage.files.decode(path, path.with_suffix(".msgpack").read_bytes())
    return stored.identity["engine"] != state.signature.engine


def test_every_strategy_has_a_sample():
    assert set(FACTORIES) <= set(script.STATES)


@samples(script.STATES)
def test_a_state_keeps_its_best_point_and_takes_the_values_of_its_last_ask(path):
    known = json.loads(path.read_text())
    with script.precision_of(path.stem):
        strategy = script.STATES[path.stem][0]()
        state = load(path, strategy)
        assert_known(strategy.best(state)._asdict(), known["best"], 1e-6)
        pending = {name: np.array(leaf) for name, leaf in known["pending"].items()}
        if not is_handed_over(path, state):
            assert_known(script.go_on(strategy, state, pending, [0])[0], known["following"], 1e-3)
            return
        # Another engine takes another path. The last value is so low that its point must become the best.
        values = np.append(jax.vmap(script.objective)(pending)[:-1], -100)
        state = strategy.tell(
            state, values, np.full((len(values), 1), -1) if strategy.n_constraints else None
        )
        assert_known(strategy.best(state).params, jax.tree.map(lambda leaf: leaf[-1], pending), 1e-6)
        _, state = script.go_on(strategy, *strategy.ask(KEY, state)[::-1], range(3))
        assert strategy.best(state).value <= known["best"]["value"]


@pytest.mark.parametrize(
    ("name", "budget", "options"),
    [
        ("auto", 100_000, {"n_constraints": 1}),
        ("auto-large", 200, {"n_constraints": 1}),
        ("auto-stochastic", 100_000, {"stochastic": True}),
    ],
)
def test_another_engine_goes_on_from_a_state_s_best_point(name, budget, options):
    path = STORED / "version1" / f"{name}.json"
    strategy = evojit.auto(script.MIXED, budget, **options)
    state, known = load(path, strategy), json.loads(path.read_text())["best"]
    assert_known(strategy.best(state)._asdict(), known, 1e-6)
    _, state = script.go_on(strategy, *strategy.ask(KEY, state)[::-1], range(30))
    assert strategy.best(state).value <= min(known["value"] * (1 + 1e-6), 0.5)
    with pytest.raises(ValueError, match=f"n_constraints is {strategy.n_constraints}, but here it is 2"):
        load(path, evojit.auto(script.MIXED, budget, **options | {"n_constraints": 2}))


@samples(script.RESULTS)
def test_a_result_opens_whole(path):
    loaded = evojit.load(path.with_suffix(".msgpack"), like=script.minimize(script.RESULTS[path.stem]))
    known = json.loads(path.read_text())
    assert_known({field: getattr(loaded, field) for field in known}, known)


@samples(script.CHECKPOINTS)
def test_a_checkpoint_resumes_without_repeating_an_evaluation(path, tmp_path, request):
    folder = shutil.copytree(path.with_suffix(""), tmp_path / "run")
    options, evaluated, calls = (
        script.CHECKPOINTS[path.stem][0],
        json.loads(path.read_text())["evaluated"],
        [],
    )
    if evaluated:  # version 1 knows its last points by a digest, so they must round as they did then
        request.getfixturevalue("usual_compilation")
    changes = {"objective": lambda p: calls.append(p) or options["objective"](p)} if evaluated else {}
    with script.precision_of(path.stem):
        stored = evojit.storage.files.decode(path, (folder / "checkpoint.msgpack").read_bytes()).arrays
        result = script.minimize(path.stem, checkpoint=folder, **changes)
    assert_goes_on(stored, result)
    if evaluated:
        assert len(evaluated) + len(calls) == np.sum(result.evaluations)
        assert np.asarray(result.best_value).min() < min(map(script.objective, evaluated))


@pytest.mark.usefixtures("usual_compilation")
@pytest.mark.parametrize("budgets", [(100, 130), (130, 130)])
def test_a_python_checkpoint_of_version_1_goes_on_under_a_larger_budget(budgets, tmp_path):
    folder = shutil.copytree(STORED / "version1" / "minimize", tmp_path / "run")
    points = json.loads((STORED / "version1" / "minimize.json").read_text())["evaluated"]
    for budget in budgets:
        result = script.minimize(
            "minimize",
            objective=lambda params: points.append(params) or script.objective(params),
            max_evaluations=budget,
            checkpoint=folder,
        )
        assert result.evaluations.tolist() == [budget] * 2 and len(points) == 2 * budget
        assert (
            result.history_evaluations[0, -1] == budget and (result.history[:, -1] == result.best_value).all()
        )
    assert len({repr(sorted(point.items())) for point in points}) == 260
    assert result.best_value.min() == min(map(script.objective, points))


def assert_goes_on(stored, result):
    history, generation = np.atleast_2d(result.history), int(stored["run/generation"].min())
    kept = np.isfinite(stored["noted"]).all(0).sum()
    assert 0 < kept <= generation
    np.testing.assert_array_equal(history[:, :kept], stored["noted"][:, :kept])
    assert (np.asarray(result.best_value) <= stored["best/value"]).all()
    assert (np.diff(history) <= 0).all()


@pytest.mark.parametrize(("name", "planned_for"), [("traced-auto", 100_000), ("traced-auto-large", 1500)])
def test_a_checkpoint_outlives_a_change_of_auto_s_thresholds(name, planned_for, tmp_path):
    folder = shutil.copytree(STORED / "version1" / name, tmp_path / "run")
    stored = evojit.storage.files.decode(folder, (folder / "checkpoint.msgpack").read_bytes())
    budget, size = int(stored.identity["max_evaluations"]), int(stored.identity["population_size"])
    resume = functools.partial(
        script.minimize, name, checkpoint=folder, strategy=evojit.auto(script.MIXED, planned_for)
    )
    result = resume()
    assert result.state.signature.engine != stored.identity["engine"]
    assert_goes_on(stored.arrays, result)
    assert (
        (result.evaluations - 129 * size) % (8 // size) == 0
    ).all()  # whole new generations, on the old count
    assert (result.evaluations > budget - 16).all() and (result.evaluations <= budget).all()
    again = resume()
    assert_known((again.history, again.evaluations), (result.history, result.evaluations))


@samples(script.STUDIES)
def test_a_study_goes_on(path):
    known = json.loads(path.read_text())
    study = optuna.create_study(sampler=EvojitSampler(strategy=path.stem.removeprefix("study-"), seed=0))
    for name, value in known["attributes"].items():
        study._storage.set_study_system_attr(study._study_id, name, value)
    kinds = {
        name: optuna.distributions.json_to_distribution(text) for name, text in known["distributions"].items()
    }
    study.add_trials(optuna.trial.create_trial(distributions=kinds, **trial) for trial in known["trials"])
    before = study.best_value
    study.optimize(script.study_objective, n_trials=120)
    assert [trial.params for trial in study.trials[: len(known["trials"])]] == [
        t["params"] for t in known["trials"]
    ]
    assert study.best_value < min(before, 0.05)


@pytest.mark.parametrize("name", ["catcma", "catcmawm", "icatcma"])
def test_a_pickled_sampler_finds_its_strategy_where_the_first_release_had_it(name):
    sampler = pickle.dumps(EvojitSampler(strategy=name, seed=0), protocol=0)
    assert b"evojit.strategies.cma." in sampler
    as_released = sampler.replace(b"evojit.strategies.cma.", b"evojit.strategies.")
    assert pickle.loads(as_released)._strategy is getattr(evojit, name)
