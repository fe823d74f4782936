"""Sets up this process's devices and its place in a cluster, and sends data from process 0 to the others.

Only the command line sets anything up, since it owns its process. `compare` leaves JAX as the caller has it.
"""

import contextlib
import os

import jax
import numpy as np

from evojit.experiments.text import ExperimentError
from evojit.running.batches.memory import usable_cores


def use_every_core() -> None:
    """Give JAX one CPU device for each core that this process may use, unless the user chose a number."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] > 0 or "xla_force_host_platform_device_count" in flags:
        return
    with contextlib.suppress(RuntimeError):  # it is too late if a calling program has started JAX's backend
        jax.config.update("jax_num_cpu_devices", usable_cores())


def join_cluster(detect: bool, coordinator: str | None, count: int | None, index: int | None) -> None:
    """Start `jax.distributed` if any argument asks for it. With `detect`, JAX finds what is not given."""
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
            # By default JAX listens on every interface. Processes on one host need only the loopback.
            coordinator_bind_address=coordinator if host in ("localhost", "127.0.0.1", "[::1]") else None,
        )
    except (RuntimeError, ValueError) as error:
        raise ExperimentError(
            f"cannot start the distributed run: {error} Outside Slurm, Open MPI and Cloud TPU, "
            "give --coordinator, --num-processes and --process-id"
        ) from None


def leave_cluster() -> None:
    """Shut the cluster down, so that the other processes can exit while process 0 goes on alone."""
    if jax.distributed.is_initialized():
        jax.distributed.shutdown()


def from_first_process(array: np.ndarray) -> np.ndarray:
    """Return process 0's value of an array. Every process must call this, with the same shape."""
    if jax.process_count() == 1:
        return array
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.broadcast_one_to_all(array))


def bytes_from_first_process(content: bytes) -> bytes:
    """Return process 0's bytes. Every process must call this, but the others need not know the length."""
    size = int(from_first_process(np.array(len(content), np.uint32)))
    padded = np.frombuffer(content.ljust(size), np.uint8)
    return from_first_process(padded).astype(np.uint8).tobytes()
