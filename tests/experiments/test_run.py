"""`evojit run` and `evojit plot` in this process. The cells of SWEEP share one compiled program."""

import csv
import json
import shlex
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import evojit
from evojit.experiments import load_results
from evojit.experiments.config.experiment import read_config
from evojit.experiments.execution import assembly, runner, tpe
from evojit.experiments.results import folder

from ..running.conftest import quick_compilation  # noqa: F401

STORED = Path(__file__).parent / "stored" / "version-1"

SWEEP = """
runs = 8
max_evaluations = 1500
target = 1e-6
mean = { low = -3, high = 3 }

[[problems]]
name = "f_ii"
n_continuous = 2
n_categorical = 2
alpha = [0, 3]

[[strategies]]
name = "catcma"
"""

BASELINE = """
runs = 3
max_evaluations = 14
data_profile = true
problems = ["cat-cstrs-1", "cat-1"]
strategies = [{ name = "tpe", label = "=1+1 $\\\\x{$ ../../up\\u001b[2J\\n" }]
"""


def files_of(path):
    return {str(file.relative_to(path)): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.fixture
def sweep(evojit_command, write_config):
    path = write_config(SWEEP)
    done = evojit_command("run", path, "--no-plots")
    assert done.status == 0, done.err
    return path, path.parent / "results" / "study", done


def test_the_table_and_files_hold_what_each_runs_own_instance_gives(sweep):
    _, out, done = sweep
    summary, runs = rows_of(out / "summary.csv"), rows_of(out / "runs.csv")
    assert (out / "config.toml").read_text() == SWEEP
    assert not (out / "checkpoints").exists()
    for number, alpha in [(1, 0.0), (2, 3.0)]:
        with np.load(out / "cells" / f"{number:05d}.npz", allow_pickle=False) as arrays:
            stored = dict(arrays)
        for run in (0, 7):
            key = np.array([1, run], np.uint32)
            instance = evojit.problems.get("f_ii", n_continuous=2, n_categorical=2, alpha=alpha, key=key)
            value = instance.objective({kind: stored[f"best_params.{kind}"][run] for kind in "xc"})
            assert stored["best_value"][run] == pytest.approx(float(value), rel=1e-4, abs=1e-8)
        solved = stored["best_value"] <= 1e-6
        assert solved.any()
        assert float(summary[number - 1]["success_rate"]) == solved.mean()
        median = float(summary[number - 1]["evaluations_to_target_median"])
        assert median == np.median(stored["evaluations"][solved])
        assert f" {solved.mean():.1%} (" in done.out.splitlines()[number + 1]
        values = [float(row["best_value"]) for row in runs if row["cell"] == str(number)]
        assert values == stored["best_value"].tolist()
    assert len(np.unique(stored["best_params.x"].round(2), axis=0)) == 8


def test_each_run_has_a_generated_problem_of_its_own(evojit_command, write_config, tmp_path):
    text = """
    runs = 3
    max_evaluations = 100
    problems = [{ name = "random_mixed", n_continuous = 2, n_integer = 0, n_constraints = 1 }]
    strategies = ["catcma"]
    """
    assert evojit_command("run", write_config(text), "--out", "out", "--no-plots").status == 0
    with np.load(tmp_path / "out" / "cells" / "00001.npz") as stored:
        for run in range(3):
            options = {"n_continuous": 2, "n_integer": 0, "n_constraints": 1, "key": np.uint32([1, run])}
            point = {kind: stored[f"best_params.{kind}"][run] for kind in "xc"}
            value, _ = evojit.problems.get("random_mixed", **options).objective(point)
            assert stored["best_value"][run] == pytest.approx(float(value), rel=1e-4, abs=1e-5)


def test_another_alpha_compiles_nothing(sweep, evojit_command, write_config, caplog):
    with jax.log_compiles():
        done = evojit_command("run", write_config(SWEEP.replace("[0, 3]", "7"), "next.toml"), "--no-plots")
        assert done.status == 0
        # Only the check of the start, for the checkpoint's identity, is traced anew.
        assert not [line for line in caplog.messages if "segment" in line or "first_rows" in line]
        jax.jit(lambda x: x, inline=False)(np.zeros(3))
        assert any("Compiling" in line for line in caplog.messages)


def test_a_second_run_keeps_finished_cells_and_redoes_a_missing_one_exactly(sweep, evojit_command):
    path, out, first = sweep
    before = files_of(out)
    (out / "cells" / "00002.npz").unlink()
    again = evojit_command("run", path, "--no-plots")
    assert "1 of 2 cells are kept" in again.err
    assert "[1/1]" in again.err
    assert again.out == first.out
    assert files_of(out) == before


def test_another_experiment_is_overwritten_only_when_asked(sweep, evojit_command, write_config):
    _, out, _ = sweep
    (out / "notes.txt").write_text("mine")
    before, other = files_of(out), write_config(SWEEP.replace("[0, 3]", "7"), "other.toml")
    refused = evojit_command("run", other, "--out", out)
    assert refused.status == 2
    assert "another experiment" in refused.err
    assert files_of(out) == before
    assert evojit_command("run", other, "--out", out, "--overwrite", "--no-plots").status == 0
    assert [label.split()[-1] for label in load_results(out)] == ["alpha=7"]
    assert [path.name for path in (out / "cells").iterdir()] == ["00001.npz"]
    assert (out / "notes.txt").read_text() == "mine"


def test_only_adds_to_a_folder_and_overwrites_its_own_cells_alone(evojit_command, write_config, tmp_path):
    path = write_config(SWEEP + '[[strategies]]\nname = "catcma"\nlabel = "short"\nmax_evaluations = 100')
    run = ["run", path, "--out", "out", "--no-plots", "--only"]
    assert "2 of the config's 4 cells have not finished" in evojit_command(*run, "short").out
    assert evojit_command(*run, "catcma").status == 0
    assert "[2/2] short" in evojit_command(*run, "short", "--overwrite").err
    assert [list(cells) for cells in load_results(tmp_path / "out").values()] == [["catcma", "short"]] * 2


def test_an_unrelated_folder_a_file_and_a_busy_folder_are_refused(evojit_command, write_config, tmp_path):
    path = write_config(SWEEP)
    assert "not a results folder" in evojit_command("run", path, "--out", tmp_path).err
    assert "is a file" in evojit_command("run", path, "--out", path).err
    assert list(files_of(tmp_path)) == ["study.toml"]
    if sys.platform != "win32":
        with folder.locked(tmp_path / "busy"):
            assert "another `evojit run`" in evojit_command("run", path, "--out", "busy").err


def test_damage_and_a_newer_format_are_reported_and_left_alone(sweep, evojit_command):
    path, out, _ = sweep
    cell, manifest = out / "cells" / "00001.npz", out / "experiment.json"
    newer = json.dumps(json.loads(manifest.read_text()) | {"version": 4}).encode()
    for file, content, words in [
        (cell, cell.read_bytes()[:500], "00001.npz is damaged"),
        (manifest, newer, "format version 4"),
        (manifest, newer[:50], "experiment.json is damaged"),
    ]:
        file.write_bytes(content)
        before = files_of(out)
        assert words in evojit_command("run", path).err
        assert words in evojit_command("plot", out).err
        assert files_of(out) == before


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(folder.os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        folder.write_atomically(tmp_path / "a", b"new")
    assert files_of(tmp_path) == {"a": b"old"}


def test_without_matplotlib_the_run_finishes_and_says_how_to_plot(sweep, evojit_command, monkeypatch):
    path, out, _ = sweep
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = evojit_command("run", path, "--overwrite")
    assert done.status == 0
    assert "pip install matplotlib, then: evojit plot results/study" in done.out
    assert "pip install matplotlib" in evojit_command("plot", out).err


def test_inside_shows_the_very_run_that_was_stored(sweep, evojit_command, monkeypatch):
    _, out, _ = sweep
    traces, trace_of = [], assembly.trace_of
    monkeypatch.setattr(assembly, "trace_of", lambda *given: traces.append(trace_of(*given)) or traces[0])
    assert evojit_command("plot", out, "--inside", 2, "--run", 5).status == 0
    assert (out / "inside-2.png").read_bytes().startswith(b"\x89PNG")
    stored = list(load_results(out).values())[1]["catcma"]
    assert traces[0]["evaluations"][-1] == stored.evaluations[5]
    np.testing.assert_allclose(traces[0]["best_value"][:10], stored.history[5, :10], rtol=1e-3)
    assert "from 1 to 2" in evojit_command("plot", out, "--inside", 3).err
    assert "from 0 to 7" in evojit_command("plot", out, "--run", 8).err


def test_a_folder_in_the_wrong_place_gets_the_right_one(evojit_command, tmp_path):
    out = shutil.copytree(STORED, tmp_path / "results" / "old")
    assert f"{out} is one" in evojit_command("plot", out.parent).err
    assert "does not exist" in evojit_command("plot", "old").err
    advice = evojit_command("run", out).err.split("`")[1]
    assert "1 of 1 cells are kept" in evojit_command(*shlex.split(advice)[1:], "--no-plots").err


def test_a_stored_folder_of_version_1_opens_plots_and_resumes(evojit_command, tmp_path, monkeypatch):
    out = shutil.copytree(STORED, tmp_path / "out")
    stored = load_results(out)["sphere"]["catcma"]
    expected = (stored.best_params["x"] ** 2).sum(axis=1) + (stored.best_params["c"] != 0).sum(axis=1)
    np.testing.assert_allclose(stored.best_value, expected, rtol=1e-5)
    assert stored.history.shape == (3, 8)
    monkeypatch.setattr(runner, "minimize", None)
    assert (
        "1 of 1 cells are kept" in evojit_command("run", out / "config.toml", "--out", out, "--no-plots").err
    )
    assert evojit_command("plot", out).status == 0
    for name in ("convergence.png", "success.png"):
        assert (out / name).read_bytes().startswith(b"\x89PNG")


def test_names_stay_plain_text_and_inside_the_folder(evojit_command, write_config, tmp_path):
    done = evojit_command("run", write_config(BASELINE.replace('"cat-cstrs-1", ', "")), "--out", "a/b/out")
    assert done.status == 0, done.err
    assert "\x1b" not in done.out + done.err
    assert "=1+1 $\\x{$ ../../up\\x1b[2J" in done.out
    assert "Percent of instances solved" in done.out
    files = files_of(tmp_path)
    assert all(name.startswith("a/b/out/") for name in files if name != "study.toml")
    assert "a/b/out/data-profile.png" in files
    for name, column in [("summary", "strategy"), ("runs", "strategy"), ("data-profile", "solver")]:
        assert {row[column][:5] for row in rows_of(tmp_path / f"a/b/out/{name}.csv")} == {"'=1+1"}


def test_tpe_is_optunas_own_run(write_config, tmp_path):
    import optuna

    problem = '{ name = "sphere_int_com", n_continuous = 1, n_integer = 1, n_categorical = 1 }'
    text = f'max_evaluations = 25\nproblems = {problem}\nstrategies = {{ name = "tpe", bound = 2 }}'
    ours = tpe.run_cell(read_config(write_config(text)).cells[0], tmp_path / "saved", progress=False)

    def objective(trial):
        x, z = trial.suggest_float("x0", -2, 2), trial.suggest_int("z0", 0, 6) - 3
        return x**2 + z**2 + (trial.suggest_categorical("c0", range(5)) != 0)

    seed = int(np.random.SeedSequence([0, 0]).generate_state(1)[0])
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=25)
    expected = np.minimum.accumulate([trial.value for trial in study.trials])
    np.testing.assert_allclose(ours.history[0], expected, rtol=1e-5)


def test_tpe_reports_feasible_points_first_and_resumes_run_by_run(write_config, tmp_path, monkeypatch):
    cell = read_config(write_config(BASELINE)).cells[0]
    first = tpe.run_cell(cell, tmp_path / "saved", progress=False)
    values, constraints = jax.jit(jax.vmap(evojit.problems.get("cat-cstrs-1").objective))(first.best_params)
    np.testing.assert_allclose(first.best_value, values, rtol=1e-5)
    np.testing.assert_allclose(first.violation, (np.maximum(constraints, 0) ** 2).sum(axis=1), rtol=1e-4)
    np.testing.assert_array_equal(first.history[:, -1], np.where(first.violation, np.inf, first.best_value))
    monkeypatch.setattr(tpe, "_study", None)
    np.testing.assert_array_equal(tpe.run_cell(cell, tmp_path / "saved", False).history, first.history)
