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
import time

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


def kernels_of_a_generation(text, is_fused):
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


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--strategies", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--runs", nargs="+", type=int, default=[1024])
    parser.add_argument("--chips", nargs="+", type=int, choices=[1, 4], default=[1, 4])
    options = parser.parse_args()
    devices = tuple(topologies.get_topology_desc("v5e:2x2", "tpu").devices)
    print("| strategy | runs | chips | width | way | compiling, s | MiB on a chip | fusions | copies |")
    for name in options.strategies:
        strategy, problem, budget = WORKS[name]
        problem = evojit.problems.get(problem)
        for runs, chips in ((runs, chips) for runs in options.runs for chips in options.chips):
            settings = {"strategy": strategy, "max_evaluations": budget, "n_objectives": problem.n_objectives}
            call = checked_call(Arguments(problem.objective, problem.space, num_runs=runs, **settings))
            began = time.perf_counter()
            batch = TracedBatch(*job_and_objective(call), devices[:chips], CHIP_MEMORY)
            seconds, segments = time.perf_counter() - began, batch.segments(batch.plan)
            is_fused = batch.plan.objective_effort is None
            programs = [segments] if is_fused else segments.programs
            texts = [program.program.compiled.as_text() for program in programs]
            kinds = sum((kernels_of_a_generation(text, is_fused) for text in texts), collections.Counter())
            sizes = (
                "fused" if is_fused else "stepped",
                f"{seconds:.0f}",
                f"{segments.bytes_per_device / 2**20:,.0f}",
            )
            counts = kinds["fusion"], kinds["copy"]
            print(
                "",
                name,
                f"{runs:,}",
                chips,
                f"{batch.plan.width:,}",
                *sizes,
                *counts,
                "",
                sep=" | ",
                flush=True,
            )


if __name__ == "__main__":
    main()
