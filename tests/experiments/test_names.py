"""The public names of experiments/, as the docs write them."""

import pickle
import subprocess
import sys

import pytest

from evojit.experiments import Comparison
from evojit.experiments.cell import CellResult

NAMES = {
    "experiments": ["compare", "Comparison", "load_results", "data_profile", "Yardstick"],
    "plots": ["convergence", "success", "data_profile", "inside", "front", "hypervolume", "Yardstick"],
}


@pytest.mark.parametrize("module", NAMES)
def test_the_names_are_there_after_a_bare_import_and_without_matplotlib(module):
    lines = ["import sys", "sys.modules['matplotlib'] = None", "import evojit"]
    lines += [f"assert callable(evojit.{module}.{name})" for name in NAMES[module]]
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


def test_the_classes_in_a_released_pickle_of_a_comparison_are_found():
    assert pickle.loads(b"cevojit.experiments.results.comparison\nComparison\n.") is Comparison
    assert pickle.loads(b"cevojit.experiments.cell\nOutcome\n.") is CellResult
