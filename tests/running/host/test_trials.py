"""A trial's id, status and notes, and what a user may do to a trial."""

import copy
import dataclasses
import functools
import gc
import math
import pickle
import threading
import warnings
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import evojit

from ..toy import SPACE, assert_identical, bowl, compilations, local_search, minimize, python_bowl

make = functools.partial(evojit.Optimizer, SPACE, strategy=local_search)
in_python = functools.partial(minimize, jit=False, max_evaluations=12)
KINDS = {
    "streaming": local_search,
    "one at a time": functools.partial(local_search, population_size=1),
    "without learn": functools.partial(local_search, learns=False),
}
POINT = {"x": [1.0, 1.0], "c": "b"}


def work(optimizer, count):
    for _ in range(count):
        trial = optimizer.ask()
        optimizer.tell(trial, python_bowl(trial.params))


def assert_same_columns(first, second):
    assert list(first) == list(second)
    np.testing.assert_equal(first, second)


def eventful(folder=None):
    """A search with a trial of every status, told out of order."""
    optimizer = make(9, checkpoint=folder, warm_start=[POINT | {"value": 7.0, "info.by": "Ada"}])
    first, second, withdrawn, _ = (optimizer.ask() for _ in range(4))
    optimizer.tell(second, 2.0, info={"f1": np.float32(0.5), "curve": np.arange(2)})
    optimizer.tell(first, math.inf)
    optimizer.withdraw(withdrawn)
    optimizer.add({"x": [0, 0], "c": "a"}, evojit.Outcome(3.0, info={"f1": None}))
    return optimizer


def test_the_details_of_each_kind_of_trial(tmp_path):
    optimizer = eventful(tmp_path)
    plain, detailed = optimizer.result().trials(), optimizer.result().trials(details=True)
    assert list(plain) == ["c", "x", "value"]
    assert list(detailed) == [
        *plain,
        "trial",
        "status",
        "seconds",
        "error",
        "info.by",
        "info.f1",
        "info.curve",
    ]
    assert_same_columns(plain, {name: detailed[name][:-1] for name in plain})
    assert detailed["trial"] == [0, 2, 1, 5, 4]
    assert detailed["status"] == ["earlier", "done", "failed", "done", "pending"]
    np.testing.assert_equal(detailed["value"], [7.0, 2.0, math.nan, 3.0, math.nan])
    assert [seconds >= 0 for seconds in detailed["seconds"]] == [False, True, True, False, False]
    assert (detailed["info.by"][0], detailed["info.f1"][1], detailed["info.curve"][1]) == ("Ada", 0.5, [0, 1])
    assert {name: detailed[name][-1] for name in SPACE} == optimizer.pending[0].params
    assert (optimizer.remaining, optimizer.result().evaluations) == (5, 3)
    assert_same_columns(evojit.read_trials(tmp_path), detailed)


def test_details_go_wherever_their_result_goes(tmp_path):
    result = eventful().result()
    evojit.save(tmp_path / "result", {"kept": result})
    loaded = evojit.load(tmp_path / "result", like={"kept": make(9).result()})["kept"]
    for other in (loaded, jax.device_get(result), pickle.loads(pickle.dumps(result))):
        assert_same_columns(other.trials(details=True), result.trials(details=True))


def test_each_run_has_its_own_details_or_none(tmp_path):
    def objective(params, run):
        return evojit.Outcome(python_bowl(params), info={"run": run})

    result = in_python(objective, num_runs=3, per_run=np.arange(3), checkpoint=tmp_path)
    detailed = result.trials(details=True)
    assert detailed["info.run"] == detailed["run"] == np.repeat(range(3), 12).tolist()
    assert_same_columns(evojit.read_trials(tmp_path), detailed)
    assert result[::-2][1].trials(details=True)["info.run"] == [0] * 12
    backwards = jax.tree.map(lambda leaf: leaf[::-1], result).trials(details=True)
    assert "info.run" not in backwards and backwards["value"][:12] == detailed["value"][24:]


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("maximize", [False, True])
def test_a_failure_is_nan_in_every_table(jit, maximize, tmp_path):
    worst = -math.inf if maximize else math.inf

    def objective(params):
        if jit:
            return jax.numpy.where(params["c"] == 0, worst, bowl(params))
        return worst if params["c"] == "a" else python_bowl(params)

    result = minimize(
        objective, jit=jit, maximize=maximize, record=True, max_evaluations=40, checkpoint=tmp_path
    )
    detailed = result.trials(details=True)
    has_failed = [label == "a" for label in detailed["c"]]
    assert any(has_failed) and np.isnan(result.trials()["value"]).tolist() == has_failed
    assert [status == "failed" for status in detailed["status"]] == has_failed
    assert_same_columns(evojit.read_trials(tmp_path), detailed)


def test_a_folder_is_read_without_its_space_whatever_the_variables(tmp_path):
    space = {
        "status": evojit.Categorical([(64, 64), "1", 1, 1.0, True, None, [1, 2], {"a": 1}], shape=2),
        "model": evojit.Choice({"a": {"depth": evojit.Categorical(3)}, "b": {}}),
        "value": evojit.Real(),
    }
    optimizer = evojit.Optimizer(space, 40, strategy=local_search, n_constraints=1, checkpoint=tmp_path)
    for index in range(40):
        optimizer.tell(optimizer.ask(), index, [-index])
    with compilations() as seen:
        columns = evojit.read_trials(tmp_path)
    assert not seen and list(columns)[:4] == [
        "model.a.depth",
        "model.choice",
        "params.status",
        "params.value",
    ]
    assert repr(columns) == repr(optimizer.result().trials(details=True))


def test_an_objective_s_outcome_and_errors_are_kept():
    def objective(params):
        if params["c"] == "a":
            raise KeyError("no such layer")
        return evojit.Outcome(python_bowl(params), constraints=[-1.0], info={"label": params["c"]})

    with pytest.warns(RuntimeWarning, match="raised in"):
        result = in_python(objective, n_constraints=1, on_error="fail")
    for row in pd.DataFrame(result.trials(details=True)).to_dict("records"):
        if row["c"] == "a":
            assert (row["status"], row["error"]) == ("failed", "KeyError: 'no such layer'")
        else:
            assert (row["status"], row["constraints"], row["info.label"]) == ("done", [-1.0], row["c"])
        assert 0 <= row["seconds"] < 60


def test_faulty_info_is_named_and_the_value_is_kept():
    with pytest.raises(TypeError, match=r"info\['model'\] must be a JSON value") as raised:
        in_python(lambda params: evojit.Outcome(1.5, info={"model": object()}))
    assert raised.value.partial_result.trials()["value"] == [1.5]
    with pytest.raises(TypeError, match="jit=False"):
        minimize(lambda params: evojit.Outcome(bowl(params)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_value_goes_to_the_point_that_was_really_evaluated(kind, tmp_path):
    optimizer, run = make(200, strategy=KINDS[kind], checkpoint=tmp_path), []
    while optimizer.remaining:
        trial = optimizer.ask()
        run.append(trial.params | {"x": [round(x, 2) for x in trial.params["x"]]})
        optimizer.tell(trial, python_bowl(run[-1]), params=run[-1])
    result = optimizer.result()
    assert result.trials()["x"] == evojit.read_trials(tmp_path)["x"] == [point["x"] for point in run]
    assert result.best == min(run, key=python_bowl) and result.best_value < 0.1


@pytest.mark.parametrize(
    ("change", "warns"),
    [
        (lambda params: params.update(c="other"), True),
        (lambda params: params["x"].__setitem__(1, 0.123), True),
        (lambda params: params.update(x=np.round(params["x"])), True),
        (lambda params: params.pop("c"), False),
        (lambda params: params.update(epochs=3, x=np.array(params["x"])), False),
    ],
)
def test_a_changed_point_gets_a_warning_that_names_params(change, warns):
    optimizer = make(9)
    trial = optimizer.ask()
    change(trial.params)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.tell(trial, 1.0)
    assert [("params=" in str(w.message), w.filename) for w in caught] == [(True, __file__)] * warns


@pytest.mark.parametrize("kind", KINDS)
def test_a_withdrawn_trial_gives_its_budget_back(kind):
    optimizer = make(150, strategy=KINDS[kind])
    while optimizer.remaining:
        trial = optimizer.ask()
        if trial.id % 3:
            optimizer.tell(trial, python_bowl(trial.params))
        else:
            optimizer.withdraw(trial.id)
    result = optimizer.result()
    assert (result.evaluations, result.stop_reason, optimizer.pending) == (150, "budget", [])
    assert all(number % 3 for number in result.trials(details=True)["trial"]) and result.best_value < 0.1


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda o: o.withdraw(2), ValueError, "trial 2 was already told"),
        (lambda o: o.withdraw(3), ValueError, "trial 3 was withdrawn"),
        (lambda o: o.withdraw(9), ValueError, "trial 9 is unknown"),
        (lambda o: o.tell(3, 1.0), ValueError, "trial 3 was withdrawn"),
        (lambda o: o.tell(4, 1.0, params={"x": [0, 0], "c": "z"}), ValueError, "'z' is no label"),
        (lambda o: o.tell(4, 1.0, info=[1]), TypeError, "info must be a dict"),
        (lambda o: o.tell(4, 1.0, info={1: 1}), TypeError, "keys of info must be strings"),
        (lambda o: o.tell(4, evojit.Outcome(1.0), info={}), TypeError, "its own constraints and info"),
        (lambda o: o.tell(4, evojit.Outcome(1.0, [0.0])), ValueError, "without n_constraints"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(mistake, error, message, tmp_path):
    optimizer = eventful(tmp_path)
    before = (tmp_path / "trials.log").read_bytes()
    with pytest.raises(error, match=message):
        mistake(optimizer)
    assert (tmp_path / "trials.log").read_bytes() == before


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, copy.copy])
def test_a_copy_goes_on_as_the_original_would_and_by_itself(kind, duplicate):
    original = make(30, strategy=KINDS[kind], initial=[POINT | {"c": "a"}])
    work(original, 6)
    pending = original.ask()
    twin = duplicate(duplicate(original))
    for optimizer in (twin, original):
        assert optimizer.remaining == 23
        optimizer.tell(pending, 0.5)
        work(optimizer, 10)
    assert_identical(twin.result(), original.result())


def test_a_pickled_optimizer_keeps_its_trials_or_shares_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in (None, "search"):
        original = evojit.Optimizer(
            SPACE, 30, strategy="catcma", checkpoint=folder, warm_start=[POINT | {"value": 1}]
        )
        work(original, 3)
        stored = pickle.dumps(original)
        with monkeypatch.context() as elsewhere:
            elsewhere.chdir(tmp_path.parent)
            twin = pickle.loads(stored)
        assert (twin.ask() == original.ask()) == (folder is None)
        assert twin.result().trials() == original.result().trials()


@pytest.mark.parametrize(("strategy", "budget"), [("auto", 200), ("auto", 1000), (local_search, 200)])
def test_under_noise_points_that_are_added_repeatedly_count_by_their_means(strategy, budget):
    optimizer = evojit.Optimizer(SPACE, budget, strategy=strategy, stochastic=True)
    lucky, good = {"x": [3.0, 0.0], "c": "a"}, POINT
    for point, values in ((lucky, [5, 5.2, 0.1, 4.9, 5.1]), (good, [1.0, 1.1, 0.9, 1.05, 0.95])):
        for value in values:
            optimizer.add(point, value)
    result = optimizer.result()
    assert result.best == good and result.best_value == pytest.approx(1) == result.history[-1]


@dataclasses.dataclass
class Model:
    size: int = dataclasses.field(repr=False)


def test_each_search_gets_its_own_labels_and_none_is_kept():
    for sizes in ((1, 2), (30, 20)):
        models, seen = [Model(size) for size in sizes], set()
        result = evojit.minimize(
            lambda params, seen=seen: seen.add(id(params["model"])) or params["model"].size,
            {"model": evojit.Categorical(models), "x": evojit.Real(0, 1)},
            max_evaluations=20,
            strategy="catcma",
            jit=False,
        )
        assert seen == set(map(id, models)) and result.best["model"].size == min(sizes)
        reference = weakref.ref(models[0])
        del models, result
        gc.collect()
        assert reference() is None


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    "labels",
    [[lambda x: x, lambda x: -x], [(lambda x, k=k: k * x) for k in (1, 2)], [Model(1), Model(2)]],
    ids=["code", "defaults", "attributes"],
)
def test_labels_that_print_alike_get_a_warning_and_are_refused_in_another_order(labels, jit, tmp_path):
    def search(labels):
        space = {"f": evojit.Categorical(labels), "x": evojit.Real()}
        objective = (lambda params: params["x"] + params["f"]) if jit else (lambda params: params["x"])
        with pytest.warns(UserWarning, match="dict of names"):
            return evojit.minimize(
                objective, space, max_evaluations=8, strategy=local_search, jit=jit, checkpoint=tmp_path
            )

    assert search(labels).best["f"] is search(labels).best["f"]
    with pytest.raises(ValueError, match="labels of its variable 'f' are in another order"):
        search(labels[::-1])


def test_a_notebook_shows_the_best_trials_with_labels_as_text():
    space = {"<b>": evojit.Categorical(["<script>", "$a$"]), "x": evojit.Real()}
    optimizer = evojit.Optimizer(space, 9, strategy=local_search, n_constraints=1, maximize=True)
    for value, g in ((1.25, -1), (9.25, 1), (None, None), (2.25, 0)):
        optimizer.add({"<b>": "<script>", "x": 0}, value, g, info={"note": "<i>"})
    page = optimizer.result()._repr_html_()
    assert not any(tag in page for tag in ("<script>", "<b>", "<i>")) and "&lt;script&gt;" in page
    table = page[page.index("<table>") :]
    assert table.index("2.25") < table.index("1.25") < table.index("9.25") and "3 done, 1 failed" in page
    assert "<table>" not in minimize()._repr_html_()


def test_threads_may_tell_and_withdraw_at_once():
    optimizer = make(100)

    def ask_and_end():
        for index in range(20):
            trial = optimizer.ask()
            optimizer.tell(trial, 1.0) if index % 2 else optimizer.withdraw(trial)

    threads = [threading.Thread(target=ask_and_end) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (optimizer.remaining, optimizer.pending) == (60, [])
