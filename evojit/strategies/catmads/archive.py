"""Every evaluated point. The archive is the cache, and the sample of the models and of the barrier."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from evojit.strategies.catmads.domain import Domain, Trial

MISSING = -1  # in place of an index into the archive
# Up to this many variables a comparison is written out, which XLA fuses into one vectorised pass.
MAX_UNROLLED = 32
# The status of an entry. An unused column is unknown too.
_SUCCEEDED, _UNKNOWN, _CONSTRAINTS_ONLY = 1.0, 0.0, -1.0


class Score(NamedTuple):
    """What the barrier knows of a point. `value` and `violation` mean nothing unless it is `valid`.

    A point is valid if its evaluation succeeded. Until one has, so is a failed point with known constraints.
    """

    value: jax.Array  # f; +inf for a failed point
    violation: jax.Array  # sqrt(h), see `violation_norm`
    valid: jax.Array  # there is such a point, and it counts


class Archive(struct.PyTreeNode):
    """One table with a column for each point, so that a point is read or written in one operation.

    Its rows are q, the labels, f, each g, the violation and the status. Unused columns and unknown outputs
    are zero. The floats hold labels exactly, since a layout has fewer than 2^24 of them.
    """

    table: jax.Array
    count: jax.Array
    n_quantitative: int = struct.field(pytree_node=False)
    n_variables: int = struct.field(pytree_node=False)

    @property
    def capacity(self) -> int:
        return self.table.shape[-1]

    @property
    def q(self) -> jax.Array:
        return self.table[: self.n_quantitative]

    @property
    def c(self) -> jax.Array:
        return self.table[self.n_quantitative : self.n_variables].astype(jnp.int32)

    @property
    def outputs(self) -> jax.Array:
        """f, then each g."""
        return self.table[self.n_variables : -2]

    @property
    def valid(self) -> jax.Array:
        """Which evaluations succeeded."""
        return self.table[-1] == _SUCCEEDED

    @property
    def scores(self) -> Score:
        return self._scores_of(self.table)

    @property
    def failures_can_guide(self) -> jax.Array:
        """Whether some points failed with known constraints, and each of those violates them."""
        has_constraints_only = self.table[-1] == _CONSTRAINTS_ONLY
        return has_constraints_only.any() & ~(has_constraints_only & (self.table[-2] == 0)).any()

    def _scores_of(self, columns: jax.Array) -> Score:
        value, violation, status = columns[self.n_variables], columns[-2], columns[-1]
        has_succeeded = status == _SUCCEEDED
        if len(self.outputs) == 1:
            return Score(value, violation, has_succeeded)
        stands_in = (status == _CONSTRAINTS_ONLY) & ~self.valid.any()
        return Score(jnp.where(stands_in, jnp.inf, value), violation, has_succeeded | stands_in)

    def take(self, index: jax.Array) -> "Archive":
        """One entry or an array of them, to be read by the properties above. `MISSING` reads the first."""
        return self.replace(table=jnp.take(self.table, index, axis=1, mode="clip"))

    def score(self, index: jax.Array) -> Score:
        """The score of one entry, or of `MISSING`."""
        score = self._scores_of(self.take(index).table)
        return score._replace(valid=score.valid & (index != MISSING))

    def trial(self, index: jax.Array) -> Trial:
        """The point of one entry."""
        entry = self.take(index)
        return Trial(entry.q, entry.c)


def empty_archive(domain: Domain, capacity: int, n_constraints: int) -> Archive:
    """Room for `capacity` points."""
    n = domain.layout.n_variables
    table = jnp.zeros((n + n_constraints + 3, capacity), domain.dtype)
    return Archive(table, jnp.zeros((), jnp.int32), domain.n_quantitative, n)


def violation_norm(constraints: jax.Array) -> jax.Array:
    """sqrt(h) for h = the sum of max(0, g)^2. It orders points as h does, at any scale of g."""
    info = jnp.finfo(constraints.dtype)
    worst = jnp.max(constraints, initial=0.0)
    shares = jnp.maximum(constraints, 0.0) / jnp.clip(worst, info.tiny, 1 / info.tiny)
    return jnp.minimum(worst * jnp.maximum(jnp.sqrt(jnp.sum(shares**2)), 1.0), info.max)


def append(archive: Archive, trial: Trial, outputs: jax.Array, condition: jax.Array) -> Archive:
    """The archive with one more point if `condition`, at a cost that does not depend on its size."""
    has_constraints = jnp.all(outputs[1:] < jnp.inf) & (outputs.size > 1)
    has_succeeded = jnp.all(outputs < jnp.inf)
    status = jnp.where(has_succeeded, _SUCCEEDED, jnp.where(has_constraints, _CONSTRAINTS_ONLY, _UNKNOWN))
    known = jnp.where((status != _UNKNOWN) & (outputs < jnp.inf), outputs, 0.0)
    parts = trial.q, trial.c, known, violation_norm(known[1:])[None], status[None]
    column = jnp.concatenate([part.astype(outputs.dtype) for part in parts])
    index = jnp.where(condition, archive.count, archive.capacity)
    table = archive.table.at[:, index].set(column, mode="drop")
    return archive.replace(table=table, count=archive.count + condition.astype(jnp.int32))


def within(archive: Archive, trial: Trial, tolerance: jax.Array) -> jax.Array:
    """Which entries have the labels of `trial`, and each coordinate within `tolerance` of its own."""
    point = jnp.concatenate([trial.q, trial.c.astype(trial.q.dtype)])
    tolerance = jnp.pad(tolerance, (0, trial.c.size))
    if point.size > MAX_UNROLLED:
        return (
            jnp.max(jnp.abs(archive.table[: point.size] - point[:, None]) - tolerance[:, None], axis=0) <= 0
        )
    tests = (jnp.abs(archive.table[i] - point[i]) <= tolerance[i] for i in range(point.size))
    return functools.reduce(jnp.logical_and, tests)


def find(domain: Domain, archive: Archive, trial: Trial) -> jax.Array:
    """The index at which a point is archived, or `MISSING`."""
    matches = within(archive, trial, domain.resolution(trial.q))
    index = jax.lax.argmax(matches, 0, jnp.int32)
    return jnp.where(matches[index] & (index < archive.count), index, MISSING)
