"""Devices and the cluster: what the command line sets up, since it owns its process, and what all share."""

import contextlib
import os

import jax
import numpy as np

from evojit.experiments.text import ExperimentError
from evojit.running.batches.memory import usable_cores


def use_every_core() -> None:
    """Make a CPU device of each core that this process may use, unless the user chose a number."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] > 0 or "xla_force_host_platform_device_count" in flags:
        return
    with contextlib.suppress(RuntimeError):  # called from a program whose backend has started
        jax.config.update("jax_num_cpu_devices", usable_cores())


def join_cluster(detect: bool, coordinator: str | None, count: int | None, index: int | None) -> None:
    """Start `jax.distributed`, if asked to; with `detect`, JAX finds out what is not given."""
    given = {"--coordinator": coordinator, "--num-processes": count, "--process-id": index}
    missing = [flag for flag, value in given.items() if value is None]
    if not detect and len(missing) == len(given):
        return
    if not detect and missing:
        raise ExperimentError(f"give {' and '.join(missing)} too, or --distributed to detect the rest")
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ExperimentError(f"--coordinator must be HOST:PORT, but it is {coordinator!r}")
    try:
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            cluster_detection_method=None if detect else "deactivate",
            # JAX listens on every interface, which processes on one host have no need of.
            coordinator_bind_address=coordinator if host in ("localhost", "127.0.0.1", "[::1]") else None,
        )
    except (RuntimeError, ValueError) as error:
        raise ExperimentError(
            f"cannot start the distributed run: {error} Outside Slurm, Open MPI and Cloud TPU, "
            "give --coordinator, --num-processes and --process-id"
        ) from None


def leave_cluster() -> None:
    """Let the other processes exit, while process 0 goes on with what needs no other device."""
    if jax.distributed.is_initialized():
        jax.distributed.shutdown()


def from_first_process(array: np.ndarray) -> np.ndarray:
    """Process 0's value of an array that has the same shape in every process."""
    if jax.process_count() == 1:
        return array
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.broadcast_one_to_all(array))


def bytes_from_first_process(content: bytes) -> bytes:
    """Process 0's bytes, whose length the others need not know."""
    size = int(from_first_process(np.array(len(content), np.uint32)))
    return from_first_process(np.frombuffer(content.ljust(size), np.uint8)).astype(np.uint8).tobytes()
