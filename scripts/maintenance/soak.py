"""Run every hard case at full length, for every strategy that accepts it, in both precisions.

    python scripts/maintenance/soak.py
    python scripts/maintenance/soak.py --strategy catmads --precision float32 --case '*past_convergence'

The cases are those of tests/trust/cases.py, so this needs the `test` extra. It prints a line for each,
and exits with 1 if any has failed, the known misses aside.
"""

import argparse
import fnmatch
import itertools
import sys
import time
from pathlib import Path

import jax

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))

from trust.cases import CASES, Bench
from trust.contenders import CONTENDERS

PRECISIONS = ["float32", "float64"]
# They run and are reported, but do not count as failures. docs/reference/guarantees.md describes them.
KNOWN_MISSES = {("float64", "with_restarts", "a_billion_integers"), ("float32", "icatcma", "population_of_3")}
KNOWN_MISSES |= {(precision, "catmads", "ellipsoid_with_binary_variables") for precision in PRECISIONS}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--strategy", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--precision", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    parser.add_argument("--case", nargs="+", default=["*"], help="names of cases, or patterns")
    arguments = parser.parse_args()
    for pattern in arguments.case:
        if not fnmatch.filter(CASES, pattern):
            parser.error(f"no case matches {pattern!r}; the cases are {', '.join(CASES)}")
    return arguments


def failure_of(name: str, bench: Bench) -> str | None:
    try:
        CASES[name](bench)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def main() -> int:
    arguments = parse_arguments()
    names = [name for name in CASES if any(fnmatch.fnmatch(name, pattern) for pattern in arguments.case)]
    failures, known = [], 0
    for precision, strategy in itertools.product(arguments.precision, arguments.strategy):
        jax.config.update("jax_enable_x64", precision == "float64")
        bench = Bench(CONTENDERS[strategy], is_soak=True)
        for name in names:
            if CASES[name].needs <= bench.contender.has:
                began = time.process_time()
                failure = failure_of(name, bench)
                if failure and (precision, strategy, name) in KNOWN_MISSES:
                    failure, known = f"known miss: {failure}", known + 1
                failures.append(failure)
                seconds = time.process_time() - began
                print(
                    f"{precision} {strategy:13} {name:52} {seconds:6.1f} CPU s  {failure or 'ok'}", flush=True
                )
        jax.clear_caches()
    print(f"{failures.count(None)} of {len(failures)} passed; known misses: {known}")
    return int(failures.count(None) + known < len(failures))


if __name__ == "__main__":
    sys.exit(main())
