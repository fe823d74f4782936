"""Every evaluated point. The archive is the cache, and the sample of the models and of the barrier."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from evojit.strategies.catmads.domain import Domain, Trial

MISSING = -1  # in place of an index into the archive
# Up to this many variables a comparison is written out, which XLA fuses into one vectorised pass.
MAX_UNROLLED = 24


class Score(NamedTuple):
    """What the barrier knows of a point. `value` and `violation` mean nothing unless it is `valid`."""

    value: jax.Array  # f
    violation: jax.Array  # sqrt(h), see `violation_norm`
    valid: jax.Array  # there is such a point, and its evaluation succeeded


@struct.dataclass
class Archive:
    """The points lie along the last axis. Unused entries and the outputs of failed points are zero."""

    q: jax.Array  # (n_quantitative, capacity)
    c: jax.Array  # (n_categorical, capacity)
    outputs: jax.Array  # (1 + n_constraints, capacity): f, then each g
    violation: jax.Array  # (capacity,)
    valid: jax.Array  # (capacity,)
    count: jax.Array

    @property
    def capacity(self) -> int:
        return self.valid.shape[0]

    @property
    def scores(self) -> Score:
        """The scores of all entries."""
        return Score(self.outputs[0], self.violation, self.valid)

    def score(self, index: jax.Array) -> Score:
        """The score of one entry, or of `MISSING`."""
        return Score(self.outputs[0, index], self.violation[index], self.valid[index] & (index != MISSING))

    def trial(self, index: jax.Array) -> Trial:
        """The point of one entry."""
        return Trial(self.q[:, index], self.c[:, index])


def empty_archive(domain: Domain, capacity: int, n_constraints: int) -> Archive:
    """Room for `capacity` points."""
    return Archive(
        q=jnp.zeros((domain.n_quantitative, capacity), domain.dtype),
        c=jnp.zeros((domain.layout.n_categorical, capacity), jnp.int32),
        outputs=jnp.zeros((1 + n_constraints, capacity), domain.dtype),
        violation=jnp.zeros(capacity, domain.dtype),
        valid=jnp.zeros(capacity, bool),
        count=jnp.zeros((), jnp.int32),
    )


def violation_norm(constraints: jax.Array) -> jax.Array:
    """sqrt(h) for h = the sum of max(0, g)^2. It orders points as h does, at any scale of g."""
    info = jnp.finfo(constraints.dtype)
    worst = jnp.max(constraints, initial=0.0)
    shares = jnp.maximum(constraints, 0.0) / jnp.clip(worst, info.tiny, 1 / info.tiny)
    return jnp.minimum(worst * jnp.maximum(jnp.sqrt(jnp.sum(shares**2)), 1.0), info.max)


def append(archive: Archive, trial: Trial, outputs: jax.Array, condition: jax.Array) -> Archive:
    """The archive with one more point if `condition`, at a cost that does not depend on its size."""
    valid = jnp.all(outputs < jnp.inf)
    outputs = jnp.where(valid, outputs, 0.0)
    index = jnp.where(condition, archive.count, archive.capacity)
    return Archive(
        q=archive.q.at[:, index].set(trial.q, mode="drop"),
        c=archive.c.at[:, index].set(trial.c, mode="drop"),
        outputs=archive.outputs.at[:, index].set(outputs, mode="drop"),
        violation=archive.violation.at[index].set(violation_norm(outputs[1:]), mode="drop"),
        valid=archive.valid.at[index].set(valid, mode="drop"),
        count=archive.count + condition.astype(jnp.int32),
    )


def within(archive: Archive, trial: Trial, tolerance: jax.Array) -> jax.Array:
    """Which entries have the labels of `trial`, and each coordinate within `tolerance` of its own."""
    if trial.q.size + trial.c.size > MAX_UNROLLED:
        is_close = jnp.abs(archive.q - trial.q[:, None]) <= tolerance[:, None]
        return is_close.all(axis=0) & (archive.c == trial.c[:, None]).all(axis=0)
    tests = [jnp.abs(archive.q[i] - trial.q[i]) <= tolerance[i] for i in range(trial.q.size)]
    tests += [archive.c[j] == trial.c[j] for j in range(trial.c.size)]
    return functools.reduce(jnp.logical_and, tests)


def find(domain: Domain, archive: Archive, trial: Trial) -> jax.Array:
    """The index at which a point is archived, or `MISSING`."""
    indices = jnp.arange(archive.capacity, dtype=jnp.int32)
    matches = within(archive, trial, domain.resolution(trial.q)) & (indices < archive.count)
    return jnp.max(jnp.where(matches, indices, MISSING))
