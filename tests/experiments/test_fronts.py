"""Experiments and plots on problems with several objectives."""

import csv
import json
import shutil
import types
from pathlib import Path

import moocore
import numpy as np
import pytest
from matplotlib import pyplot

import evojit
from evojit.experiments import load_results
from evojit.experiments.execution import runner

from ..running.conftest import quick_compilation  # noqa: F401

STORED = Path(__file__).parent / "stored" / "version-2"
CONFIG = """
runs = 2
max_evaluations = 4000
history = 5
problems = ["octant"]

[[strategies]]
name = "como_catcmawm"
n_kernels = 2
"""


def test_a_config_gives_fronts_hypervolumes_and_their_plots(evojit_command, write_config, tmp_path):
    path, out = write_config(CONFIG), tmp_path / "out"
    assert "median hypervolume" in evojit_command("run", path, "--out", out).out
    assert {file.name for file in out.glob("*.png")} == {"front.png", "hypervolume.png"}
    assert json.loads((out / "experiment.json").read_text())["version"] == 3
    (outcome,) = load_results(out)["octant"].values()
    rows = list(csv.DictReader((out / "runs.csv").read_text().splitlines()))
    for row, values in zip(rows, outcome.front.values, strict=True):
        expected = moocore.hypervolume(values[~np.isnan(values[:, 0])], ref=[1.1] * 3)
        assert float(row["hypervolume"]) == pytest.approx(expected, 1e-4) and expected > 0
    assert "1 of 1 cells are kept" in evojit_command("run", path, "--out", out, "--no-plots").err


def test_a_stored_folder_of_version_2_opens_plots_and_resumes(evojit_command, tmp_path, monkeypatch):
    out = shutil.copytree(STORED, tmp_path / "out")
    (outcome,) = load_results(out)["octant"].values()
    rows = list(csv.DictReader((out / "runs.csv").read_text().splitlines()))
    assert outcome.evaluations.tolist() == [int(row["evaluations"]) for row in rows]
    assert outcome.history.shape == (2, 5)
    for run, row in enumerate(rows):
        values = outcome.front.values[run]
        expected = moocore.hypervolume(values[~np.isnan(values[:, 0])], ref=outcome.reference_point[run])
        assert expected > 0
        assert float(row["hypervolume"]) == pytest.approx(expected, 1e-4)
        assert outcome.hypervolume[run] == pytest.approx(expected, 1e-4)
    monkeypatch.setattr(runner, "minimize", None)
    assert (
        "1 of 1 cells are kept" in evojit_command("run", out / "config.toml", "--out", out, "--no-plots").err
    )
    assert evojit_command("plot", out).status == 0
    assert {file.name for file in out.glob("*.png")} == {"front.png", "hypervolume.png"}


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ("target = 1" + CONFIG, "target is for problems of one objective"),
        ("data_profile = true" + CONFIG, "data_profile is for problems of one objective"),
        (CONFIG + '[[strategies]]\nname = "tpe"', "tpe is for problems of one objective"),
        (CONFIG + '[[strategies]]\nname = "catcmawm"', 'use "auto" or "como_catcmawm"'),
    ],
)
def test_what_needs_one_objective_is_refused_before_any_run(config, words, evojit_command, write_config):
    assert words in evojit_command("run", write_config(config), "--check").err


def test_the_plots_show_the_median_run_and_warn_of_different_reference_points():
    values = np.array([[[1, 2], [9, 0]], [[0, 1], [1, 0]], [[2, 2], [np.nan] * 2]])
    result = types.SimpleNamespace(
        front=evojit.Front(None, values),
        hypervolume=[2, 8, 1],
        reference_point=[[3, 3]] * 3,
        history=[[0, 2], [1, 8], [0, 1]],
        history_evaluations=[10, 20],
    )
    ax = evojit.plots.front(result, names=["error", "cost"])
    assert (ax.lines[0].get_xydata().tolist(), ax.get_ylabel()) == ([[1, 2]], "cost")
    assert evojit.plots.hypervolume(result).lines[0].get_xydata().tolist() == [[10, 0], [20, 2]]
    result.reference_point = [[3, 3], [3, 4], [3, 3]]
    with pytest.warns(UserWarning, match="reference_point="):
        evojit.plots.hypervolume(result)
    with pytest.raises(ValueError, match="several objectives"):
        evojit.plots.convergence(result)
    pyplot.close("all")
