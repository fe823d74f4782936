"""The child process of test_processes.py: `child.py MODE FOLDER [PORT PROCESS]`."""

import os
import signal
import sys
import time
from pathlib import Path

import jax

jax.config.update("jax_disable_most_optimizations", True)  # as in conftest.py, for the same rounding
mode, folder = sys.argv[1], Path(sys.argv[2])
if mode == "distributed":
    address, process = f"127.0.0.1:{sys.argv[3]}", int(sys.argv[4])
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(
        address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
else:
    jax.config.update("jax_num_cpu_devices", 2)

from toy import batch, costly, minimize  # noqa: E402

import evojit  # noqa: E402
from evojit.running.batches import checkpoints, planning, traced  # noqa: E402


def at_call(number, function, action):
    calls = []

    def wrapped(*arguments):
        calls.append(None)
        if len(calls) == number:
            action()
        return function(*arguments)

    return wrapped


def wait_for_a_signal():
    print("ready", flush=True)
    for _ in range(6000):
        time.sleep(0.1)


if mode != "distributed":
    traced.Pace.generations = lambda self, budget: budget  # as the fixture no_pauses does
    planning._with_fewer_calls = lambda plan, *_: plan  # and narrow_chunks
if mode == "kill":  # in the middle of the fifth save; each has two calls of fsync
    checkpoints.SECONDS_BETWEEN_SAVES, checkpoints.SAVING_SHARE = 0, float("inf")
    os.fsync = at_call(9, os.fsync, wait_for_a_signal)
    batch(checkpoint=folder)
elif mode == "interrupt":  # five chunks in, of which only the first has been saved
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
    checkpoints.SECONDS_BETWEEN_SAVES = float("inf")
    checkpoints.Checkpoint.save_if_due = at_call(5, checkpoints.Checkpoint.save_if_due, wait_for_a_signal)
    batch(checkpoint=folder)
else:  # a folder for each process, as on hosts that share no file system
    evojit.save(folder / f"fresh{process}", batch())
    evojit.save(folder / f"spread{process}", minimize(costly, max_evaluations=40))
    evojit.save(folder / f"resumed{process}", batch(checkpoint=folder / f"checkpoint{process}"))
