"""A process of a given checkout that calls `minimize` whenever benchmark.py asks it to."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from speed.peers import Workload

# Released names only, so that it runs in any checkout.
CHILD = """
import os, sys, jax
jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)) if sys.platform == "linux" else 2)
jax.config.update("jax_enable_x64", {x64})
import evojit, functools, jax.numpy as jnp
problem = evojit.problems.get("{problem}")

def rollout(params):  # as costly as a small policy search: 2,000 steps of a system of 32 numbers
    step = lambda state, _: (jnp.tanh(state[::-1] * params["x"][0] + params["x"][1] - state), None)
    return problem.objective(params) + jax.lax.scan(step, jnp.linspace(0, 1, 32), length=2000)[0].sum()

# A release's problems have no start, and the default is their optimum.
start = dict(mean={{kind: 2.0 for kind in problem.space if kind != "c"}}, sigma=1.0)
options = dict(objective=problem.objective, stop_early=False, progress=False) | start | dict({options})
print(flush=True)
for _ in sys.stdin:
    jax.block_until_ready(evojit.minimize(space=problem.space, **options))
    print(flush=True)
"""


@contextlib.contextmanager
def minimize_in(
    checkout: Path, options: str, problem: str = "sphere_int_com", x64: bool = False
) -> Iterator[Workload]:
    """Start the process, and yield a workload that makes it call `minimize` with these keywords."""
    command = [sys.executable, "-c", CHILD.format(options=options, problem=problem, x64=x64)]
    pipe = subprocess.PIPE
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    with subprocess.Popen(
        command, cwd=checkout, env=environment, stdin=pipe, stdout=pipe, text=True
    ) as child:

        def wait() -> None:
            if not child.stdout.readline():
                raise RuntimeError(f"the process in {checkout} has ended")

        def call() -> None:
            print(file=child.stdin, flush=True)
            wait()

        wait()
        yield Workload(call, 1)
