"""The checkpoint folder of `minimize`: what identifies a batch, when it is saved, and how it resumes."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojit.running.batches.devices import Plan
from evojit.running.batches.handover import carry_counts, carry_states
from evojit.running.batches.job import Job
from evojit.running.batches.pool import Pool
from evojit.running.caching import cached
from evojit.running.call import digest, rough_digest
from evojit.running.schedule import make_schedule
from evojit.storage import files, journal
from evojit.storage.handover import within
from evojit.storage.migrations import Arrays, Identity, completed
from evojit.storage.states import check_arrays, identity_of, named_leaves, without_budget

FILE_NAME = "checkpoint.msgpack"
SECONDS_BETWEEN_SAVES = 3.0
SAVING_SHARE = 0.05  # of the time, at most
_ALGORITHM = ("strategy", "engine")
_OF_A_RUN = ("run/", "best/", "front/", "latest")  # the arrays of a pool's records


class Checkpoint:
    """Saves a pool as it goes."""

    def __init__(self, job: Job) -> None:
        self.path = Path(job.call.checkpoint) / FILE_NAME
        self.pending: Arrays = {}  # of version 1 with a Python objective: an unfinished generation
        self._job, self._due = job, -np.inf
        self._has_changed = self._has_warned = False

    def resume(self, pool: Pool, plan: Plan) -> bool:
        """Fill the pool from the folder, if it has a checkpoint, and save that pool from now on."""
        job, self._pool = self._job, pool
        own = self._identity = identity_of("evojit.minimize", pool.records) | _identity(job, pool)
        if job.call.jit and self.path.with_name(journal.FILE_NAME).exists():
            files.check_identity(self.path.parent, {"jit": "False"}, {"jit": "True"})
        data = _from_process_zero(self._read)
        if data is None:
            return False
        content = files.decode(self.path, data)
        stored, arrays = content.identity, completed(content, named_leaves(pool.arrays()))
        files.check_identity(self.path, stored, {"writer": "evojit.minimize"})
        budget, size = int(stored["max_evaluations"]), int(stored["population_size"])
        is_larger, is_same = job.call.budget > budget, all(stored[name] == own[name] for name in _ALGORITHM)
        is_alike = all(without_budget(stored[name]) == without_budget(own[name]) for name in _ALGORITHM)
        is_enlarged = is_larger and is_alike and not is_same and job.strategy.kernel.enlarge is not None

        may_differ = ["max_evaluations"] * is_larger + list(_ALGORITHM) * is_enlarged
        may_differ += ["engine", "population_size"] * (stored["engine"] != own["engine"])
        old = make_schedule(budget, size, job.call.history)
        expected = own | {name: stored[name] for name in may_differ} | {"history": digest(old.marks)}
        files.check_identity(self.path, stored, expected)

        self.pending = within("pending/", arrays)
        if "earlier/history_evaluations" in arrays:
            old = make_schedule(budget, size, arrays["earlier/history_evaluations"])
        if is_same and not is_larger:
            pool.reschedule(old)
            pool.earlier.update({name: array.copy() for name, array in within("earlier/", arrays).items()})
            self._copy(arrays, (*_OF_A_RUN, "noted"))
        else:
            generation = carry_counts(pool, arrays, old, budget, job.call.budget)
            # A search that stopped in its last generation may have stopped because of the budget.
            had_ended = arrays["run/stopped"] & (arrays["run/generation"] < old.generations)
            if is_same:
                self._copy(arrays, _OF_A_RUN)
            else:
                carry_states(job, pool, arrays, generation, had_ended, is_enlarged, plan)
        for name, view in named_leaves({"record": pool.record}).items():
            view[:, :budget] = arrays[name]
        return True

    def _copy(self, arrays: Arrays, prefixes: tuple[str, ...]) -> None:
        views = {
            name: view
            for name, view in named_leaves(self._pool.arrays()).items()
            if name.startswith(prefixes)
        }
        check_arrays(
            self.path, {name: array for name, array in arrays.items() if name.startswith(prefixes)}, views
        )
        for name, view in views.items():
            view[...] = arrays[name]

    def note_change(self) -> None:
        """Save if it is time to."""
        self._has_changed = True
        if time.monotonic() >= self._due:
            self.save()

    def save(self, force: bool = False) -> bool:
        """Save what has changed, and tell if it did. A full disk only warns, lest the runs be lost too."""
        self._has_changed |= force
        if not self._has_changed or jax.process_index() != 0:
            return False
        started = time.monotonic()
        try:
            files.write(self.path, self._identity, named_leaves(self._pool.arrays()))
            self._has_changed = False
            for left_by_a_kill in self.path.parent.glob(f"{FILE_NAME}.*{files.UNFINISHED_SUFFIX}"):
                left_by_a_kill.unlink(missing_ok=True)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"the checkpoint {self.path} was not saved: {error}", RuntimeWarning, stacklevel=1
                )
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_SAVES, (now - started) / SAVING_SHARE)
        return not self._has_changed

    def _read(self) -> bytes | None:
        if self.path.exists():
            return self.path.read_bytes()
        files.require_folder(self.path.parent)
        return None


def _identity(job: Job, pool: Pool) -> Identity:
    """What decides a batch's result, besides its space, strategy and precision, and its objective."""
    call = job.call
    return call.identity() | {
        "population_size": str(job.strategy.population_size),
        "n_constraints": str(job.strategy.n_constraints),
        "max_evaluations": str(call.budget),
        "target": "None" if np.isnan(job.target) else repr(float(job.target)),
        "start (mean, sigma, probabilities)": _start_digest(job),
        "initial": digest(jax.tree.leaves(call.initial)) if call.initial else "None",
        "history": digest(pool.schedule.marks),
        "stop_early": str(call.stop_early),
        "record": str(call.record),
    }


def _start_digest(job: Job) -> str:
    """Of the numbers that the start comes to, so that it does not matter how they were spelt."""
    if all(part is None for part in job.call.given_start):
        return "the default"
    if job.start is not None:
        return digest(list(job.start))
    # A function is known by what it makes of one key.
    draw = jax.jit(lambda: job.start_for(jax.random.key(0, impl="threefry2x32"), None))
    return rough_digest(cached(("drawn start", job.call.layout, job.call.given_start), draw))


def _from_process_zero(read: Any) -> bytes | None:
    """What `read()` gives or raises in process 0, in every process: they need not share a file system."""
    if jax.process_count() == 1:
        return read()
    data, has_failed = None, False
    if jax.process_index() == 0:
        try:
            data = read()
        except OSError as error:
            data, has_failed = str(error).encode(), True
    header = np.array([data is not None, has_failed, *divmod(len(data or b""), 2**30)], np.int32)
    exists, has_failed, high, low = multihost_utils.broadcast_one_to_all(header).tolist()
    if not exists:
        return None
    size = high * 2**30 + low
    words = np.frombuffer((data or b"").ljust(size + 4 - size % 4, b"\0"), np.uint32)
    data = multihost_utils.broadcast_one_to_all(words).astype(np.uint32).tobytes()[:size]
    if has_failed:
        raise OSError(data.decode())
    return data
