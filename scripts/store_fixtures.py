"""Write the small checkpoints that tests/running/test_stored.py requires every later release to open.

    python scripts/store_fixtures.py

It writes the folder of the current format version alone. Once a version is released its files stay as they
are: if a state changes after that, raise the version and convert the old names in evojit/running/files.py.
"""

import contextlib
import shutil
from pathlib import Path

import jax

import evojit
from evojit.running.files import VERSION
from evojit.strategies import registry

STORED = Path(__file__).resolve().parents[1] / "tests" / "running" / "stored"
SPACE = {"x": evojit.Real(-3, 3, shape=(2,)), "c": evojit.Categorical(["a", "b", "c"])}
WITH_INTEGER = SPACE | {"z": evojit.Integer(-3, 3)}
EVALUATIONS_BEFORE_THE_CRASH = 40


def objective(params):
    """For a point with labels."""
    return sum(x**2 for x in params["x"]) + params.get("z", 0) ** 2 + (params["c"] != "b")


def strategy_named(name):
    """On the richest space that it accepts, and with a constraint, so that every part has a state."""
    with contextlib.suppress(ValueError):
        return registry.build(name, WITH_INTEGER, max_evaluations=200, n_constraints=1)
    return registry.build(name, SPACE, max_evaluations=200, n_constraints=1)


def minimize(objective, folder):
    """The call whose checkpoint is stored."""
    return evojit.minimize(
        objective, SPACE, strategy="catcma", max_evaluations=100, num_runs=2, jit=False, checkpoint=folder
    )


def store_state(name, path):
    """A state between its third ask and tell."""
    strategy = strategy_named(name)
    space, members = strategy.kernel.layout.space, range(strategy.population_size)
    candidates, state = strategy.ask(jax.random.key(1), strategy.init(jax.random.key(0)))
    for seed in (2, 3):
        points = [evojit.labels(space, jax.tree.map(lambda leaf, i=i: leaf[i], candidates)) for i in members]
        state = strategy.tell(state, [objective(point) for point in points], [[-1.0] for _ in points])
        candidates, state = strategy.ask(jax.random.key(seed), state)
    evojit.save(path, state)


def store_batch(folder):
    """A batch that was interrupted within a generation."""
    calls = iter(range(EVALUATIONS_BEFORE_THE_CRASH))

    def crashing(params):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return objective(params)

    with contextlib.suppress(KeyboardInterrupt):
        minimize(crashing, folder)


def main():
    jax.config.update("jax_enable_x64", False)
    folder = STORED / f"version{VERSION}"
    shutil.rmtree(folder, ignore_errors=True)
    for name in registry.FACTORIES:
        store_state(name, folder / f"{name}.msgpack")
    store_batch(folder / "minimize")
    for path in sorted(folder.rglob("*.msgpack")):
        print(f"{path.relative_to(STORED)}: {path.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
