"""The checkpoints of `minimize`, and the results, that each release wrote must open whole and go on."""

import functools

import numpy as np
import pytest
from flax import serialization

import evojit

from ..running.conftest import quick_compilation, usual_compilation  # noqa: F401
from .samples import (
    STORED,
    assert_arrays_are_known,
    assert_has_gone_on,
    assert_same,
    copy_of,
    known_of,
    samples,
    script,
)

SINCE_VERSION_2 = "version[!1]"


def resume_python(name, folder, **changes):
    """The result of the call behind a sample, and the points that it evaluated."""
    points = []

    def objective(params):
        points.append(params)
        return script.CHECKPOINTS[name].arguments["objective"](params)

    with script.precision_of(name):
        return script.minimize(name, objective=objective, checkpoint=folder, **changes), points


def like(name):
    """A result of the shapes of a saved one."""
    return script.minimize(script.RESULTS[name])


@samples(script.RESULTS, SINCE_VERSION_2)
def test_a_result_opens_whole(path):
    loaded = evojit.load(path.with_suffix(".msgpack"), like=like(path.stem))
    assert_same(script.described(loaded), known_of(path))


@samples(script.PYTHON_CHECKPOINTS, SINCE_VERSION_2)
def test_a_python_checkpoint_goes_on_without_repeating_an_evaluation(path, tmp_path):
    known = known_of(path)
    folder = copy_of(path, tmp_path)
    result, points = resume_python(path.stem, folder)
    assert_has_gone_on(script.described(result), known["result"])
    assert len(known["evaluated"]) + len(points) == np.sum(result.evaluations)
    assert known["under_way"] in points
    assert not [point for point in points if point in known["evaluated"]]

    again, further_points = resume_python(path.stem, folder)
    assert further_points == []
    assert_same(script.described(again), script.described(result))


@samples([name for name in script.TRACED_CHECKPOINTS if "finished" not in name], SINCE_VERSION_2)
def test_a_traced_checkpoint_goes_on(path, tmp_path):
    known = known_of(path)["result"]
    # A call that ignored the checkpoint would make the same run again, but would first show less of it.
    shown = []
    result = script.minimize(
        path.stem, checkpoint=copy_of(path, tmp_path), callback=lambda now: shown.append(now.evaluations)
    )
    assert np.all(np.array(shown) >= known["evaluations"])
    assert_has_gone_on(script.described(result), known)
    if path.stem == "traced-finite":
        trials = result.trials()
        assert len(set(map(repr, zip(trials["x"], trials["c"], strict=True)))) == result.evaluations


@samples(["traced-catcma-finished"], SINCE_VERSION_2)
def test_a_finished_checkpoint_gives_its_result(path, tmp_path):
    result = script.minimize(path.stem, checkpoint=copy_of(path, tmp_path))
    assert_same(script.described(result), known_of(path)["result"])


# The first release's samples have no description of their results, so these tests read the files themselves.


def content_of(folder):
    return serialization.msgpack_restore((folder / "checkpoint.msgpack").read_bytes())


def assert_goes_on(arrays, result):
    history = np.atleast_2d(result.history)
    kept = np.isfinite(arrays["noted"]).all(0).sum()
    assert 0 < kept <= arrays["run/generation"].min()
    np.testing.assert_array_equal(history[:, :kept], arrays["noted"][:, :kept])
    assert (np.asarray(result.best_value) <= arrays["best/value"]).all()
    assert (np.diff(history) <= 0).all()


@samples(script.RESULTS, "version1")
def test_a_result_of_version_1_opens_whole(path):
    loaded = evojit.load(path.with_suffix(".msgpack"), like=like(path.stem))
    known = known_of(path)
    assert_arrays_are_known({field: getattr(loaded, field) for field in known}, known)


@samples(script.TRACED_CHECKPOINTS, "version1")
def test_a_traced_checkpoint_of_version_1_goes_on(path, tmp_path):
    result = script.minimize(path.stem, checkpoint=copy_of(path, tmp_path))
    assert_goes_on(content_of(path.with_suffix(""))["arrays"], result)


# Version 1 knows its last points by a digest, so they must round as they did then.
@pytest.mark.usefixtures("usual_compilation")
@samples(script.PYTHON_CHECKPOINTS, "version1")
def test_a_python_checkpoint_of_version_1_goes_on_without_repeating_an_evaluation(path, tmp_path):
    evaluated = known_of(path)["evaluated"]
    result, points = resume_python(path.stem, copy_of(path, tmp_path))
    assert_goes_on(content_of(path.with_suffix(""))["arrays"], result)
    assert len(evaluated) + len(points) == np.sum(result.evaluations)
    assert np.asarray(result.best_value).min() < min(map(script.objective, evaluated))


@pytest.mark.usefixtures("usual_compilation")
@pytest.mark.parametrize("budgets", [(100, 130), (130, 130)])
@pytest.mark.parametrize("sample", ["version1/minimize", "version2/minimize-continued"])
def test_a_python_checkpoint_of_version_1_goes_on_under_a_larger_budget(sample, budgets, tmp_path):
    path = STORED / f"{sample}.json"
    folder = copy_of(path, tmp_path)
    points = known_of(path)["evaluated"]
    for budget in budgets:
        result, further_points = resume_python("minimize", folder, max_evaluations=budget)
        points += further_points
        assert result.evaluations.tolist() == [budget] * 2
        assert len(points) == 2 * budget
        assert result.history_evaluations[0, -1] == budget
        assert (result.history[:, -1] == result.best_value).all()
    assert len({repr(sorted(point.items())) for point in points}) == 260
    assert result.best_value.min() == min(map(script.objective, points))


@pytest.mark.parametrize(("name", "planned_for"), [("traced-auto", 100_000), ("traced-auto-large", 1500)])
def test_a_checkpoint_outlives_a_change_of_auto_s_thresholds(name, planned_for, tmp_path):
    folder = copy_of(STORED / "version1" / name, tmp_path)
    content = content_of(folder)
    budget = int(content["identity"]["max_evaluations"])
    size = int(content["identity"]["population_size"])
    strategy = evojit.auto(script.MIXED, planned_for)
    assert strategy.population_size != size  # it is the other engine
    resume = functools.partial(script.minimize, name, checkpoint=folder, strategy=strategy)
    result = resume()
    assert_goes_on(content["arrays"], result)
    # It makes whole new generations, on top of the old count.
    spent = content["arrays"]["run/generation"] * size
    assert ((result.evaluations - spent) % strategy.population_size == 0).all()
    assert (result.evaluations > budget - 16).all() and (result.evaluations <= budget).all()
    again = resume()
    assert_arrays_are_known((again.history, again.evaluations), (result.history, result.evaluations))
