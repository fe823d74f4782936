"""A checkpoint of version 1 with a Python objective, as the state from which a journal's trials begin.

Such a file has no record of its points. It stays in the folder, and its runs go on in its precision.
"""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.precision import on_cpu
from evojit.running.batches.checkpoints import FILE_NAME, Checkpoint
from evojit.running.batches.job import Job
from evojit.running.batches.pool import Pool
from evojit.running.call import Call
from evojit.running.generation import propose
from evojit.running.host.ledger import Outputs
from evojit.running.host.programs import Programs
from evojit.running.result import Result
from evojit.running.schedule import make_schedule
from evojit.storage import files


class Origin(NamedTuple):
    """One run of such a file."""

    result: Result  # in NumPy arrays
    state: Any
    asks: int
    unfinished: list[tuple[bytes, Outputs | None]]  # the members of its last generation, up to the last told


def read_origins(call: Call) -> tuple[Programs, list[Origin]] | None:
    """The programs and the runs of the file in the call's folder, if there is one."""
    path = Path(call.checkpoint or "") / FILE_NAME
    if call.checkpoint is None or not path.is_file():
        return None
    bits = 64 if files.decode(path, path.read_bytes()).identity["precision"] == "float64" else 32
    programs, call = Programs.of(call, bits), call._replace(initial=(), record=False, is_batch=True)
    with on_cpu(bits):
        job = Job.of(call)
        pool = Pool(
            job.packing, call.num_runs, make_schedule(call.budget, job.strategy.population_size, call.history)
        )
        checkpoint = Checkpoint(job)
        checkpoint.resume(pool, (jax.numpy.zeros(()).device,), call.num_runs)
        result, pending = pool.result(call), checkpoint.pending
        unfinished: list[Any] = [[] for _ in range(call.num_runs)]
        if pending:
            # The file has a digest of that generation's points, which the same ask makes again.
            ask = jax.jit(jax.vmap(lambda rows: propose(job.strategy, job.packing.unpack(rows).run)[0]))
            points = jax.device_get(ask(pool.rows))
            digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(points))).digest()
            if digest == pending["points"].tobytes():
                unfinished = [_members(programs, points, pending, run) for run in range(call.num_runs)]
        runs = [result[run] for run in range(call.num_runs)]
        asks = pool.records.run.generation.tolist()
        return programs, [
            Origin(jax.tree.map(np.asarray, one.replace(state=None)), one.state, *rest)  # type: ignore[attr-defined]
            for one, *rest in zip(runs, asks, unfinished, strict=True)
        ]


def _members(programs: Programs, points: Any, pending: Any, run: int) -> list[tuple[bytes, Outputs | None]]:
    own = programs.codec.encode(
        jax.tree.map(lambda leaf: leaf[run], points), programs.strategy.population_size
    )
    known = pending["known"][run]
    outputs = np.column_stack([pending["values"][run], pending["constraints"][run]]).tolist()
    last = np.flatnonzero(known).max(initial=-1)
    return [(own[member], tuple(outputs[member]) if known[member] else None) for member in range(last + 1)]
