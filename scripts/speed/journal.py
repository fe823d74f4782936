"""The cost of opening a journal and of sharing one, for scripts/speed/benchmark.py.

Each step is a new process in some checkout, which runs this file with the step's name. The steps use released
names alone, but for `read`. Times leave out the imports.
"""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import filelock

import evojit

SPACE = {
    "x": evojit.Real(-5, 5, shape=5),
    "lr": evojit.Real(1e-5, 1, log=True),
    "n": evojit.Integer(0, 20),
    "a": evojit.Categorical(["r", "t", "g"]),
}
BUDGET = 20_000
POPULATION = 10  # of auto without models, in this space
STRATEGIES = {
    "auto": "auto",
    "auto with models": functools.partial(evojit.auto, models=True),
}


def start(checkout: Path, step: str, *arguments: Any) -> subprocess.Popen:
    """A process that takes one step in a checkout."""
    command = [sys.executable, str(Path(__file__).resolve()), step, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def seconds_of(process: subprocess.Popen) -> list[float]:
    """What a step prints."""
    output, _ = process.communicate()
    if process.returncode:
        raise RuntimeError(f"{process.args} has failed")
    return [float(word) for word in output.split()]


def objective(params: dict[str, Any]) -> float:
    return sum((x - 1) ** 2 for x in params["x"]) + params["lr"] + abs(params["n"] - 7) + (params["a"] != "g")


def opened(folder: str, strategy: str) -> evojit.Optimizer:
    return evojit.Optimizer(SPACE, BUDGET, strategy=STRATEGIES[strategy], checkpoint=folder)


def write(folder: str, strategy: str, trials: str) -> None:
    """Make a journal."""
    optimizer = opened(folder, strategy)
    for _ in range(int(trials)):
        trial = optimizer.ask()
        optimizer.tell(trial, objective(trial.params))


def open_and_ask(folder: str, strategy: str, asks: str) -> None:
    """The seconds to open the journal and ask: in a new process, and again once all is compiled."""
    for _ in range(2):
        began = time.perf_counter()
        optimizer = opened(folder, strategy)
        for _ in range(int(asks)):
            optimizer.ask()
        print(time.perf_counter() - began)


def read(folder: str) -> None:
    """The seconds of `read_trials`."""
    began = time.perf_counter()
    evojit.read_trials(folder)
    print(time.perf_counter() - began)


def one_trial(folder: str, strategy: str) -> None:
    """Open, ask and tell, and print the longest time for which the folder's lock was held."""
    acquire = filelock.BaseFileLock.acquire
    release = filelock.BaseFileLock.release
    acquired_at: dict[int, float] = {}
    holds = [0.0]

    def timed_acquire(lock: Any, *arguments: Any, **options: Any) -> Any:
        acquired = acquire(lock, *arguments, **options)
        acquired_at.setdefault(id(lock), time.perf_counter())
        return acquired

    def timed_release(lock: Any, *arguments: Any, **options: Any) -> None:
        release(lock, *arguments, **options)
        if not lock.is_locked and id(lock) in acquired_at:
            holds.append(time.perf_counter() - acquired_at.pop(id(lock)))

    filelock.BaseFileLock.acquire = timed_acquire
    filelock.BaseFileLock.release = timed_release
    write(folder, strategy, "1")
    print(max(holds))


if __name__ == "__main__":
    steps = {step.__name__: step for step in (write, open_and_ask, read, one_trial)}
    steps[sys.argv[1]](*sys.argv[2:])
