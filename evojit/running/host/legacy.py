"""Imports the searches with a Python objective that the first releases stored. Nothing new belongs here.

- A *checkpoint of version 1* has a strategy's state, and no record of its points. It stays in the folder, and
  a journal beside it takes the trials that follow. Its runs go on in its precision.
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
from evojit.running.batches.devices import ChunkPlan
from evojit.running.batches.job import Job
from evojit.running.batches.pool import Pool
from evojit.running.call import Call
from evojit.running.generation import key_of, propose
from evojit.running.host.history import Change, Outputs, RunHistory
from evojit.running.host.programs import Programs
from evojit.running.host.searcher import Searcher, SearcherSettings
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

_MOST_REPLAYED = 500  # trials; `auto` takes about a second to replay that many

# The members of a generation up to the last that was told. Each has its point, and its outputs or None.
_Members = list[tuple[bytes, Outputs | None]]


class LegacyRun(NamedTuple):
    """One run of a checkpoint of version 1, in NumPy arrays."""

    bits: int  # the size of its floats
    state: Any
    n_asks: int
    evaluations: int
    best: Best
    history: np.ndarray
    history_evaluations: np.ndarray
    endings: Endings | None  # None unless the run had ended for good, so that more budget changes nothing
    unfinished: _Members  # the generation that was being evaluated when the file was written


def read_runs(call: Call) -> list[LegacyRun] | None:
    """Read the runs of the checkpoint file in the call's folder; None if there is no such file.

    The file has the format of a traced search, so it is read into a `Pool` like one.
    """
    path = Path(call.checkpoint or "") / files.CHECKPOINT_NAME
    if call.checkpoint is None or not path.is_file():
        return None
    content = files.decode(path, path.read_bytes())
    bits = 64 if content.identity["precision"] == "float64" else 32
    programs = Programs.of(call, bits=bits)
    stored_call = call._replace(initial=(), earlier=None, record=False, is_batch=True)
    with on_cpu(bits):
        job = Job.of(stored_call)
        schedule = make_schedule(call.budget, job.strategy.population_size, call.history)
        pool = Pool(job.packing, call.num_runs, schedule)
        checkpoint = Checkpoint(job)
        checkpoint.resume(pool, ChunkPlan((jnp.zeros(()).device,), call.num_runs))
        result = pool.result(stored_call, job.strategy)
        unfinished = _unfinished_generations(programs, job, pool, content, checkpoint.pending)
        n_asks = pool.records.run.generation.tolist()
        return [_legacy_run(result[run], bits, n_asks[run], unfinished[run]) for run in range(call.num_runs)]


def begin_journal(store: TrialStore, run: int, legacy_run: LegacyRun) -> None:
    """Write a legacy run's unfinished generation as its first trials, unless the journal has some."""
    lines: list[Line] = []
    for trial, (point, outputs) in enumerate(legacy_run.unfinished):
        lines.append({"type": "ask", "run": run, "trial": trial, "params": store.named(point)})
        if outputs is not None:
            outcome = {"values": outputs[:1], "constraints": outputs[1:]}
            lines.append({"type": "tell", "run": run, "trial": trial, **outcome})
    with store.locked():
        if lines and not store.trials[run]:
            store.write(lines)


def with_legacy_findings(findings: Findings, legacy_run: LegacyRun, is_estimate: bool) -> Findings:
    """Merge a run's findings with what it had found before its journal began.

    Args:
        is_estimate: whether the best value of `findings` is an estimate, which no lucky value may replace.
    """
    is_before_journal = findings.history_evaluations <= legacy_run.evaluations
    later_history = findings.history if is_estimate else np.minimum(findings.history, legacy_run.history)
    merged = findings._replace(history=np.where(is_before_journal, legacy_run.history, later_history))
    if legacy_run.endings is not None and legacy_run.endings.has_reached_target:
        merged = merged._replace(evaluations_to_target=np.asarray(legacy_run.evaluations, np.int32))
    if is_estimate or is_ahead(findings.best, legacy_run.best):
        return merged
    legacy_best = jax.tree.map(lambda old, new: old.astype(new.dtype), legacy_run.best, findings.best)
    return merged._replace(best=legacy_best)


def replayed(
    programs: Programs, history: RunHistory, settings: SearcherSettings, key: np.ndarray, start: Start
) -> Searcher | None:
    """Restore the searcher of a journal of version 1 as its release did, by asking for every trial again.

    That loses nothing, but it is slow, and fails on a processor that rounds differently. So a long journal is
    replayed only if its trials alone would not do: for the estimates of a noisy search, or for a strategy
    that cannot learn from trials. It happens once, since the next ask leaves a snapshot.

    Returns:
        None if it is not worth it, or if the strategy asks for other points now.
    """
    kernel = programs.strategy.kernel
    is_worth_it = history.n_trials <= _MOST_REPLAYED or kernel.estimates or kernel.learn is None
    if history.earlier or not is_worth_it:
        return None
    searcher = Searcher.from_trials(programs, history, settings, key, start, 0)
    for index, event in enumerate(history.events):
        if event.change is Change.ASKED and not event.is_given:
            searcher.catch_up(index)
            if searcher.propose() != event.point:
                return None
    return searcher


def _legacy_run(result: Any, bits: int, n_asks: int, unfinished: _Members) -> LegacyRun:
    stop = int(result._stop)
    endings = Endings(
        has_reached_target=stop == Stop.TARGET,
        has_seen_all=stop == Stop.EXHAUSTED,
        has_spent_budget=False,
        has_converged=stop == Stop.CONVERGED,
    )
    return LegacyRun(
        bits=bits,
        state=result.state,
        n_asks=n_asks,
        evaluations=int(result.evaluations),
        best=jax.tree.map(np.asarray, Best(result.best_params, result.best_value, result.violation)),
        history=np.asarray(result.history),
        history_evaluations=np.asarray(result.history_evaluations),
        endings=endings if any(endings) else None,
        unfinished=unfinished,
    )


def _unfinished_generations(
    programs: Programs, job: Job, pool: Pool, content: Content, pending: Any
) -> list[_Members]:
    """Return each run's unfinished generation.

    The file has its values, but only a digest of its points. So the ask is made again, and the values are
    dropped if its points have another digest.
    """
    if pending:
        points = _last_ask(job, pool, content)
        digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(points))).digest()
        if digest == pending["points"].tobytes():
            return [_members(programs, points, pending, run) for run in range(pool.num_runs)]
    return [[] for _ in range(pool.num_runs)]


def _last_ask(job: Job, pool: Pool, content: Content) -> Any:
    """Ask again for the populations that the file's runs were evaluating."""
    if "catcmawm" in content.identity["engine"]:
        return _last_ask_of_auto(job, content)
    runs = jax.vmap(job.packing.unpack)(pool.rows).run
    return jax.device_get(jax.jit(jax.vmap(lambda run: propose(job.strategy, run)[0]))(runs))


def _last_ask_of_auto(job: Job, content: Content) -> Any:
    """Ask as `auto` did in those releases: by plain CatCMAwM, whose categories an episode could fix."""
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
    keys: Any = content.arrays["run/key"]
    generations: Any = content.arrays["run/generation"]
    return jax.device_get(jax.jit(jax.vmap(ask))(keys, generations, episode, is_held, held))


def _members(programs: Programs, populations: Any, pending: Any, run: int) -> _Members:
    """Pair one run's population with the outputs that the file has for it."""
    is_told = pending["known"][run]
    points = programs.codec.encode(jax.tree.map(lambda leaf: leaf[run], populations), len(is_told))
    outputs = np.column_stack([pending["values"][run], pending["constraints"][run]]).tolist()
    last_told = np.flatnonzero(is_told).max(initial=-1)
    return [
        (points[member], tuple(outputs[member]) if is_told[member] else None)
        for member in range(last_told + 1)
    ]
