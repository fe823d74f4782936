"""What a user waits for, for scripts/speed/benchmark.py. Each figure comes from a new process."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# The keywords of `minimize`.
JOBS = {
    "`auto`, one run of 200": {"max_evaluations": 200},
    "a Python objective, 80": {"max_evaluations": 80, "jit": False},
    "`catcmawm`, 256 runs of 1,200": {"max_evaluations": 1200, "strategy": "catcmawm", "num_runs": 256},
}
# Released names only, so that it runs in any checkout. It prints the seconds of each call in turn.
CALLS = """
import json, sys, time
import evojit, jax, jax.numpy as jnp, numpy as np
options = json.loads(sys.argv[1])

def space(width, label):
    return {
        "x": evojit.Real(-width, width, shape=2),
        "lr": evojit.Real(1e-5, width / 50, log=True),
        "depth": evojit.Integer(1, width + 3),
        "act": evojit.Categorical(["relu", "tanh", label]),
    }

def objective(centre):
    xp, best = (jnp, 1) if options.get("jit", True) else (np, "tanh")
    numbers = lambda p: xp.sum((xp.asarray(p["x"]) - centre) ** 2) + (xp.log10(p["lr"]) + 3) ** 2
    return lambda p: numbers(p) + (p["depth"] - 4) ** 2 + (p["act"] != best)

edited, larger = objective(2.0), {"max_evaluations": options["max_evaluations"] * 5 // 4}
calls = [
    (objective(1.0), space(5, "gelu"), {}),
    (edited, space(5, "gelu"), {}),
    (edited, space(7, "silu"), {}),
    (edited, space(7, "silu"), larger),
]
for function, variables, changes in calls[: int(sys.argv[2])]:
    began = time.perf_counter()
    jax.block_until_ready(evojit.minimize(function, variables, progress=False, **options | changes))
    print(time.perf_counter() - began)
"""
WAITS = (
    "the first call ever",
    "after an edit of the objective",
    "after a change of bounds and labels",
    "after a change of budget",
    "the first call of a second process",
)


def waits(checkout: Path, options: dict[str, object], cache: str) -> list[float]:
    """The seconds of each of WAITS, without the imports. The folder `cache` must be empty."""
    first, second = (
        _output(checkout, cache, "-c", CALLS, json.dumps(options), count) for count in ("4", "1")
    )
    return [float(line) for line in (first + second).split()]


def readme_example() -> str:
    """Return the first Python example of this checkout's README."""
    text = (Path(__file__).resolve().parents[2] / "README.md").read_text(encoding="utf-8")
    return re.findall(r"(?ms)^```python\n(.*?)^```", text)[0]


def whole_process(checkout: Path, cache: str, code: str) -> float:
    """The seconds that a program takes, with its imports."""
    began = time.perf_counter()
    _output(checkout, cache, "-c", code)
    return time.perf_counter() - began


def quickstart(checkout: Path, cache: str) -> float:
    """Return the seconds that `evojit run quickstart` takes, with its imports and plots."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        _output(checkout, cache, "-m", "evojit", "run", "quickstart", "--out", f"{folder}/results")
        return time.perf_counter() - began


def _output(checkout: Path, cache: str, *arguments: str) -> str:
    """Return what Python prints with these arguments, on that checkout's evojit and folder of programs."""
    paths = os.pathsep.join([str(checkout.resolve()), str(Path(__file__).resolve().parents[1])])
    environment = os.environ | {"PYTHONPATH": paths, "EVOJIT_CACHE_DIR": cache}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=checkout, env=environment, text=True)
