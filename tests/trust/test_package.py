"""The package as a whole: what importing it does, and which part may import which."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import evojit

ROOT = Path(evojit.__file__).parent
LAYERS = [
    "_jax",
    "space",
    "distributions",
    "strategies",
    "storage",
    "problems",
    "running",
    "experiments",
    "integrations",
]
# What storage/ and running/ may know of the strategies: what all of them share, and their names.
INTERFACE = {
    f"evojit.strategies.{module}"
    for module in ("allowed", "base", "blueprints", "state", "incumbent", "fronts", "registry", "resuming")
}
HEAVY = [
    "loky",
    "matplotlib",
    "optuna",
    "optax",
    "pandas",
    "sklearn",
    "scipy.stats",
    "evojit.experiments",
]

FRESH_PROCESS = """
import json, os, sys
import jax

def settings():
    return {name: repr(value) for name, value in jax.config.values.items()} | dict(os.environ)

before = settings()
import evojit
imported, modules = settings(), list(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # which fails once a backend has started
before["jax_num_cpu_devices"] = imported["jax_num_cpu_devices"] = "3"
evojit.minimize(lambda c: c, evojit.Categorical(3), max_evaluations=8, strategy="catcma")
changed = {name for after in (imported, settings()) for name, value in before.items() if after[name] != value}
changed |= {name for name in settings().keys() - before.keys() if name.startswith(("JAX", "XLA"))}
print(json.dumps({"changed": sorted(changed), "modules": modules, "devices": jax.device_count()}))
"""


def test_importing_is_light_and_no_call_changes_a_setting():
    found = json.loads(subprocess.check_output([sys.executable, "-W", "error", "-c", FRESH_PROCESS]))
    assert found["changed"] == []
    assert found["devices"] == 3
    assert [name for name in HEAVY if name in found["modules"]] == []


def imports_of(path):
    """Full names, also of the imports inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_allowed(layer, name):
    package, other = [*name.split("."), None][:2]
    if package != "evojit" or other == layer:
        return True
    if other not in LAYERS:  # the public names, which are made of everything down to running/
        return layer in ("experiments", "integrations")
    if other == "strategies" and layer in ("storage", "problems", "running"):
        return layer != "problems" and ".".join(name.split(".")[:3]) in INTERFACE
    return LAYERS.index(other) < LAYERS.index(layer)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_from_those_before_it(layer):
    found = [(path.name, name) for path in (ROOT / layer).rglob("*.py") for name in imports_of(path)]
    assert found
    assert [(file, name) for file, name in found if not is_allowed(layer, name)] == []


def test_every_package_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


def test_the_imports_that_a_release_s_docs_showed_still_work():
    from evojit.space import Point
    from evojit.strategies.base import Kernel, searchable, to_strategy
    from evojit.strategies.incumbent import best_of, better_of, no_incumbent

    for shown in (Point, Kernel, searchable, to_strategy, best_of, better_of, no_incumbent):
        assert getattr(evojit.extend, shown.__name__) is shown
