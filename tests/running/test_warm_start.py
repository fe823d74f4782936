"""`warm_start=`, and a traced search that goes on under another budget."""

import functools
import math
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import evojit
from evojit.experiments.cli import main

from .toy import SPACE, assert_identical, bowl, local_search, minimize, python_bowl

ROWS = [
    {"x": [1.5, 1.0], "c": "b", "value": 0.25},
    {"x": [3.0, 1.0], "c": "a", "value": math.nan},
    {"x": [1.0, 1.25], "c": "b", "value": 0.0625},
]


@pytest.fixture(params=[True, False], ids=["traced", "python"])
def search(request):
    objective = bowl if request.param else python_bowl
    return functools.partial(minimize, objective, jit=request.param, max_evaluations=40, record=True)


def test_earlier_trials_spend_no_budget_count_for_best_and_guide_the_search(search):
    result = search(warm_start=ROWS, mean={"x": 50.0}, num_runs=2, history=[0, 4, 40])
    assert result.evaluations.tolist() == [40, 40] and (result.history[:, 0] == 0.0625).all()
    for run in range(2):
        trials = result[run].trials(details=True)
        assert trials["status"] == ["earlier"] * 3 + ["done"] * 40 and trials["trial"] == list(range(43))
        np.testing.assert_equal(trials["value"][:3], [row["value"] for row in ROWS])
        assert np.abs(np.array(trials["x"][3:]) - 1).max() < 2
        assert result.best_value[run] == np.nanmin(trials["value"]) < 0.0625


def test_a_batch_passes_its_own_earlier_trials_on_once():
    batch = minimize(python_bowl, jit=False, max_evaluations=4, num_runs=2, warm_start=ROWS)
    result = evojit.Optimizer(SPACE, 9, strategy=local_search, warm_start=batch).result()
    assert len(result.trials()["value"]) == len(ROWS) + 2 * 4


def test_a_target_that_an_earlier_trial_has_reached_costs_nothing(search):
    rows = [row | {"value": -row["value"]} for row in ROWS]
    result = search(warm_start=rows, maximize=True, target=-0.1, initial=[ROWS[2]])
    assert (result.evaluations, result.evaluations_to_target, result.stop_reason) == (0, 0, "target")
    assert (result.best, result.best_value) == ({"x": [1.0, 1.25], "c": "b"}, -0.0625)


def test_every_form_of_the_same_trials_gives_the_same_search(search, tmp_path, capsys):
    first = search(checkpoint=tmp_path / "first", seed=1)
    frame = pd.DataFrame(first.trials(details=True))
    frame.to_csv(tmp_path / "pandas.csv")
    assert main(["status", str(tmp_path / "first"), "--csv", str(tmp_path / "ours.csv")]) == 0
    ours = (tmp_path / "ours.csv").read_text()
    (tmp_path / "excel.csv").write_text("My trials\n\n" + ours.replace("\n", "\r\n"), "utf-8-sig", newline="")
    expected = search(warm_start=first)
    assert expected.trials()["value"][:40] == first.trials()["value"]
    forms = [first.trials(), frame, frame.to_dict("records"), tmp_path / "first", str(tmp_path / "first")]
    for form in [*forms, *tmp_path.glob("*.csv")]:
        assert_identical(search(warm_start=form), expected)


def test_a_search_without_a_record_gives_its_best_points(tmp_path):
    first = minimize(num_runs=2, max_evaluations=40, checkpoint=tmp_path)
    for source in (first, tmp_path):
        trials = evojit.Optimizer(SPACE, 9, strategy=local_search, warm_start=source).result().trials()
        assert trials == {name: [best[name] for best in first.best] for name in SPACE} | {
            "value": first.best_value.tolist()
        }
    with pytest.raises(ValueError, match="record=True"):
        evojit.read_trials(tmp_path)
    with pytest.raises(ValueError, match="record=True"):
        evojit.Optimizer(SPACE, 9, strategy=local_search, n_constraints=1, warm_start=first)


def test_rows_outside_the_space_get_one_warning_and_a_missing_column_an_error(search):
    outside = [{"x": [0, 0], "c": "gone", "value": -5.0, "note": "ignored"}] * 2
    with pytest.warns(UserWarning, match="2 of the 5 trials of warm_start lie outside.*'gone'") as caught:
        assert_identical(search(warm_start=ROWS + outside), search(warm_start=ROWS))
    assert [Path(warning.filename).name for warning in caught] == ["toy.py"]
    with pytest.raises(ValueError, match="'c'"):
        search(warm_start={"x": [[0, 0]], "value": [1.0]})
    assert_identical(search(warm_start=[]), search())


def test_a_warm_search_resumes_without_doubling_its_earlier_trials(search, tmp_path):
    for budget in (20, 40):
        result = search(warm_start=ROWS, max_evaluations=budget, checkpoint=tmp_path)
    np.testing.assert_equal(result.trials(), search(warm_start=ROWS).trials())
    assert evojit.read_trials(tmp_path)["status"] == ["earlier"] * 3 + ["done"] * 40


def test_a_journal_takes_in_the_new_rows_of_a_table_that_has_grown(tmp_path):
    opened = functools.partial(evojit.Optimizer, SPACE, 9, strategy=local_search, checkpoint=tmp_path)
    opened(warm_start=ROWS[:2]).add({"x": [0, 0], "c": "a"}, 3.0)
    opened(warm_start=ROWS)
    opened(warm_start=tmp_path)
    assert evojit.read_trials(tmp_path)["status"] == ["earlier"] * 3 + ["done"]
    with pytest.raises(ValueError, match=r"values \[0.0625\], but warm_start now gives it others"):
        opened(warm_start=[ROWS[2] | {"value": 6.25}])
    assert (opened().remaining, opened().result().best_value) == (8, 0.0625)


def test_a_traced_checkpoint_needs_the_same_earlier_trials(tmp_path):
    minimize(warm_start=ROWS, max_evaluations=40, checkpoint=tmp_path)
    for other in (None, ROWS[:2]):
        with pytest.raises(ValueError, match="its warm_start is"):
            minimize(warm_start=other, max_evaluations=40, checkpoint=tmp_path)


def test_values_of_other_data_or_of_another_direction_are_not_taken_silently():
    batch = minimize(num_runs=2, max_evaluations=40, record=True)
    for form in (batch, pd.DataFrame(batch.trials()).to_dict("records")):
        with pytest.raises(ValueError, match="per_run"):
            minimize(lambda params, data: bowl(params), num_runs=2, per_run=np.zeros(2), warm_start=form)
    with pytest.warns(UserWarning, match="another maximize="):
        evojit.Optimizer(SPACE, 9, strategy=local_search, maximize=True, warm_start=batch)


def test_a_journal_of_version_1_warms_a_wider_space(tmp_path):
    shutil.copy(Path(__file__).parent / "host/stored/version1/trials.log", tmp_path)
    make = functools.partial(
        evojit.Optimizer,
        max_evaluations=9,
        strategy=local_search,
        n_constraints=1,
        maximize=True,
        warm_start=tmp_path,
    )
    with pytest.warns(UserWarning, match="taken to be in the order"):
        result = make(SPACE | {"c": evojit.Categorical(["a", "b", "c", "d"])}).result()
    assert (result.best, result.best_value) == ({"x": [0.1, 0.2], "c": "c"}, 4.5)
    with pytest.raises(ValueError, match="Open it with its own space"):
        make(SPACE | {"y": evojit.Real()})


@pytest.mark.parametrize(("strategy", "budget"), [("auto", 30), ("catmads", 60), ("catcmawm", 150)])
def test_after_a_bound_is_widened_the_search_reaches_the_optimum_beyond_it(strategy, budget):
    def objective(params):
        return sum((x - 1.5) ** 2 for x in params["x"])

    points = np.random.default_rng(0).uniform(-3, 1, (4 * budget, 2)).tolist()
    table = {"x": points, "value": [objective({"x": x}) for x in points]}
    options = {"strategy": strategy, "max_evaluations": budget, "jit": False, "warm_start": table}
    result = evojit.minimize(objective, {"x": evojit.Real(-3, 3, shape=2)}, **options)
    assert min(table["value"]) > 0.5 and result.best_value < 1e-2 and result.evaluations == budget
    assert len(set(map(tuple, result.trials()["x"]))) == 5 * budget


def test_a_front_has_the_earlier_trials():
    rows = {"x": [[0, 0], [1, 1], [2, 2]], "c": ["a"] * 3, "value": [[1, 3], [2, 1], [3, 2]]}
    options = {"n_objectives": 2, "maximize": [False, True], "reference_point": [5, 0], "history": [0, 1]}
    result = evojit.Optimizer(SPACE, 50, warm_start=rows, **options).result()
    assert result.front_points == [{"x": [0.0, 0.0], "c": "a"}]
    assert result.history.tolist() == [12.0, 12.0] and result.evaluations == 0


def distance(n):
    return jnp.sum((n - 3) ** 2)


@pytest.mark.parametrize("jit", [True, False])
def test_a_small_space_is_exhausted_whoever_drives_the_search(jit):
    options = {"strategy": functools.partial(evojit.auto, population_size=4), "max_evaluations": 100}
    result = evojit.minimize(distance if jit else abs, evojit.Integer(0, 7), jit=jit, **options)
    assert (result.stop_reason, result.evaluations) == ("exhausted", 8)


def test_a_traced_search_repeats_no_point_under_a_larger_budget(tmp_path):
    options = {"space": evojit.Integer(0, 6, shape=3), "record": True, "checkpoint": tmp_path}
    evojit.minimize(distance, max_evaluations=260, **options)
    result = evojit.minimize(distance, max_evaluations=600, **options)
    assert len(set(map(tuple, result.trials()["params"]))) == result.evaluations == 7**3
    assert result.stop_reason == "exhausted"


@pytest.mark.filterwarnings("ignore:some labels of")
def test_labels_that_print_alike_are_matched_rightly_or_not_at_all(tmp_path):
    def opened(labels, **options):
        return evojit.Optimizer(evojit.Categorical(labels), 9, strategy=local_search, **options)

    one, two, three = (lambda: 1), (lambda: 2), (lambda: 3)
    first = opened([one, two], checkpoint=tmp_path)
    first.add(one, 0.0)
    assert opened([one, two, three], warm_start=tmp_path).result().best is one
    assert opened([two, one], warm_start=first.result()).result().best is one
    for labels in ([two, one], [three, one, two], [two, "other"]):
        with pytest.raises(ValueError, match=r"print alike.*Open it with its own space"):
            opened(labels, warm_start=tmp_path)
