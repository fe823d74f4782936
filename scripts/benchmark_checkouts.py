"""The same work in two checkouts, for scripts/benchmark.py. Each has a process that waits for its turn."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmark_peers import Workload

# Released names only, so that it runs in any checkout.
CHILD = """
import os, sys, jax
jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)) if sys.platform == "linux" else 2)
import evojit
problem = evojit.problems.get("sphere_int_com")
print(flush=True)
for _ in sys.stdin:
    result = evojit.minimize(problem.objective, problem.space, stop_early=False, progress=False, {options})
    jax.block_until_ready(result)
    print(flush=True)
"""


@contextlib.contextmanager
def minimize_in(checkout: Path, options: str) -> Iterator[Workload]:
    """`minimize` on sphere_int_com in float32, with these keywords."""
    command, pipe = [sys.executable, "-c", CHILD.format(options=options)], subprocess.PIPE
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
