"""A checkpoint of version 1 with a Python objective, as the state from which a journal's trials begin.

Such a file has no record of its points. It stays in the folder, and its runs go on in its precision.
"""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import on_cpu
from evojit._jax.random import fold_in
from evojit.running.batches.checkpoints import FILE_NAME, Checkpoint
from evojit.running.batches.devices import Plan
from evojit.running.batches.job import Job
from evojit.running.batches.pool import Pool
from evojit.running.call import Call
from evojit.running.generation import key_of, propose
from evojit.running.host.ledger import Outputs
from evojit.running.host.programs import Programs
from evojit.running.result import Result
from evojit.running.schedule import make_schedule
from evojit.storage import files
from evojit.storage.handover import within
from evojit.storage.migrations import Content
from evojit.strategies.registry import factory_named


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
    content = files.decode(path, path.read_bytes())
    bits = 64 if content.identity["precision"] == "float64" else 32
    programs, call = Programs.of(call, bits), call._replace(initial=(), record=False, is_batch=True)
    with on_cpu(bits):
        job = Job.of(call)
        pool = Pool(
            job.packing, call.num_runs, make_schedule(call.budget, job.strategy.population_size, call.history)
        )
        checkpoint = Checkpoint(job)
        checkpoint.resume(pool, Plan((jnp.zeros(()).device,), call.num_runs))
        result, pending = pool.result(call), checkpoint.pending
        unfinished: list[Any] = [[] for _ in range(call.num_runs)]
        if pending:
            # The file has a digest of that generation's points, which the same ask makes again.
            points = _last_ask(job, pool, content)
            digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(points))).digest()
            if digest == pending["points"].tobytes():
                unfinished = [_members(programs, points, pending, run) for run in range(call.num_runs)]
        runs = [result[run] for run in range(call.num_runs)]
        asks = pool.records.run.generation.tolist()
        return programs, [
            Origin(jax.tree.map(np.asarray, one.replace(state=None)), one.state, *rest)  # type: ignore[attr-defined]
            for one, *rest in zip(runs, asks, unfinished, strict=True)
        ]


def _last_ask(job: Job, pool: Pool, content: Content) -> Any:
    """The populations that the file's runs were evaluating. Those of `auto` came from plain CatCMAwM."""
    strategy, arrays, engine = (
        job.strategy,
        within("run/state/arrays/", content.arrays),
        content.identity["engine"],
    )
    pins = arrays.get("restarts/pinned_for", np.zeros(pool.num_runs)) > 0, arrays.get("restarts/pinned", 0)
    if "catcmawm" not in engine:
        runs = jax.vmap(job.packing.unpack)(pool.rows).run
        return jax.device_get(jax.jit(jax.vmap(lambda run: propose(strategy, run)[0]))(runs))
    covariance = "diagonal" if "full_covariance" in engine else "full"
    strategy = factory_named("catcmawm")(
        job.call.layout.space, n_constraints=strategy.n_constraints, covariance=covariance
    )

    def ask(key: jax.Array, generation: jax.Array, own: Any, pins: Any) -> Any:
        state = strategy.init(key_of(key))
        state = state.replace(arrays={name: own.get(name, leaf) for name, leaf in state.arrays.items()})
        points, _ = strategy.kernel.ask(fold_in(key_of(key), generation), state.search)
        return jax.vmap(job.call.layout.to_params)(points._replace(c=jnp.where(pins[0], pins[1], points.c)))

    pins = pins[0], np.broadcast_to(pins[1], (pool.num_runs, job.call.layout.n_categorical)).astype(np.int32)
    own = within("restarts/episode/", arrays) or arrays
    return jax.device_get(
        jax.jit(jax.vmap(ask))(content.arrays["run/key"], content.arrays["run/generation"], own, pins)
    )


def _members(programs: Programs, points: Any, pending: Any, run: int) -> list[tuple[bytes, Outputs | None]]:
    own = programs.codec.encode(jax.tree.map(lambda leaf: leaf[run], points), pending["known"].shape[1])
    known = pending["known"][run]
    outputs = np.column_stack([pending["values"][run], pending["constraints"][run]]).tolist()
    last = np.flatnonzero(known).max(initial=-1)
    return [(own[member], tuple(outputs[member]) if known[member] else None) for member in range(last + 1)]
