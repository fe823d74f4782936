"""The checkpoint folder of `minimize`: what identifies a batch, when it is saved, and how it resumes.

A checkpoint is one file with the pool's arrays and an *identity*: the texts of everything that decides the
result, by name. A call resumes only if its own identity agrees with the stored one.
"""

import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from evojit.running.batches.devices import ChunkPlan
from evojit.running.batches.job import Job
from evojit.running.batches.pool import Pool
from evojit.running.batches.resuming import carry_counts, enlarged_states, put_states, states_from_trials
from evojit.running.digests import digest, rough_digest
from evojit.running.generation import start_of
from evojit.running.schedule import make_schedule
from evojit.space.description import describe, warn_of_nameless_labels
from evojit.storage import files, journal
from evojit.storage.files import within
from evojit.storage.migrations import Arrays, Identity, completed
from evojit.storage.states import check_arrays, identity_of, named_leaves, without_budget

SECONDS_BETWEEN_SAVES = 3.0
SAVING_SHARE = 0.05  # Saving takes at most this share of the time.
_ALGORITHM = ("strategy", "engine")  # These entries of an identity name the algorithm.
_WITHOUT_WARM_START = {"warm_start": "None", "earlier trials": "0"}  # Older checkpoints lack these entries.

# The paths of the stored arrays begin with these prefixes.
_POOLED_RUN_PATHS = ("run/", "best/", "front/", "latest")
_TRAININGS_PATH = "run/trainings/"
_SCORES_PATH = "noted"

_SIZE_BASE = 2**30  # The size of a file is sent between processes as two int32 digits in this base.


class Checkpoint:
    """Resumes a pool from a folder, and saves it there as it goes. Call `resume` before any other method.

    Attributes:
        path: the checkpoint's file.
        pending: the arrays of an unfinished generation. Only a checkpoint of version 1 with a Python
            objective has those.
    """

    def __init__(self, job: Job) -> None:
        self.path = Path(job.call.checkpoint) / files.CHECKPOINT_NAME
        self.pending: Arrays = {}
        self._job = job
        self._variables = json.dumps(describe(job.call.layout))
        self._next_save = -np.inf  # This is a time on the monotonic clock.
        self._has_changed = False
        self._has_warned = False

    def resume(self, pool: Pool, plan: ChunkPlan) -> bool:
        """Take charge of a pool, and fill it from the folder. Return whether the folder had a checkpoint."""
        call = self._job.call
        self._pool = pool
        self._identity = identity_of("evojit.minimize", pool.records) | _identity(self._job, pool)
        if call.jit:
            warn_of_nameless_labels(call.layout)
        if call.jit and self.path.with_name(journal.FILE_NAME).exists():
            # A journal belongs to a Python objective, so this raises the usual error for another call.
            files.check_identity(self.path.parent, {"jit": "False"}, {"jit": "True"})
        data = _from_process_zero(self._read)
        if data is None:
            return False

        content = files.decode(self.path, data)
        stored = _WITHOUT_WARM_START | content.identity
        self._check_identity(stored)
        self._fill(stored, completed(content, named_leaves(pool.arrays())), plan)
        self._check_rule()
        return True

    def _check_rule(self) -> None:
        """Raise if the call's `allowed=` forbids a stored point that is still in use."""
        allowed = self._job.call.allowed
        if allowed is None:
            return
        for leaves in _points_in_use(self._pool):
            if not allowed.of_leaves(leaves).all():
                raise ValueError(files.stricter_rule_message(self.path))

    def _check_identity(self, stored: Identity) -> None:
        """Raise unless the call is the stored one, apart from a larger budget or another engine of `auto`."""
        call = self._job.call
        files.check_identity(self.path, stored, {"writer": "evojit.minimize"})
        stored_variables = json.loads(stored.get("variables", "null"))
        files.check_space(self.path, stored["space"], stored_variables, call.layout)

        old_budget = int(stored["max_evaluations"])
        may_differ = []
        if call.budget > old_budget:
            may_differ += ["max_evaluations"]
        if self._is_enlarged(stored):
            may_differ += _ALGORITHM
        if stored["engine"] != self._identity["engine"]:
            may_differ += ["engine", "population_size"]
        excused = {name: stored[name] for name in may_differ}
        # The call's `history` must give the stored marks under the stored budget and population size.
        old_schedule = make_schedule(old_budget, int(stored["population_size"]), call.history)
        expected = self._identity | excused | {"history": digest(old_schedule.marks)}
        files.check_identity(self.path, stored, expected)

    def _is_same_algorithm(self, stored: Identity) -> bool:
        return all(stored[name] == self._identity[name] for name in _ALGORITHM)

    def _is_enlarged(self, stored: Identity) -> bool:
        """Return whether the call's strategy is the stored one, but sized for a larger budget."""
        is_larger = self._job.call.budget > int(stored["max_evaluations"])
        is_alike = all(
            without_budget(stored[name]) == without_budget(self._identity[name]) for name in _ALGORITHM
        )
        can_enlarge = self._job.strategy.kernel.enlarge is not None
        return is_larger and is_alike and can_enlarge and not self._is_same_algorithm(stored)

    def _fill(self, stored: Identity, arrays: Arrays, plan: ChunkPlan) -> None:
        """Fill the pool from the stored arrays.

        If the algorithm and the budget are the same, everything is copied. Otherwise the histories are
        carried over to the new schedule, and the states are copied if they fit, or else made anew.
        """
        pool = self._pool
        budget = self._job.call.budget
        self.pending = within("pending/", arrays)
        for name, view in named_leaves(pool.trial_arrays()).items():
            n_stored_trials = arrays[name].shape[1]  # The pool has room for more under a larger budget.
            view[:, :n_stored_trials] = arrays[name]
        old_budget = int(stored["max_evaluations"])
        old_history = arrays.get("earlier/history_evaluations", self._job.call.history)
        old_schedule = make_schedule(old_budget, int(stored["population_size"]), old_history)

        if self._is_same_algorithm(stored) and budget == old_budget:
            pool.reschedule(old_schedule)
            pool.carried.update({name: array.copy() for name, array in within("earlier/", arrays).items()})
            self._copy(arrays, (*_POOLED_RUN_PATHS, _SCORES_PATH))
            return

        generation = carry_counts(pool, arrays, old_schedule, old_budget, budget)
        if self._is_same_algorithm(stored):
            self._copy(arrays, _POOLED_RUN_PATHS)
            return

        if self._is_enlarged(stored):
            self._copy(arrays, (_TRAININGS_PATH,))
            states = enlarged_states(arrays)
        elif self._job.call.stages is None:
            states = states_from_trials(self._job, pool, arrays, generation)
        else:
            raise ValueError(
                f"the checkpoint {self.path} has trainings under way for {stored['engine']}, and this call "
                f"takes {self._identity['engine']}. It was left as it is. To go on from its trials, give "
                f"checkpoint= a new folder and pass warm_start={str(self.path.parent)!r}"
            )
        # A run that stopped in its last generation may have stopped because of the budget, so it may go on.
        had_ended = arrays["run/stopped"] & (arrays["run/generation"] < old_schedule.generations)
        put_states(self._job, pool, plan, states, arrays["run/key"], generation, had_ended)

    def _copy(self, arrays: Arrays, prefixes: tuple[str, ...]) -> None:
        """Copy the stored arrays whose paths have one of these prefixes into the pool, if they fit it."""

        def chosen(named: Arrays) -> Arrays:
            return {name: array for name, array in named.items() if name.startswith(prefixes)}

        views = chosen(named_leaves(self._pool.arrays()))
        check_arrays(self.path, chosen(arrays), views)
        for name, view in views.items():
            view[...] = arrays[name]

    def save_if_due(self) -> None:
        """Remember that the pool has changed, and save it if the last save was long enough ago."""
        self._has_changed = True
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self, force: bool = False) -> bool:
        """Save the pool if it has changed or `force` is set, and return whether it was saved.

        Only process 0 saves. A failure, such as a full disk, only warns, so that the runs are not lost too.
        """
        self._has_changed |= force
        if not self._has_changed or jax.process_index() != 0:
            return False
        started = time.monotonic()
        try:
            identity = self._identity | {"variables": self._variables}
            files.write(self.path, identity, named_leaves(self._pool.arrays()))
            self._has_changed = False
            # A process that was killed while it saved has left its temporary file behind.
            for leftover in self.path.parent.glob(f"{self.path.name}.*{files.UNFINISHED_SUFFIX}"):
                leftover.unlink(missing_ok=True)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                message = f"the checkpoint {self.path} was not saved: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=1)
        now = time.monotonic()
        self._next_save = now + max(SECONDS_BETWEEN_SAVES, (now - started) / SAVING_SHARE)
        return not self._has_changed

    def _read(self) -> bytes | None:
        """Return the bytes of the file. If there is none, make a writable folder for it and return None."""
        if self.path.exists():
            return self.path.read_bytes()
        files.require_folder(self.path.parent)
        return None


def _points_in_use(pool: Pool) -> list[list[np.ndarray]]:
    """Return the pool's points that a result would give, or that a staged run has yet to train.

    They come in a few groups, each as leaves with a leading axis of points.
    """
    run, best, front, _ = pool.records
    # Each table of points comes with a mask of those that are in use.
    if front is None:
        tables = [(best.params, best.value < np.inf)]
    else:
        tables = [(front.params, ~np.isnan(front.values[..., 0]))]
    if run.trainings is not None:
        lanes = run.trainings.lanes
        queue = run.trainings.queue
        n_lanes = lanes.is_busy.shape[1]
        is_waiting = np.arange(n_lanes) >= queue.n_taken[:, None]
        tables += [(lanes.points, lanes.is_busy), (queue.points, is_waiting)]

    groups = []
    for params, is_in_use in tables:
        if is_in_use.any():
            groups.append([leaf[is_in_use] for leaf in jax.tree.leaves(params)])
    return groups


def _identity(job: Job, pool: Pool) -> Identity:
    """Return the entries of a batch's identity other than its space, strategy and precision.

    The objective is no part of an identity.
    """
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
    """Return a digest of the numbers in the start, so that it does not matter how the user wrote them."""
    call = job.call
    if all(part is None for part in call.given_start):
        return "the default"
    if job.start is not None:
        return digest(list(job.start))
    # A `mean` that is a function is identified by what it draws from one fixed key.
    draw = jax.jit(lambda: start_of(call.layout, jax.random.key(0, impl="threefry2x32"), *call.given_start))
    return rough_digest(draw())


def _from_process_zero(read: Callable[[], bytes | None]) -> bytes | None:
    """Call `read` in process 0, and return its result or raise its OSError in every process.

    The processes thus need not share a file system.
    """
    if jax.process_count() == 1:
        return read()
    own_data = None
    has_failed_here = False
    if jax.process_index() == 0:
        try:
            own_data = read()
        except OSError as error:
            own_data = str(error).encode()
            has_failed_here = True

    # A header goes first, since every process must know the size of the data before it can receive them.
    size_digits = divmod(len(own_data or b""), _SIZE_BASE)
    header = np.array([own_data is not None, has_failed_here, *size_digits], np.int32)
    has_data, has_failed, high_digit, low_digit = multihost_utils.broadcast_one_to_all(header).tolist()
    if not has_data:
        return None
    data = _broadcast_bytes(own_data or b"", size=high_digit * _SIZE_BASE + low_digit)
    if has_failed:
        raise OSError(data.decode())
    return data


def _broadcast_bytes(own_data: bytes, size: int) -> bytes:
    """Return the `size` bytes of process 0 in every process. They travel as 32-bit words."""
    padded_size = size + 4 - size % 4
    words = np.frombuffer(own_data.ljust(padded_size, b"\0"), np.uint32)
    return multihost_utils.broadcast_one_to_all(words).astype(np.uint32).tobytes()[:size]
