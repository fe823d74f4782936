"""The importer of searches that the first releases left on the host. Nothing new belongs here.

- A *checkpoint of version 1* with a Python objective has a strategy's state, and no record of its points. It
  stays in the folder as the origin from which a journal's trials begin, and its runs go on in its precision.
- A *journal of version 1* has the trials, and no state.
"""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import on_cpu
from evojit._jax.random import fold_in
from evojit.running.batches.checkpoints import Checkpoint
from evojit.running.batches.devices import Plan
from evojit.running.batches.job import Job
from evojit.running.batches.pool import Pool
from evojit.running.call import Call
from evojit.running.generation import key_of, propose
from evojit.running.host.history import Change, Outputs, RunHistory
from evojit.running.host.programs import Programs
from evojit.running.host.searcher import Rules, Searcher
from evojit.running.host.store import TrialStore
from evojit.running.reporting import Endings, Findings
from evojit.running.result import Stop
from evojit.running.schedule import make_schedule
from evojit.space import Start
from evojit.storage import files
from evojit.storage.files import within
from evojit.storage.migrations import Content
from evojit.storage.trials import Line
from evojit.strategies.base import Best
from evojit.strategies.incumbent import is_ahead
from evojit.strategies.registry import factory_named

_MOST_REPLAYED = 500  # trials, which take `auto` about a second


class Origin(NamedTuple):
    """One run of a checkpoint of version 1, in NumPy arrays."""

    bits: int  # of its floats
    state: Any
    asks: int
    evaluations: int
    best: Best
    history: np.ndarray
    history_evaluations: np.ndarray
    endings: Endings | None  # if the run had ended for good, whatever its budget
    unfinished: list[tuple[bytes, Outputs | None]]  # the members of its last generation, up to the last told


def read_origins(call: Call) -> list[Origin] | None:
    """The runs of the checkpoint file in the call's folder, if there is one."""
    path = Path(call.checkpoint or "") / files.CHECKPOINT_NAME
    if call.checkpoint is None or not path.is_file():
        return None
    content = files.decode(path, path.read_bytes())
    bits = 64 if content.identity["precision"] == "float64" else 32
    programs = Programs.of(call, bits=bits)
    as_stored = call._replace(initial=(), earlier=None, record=False, is_batch=True)
    with on_cpu(bits):
        job = Job.of(as_stored)
        schedule = make_schedule(call.budget, job.strategy.population_size, call.history)
        pool = Pool(job.packing, call.num_runs, schedule)
        checkpoint = Checkpoint(job)
        checkpoint.resume(pool, Plan((jnp.zeros(()).device,), call.num_runs))
        result = pool.result(as_stored, job.strategy)
        unfinished = _unfinished_generations(programs, job, pool, content, checkpoint.pending)
        asks = pool.records.run.generation.tolist()
        return [_origin_of(result[run], bits, asks[run], unfinished[run]) for run in range(call.num_runs)]


def begin_journal(store: TrialStore, run: int, origin: Origin) -> None:
    """Make the origin's unfinished generation the first trials of a run, unless that has some."""
    lines: list[Line] = []
    for trial, (point, outputs) in enumerate(origin.unfinished):
        lines.append({"type": "ask", "run": run, "trial": trial, "params": store.named(point)})
        if outputs is not None:
            outcome = {"values": outputs[:1], "constraints": outputs[1:]}
            lines.append({"type": "tell", "run": run, "trial": trial, **outcome})
    with store.locked():
        if lines and not store.trials[run]:
            store.write(lines)


def with_origin(findings: Findings, origin: Origin, keeps_best: bool) -> Findings:
    """A run's findings, with what it had found before its journal began.

    Args:
        keeps_best: whether its best point is an estimate, which a lucky value must not replace.
    """
    is_before = findings.history_evaluations <= origin.evaluations
    later = findings.history if keeps_best else np.minimum(findings.history, origin.history)
    merged = findings._replace(history=np.where(is_before, origin.history, later))
    if origin.endings is not None and origin.endings.has_reached_target:
        merged = merged._replace(evaluations_to_target=np.asarray(origin.evaluations, np.int32))
    if keeps_best or is_ahead(findings.best, origin.best):
        return merged
    return merged._replace(
        best=jax.tree.map(lambda old, own: old.astype(own.dtype), origin.best, findings.best)
    )


def replayed(
    programs: Programs, history: RunHistory, rules: Rules, key: np.ndarray, start: Start
) -> Searcher | None:
    """The searcher of a journal of version 1, as its release made it: by asking for every trial again.

    That loses nothing, but it is slow, and fails on a processor that rounds otherwise. So a long journal is
    replayed only if its trials alone would not do: for the estimates of a noisy search, or for a strategy
    that cannot learn from trials. It happens once, since the next ask leaves a snapshot.

    Returns:
        None if it is not worth it, or if the strategy asks for other points now.
    """
    kernel = programs.strategy.kernel
    is_worth_it = history.n_trials <= _MOST_REPLAYED or kernel.estimates or kernel.learn is None
    if history.earlier or not is_worth_it:
        return None
    searcher = Searcher.from_trials(programs, history, rules, key, start, 0)
    for index, event in enumerate(history.events):
        if event.change is Change.ASKED and not event.is_given:
            searcher.catch_up(index)
            if searcher.propose() != event.point:
                return None
    return searcher


def _origin_of(result: Any, bits: int, asks: int, unfinished: list[Any]) -> Origin:
    stop = int(result._stop)
    endings = Endings(stop == Stop.TARGET, stop == Stop.EXHAUSTED, False, stop == Stop.CONVERGED)
    return Origin(
        bits=bits,
        state=result.state,
        asks=asks,
        evaluations=int(result.evaluations),
        best=jax.tree.map(np.asarray, Best(result.best_params, result.best_value, result.violation)),
        history=np.asarray(result.history),
        history_evaluations=np.asarray(result.history_evaluations),
        endings=endings if any(endings) else None,
        unfinished=unfinished,
    )


def _unfinished_generations(
    programs: Programs, job: Job, pool: Pool, content: Content, pending: Any
) -> list[Any]:
    """For each run. The file has only a digest of those points, which the same ask makes again."""
    if pending:
        points = _last_ask(job, pool, content)
        digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(points))).digest()
        if digest == pending["points"].tobytes():
            return [_members(programs, points, pending, run) for run in range(pool.num_runs)]
    return [[] for _ in range(pool.num_runs)]


def _last_ask(job: Job, pool: Pool, content: Content) -> Any:
    """The populations that the file's runs were evaluating."""
    if "catcmawm" in content.identity["engine"]:
        return _last_ask_of_auto(job, content)
    runs = jax.vmap(job.packing.unpack)(pool.rows).run
    return jax.device_get(jax.jit(jax.vmap(lambda run: propose(job.strategy, run)[0]))(runs))


def _last_ask_of_auto(job: Job, content: Content) -> Any:
    """Its points came from plain CatCMAwM, whose categories an episode may have held fixed."""
    layout = job.call.layout
    covariance = "diagonal" if "full_covariance" in content.identity["engine"] else "full"
    strategy = factory_named("catcmawm")(
        layout.space, n_constraints=job.strategy.n_constraints, covariance=covariance
    )

    def ask(key: jax.Array, generation: jax.Array, stored: Any, is_held: jax.Array, held: jax.Array) -> Any:
        fresh = strategy.init(key_of(key))
        state = fresh.replace(arrays={name: stored.get(name, leaf) for name, leaf in fresh.arrays.items()})
        points, _ = strategy.kernel.ask(fold_in(key_of(key), generation), state.search)
        return jax.vmap(layout.to_params)(points._replace(c=jnp.where(is_held, held, points.c)))

    n_runs = job.call.num_runs
    arrays = within("run/state/arrays/", content.arrays)
    episode = within("restarts/episode/", arrays) or arrays
    is_held = arrays.get("restarts/pinned_for", np.zeros(n_runs)) > 0
    held = np.broadcast_to(arrays.get("restarts/pinned", 0), (n_runs, layout.n_categorical)).astype(np.int32)
    stored: Any = content.arrays["run/key"], content.arrays["run/generation"], episode, is_held, held
    return jax.device_get(jax.jit(jax.vmap(ask))(*stored))


def _members(programs: Programs, points: Any, pending: Any, run: int) -> list[tuple[bytes, Outputs | None]]:
    own = programs.codec.encode(jax.tree.map(lambda leaf: leaf[run], points), pending["known"].shape[1])
    known = pending["known"][run]
    outputs = np.column_stack([pending["values"][run], pending["constraints"][run]]).tolist()
    last = np.flatnonzero(known).max(initial=-1)
    return [(own[member], tuple(outputs[member]) if known[member] else None) for member in range(last + 1)]
