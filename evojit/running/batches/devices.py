"""A function of one run, compiled for a chunk of runs that is spread over the devices."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from evojit._jax import fingerprints
from evojit._jax.compiler import Effort
from evojit._jax.fingerprints import Fingerprint
from evojit._jax.programs import Compiler, Program, shapes_of_arrays
from evojit.running.batches.memory import host_capacity
from evojit.running.slices import AXIS, WHOLE, Slices

Inputs = Callable[[np.ndarray], tuple[Any, Any]]  # from the indices of some runs to `(shared, own)`
Outputs = tuple[np.ndarray, Any, Any]  # those indices, `shared`, and what a program gave


class Plan(NamedTuple):
    """Where a program runs, and how it is compiled."""

    devices: tuple[Any, ...]
    width: int  # the runs on each device
    slices: Slices = WHOLE
    effort: Effort = Effort.QUICK
    # That of the objective as a program of its own. With None it is fused with the strategy into one loop.
    objective_effort: Effort | None = None

    @property
    def for_objective(self) -> "Plan":
        """The plan of a program that only evaluates."""
        return self if self.objective_effort is None else self._replace(effort=self.objective_effort)

    @property
    def for_setup(self) -> "Plan":
        """The plan of a program that each run goes through once."""
        return self._replace(effort=min(self.effort, Effort.BRIEF))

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
    """`function(shared, own)` for the runs of a chunk. It gets ready in the background.

    `own` and the output have a leading axis of runs. Each device loops on its own runs. Only the
    values of a spread population pass between devices, and at the end several processes exchange the output.

    Args:
        shared, own: examples of the arguments for one run, of which only the shapes count.
        key: of what the function computes, if that is known without tracing it.
    """

    def __init__(
        self, function: Callable[[Any, Any], Any], shared: Any, own: Any, plan: Plan, key: Fingerprint = None
    ) -> None:
        self.size, devices, spread = plan.size, plan.devices, plan.slices.spread
        mesh = Mesh(np.array(devices).reshape(-1, spread), ("runs", AXIS))
        whole, split = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("runs"))
        self._shardings = whole, split
        self._is_distributed = not split.is_fully_addressable
        own_context = self.own_context = functools.partial(_own_context, mesh)
        shapes = shapes_of_arrays(shared), shapes_of_arrays(own, self.size)

        def trace() -> Any:
            batched = functools.partial(_batched if plan.width > 1 else _alone, function)
            if len(devices) > 1:
                specs = whole.spec, split.spec
                batched = jax.shard_map(
                    batched, mesh=mesh, in_specs=specs, out_specs=split.spec, check_vma=False
                )
            output = whole if self._is_distributed else split
            # An unused argument stays, or two objectives that each read one variable would lower alike.
            jitted = jax.jit(batched, in_shardings=self._shardings, out_shardings=output, keep_unused=True)
            return jitted.trace(*shapes)

        compiler = Compiler(devices, plan.effort, communicates=spread > 1, context=own_context)
        self.program = Program(trace, compiler, fingerprints.extended(key, shapes, plan.width, plan.slices))

    @property
    def bytes_per_device(self) -> int:
        """The memory that a call takes. This waits until the program is ready."""
        return self.program.bytes_per_device

    def map(self, chunks: Iterable[np.ndarray], inputs: Inputs) -> Iterator[Outputs]:
        """Yield each chunk with its `shared` and its output, from and to NumPy arrays on the host.

        A short chunk is filled up with repeats. Each is dispatched before the one ahead of it is fetched,
        which keeps the devices busy.
        """
        in_flight: deque[Outputs] = deque()
        for chunk in chunks:
            shared, own = inputs(np.resize(chunk, self.size))
            in_flight.append((chunk, shared, self._dispatch(shared, own)))
            if len(in_flight) > 1:
                yield fetched(*in_flight.popleft())
        if in_flight:
            yield fetched(*in_flight.pop())

    def placed(self, shared: Any, own: Any) -> tuple[Any, Any]:
        """Some arguments on the devices, where every program of this plan wants them."""
        whole, split = self._shardings
        if self._is_distributed:
            return _as_global(shared, whole), _as_global(own, split)
        return jax.device_put(shared, whole), jax.device_put(own, split)

    def _dispatch(self, shared: Any, own: Any) -> Any:
        arguments = self.placed(shared, own) if self._is_distributed else (shared, own)
        with self.own_context():
            return self.program(*arguments)


def fetched(chunk: np.ndarray, shared: Any, output: Any) -> Outputs:
    """The same with the output on the host, and without the repeats that filled the chunk up."""
    return chunk, shared, jax.tree.map(lambda leaf: leaf[: chunk.size], jax.device_get(output))


@contextlib.contextmanager
def _own_context(mesh: Mesh) -> Iterator[None]:
    """Set aside the caller's `set_mesh` and `disable_jit`, under which a program could not run."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with jax.disable_jit(False), jax.set_mesh(mesh) if has_mesh else contextlib.nullcontext():
        yield


def _batched(function: Callable[[Any, Any], Any], shared: Any, own: Any) -> Any:
    return jax.vmap(functools.partial(function, shared))(own)


def _alone(function: Callable[[Any, Any], Any], shared: Any, own: Any) -> Any:
    """A `vmap` over one run, without the time that it takes to batch every loop and branch."""
    output = function(shared, jax.tree.map(lambda leaf: leaf[0], own))
    return jax.tree.map(lambda leaf: leaf[None], output)


def _as_global(tree: Any, sharding: NamedSharding) -> Any:
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__), tree
    )
