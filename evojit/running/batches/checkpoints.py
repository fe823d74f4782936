"""The checkpoint folder of `minimize`: what identifies a batch, when it is saved, and how it resumes."""

import functools
import hashlib
import os
import re
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojit.running.batches.handover import hand_over
from evojit.running.batches.job import Job
from evojit.running.batches.pool import Pool
from evojit.running.caching import cached, comparable
from evojit.running.generation import start_of
from evojit.running.schedule import make_schedule
from evojit.storage import files
from evojit.storage.handover import within
from evojit.storage.migrations import Arrays, Identity
from evojit.storage.states import check_arrays, identity_of, named_leaves

FILE_NAME = "checkpoint.msgpack"
SECONDS_BETWEEN_SAVES = 3.0
SAVING_SHARE = 0.05  # of the time, at most
_PENDING = "pending/"


class Checkpoint:
    """Saves a pool as it goes. `pending` holds the evaluations of a generation that is not yet complete."""

    def __init__(self, folder: str | os.PathLike[str], job: Job, pending: Arrays) -> None:
        self.path = Path(folder) / FILE_NAME
        self._job, self._pending = job, pending
        self._due = -np.inf
        self._has_changed = self._has_warned = False

    def resume(self, pool: Pool, devices: tuple[Any, ...], width: int) -> bool:
        """Fill the pool from the folder, if it has a checkpoint, and save that pool from now on."""
        self._pool, self._identity = (
            pool,
            identity_of("evojit.minimize", pool.records) | _identity(self._job, pool),
        )
        data = _from_process_zero(self._read)
        if data is None:
            return False
        stored, arrays = files.decode(self.path, data)
        files.check_identity(self.path, stored, {"writer": "evojit.minimize"})
        is_handed_over = stored["engine"] != self._identity["engine"]
        size = int(stored["population_size"])
        schedule = make_schedule(int(stored["max_evaluations"]), size, self._job.history)
        may_differ = {name: stored[name] for name in ("engine", "population_size") if is_handed_over}
        files.check_identity(
            self.path, stored, self._identity | may_differ | {"history": _digest(schedule.marks)}
        )

        counts = arrays.get("earlier/history_evaluations", schedule.history_evaluations)
        if is_handed_over or "earlier/history_evaluations" in arrays:
            pool.reschedule(make_schedule(self._job.budget, pool.schedule.population_size, counts))
        if is_handed_over:
            old = make_schedule(int(stored["max_evaluations"]), size, counts)
            hand_over(self._job, pool, arrays, old, devices, width)
            return True
        self._pending.update({name: array.copy() for name, array in within(_PENDING, arrays).items()})
        pool.earlier.update({name: array.copy() for name, array in within("earlier/", arrays).items()})
        arrays = {name: array for name, array in arrays.items() if not name.startswith(_PENDING)}
        views = named_leaves(pool.arrays())
        check_arrays(self.path, arrays, views)
        for name, view in views.items():
            view[...] = arrays[name]
        return True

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
        pending = {_PENDING + name: array for name, array in self._pending.items()}
        try:
            files.write(self.path, self._identity, named_leaves(self._pool.arrays()) | pending)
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
        folder = self.path.parent
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"checkpoint= takes a folder, but {folder} is a file")
        if self.path.exists():
            return self.path.read_bytes()
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"the checkpoint folder {folder} cannot be written to")
        return None


def _identity(job: Job, pool: Pool) -> Identity:
    """What decides a batch's result, besides its space, strategy and precision, and its objective."""
    factory = job.factory
    is_partial = isinstance(factory, functools.partial)
    return {
        "strategy's settings": _text(
            {**dict(enumerate(factory.args)), **factory.keywords} if is_partial else {}
        ),
        "population_size": str(job.strategy.population_size),
        "n_constraints": str(job.strategy.n_constraints),
        "seed": str(job.seed),
        "num_runs": str(pool.num_runs),
        "max_evaluations": str(job.budget),
        "target": "None" if np.isnan(job.target) else repr(float(job.target)),
        "start (mean, sigma, probabilities)": _start_digest(job),
        "per_run": _digest(job.per_run.arrays) if job.per_run.arrays else "None",
        "history": _digest(pool.schedule.marks),
        "stochastic": str(job.stochastic),
        "stop_early": str(job.stop_early),
        "jit": str(job.jit),
    }


def _start_digest(job: Job) -> str:
    """Of the numbers that the start comes to, so that it does not matter how they were spelt."""
    layout = job.strategy.kernel.layout
    if all(part is None for part in job.given_start):
        return "the default"
    if job.start is not None:
        return _digest(list(job.start))
    # A function is known by what it makes of one key, less the last bits, which vary between machines.
    draw = jax.jit(lambda: start_of(layout, jax.random.key(0, impl="threefry2x32"), *job.given_start))
    start = cached(("drawn start", layout, job.given_start), draw)
    parts = [np.frexp(np.asarray(leaf, np.float64)) for leaf in start]
    return _digest([np.ldexp(np.round(fraction * 2**12), exponent) for fraction, exponent in parts])


def _spelling(value: Any) -> str:
    """The same in every process."""
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    value = value.item() if isinstance(value, np.generic) else value
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _text(settings: dict[Any, Any]) -> str:
    return ", ".join(sorted(f"{k}={comparable(v, _spelling)}" for k, v in settings.items())) or "the defaults"


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(comparable(value, _spelling)).encode()).hexdigest()[:16]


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
