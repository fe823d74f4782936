"""`compare`, against `minimize` and against the command."""

import csv
import dataclasses
import functools
import tempfile

import jax
import numpy as np
import pytest
from IPython.lib.pretty import pretty
from matplotlib import pyplot

import evojit
from evojit.experiments import load_results
from evojit.experiments.execution import runner
from evojit.problems import Problem

from ..running.conftest import quick_compilation  # noqa: F401
from . import own
from .test_run import files_of

# The sizes of the stored folders, so that the tests share one program of CatCMA.
SPHERE = {"name": "sphere_com", "n_continuous": 2, "n_categorical": 2}
SIZES = {"runs": 4, "max_evaluations": 200, "history": 8}
compare = functools.partial(evojit.experiments.compare, **SIZES, progress=False, plots=False)


def minimized(problem, strategy):
    start = {"mean": problem.mean, "sigma": problem.sigma}
    return evojit.minimize(
        problem.objective,
        problem.space,
        strategy=strategy,
        num_runs=4,
        max_evaluations=200,
        history=8,
        **start,
    )


def test_it_is_minimize_from_the_problems_start_and_leaves_nothing_behind(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    sphere = evojit.problems.get(**SPHERE)
    strategies = {"name": "catcma", "factory": evojit.catcma, "ready": evojit.catcma(sphere.space)}
    comparison = compare({"table": SPHERE, "object": sphere}, strategies)
    expected = minimized(sphere, "catcma")
    for of_problem in comparison.values():
        assert list(of_problem) == list(strategies)
        for outcome in of_problem.values():
            np.testing.assert_array_equal(outcome.history, expected.history)
    assert not list(tmp_path.iterdir())
    assert capsys.readouterr() == ("", "")


def test_a_users_problem_and_strategy_run_from_its_start_in_a_precision_of_their_own(monkeypatch):
    monkeypatch.setattr(jax.config, "update", None)
    problem = dataclasses.replace(own.bowl, mean={"model": {"w": -3.0}})
    outcome = compare(problem, functools.partial(own.jitter, sigma=1e-3), precision="float64")["bowl"][
        "jitter"
    ]
    assert outcome.history.dtype == np.float64 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(outcome.best_params["model.w"], -3, atol=0.01)
    np.testing.assert_allclose(outcome.best_value, ((outcome.best_params["model.w"] - 1) ** 2).sum(1), 1e-12)


def test_it_prints_and_stores_what_the_command_does(evojit_command, write_config, tmp_path):
    config = """
    runs = 4
    max_evaluations = 200
    history = 8
    problems = { name = "sphere_com", label = "sphere", n_continuous = 2, n_categorical = 2 }
    strategies = "catcma"
    """
    printed = evojit_command("run", write_config(config), "--out", "command", "--no-plots").out
    comparison = compare({"sphere": SPHERE}, ["catcma"], out="python")
    assert printed.startswith(f"{comparison}\n") and pretty(comparison) == str(comparison)
    for name in ("experiment.json", "runs.csv", "summary.csv"):
        assert (tmp_path / "python" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()


def test_labels_stay_text_and_the_plots_take_a_comparison(evojit_command, tmp_path):
    problem, strategy = " {name} <b>$\\x{$", "=1+1 ../\x1b[2J\n"
    comparison = compare({problem: own.bowl, "b": own.bowl}, {strategy: own.jitter}, out="out")
    stored = load_results("out")[problem][strategy]
    np.testing.assert_array_equal(stored.history, comparison[problem][strategy].history)
    rows = csv.DictReader((tmp_path / "out" / "runs.csv").read_text().splitlines())
    assert {row["strategy"] for row in rows} == {"'=1+1 ../\\x1b[2J\\n"}
    assert "\x1b" not in str(comparison)
    assert evojit_command("plot", "out").out.startswith(str(comparison))

    ax = evojit.plots.convergence(comparison)
    ax.figure.canvas.draw()
    assert [line.get_label() for line in ax.lines] == [f"=1+1 ../\\x1b[2J\\n on {p}" for p in (problem, "b")]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(stored.history, axis=0), rtol=1e-6)
    (profile,) = evojit.plots.data_profile(
        comparison, [evojit.plots.Yardstick(2, 2.0, 0.0)] * 2, tau=0.1
    ).lines
    assert profile.get_ydata()[-1] == np.mean(stored.best_value <= 0.2)
    pyplot.close("all")


def test_the_same_call_resumes_and_any_change_is_refused(tmp_path, monkeypatch):
    def call(problem=own.bowl, strategy=own.jitter, **settings):
        return compare({"p": problem}, {"s": strategy}, out=tmp_path, **settings)["p"]["s"]

    first, before = call(), files_of(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "minimize", None)
        np.testing.assert_array_equal(call().history, first.history)
    for change, words in [
        ({"seed": 1}, "seed = 0, and here it is 1"),
        ({"strategy": functools.partial(own.jitter, sigma=0.6)}, "strategy 's' has changed"),
        ({"problem": dataclasses.replace(own.bowl, mean={"model": {"w": 2.0}})}, "mean = None"),
        (
            {"problem": dataclasses.replace(own.bowl, space={"model": {"w": evojit.Real(-4, 5, shape=2)}})},
            "'p'",
        ),
    ]:
        with pytest.raises(ValueError, match=f"{words}.*overwrite=True"):
            call(**change)
    for edited_global, value in [("POPULATION", 4), ("SHIFT", 2.0)]:
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="has changed"):
            patch.setattr(own, edited_global, value)
            call()
    assert files_of(tmp_path) == before

    monkeypatch.setattr(own, "SHIFT", 2.0)
    again = call(overwrite=True)
    np.testing.assert_allclose(again.best_value, ((again.best_params["model.w"] - 2) ** 2).sum(1), 1e-5)


def test_an_interrupted_call_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    def interrupt(result):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner.termination, "callback", lambda: interrupt)
        compare(own.bowl, own.jitter, out=tmp_path)
    assert list(tmp_path.glob("checkpoints/*/checkpoint.msgpack"))
    resumed = compare(own.bowl, own.jitter, out=tmp_path)["bowl"]["jitter"]
    np.testing.assert_array_equal(resumed.history, minimized(own.bowl, own.jitter).history)


def test_another_number_in_a_built_in_factory_is_refused(tmp_path):
    compare([SPHERE], {"s": lambda space: evojit.catcma(space, margin=0.01)}, out=tmp_path)
    with pytest.raises(ValueError, match="strategy 's' has changed"):
        compare([SPHERE], {"s": lambda space: evojit.catcma(space, margin=0.02)}, out=tmp_path)


def test_results_of_code_that_no_trace_can_see_are_kept_with_a_warning(tmp_path):
    def objective(x):
        return jax.pure_callback(np.abs, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    problem = Problem("callback", evojit.Real(-1, 1), objective)
    compare(problem, own.jitter, out=tmp_path)
    with pytest.warns(UserWarning, match="calls back into Python"):
        compare(problem, own.jitter, out=tmp_path)


def test_tpe_takes_a_users_space_and_constraints():
    space = {
        "model": evojit.Choice({"a": {"w": evojit.Real(1, 9, log=True)}, "b": {}}),
        "n": evojit.Integer(0, 9),
    }
    problem = Problem("nested", space, lambda params: (params["n"], [2.5 - params["n"]]), n_constraints=1)
    outcome = compare(problem, "tpe", runs=1, max_evaluations=10)["nested"]["tpe"]
    assert outcome.best_value == outcome.best_params["n"] >= 3
    assert "model.choice" in outcome.best_params


def bowl_with(**changes):
    return {"bowl": dataclasses.replace(own.bowl, **changes)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"problems": {}}, "problems is empty"),
        ({"problems": {"a": "shpere_com"}}, r"problems\['a'\].*nearest is 'sphere_com'"),
        ({"problems": {"a": abs}}, r"Problem\(name, space, objective\)"),
        ({"problems": {3: "cat-1"}}, "label must be text"),
        ({"problems": {"a": "cat-*"}}, "a sweep of 32"),
        ({"problems": bowl_with(objective=lambda params: params["model"]["w"])}, "must return a scalar"),
        ({"problems": bowl_with(objective=lambda params: float(params["model"]["w"][0]))}, "traced value"),
        ({"problems": bowl_with(n_constraints=1)}, "must return a pair"),
        ({"problems": bowl_with(n_objectives=2)}, "need a reference_point"),
        ({"problems": bowl_with(mean={"model": {"w": 9.0}})}, "must lie in"),
        ({"strategies": {"a": "catcma", "b": 3}}, r"strategies\['b'\]: a strategy must be"),
        ({"strategies": {"a": "catcma", "b": lambda space: None}}, "must return a Strategy"),
        ({"strategies": [own.jitter, own.jitter]}, "'jitter' is there already"),
        ({"strategies": [evojit.catcma(evojit.Real(0, 1))]}, "was made for the space"),
        ({"max_evaluations": None}, "no budget"),
        ({"runs": 0}, "runs: must be a whole number"),
        ({"mean": abs}, "mean: must be a number"),
        ({"out": 3}, "out must be the path"),
    ],
)
def test_bad_input_is_named_before_any_work(changes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        compare(**{"problems": [own.bowl], "strategies": ["catcma"], "out": tmp_path / "out"} | changes)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("folder", "data_profile", "message"),
    [
        ("absent", True, "no such file; published= takes a folder"),
        (".", False, "^published= needs data_profile=True$"),
        (".", True, "^published= has no runs on the problem 'sphere_com'$"),
    ],
)
def test_the_errors_about_published_logs_name_the_arguments(tmp_path, folder, data_profile, message):
    (tmp_path / "instances.csv").write_text("problem,seed,n,budget,f0,f_star\n")
    (tmp_path / "runs.csv").write_text("problem,solver,seed,evaluation,best_feasible_f\n")
    with pytest.raises(ValueError, match=message):
        evojit.experiments.compare(
            "sphere_com",
            "catcma",
            max_evaluations=100,
            data_profile=data_profile,
            published=tmp_path / folder,
        )
