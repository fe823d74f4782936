"""No search changes unnoticed.

scripts/maintenance/pin_searches.py wrote the kept values, and says when to renew them.
"""

import os
import runpy
import subprocess
import sys
import types
from pathlib import Path

import pytest

import evojit
from evojit.strategies.registry import FACTORIES

SCRIPT = Path(__file__).parents[2] / "scripts/maintenance/pin_searches.py"
script = types.SimpleNamespace(**runpy.run_path(str(SCRIPT)))


def test_every_strategy_is_pinned():
    assert {name.partition("-")[0] for name in script.SEARCHES} == {*FACTORIES, "with_restarts"}


def test_every_kept_file_belongs_to_a_search():
    expected = {
        f"{name}-{precision}" for name, own in script.SEARCHES.items() for precision in own.precisions
    }
    assert {path.stem for path in script.PINNED.iterdir()} == expected


@pytest.mark.parametrize("name", script.SEARCHES)
def test_a_float64_search_is_as_pinned(name, x64):
    script.check(name, x64)


def test_the_float32_searches_are_as_pinned_under_the_code_generator_that_users_get():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run([sys.executable, SCRIPT, "--check", "--precision=float32"], env=environment, check=True)


def test_a_changed_search_is_noticed(monkeypatch):
    changed = lambda: evojit.catcma(script.PLAIN, margin="large")  # noqa: E731
    monkeypatch.setitem(script.SEARCHES, "catcma", script.SEARCHES["catcma"]._replace(make=changed))
    with pytest.raises(AssertionError, match="catcma"):
        script.check("catcma", "float32")
