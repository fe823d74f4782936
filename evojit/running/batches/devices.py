"""A function of one run, compiled for a chunk of runs that is spread over the devices."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from evojit._jax.compiler import Effort, compiled, options_for, tracing
from evojit.running.batches.memory import host_capacity
from evojit.running.slices import AXIS, WHOLE, Slices


class Plan(NamedTuple):
    """Where a program runs, and how it is compiled."""

    devices: tuple[Any, ...]
    width: int  # the runs on each device
    slices: Slices = WHOLE
    effort: Effort = Effort.QUICK

    @property
    def size(self) -> int:
        """The runs of a chunk."""
        return self.width * len(self.devices) // self.slices.spread

    def split(self, runs: np.ndarray) -> list[np.ndarray]:
        """The indices of some runs, in chunks."""
        return [runs[first : first + self.size] for first in range(0, runs.size, self.size)]


def default_devices() -> tuple[Any, ...]:
    """The devices of the default platform; in one process, the default device first."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.devices(getattr(default, "platform", default))
    return tuple(
        devices if jax.process_count() > 1 else sorted(devices, key=lambda device: device != default)
    )


def device_memory(devices: Sequence[Any]) -> int:
    """The bytes of the smallest device; CPU devices share their host's. All processes get one answer."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    memory = min(
        (device.memory_stats() or {}).get("bytes_limit") or host_capacity() // len(local) for device in local
    )
    if len(local) < len(devices):
        return int(multihost_utils.process_allgather(np.int32(memory >> 20)).min()) << 20
    return memory


class ChunkProgram:
    """`function(own, shared)` for the runs of a chunk, from and to NumPy arrays on the host.

    `own` and the output have a leading axis of runs. Each device loops on its own runs. Only the
    values of a spread population pass between devices, and at the end several processes exchange the output.
    `meanwhile` is called while another thread compiles.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        own: Any,
        shared: Any,
        plan: Plan,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> None:
        self.size, devices, spread = plan.size, plan.devices, plan.slices.spread
        mesh = self._mesh = Mesh(np.array(devices).reshape(-1, spread), ("runs", AXIS))
        split, whole = NamedSharding(mesh, PartitionSpec("runs")), NamedSharding(mesh, PartitionSpec())
        self._shardings = split, whole
        self._is_distributed = not split.is_fully_addressable
        batched = jax.vmap(function, (0, None)) if plan.width > 1 else functools.partial(_alone, function)
        if len(devices) > 1:
            batched = jax.shard_map(
                batched, mesh=mesh, in_specs=(split.spec, whole.spec), out_specs=split.spec, check_vma=False
            )
        program = jax.jit(
            batched, in_shardings=self._shardings, out_shardings=whole if self._is_distributed else split
        )
        own = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((self.size, *leaf.shape), leaf.dtype), own)
        options = options_for(devices[0].platform, plan.effort, communicates=spread > 1)
        with self._own_context(), tracing(devices[0].platform, plan.effort):
            lowered = program.lower(own, shared)
        with ThreadPoolExecutor(1) as thread:
            compiling = thread.submit(compiled, lowered, options)
            meanwhile()
            self.compiled = compiling.result()
        usage: Any = self.compiled.memory_analysis()  # None on a backend that does not tell
        parts = ("argument_size_in_bytes", "output_size_in_bytes", "temp_size_in_bytes")
        self.bytes_per_device = sum(getattr(usage, part, 0) for part in parts)

    def map(
        self, chunks: Iterable[np.ndarray], inputs: Callable[[np.ndarray], tuple[Any, Any]]
    ) -> Iterator[tuple[np.ndarray, Any, Any]]:
        """Yield each chunk with its `shared` and its output; `inputs(indices)` gives `(own, shared)`.

        A short chunk is filled up with repeats. Each is dispatched before the one ahead of it is fetched,
        which keeps the devices busy.
        """
        in_flight: deque[tuple[np.ndarray, Any, Any]] = deque()
        for chunk in chunks:
            own, shared = inputs(np.resize(chunk, self.size))
            in_flight.append((chunk, shared, self._dispatch(own, shared)))
            if len(in_flight) > 1:
                yield _fetch(*in_flight.popleft())
        if in_flight:
            yield _fetch(*in_flight.pop())

    def _dispatch(self, own: Any, shared: Any) -> Any:
        if self._is_distributed:
            own, shared = map(_as_global, (own, shared), self._shardings)
        with self._own_context():
            return self.compiled(own, shared)

    @contextlib.contextmanager
    def _own_context(self) -> Iterator[None]:
        """Set aside the caller's `set_mesh` and `disable_jit`, under which the program could not run."""
        has_mesh = not jax.sharding.get_abstract_mesh().empty
        with jax.disable_jit(False), jax.set_mesh(self._mesh) if has_mesh else contextlib.nullcontext():
            yield


def _alone(function: Callable[[Any, Any], Any], own: Any, shared: Any) -> Any:
    """A `vmap` over one run, without the time that it takes to batch every loop and branch."""
    output = function(jax.tree.map(lambda leaf: leaf[0], own), shared)
    return jax.tree.map(lambda leaf: leaf[None], output)


def _as_global(tree: Any, sharding: NamedSharding) -> Any:
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__), tree
    )


def _fetch(chunk: np.ndarray, shared: Any, output: Any) -> tuple[np.ndarray, Any, Any]:
    return chunk, shared, jax.tree.map(lambda leaf: leaf[: chunk.size], jax.device_get(output))
