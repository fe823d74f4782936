"""Folders that a release left unfinished go on from the start that they were made with.

Commit 7aa7f38 wrote both, and was interrupted in the second cell. Their configs set no start.
"""

import shutil
from pathlib import Path

import numpy as np

import evojit
from evojit.experiments import load_results
from evojit.experiments.config.experiment import read_config

from ..running.conftest import quick_compilation  # noqa: F401

STORED = Path(__file__).parent / "stored"
SPHERE = evojit.problems.get("sphere_com", n_continuous=2, n_categorical=2)


def assert_all_began(out, **start):
    expected = evojit.minimize(
        SPHERE.objective, SPHERE.space, strategy="catcma", num_runs=4, max_evaluations=200, history=8, **start
    )
    outcomes = load_results(out)["sphere"]
    assert len(outcomes) == 3
    for outcome in outcomes.values():  # the first points, since later ones depend on the machine's rounding
        np.testing.assert_allclose(outcome.history[:, :3], expected.history[:, :3], rtol=1e-3)
        assert outcome.evaluations.tolist() == expected.evaluations.tolist()


def test_version_1_keeps_its_start_until_every_cell_is_overwritten(evojit_command, tmp_path):
    out = shutil.copytree(STORED / "version-1-unfinished", tmp_path / "out")
    run = ["run", out / "config.toml", "--out", out, "--no-plots"]
    assert "keep the strategy's default start" in evojit_command(*run).err
    assert_all_began(out)
    assert evojit_command(*run, "--overwrite", "--only", "finished").status == 0
    assert "3 of 3 cells are kept" in evojit_command(*run).err
    assert_all_began(out)

    assert "default start" not in evojit_command(*run, "--overwrite").err
    assert_all_began(out, mean=SPHERE.mean, sigma=SPHERE.sigma)


def test_version_2_goes_on_from_its_checkpoint(evojit_command, tmp_path):
    out = shutil.copytree(STORED / "version-2-unfinished", tmp_path / "out")
    # `minimize` would refuse that checkpoint under any other start.
    done = evojit_command("run", out / "config.toml", "--out", out, "--no-plots")
    assert done.status == 0 and "1 of 2 cells are kept" in done.err
    assert list(load_results(out)) == ["convex", "sphere"]


def test_a_new_folder_of_the_default_start_is_not_taken_for_a_released_one(evojit_command, write_config):
    text = (STORED / "version-1-unfinished" / "config.toml").read_text()
    with_default = write_config(f'mean = "default"\nsigma = "default"\n{text}', "default.toml")
    assert evojit_command("run", with_default, "--out", "out", "--no-plots").status == 0
    assert_all_began("out")
    assert "mean = None" in evojit_command("run", write_config(text), "--out", "out").err


def test_a_config_may_drop_a_start_that_repeats_the_problems(write_config):
    text = 'max_evaluations = 100\nproblems = "sphere_int_com"\nstrategies = "catcmawm"'
    repeated = read_config(write_config(f"mean = {{ low = 1, high = 3 }}\nsigma = 1\n{text}"))
    assert read_config(write_config(text)).cells == repeated.cells
