"""The worked examples of the guides, on small budgets."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest


def script(name):
    if name not in sys.modules:  # a Flax module looks its Python module up
        spec = importlib.util.spec_from_file_location(
            name, Path(__file__).parents[2] / f"scripts/examples/{name}.py"
        )
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def table(text):
    """The first number of each cell of a Markdown table, by the name of its row."""
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")][2:]
    return {name: [float(cell.split()[0]) for cell in cells] for name, *cells in rows}


def test_every_search_tunes_a_good_classifier(capsys, monkeypatch):
    digits = script("tune_digits")
    searches = digits.searches(16)
    del searches["evojit, `auto`"]  # the code of the first row with a strategy that is slow to compile
    monkeypatch.setattr(digits, "searches", {16: searches}.get)
    digits.main(["--seeds", "2", "--trainings", "16"])
    rows = table(capsys.readouterr().out)
    assert list(rows) == ["evojit, `catcmawm`", "random search", "Optuna, TPE"]
    for accuracy, loss, _, _ in rows.values():
        assert accuracy > 92 and loss < 0.25


def test_the_test_images_are_held_out():
    task, test = script("tune_digits").load(0)
    parts = [set(map(bytes, np.asarray(images))) for images, _ in (task.train, task.validation, test)]
    assert [len(part) for part in parts] == [1078, 359, 360]
    assert len(set.union(*parts)) == 1797


def test_the_masked_classifier_is_a_narrow_one():
    rng = np.random.default_rng(0)
    images, first, second = (rng.normal(size=shape) for shape in [(5, 64), (64, 64), (64, 10)])
    layers = {
        "Dense_0": {"kernel": first, "bias": np.ones(64)},
        "Dense_1": {"kernel": second, "bias": np.ones(10)},
    }
    apply = jax.jit(script("tune_digits").Classifier().apply)
    logits = apply({"params": layers}, images, {"width": 7, "activation": 1})
    np.testing.assert_allclose(logits, np.tanh(images @ first[:, :7] + 1) @ second[:7] + 1, atol=1e-4)


def test_evolved_policies_swing_up(capsys):
    script("evolve_policy").main(["--seeds", "2", "--episodes", "960"])
    output = capsys.readouterr().out
    luckiest, _, after, before, _, by_auto = (median for median, _, _ in table(output).values())
    assert luckiest > after > max(-100, before)
    assert by_auto > max(-100, before)
    assert output.count("'activation': '") == 2


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("tune_digits", "--seeds 1"), ("tune_digits", "--trainings 12"), ("evolve_policy", "--episodes 5")],
)
def test_a_budget_that_cannot_work_is_refused(name, arguments, capsys):
    with pytest.raises(SystemExit):
        script(name).main(arguments.split())
    assert f"{arguments.split()[0]} " in capsys.readouterr().err.splitlines()[-1]


def test_models_are_chosen_for_error_against_cost_on_a_process_pool():
    path = Path(__file__).parents[2] / "scripts/examples/choose_model.py"
    output = subprocess.check_output([sys.executable, path, "--trials", "40"], text=True)
    assert float(re.search(r"hypervolume\s+([\d.]+)", output)[1]) > 0.5
