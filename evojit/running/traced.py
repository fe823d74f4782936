"""A batch with a traceable objective: segments of generations, in chunks of one width, on all devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojit.running.caching import cached
from evojit.running.devices import CHUNK_SHARE, ChunkProgram, device_memory, devices_for, runs_per_device
from evojit.running.generation import advance, step
from evojit.running.job import Job
from evojit.running.memory import require_memory
from evojit.running.packing import Rows
from evojit.running.pool import Pool
from evojit.running.schedule import MARKS_PER_SEGMENT

# A first guess of a run's working memory, in states, until the compiler has told the real figure.
_WORKING_STATES = 6


class TracedBatch:
    """Compiles the one program that advances a chunk of runs, and takes a pool to its end with it."""

    def __init__(self, job: Job, num_runs: int) -> None:
        self.job, self.devices = job, devices_for(num_runs)
        self.pending: dict[str, np.ndarray] = {}
        self._data = [_for_jax(array) for array in job.per_run.arrays]
        memory = device_memory(self.devices)
        width_for = functools.partial(
            runs_per_device, num_runs, len(self.devices), self.devices[0].platform, memory=memory
        )
        data_bytes = sum(array[0].nbytes for array in self._data)
        self.width = width_for(_WORKING_STATES * job.packing.bytes_per_run + data_bytes)
        self._program = self._compile()
        while self._program.bytes_per_device > CHUNK_SHARE * memory and self.width > 1:
            self.width = min(width_for(self._program.bytes_per_device / self.width), self.width - 1)
            self._program = self._compile()
        way_out = "use a smaller population_size, or jit=False to evaluate one point at a time"
        require_memory("one generation of one run", self._program.bytes_per_device, memory, way_out)
        on_host = sum(d.platform == "cpu" and d.process_index == jax.process_index() for d in self.devices)
        self.host_bytes = self._program.bytes_per_device * on_host * (1 + (num_runs > self._program.size))

    def finish(self, pool: Pool, report: Callable[[int], None]) -> None:
        """Advance the unfinished runs to their ends, reporting the generations that each chunk settles."""

        def take(runs: np.ndarray) -> tuple[Rows, list[np.ndarray]]:
            return pool.take(runs), [array[runs] for array in self._data]

        while True:
            generation, behind = pool.furthest_behind()
            if not behind.size:
                return
            end = pool.schedule.segment_end(generation)
            passed = pool.schedule.marks_within(generation, end)
            marks = np.union1d(pool.schedule.marks[passed], [end])
            padded = np.zeros(MARKS_PER_SEGMENT, np.int32)
            padded[: marks.size] = marks
            for runs, (rows, noted) in self._program.map(behind, take, (padded, self.job.target)):
                before = pool.left(runs).sum()
                pool.put(runs, rows, passed, noted[:, : passed.stop - passed.start])
                report(int(before - pool.left(runs).sum()))

    def _compile(self) -> ChunkProgram:
        job = self.job
        treedef, _, kinds = job.per_run

        def segment(own: tuple[Rows, list[jax.Array]], shared: tuple[jax.Array, jax.Array]) -> Any:
            (rows, arrays), (marks, target) = own, shared
            next_generation = functools.partial(
                step,
                strategy=job.strategy,
                objective=job.objective,
                target=target,
                stochastic=job.stochastic,
                stop_early=job.stop_early,
                data=treedef.unflatten([kind.typed(a) for kind, a in zip(kinds, arrays, strict=True)]),
            )
            run, noted = advance(job.strategy, next_generation, job.packing.unpack(rows).run, marks)
            return job.pack(run), noted

        data = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in self._data]
        own, shared = (job.packing.shapes(), data), (np.zeros(MARKS_PER_SEGMENT, np.int32), job.target)
        what = job.strategy, job.objective, job.stochastic, job.stop_early
        with_what = treedef, data, [kind.key_kind for kind in kinds], self.devices, self.width
        make = functools.partial(ChunkProgram, segment, own, shared, self.devices, self.width)
        return cached(("segment", what, with_what), make)


def _for_jax(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "OSU":
        raise ValueError(f"per_run must hold numbers or keys unless jit=False, but got dtype {array.dtype}")
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    converted = array.astype(dtype, copy=False)
    if array.dtype.kind in "iu" and dtype != array.dtype and (converted != array).any():
        raise ValueError(f"per_run holds integers that do not fit the {dtype} that JAX uses")
    return converted
