"""The processor time that the host spends on each evaluation of a Python objective, with catcmawm.

    python scripts/speed/host_cost.py [--evaluations N] [--optimizer] [--checkpoint] [--callback]

It prints the milliseconds for each fifth of the run, so that a cost which grows with the trials shows, and
then their range as a table.
"""

import argparse
import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import print_header, print_row

SPACE = {
    "x": evojit.Real(-5, 5, shape=5),
    "lr": evojit.Real(1e-5, 1, log=True),
    "n": evojit.Integer(0, 20),
    "a": evojit.Categorical(["r", "t", "g"]),
}
WARM_UP = 50  # evaluations, which may wait for the compiler


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--evaluations", type=int, default=2000)
    for flag in ("--optimizer", "--checkpoint", "--callback"):
        parser.add_argument(flag, action="store_true")
    arguments = parser.parse_args()
    times = []

    def objective(params):
        times.append(time.process_time())
        return random.random()

    with tempfile.TemporaryDirectory() as folder:
        options = {"max_evaluations": arguments.evaluations, "strategy": "catcmawm", "stop_early": False}
        options["checkpoint"] = folder if arguments.checkpoint else None
        if arguments.optimizer:
            optimizer = evojit.Optimizer(SPACE, **options)
            while optimizer.remaining:
                trial = optimizer.ask()
                optimizer.tell(trial, objective(trial.params))
        else:
            callback = (lambda result: False) if arguments.callback else None
            evojit.minimize(objective, SPACE, jit=False, callback=callback, **options)
    fifths = [1e3 * part.mean() for part in np.array_split(np.diff(times[WARM_UP:]), 5)]
    print(*(f"{milliseconds:.2f}" for milliseconds in fifths))

    call = "`Optimizer`" if arguments.optimizer else "`minimize`"
    for option in ("callback", "checkpoint"):
        if getattr(arguments, option):
            call += f" with a `{option}`"
    print_header("call", "ms")
    print_row(call, f"{min(fifths):.1f} to {max(fifths):.1f}")


if __name__ == "__main__":
    main()
