"""Checkpoints that an earlier evojit wrote, by scripts/store_fixtures.py, must still open."""

import runpy
import shutil
import types
from pathlib import Path

import jax
import pytest

import evojit
from evojit.storage.files import VERSION
from evojit.strategies.registry import FACTORIES

script = types.SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts/store_fixtures.py")))
STATES = sorted(script.STORED.glob("version*/*.msgpack"))


def test_every_strategy_has_a_state_in_the_current_format():
    assert {path.stem for path in STATES if path.parent.name == f"version{VERSION}"} == set(FACTORIES)


@pytest.mark.parametrize("path", STATES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_state_opens(path):
    strategy = script.strategy_named(path.stem)
    best = strategy.best(evojit.load(path, like=jax.eval_shape(strategy.init, jax.random.key(0))))
    point = evojit.labels(strategy.kernel.layout.space, best.params)
    assert best.value == pytest.approx(script.objective(point), rel=1e-5)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_stored_batch_resumes(version, tmp_path):
    folder = shutil.copytree(script.STORED / f"version{version}" / "minimize", tmp_path / "minimize")
    calls = []
    result = script.minimize(lambda params: calls.append(params) or script.objective(params), folder)
    # The unfinished generation of both runs is evaluated again if this machine rounds its points differently.
    repeated = len(calls) + script.EVALUATIONS_BEFORE_THE_CRASH - result.evaluations.sum()
    assert 0 <= repeated < 2 * result.history_evaluations[0, 0]
    assert (result.best_value < result.history[:, 1]).all()
