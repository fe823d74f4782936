"""`evojit status`."""

import csv

import pytest

import evojit
from evojit.experiments.cli import main

from ..running.toy import SPACE, local_search, minimize


def status(capsys, *arguments):
    code = main(["status", *map(str, arguments)])
    printed = capsys.readouterr()
    return code, (printed.out + printed.err).splitlines()


def test_it_prints_the_counts_the_best_feasible_trial_and_the_latest_errors(tmp_path, capsys):
    def objective(params):
        if params["c"] == "a":
            raise ValueError("\x1b[2Jout of\nmemory")
        return evojit.Outcome(params["x"][0], [params["x"][0] - 2], {"note": "=SUM(A1)"})

    initial = [{"x": [x, 0.1], "c": c} for x, c in ((1, "b"), (9, "b"), (0, "a"), (2, "c"))]
    options = {"n_constraints": 1, "maximize": True, "checkpoint": tmp_path}
    with pytest.warns(RuntimeWarning):
        minimize(objective, jit=False, max_evaluations=4, initial=initial, on_error="fail", **options)
    evojit.Optimizer(SPACE, 10, strategy=local_search, **options).ask()
    assert status(capsys, tmp_path, "--csv", tmp_path / "trials.csv") == (
        0,
        [
            "trials: 3 done, 1 failed, 1 pending; the budget is 10",
            "best: trial 3, with value 2",
            "  c = 'c'",
            "  x = [2, 0.1]",
            "  info.note = '=SUM(A1)'",
            "latest errors, of 1:",
            r"  trial 2 (failed): ValueError: \x1b[2Jout of\nmemory",
        ],
    )
    with (tmp_path / "trials.csv").open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["done", "done", "failed", "done", "pending"]
    assert rows[0]["info.note"] == "'=SUM(A1)"


def test_it_prints_a_front(tmp_path, capsys):
    optimizer = evojit.Optimizer(evojit.Real(0, 9), 9, n_objectives=2, checkpoint=tmp_path)
    assert status(capsys, tmp_path)[1][1] == "best: no trial has succeeded yet"
    for x, values in enumerate([(2, 1), (3, 3), (1, 2)]):
        optimizer.add(x, values)
    assert status(capsys, tmp_path)[1][1:] == [
        "front: 2 trials",
        "  trial 2: [1, 2] at {params: 2}",
        "  trial 0: [2, 1] at {params: 0}",
    ]


def test_what_it_cannot_read_or_must_not_write_is_named(tmp_path, capsys):
    def assert_refused(cause, *arguments):
        code, lines = status(capsys, *arguments)
        assert code == 2 and cause in lines[-1]

    assert_refused("is no folder", tmp_path / "absent")
    assert_refused("has neither trials.log", tmp_path)
    evojit.Optimizer(SPACE, 9, strategy=local_search, checkpoint=tmp_path)
    assert_refused("would overwrite a search", tmp_path, "--csv", tmp_path / "trials.log")
    (tmp_path / "trials.log").write_text("something else\n")
    assert_refused("damaged at line 1", tmp_path)
