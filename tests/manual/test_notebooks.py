"""Each notebook runs in a real kernel, and shows what its text says."""

import importlib.machinery
import importlib.util
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from ..running.conftest import quick_compilation  # noqa: F401

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"

# Run as a last cell.
CLAIMS = {
    "1-first-optimisation": """
# The cheapest beam of each discrete choice has the least height that is stiff enough.
costs = [
    price * planks * thickness * height * SPAN + 2 * planks
    for stiffness, price in zip(STIFFNESS, PRICE)
    for planks in range(1, 9)
    for thickness in [0.022, 0.038, 0.05]
    if (height := (LOAD * SPAN**3 / (4 * stiffness * planks * thickness * MOST_SAG)) ** (1 / 3)) <= 0.25
]
np.testing.assert_allclose(python_beam(design)[0], min(costs), rtol=1e-3)
assert from_guess.violation == 0 and 0.999 * min(costs) < from_guess.best_value < python_beam(
    guess | {"thickness": 0.05}
)[0]
""",
    "2-thousand-seeds": """
small, good, large = (np.mean(runs.evaluations_to_target > 0) for runs in comparison["sphere"].values())
assert good > 0.95
assert max(small, large) < good
""",
    "3-tuning-flax": """
assert accuracy > 0.93
assert result.evaluations == 24 < len(statuses) and "stopped" in statuses
of_carry = loss(result.best_carry["weights"], result.best_params, *validation)
np.testing.assert_allclose(of_carry, result.best_value, rtol=1e-3)
""",
    "4-icatcma-interaction": """
assert solved["icatcma"].min() > 0.8
assert solved["catcma"][0] > 0.8 > 0.3 > solved["catcma"][-1]
""",
    "5-costly-python-objective": """
assert set(trials["model.choice"]) == {"linear", "tree", "svm"} and len(trials["value"]) == 80
np.testing.assert_allclose(error_and_cost(result.front_points[0]), result.front.values[0])
assert len({point["model"]["choice"] for point in result.front_points}) > 1
assert result.front.values[0, 0] < 0.1
""",
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_every_notebook_is_valid_tested_and_stores_no_output():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(CLAIMS)
    for notebook in map(read, CLAIMS):
        nbformat.validate(notebook)
        assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@pytest.mark.parametrize("name", CLAIMS)
def test_it_runs_and_plots(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = read(name)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    NotebookClient(notebook, startup_timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


@pytest.mark.parametrize("name", CLAIMS)
def test_the_first_cell_installs_only_a_missing_evojit(name, tmp_path, monkeypatch):
    source, commands = code_cells(read(name))[0].source, []
    monkeypatch.setattr(subprocess, "check_call", commands.append)
    monkeypatch.chdir(FOLDER)
    exec(source, {})
    assert not commands

    for found in (None, importlib.machinery.ModuleSpec("evojit", None, is_package=True)):
        monkeypatch.setattr(importlib.util, "find_spec", lambda _, found=found: found)
        exec(source, {})
        assert commands.pop()[:5] == [sys.executable, "-m", "pip", "install", ".."]

    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match="set SOURCE"):
        exec(source, {})
