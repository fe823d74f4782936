"""Compile the programs of `minimize` for a TPU v5e, on a machine that has none. Nothing is run.

    pip install libtpu==0.0.42    # the one that goes with JAX 0.10.2
    unshare -rn python scripts/speed/compile_for_tpu.py [--strategies catcma] [--runs 1024] [--chips 1 4]

libtpu asks a cloud's metadata service about the machine unless told not to. This script tells it so, and
`unshare -rn` takes the network away besides.
"""

import argparse
import collections
import os
import re
import sys
import time
from pathlib import Path

os.environ.update(
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    ENABLE_RUNTIME_UPTIME_TELEMETRY="0",
    JAX_PLATFORMS="cpu",
    EVOJIT_CACHE_DIR="",
)

from jax.experimental import topologies

import evojit
from evojit.running.arguments import Arguments
from evojit.running.batches.objective import job_and_objective
from evojit.running.batches.traced import TracedBatch
from evojit.running.call import checked_call

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

CHIP_MEMORY = 16 * 2**30
# The strategy, the problem and the budget.
WORKS = {
    "catcma": ("catcma", "sphere_com", 10_000),
    "catcmawm": ("catcmawm", "sphere_int_com", 10_000),
    "icatcma": ("icatcma", "f_ii", 10_000),
    "catmads": ("catmads", "cat-3", 1_000),
    "como_catcmawm": ("como_catcmawm", "convex", 10_000),
    "auto": ("auto", "sphere_int_com", 10_000),
    "auto-models": ("auto", "sphere_int_com", 1_000),
}
LABELS = {"auto": "`auto` without models", "auto-models": "`auto` with models"}  # others go by their names


def instructions_of_a_generation(text, is_fused):
    """The instructions by kind in a program's generation, with what that calls, each counted once.

    In a fused program it is the loop inside the loop over the points of the history.
    """
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text))

    def count(name):
        kinds = collections.Counter(re.findall(r"[\]})] ([\w-]+)\(", bodies[name]))
        called = re.findall(
            r"(?:body|(?:true|false)_computation|branch_computations)=(\{.*?\}|%[\w.-]+)", bodies[name]
        )
        return sum(map(count, re.findall(r"%([\w.-]+)", " ".join(called))), kinds)

    name = re.search(r"ENTRY %([\w.-]+)", text)[1]
    for _ in range(2 if is_fused else 0):
        name = max(re.findall(r"body=%([\w.-]+)", bodies[name]), key=lambda body: count(body).total())
    return count(name)


def compiled_figures(name, runs, devices):
    """Compile one of WORKS, and return its seconds, MiB on a chip, fusions and copies, as text."""
    strategy, problem_name, budget = WORKS[name]
    problem = evojit.problems.get(problem_name)
    settings = {"strategy": strategy, "max_evaluations": budget, "n_objectives": problem.n_objectives}
    call = checked_call(Arguments(problem.objective, problem.space, num_runs=runs, **settings))
    began = time.perf_counter()
    batch = TracedBatch(*job_and_objective(call), devices, CHIP_MEMORY)
    seconds = time.perf_counter() - began

    segments = batch.segments(batch.plan)
    is_fused = batch.plan.objective_effort is None
    way = "fused" if is_fused else "stepped"
    print(
        f"{name} on {len(devices)} chips is {way}, in chunks of {batch.plan.width:,} runs.", file=sys.stderr
    )
    programs = [segments] if is_fused else segments.programs
    kinds = collections.Counter()
    for program in programs:
        kinds += instructions_of_a_generation(program.program.compiled.as_text(), is_fused)
    mebibytes = segments.bytes_per_device / 2**20
    return f"{seconds:.0f}", f"{mebibytes:,.0f}", str(kinds["fusion"]), str(kinds["copy"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--strategies", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--runs", type=int, default=1024)
    parser.add_argument("--chips", nargs="+", type=int, choices=[1, 4], default=[1, 4])
    options = parser.parse_args()
    devices = tuple(topologies.get_topology_desc("v5e:2x2", "tpu").devices)
    print_header("strategy", "compiling, s", "MiB on a chip", "fusions", "copies")
    for name in options.strategies:
        by_chips = [compiled_figures(name, options.runs, devices[:chips]) for chips in options.chips]
        cells = [" / ".join(figures) for figures in zip(*by_chips, strict=True)]
        print_row(LABELS.get(name, f"`{name}`"), *cells)


if __name__ == "__main__":
    main()
