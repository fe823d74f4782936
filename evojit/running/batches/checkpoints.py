"""The checkpoint folder of `minimize`: what identifies a batch, when it is saved, and how it resumes."""

import json
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojit.running.batches.devices import Plan
from evojit.running.batches.job import Job
from evojit.running.batches.pool import Pool
from evojit.running.batches.resuming import carry_counts, enlarged_states, put_states, states_from_trials
from evojit.running.call import digest, rough_digest
from evojit.running.generation import start_of
from evojit.running.schedule import make_schedule
from evojit.space.description import describe, warn_of_nameless_labels
from evojit.storage import files, journal
from evojit.storage.files import within
from evojit.storage.migrations import Arrays, Identity, completed
from evojit.storage.states import check_arrays, identity_of, named_leaves, without_budget

SECONDS_BETWEEN_SAVES = 3.0
SAVING_SHARE = 0.05  # of the time, at most
_ALGORITHM = ("strategy", "engine")
_OF_A_RUN = ("run/", "best/", "front/", "latest")  # the arrays of a pool's records
_OF_TRAININGS = "run/trainings/"
_WITHOUT_WARM_START = {"warm_start": "None", "earlier trials": "0"}


class Checkpoint:
    """Saves a pool as it goes."""

    def __init__(self, job: Job) -> None:
        self.path = Path(job.call.checkpoint) / files.CHECKPOINT_NAME
        self.pending: Arrays = {}  # of version 1 with a Python objective: an unfinished generation
        self._job = job
        self._variables = json.dumps(describe(job.call.layout))
        self._due = -np.inf
        self._has_changed = self._has_warned = False

    def resume(self, pool: Pool, plan: Plan) -> bool:
        """Fill the pool from the folder, if it has a checkpoint, and save that pool from now on."""
        call = self._job.call
        self._pool = pool
        self._identity = identity_of("evojit.minimize", pool.records) | _identity(self._job, pool)
        if call.jit:
            warn_of_nameless_labels(call.layout)
        if call.jit and self.path.with_name(journal.FILE_NAME).exists():
            files.check_identity(self.path.parent, {"jit": "False"}, {"jit": "True"})
        data = _from_process_zero(self._read)
        if data is None:
            return False
        content = files.decode(self.path, data)
        stored = _WITHOUT_WARM_START | content.identity
        files.check_identity(self.path, stored, {"writer": "evojit.minimize"})
        files.check_space(
            self.path, stored["space"], json.loads(stored.get("variables", "null")), call.layout
        )
        self._check(stored)
        self._fill(stored, completed(content, named_leaves(pool.arrays())), plan)
        if call.allowed is not None and not all(
            call.allowed.of_leaves(own).all() for own in _kept_points(pool)
        ):
            raise ValueError(files.stricter_rule(self.path))
        return True

    def _check(self, stored: Identity) -> None:
        """Raise unless the call is the stored one, but for a larger budget or another engine of `auto`."""
        own = self._identity
        budget = int(stored["max_evaluations"])
        may_differ = []
        if self._job.call.budget > budget:
            may_differ += ["max_evaluations"]
        if self._is_enlarged(stored):
            may_differ += _ALGORITHM
        if stored["engine"] != own["engine"]:
            may_differ += ["engine", "population_size"]
        old = make_schedule(budget, int(stored["population_size"]), self._job.call.history)
        expected = own | {name: stored[name] for name in may_differ} | {"history": digest(old.marks)}
        files.check_identity(self.path, stored, expected)

    def _is_same_algorithm(self, stored: Identity) -> bool:
        return all(stored[name] == self._identity[name] for name in _ALGORITHM)

    def _is_enlarged(self, stored: Identity) -> bool:
        """Whether it is the stored algorithm, made for a larger budget."""
        is_larger = self._job.call.budget > int(stored["max_evaluations"])
        is_alike = all(
            without_budget(stored[name]) == without_budget(self._identity[name]) for name in _ALGORITHM
        )
        can_enlarge = self._job.strategy.kernel.enlarge is not None
        return is_larger and is_alike and can_enlarge and not self._is_same_algorithm(stored)

    def _fill(self, stored: Identity, arrays: Arrays, plan: Plan) -> None:
        job = self._job
        pool = self._pool
        self.pending = within("pending/", arrays)
        for name, view in named_leaves(pool.record_arrays()).items():
            view[:, : arrays[name].shape[1]] = arrays[name]
        budget = int(stored["max_evaluations"])
        history = arrays.get("earlier/history_evaluations", job.call.history)
        old = make_schedule(budget, int(stored["population_size"]), history)

        if self._is_same_algorithm(stored) and job.call.budget == budget:
            pool.reschedule(old)
            pool.carried.update({name: array.copy() for name, array in within("earlier/", arrays).items()})
            self._copy(arrays, (*_OF_A_RUN, "noted"))
            return
        generation = carry_counts(pool, arrays, old, budget, job.call.budget)
        if self._is_same_algorithm(stored):
            self._copy(arrays, _OF_A_RUN)
            return
        if self._is_enlarged(stored):
            self._copy(arrays, (_OF_TRAININGS,))
            states = enlarged_states(arrays)
        elif job.call.stages is not None:
            raise ValueError(
                f"the checkpoint {self.path} has trainings under way for {stored['engine']}, and this call "
                f"takes {self._identity['engine']}. It was left as it is. To go on from its trials, give "
                f"checkpoint= a new folder and pass warm_start={str(self.path.parent)!r}"
            )
        else:
            states = states_from_trials(job, pool, arrays, generation)
        # A search that stopped in its last generation may have stopped because of the budget.
        had_ended = arrays["run/stopped"] & (arrays["run/generation"] < old.generations)
        put_states(job, pool, plan, states, arrays["run/key"], generation, had_ended)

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
            files.write(
                self.path, self._identity | {"variables": self._variables}, named_leaves(self._pool.arrays())
            )
            self._has_changed = False
            for left_by_a_kill in self.path.parent.glob(f"{self.path.name}.*{files.UNFINISHED_SUFFIX}"):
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


def _kept_points(pool: Pool) -> list[list[np.ndarray]]:
    """The leaves of the stored points that a result would give, or that are yet to be evaluated."""
    run, best, front, _ = pool.records
    tables = [
        (best.params, best.value < np.inf)
        if front is None
        else (front.params, ~np.isnan(front.values[..., 0]))
    ]
    if run.trainings is not None:
        lanes, queue = run.trainings.lanes, run.trainings.queue
        is_waiting = np.arange(lanes.is_busy.shape[1]) >= queue.n_taken[:, None]
        tables += [(lanes.points, lanes.is_busy), (queue.points, is_waiting)]
    return [
        [leaf[is_kept] for leaf in jax.tree.leaves(params)] for params, is_kept in tables if is_kept.any()
    ]


def _identity(job: Job, pool: Pool) -> Identity:
    """What decides a batch's result, besides its space, strategy and precision, and its objective."""
    call = job.call
    return call.identity() | {
        "population_size": str(job.strategy.population_size),
        "n_constraints": str(job.strategy.n_constraints),
        "max_evaluations": str(call.budget),
        "target": "None" if np.isnan(call.target) else repr(float(job.arguments.target)),
        "start (mean, sigma, probabilities)": _start_digest(job),
        "initial": digest(jax.tree.leaves(call.initial)) if call.initial else "None",
        "warm_start": "None" if job.earlier is None else digest(jax.tree.leaves(job.earlier)),
        "earlier trials": str(0 if job.earlier is None else len(job.earlier.values)),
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
    call = job.call
    draw = jax.jit(lambda: start_of(call.layout, jax.random.key(0, impl="threefry2x32"), *call.given_start))
    return rough_digest(draw())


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
