"""`--import`, with own.py as the user's module."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from evojit.experiments import load_results

from ..running.conftest import quick_compilation  # noqa: F401

CONFIG = """
runs = 4
max_evaluations = 200
history = 8
mean = 3
problems = "Bowl"
strategies = { name = "jitter", label = "mine", sigma = 0.001, centre = "Start" }
"""


@pytest.fixture(autouse=True)
def module(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield Path(shutil.copy(Path(__file__).with_name("own.py"), tmp_path / "my_module.py"))
    sys.modules.pop("my_module", None)


def test_a_config_runs_a_modules_problem_and_factory_until_they_change(evojit_command, write_config, module):
    run = ["run", write_config(CONFIG), "--out", "out", "--no-plots", "--import"]
    assert evojit_command(*run, "my_module").status == 0
    np.testing.assert_allclose(load_results("out")["bowl"]["mine"].best_params["model.w"], 3, atol=0.01)
    assert "1 of 1 cells are kept" in evojit_command(*run, module).err

    assert "pass --import" in evojit_command("plot", "out", "--inside").err
    assert evojit_command("plot", "out", "--inside", "--import", module).status == 0

    edited = module.with_name("random.py")  # which must not be taken for Python's own
    edited.write_text(module.read_text().replace("SHIFT = 1.0", "SHIFT = 2.0"))
    assert "the problem 'bowl' has changed" in evojit_command(*run, edited).err
    assert "has changed" in evojit_command("plot", "out", "--inside", "--import", edited).err


def test_a_config_alone_runs_no_code_and_an_unknown_name_points_to_the_flag(evojit_command, write_config):
    for name in ("bowl", "my_module", "my_module.bowl"):
        done = evojit_command("run", write_config(CONFIG.replace("Bowl", name)))
        assert done.status == 2 and "--import MODULE" in done.err
    assert "my_module" not in sys.modules


def test_list_adds_what_the_module_offers_and_nothing_else(evojit_command):
    without = {line.split()[0] for line in evojit_command("list").out.splitlines() if line}
    lines = {
        line.split()[0]: line
        for line in evojit_command("list", "--import", "my_module").out.splitlines()
        if line
    }
    assert {name for name in lines.keys() - without if name.strip("-")} == {"bowl", "jitter"}
    assert "sigma=0.5" in lines["jitter"]


@pytest.mark.parametrize(
    ("name", "source", "words"),
    [
        ("absent_module", None, "no such module"),
        ("absent.py", None, "no such file"),
        ("broken.py", "\n1 / 0", "broken.py, line 2"),
        ("needy.py", "import absent_module", "No module named 'absent_module'"),
        ("empty.py", "def search(variables): ...", "first parameter is `space`"),
        ("clash.py", "def CatCMA(space): ...", "another strategy has the name 'CatCMA'"),
    ],
)
def test_a_faulty_module_is_named_in_one_line(name, source, words, evojit_command, write_config):
    if source is not None:
        write_config(source, name)
    done = evojit_command("run", write_config(CONFIG), "--import", name)
    sys.modules.pop(Path(name).stem, None)
    assert done.status == 2 and done.err.count("\n") == 1
    assert f"--import {name}: " in done.err and words in done.err
