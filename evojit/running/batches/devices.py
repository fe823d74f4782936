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
from evojit.running.objective import POPULATION_AXIS, UNSLICED, Slices

# This maps the indices of a chunk's runs to a program's arguments `(shared, own)`.
Inputs = Callable[[np.ndarray], tuple[Any, Any]]
# This holds the indices of a chunk's runs, the argument `shared`, and the program's output for those runs.
ChunkOutputs = tuple[np.ndarray, Any, Any]


class ChunkPlan(NamedTuple):
    """Where the programs of a batch run, and how they are compiled.

    Attributes:
        width: the number of runs on each device.
        slices: how each run's population is divided for evaluation.
        effort: the compiler's effort for the programs of the strategy.
        objective_effort: its effort for the objective, if that is a program of its own. None means that the
            objective and the strategy are fused into one loop.
    """

    devices: tuple[Any, ...]
    width: int
    slices: Slices = UNSLICED
    effort: Effort = Effort.QUICK
    objective_effort: Effort | None = None

    @property
    def for_objective(self) -> "ChunkPlan":
        """The plan of a program that only evaluates the objective."""
        return self if self.objective_effort is None else self._replace(effort=self.objective_effort)

    @property
    def for_setup(self) -> "ChunkPlan":
        """The plan of a program that each run goes through only once, and that deserves little effort."""
        return self._replace(effort=min(self.effort, Effort.BRIEF))

    @property
    def size(self) -> int:
        """The number of runs in a chunk."""
        return self.width * len(self.devices) // self.slices.spread

    def split(self, runs: np.ndarray) -> list[np.ndarray]:
        """Split the indices of some runs into chunks. The last chunk may be short."""
        return [runs[first : first + self.size] for first in range(0, runs.size, self.size)]


def default_devices() -> tuple[Any, ...]:
    """Return the devices of the default platform. With a single process, the default device comes first."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.devices(getattr(default, "platform", default))  # It may be a device, a name or None.
    if jax.process_count() > 1:
        return tuple(devices)
    return tuple(sorted(devices, key=lambda device: device != default))


def device_memory(devices: Sequence[Any]) -> int:
    """Return the bytes of memory of the smallest device. All processes get the same answer.

    A device that reports no limit, such as a CPU, gets an equal share of its host's memory.
    """
    local = [device for device in devices if device.process_index == jax.process_index()]

    def memory_of(device: Any) -> int:
        return (device.memory_stats() or {}).get("bytes_limit") or host_capacity() // len(local)

    memory = min(map(memory_of, local))
    if len(local) == len(devices):
        return memory
    # The processes compare mebibytes, which fit in an int32.
    mebibytes = multihost_utils.process_allgather(np.int32(memory >> 20))
    return int(mebibytes.min()) << 20


class ChunkProgram:
    """`function(shared, own)` of one run, compiled for a whole chunk. It compiles in the background.

    In the compiled program, `own` and the output have a leading axis of runs, and each device works on its
    own runs. Devices communicate in two cases only: to share the values of a population that is spread over
    several of them, and to give every process the whole output if there are several processes.

    Args:
        shared, own: examples of the arguments for one run. Only their shapes and dtypes count.
        key: a fingerprint of what the function computes, if that is known without tracing it.

    Attributes:
        calling_context: gives the context in which the program must be called.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        own: Any,
        plan: ChunkPlan,
        key: Fingerprint = None,
    ) -> None:
        self.size = plan.size
        devices = plan.devices
        spread = plan.slices.spread
        mesh = Mesh(np.array(devices).reshape(-1, spread), ("runs", POPULATION_AXIS))
        replicated = NamedSharding(mesh, PartitionSpec())
        by_run = NamedSharding(mesh, PartitionSpec("runs"))
        self._shardings = replicated, by_run
        self._is_distributed = not by_run.is_fully_addressable
        self.calling_context = functools.partial(_calling_context, mesh)
        shapes = shapes_of_arrays(shared), shapes_of_arrays(own, self.size)

        def trace() -> Any:
            of_chunk = functools.partial(_batched if plan.width > 1 else _alone, function)
            if len(devices) > 1:
                specs = replicated.spec, by_run.spec
                of_chunk = jax.shard_map(
                    of_chunk, mesh=mesh, in_specs=specs, out_specs=by_run.spec, check_vma=False
                )
            output = replicated if self._is_distributed else by_run
            # Unused arguments are kept. Otherwise two objectives that read different variables in the same
            # way would lower to the same text, and so share a fingerprint.
            jitted = jax.jit(of_chunk, in_shardings=self._shardings, out_shardings=output, keep_unused=True)
            return jitted.trace(*shapes)

        compiler = Compiler(devices, plan.effort, communicates=spread > 1, context=self.calling_context)
        self.program = Program(trace, compiler, fingerprints.extended(key, shapes, plan.width, plan.slices))

    @property
    def bytes_per_device(self) -> int:
        """The memory that a call takes on each device. Reading this waits until the program is compiled."""
        return self.program.bytes_per_device

    def map(self, chunks: Iterable[np.ndarray], inputs: Inputs) -> Iterator[ChunkOutputs]:
        """Call the program for each chunk, and yield its outputs. Both sides are NumPy arrays on the host.

        A short chunk is padded with repeats of its runs. Each chunk is dispatched before the output of the
        previous one is fetched, which keeps the devices busy.
        """
        in_flight: deque[ChunkOutputs] = deque()
        for chunk in chunks:
            shared, own = inputs(np.resize(chunk, self.size))
            in_flight.append((chunk, shared, self._dispatch(shared, own)))
            if len(in_flight) > 1:
                yield fetched(*in_flight.popleft())
        if in_flight:
            yield fetched(*in_flight.pop())

    def placed(self, shared: Any, own: Any) -> tuple[Any, Any]:
        """Put some arguments on the devices, sharded as every program of this plan expects them."""
        replicated, by_run = self._shardings
        if self._is_distributed:
            return _as_global(shared, replicated), _as_global(own, by_run)
        return jax.device_put(shared, replicated), jax.device_put(own, by_run)

    def _dispatch(self, shared: Any, own: Any) -> Any:
        arguments = self.placed(shared, own) if self._is_distributed else (shared, own)
        with self.calling_context():
            return self.program(*arguments)


def fetched(chunk: np.ndarray, shared: Any, output: Any) -> ChunkOutputs:
    """Bring a chunk's output to the host, and drop the repeats with which the chunk was padded."""
    return chunk, shared, jax.tree.map(lambda leaf: leaf[: chunk.size], jax.device_get(output))


@contextlib.contextmanager
def _calling_context(mesh: Mesh) -> Iterator[None]:
    """Set aside the caller's `set_mesh` and `disable_jit`, under which a program could not run."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with jax.disable_jit(False), jax.set_mesh(mesh) if has_mesh else contextlib.nullcontext():
        yield


def _batched(function: Callable[[Any, Any], Any], shared: Any, own: Any) -> Any:
    return jax.vmap(functools.partial(function, shared))(own)


def _alone(function: Callable[[Any, Any], Any], shared: Any, own: Any) -> Any:
    """Do what `_batched` does for a single run, without the time that `vmap` takes to batch every loop."""
    output = function(shared, jax.tree.map(lambda leaf: leaf[0], own))
    return jax.tree.map(lambda leaf: leaf[None], output)


def _as_global(tree: Any, sharding: NamedSharding) -> Any:
    """Turn arrays that every process holds in full into arrays that span the processes."""
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__), tree
    )
