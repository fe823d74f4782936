"""The archive of every evaluated point.

It is the cache that keeps a point from being evaluated twice. The quadratic models take their samples from
it, and the barrier its incumbents.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from evojit.strategies.catmads.domain import Domain, TrialPoint

MISSING = -1  # This stands in place of an index into the archive where there is no such point.
# Up to this many variables a comparison is written out, which XLA fuses into one vectorised pass.
MAX_UNROLLED = 32

# The last two rows of the table.
_VIOLATION_ROW = -2
_STATUS_ROW = -1

# The values of the status row.
_SUCCEEDED = 1.0
_UNKNOWN = 0.0  # The evaluation failed and left some constraint unknown, or the column is unused.
_CONSTRAINTS_ONLY = -1.0  # The objective failed, but every constraint is known.


class Score(NamedTuple):
    """What the barrier knows of a point. `value` and `violation` mean nothing unless it is `valid`.

    A point is valid if its evaluation succeeded. While no evaluation at all has succeeded, a failed point
    with known constraints is valid too, so that the search can reduce its violation.
    """

    value: jax.Array  # f; +inf for a failed point
    violation: jax.Array  # sqrt(h), see `violation_norm`
    valid: jax.Array  # False also for the score of `MISSING`


class MadsArchive(struct.PyTreeNode):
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
        """The row of f, and then the row of each g."""
        return self.table[self.n_variables : _VIOLATION_ROW]

    @property
    def valid(self) -> jax.Array:
        """Whether each evaluation succeeded."""
        return self.table[_STATUS_ROW] == _SUCCEEDED

    @property
    def scores(self) -> Score:
        return self._scores_of(self.table)

    @property
    def failures_can_guide(self) -> jax.Array:
        """Whether some points failed with known constraints, and each of those points violates them.

        The failures may then be due to the violation, so that reducing it is a way to a success.
        """
        has_constraints_only = self.table[_STATUS_ROW] == _CONSTRAINTS_ONLY
        has_such_failure = has_constraints_only.any()
        has_feasible_failure = (has_constraints_only & (self.table[_VIOLATION_ROW] == 0)).any()
        return has_such_failure & ~has_feasible_failure

    def _scores_of(self, columns: jax.Array) -> Score:
        value = columns[self.n_variables]
        violation = columns[_VIOLATION_ROW]
        status = columns[_STATUS_ROW]
        has_succeeded = status == _SUCCEEDED
        if len(self.outputs) == 1:  # There are no constraints.
            return Score(value, violation, has_succeeded)
        is_valid_failure = (status == _CONSTRAINTS_ONLY) & ~self.valid.any()
        return Score(jnp.where(is_valid_failure, jnp.inf, value), violation, has_succeeded | is_valid_failure)

    def take(self, index: jax.Array) -> "MadsArchive":
        """Return one entry, or an array of entries, as an archive. `MISSING` gives the first entry."""
        return self.replace(table=jnp.take(self.table, index, axis=1, mode="clip"))

    def score(self, index: jax.Array) -> Score:
        """Return the score of one entry. The score of `MISSING` is not valid."""
        score = self._scores_of(self.take(index).table)
        return score._replace(valid=score.valid & (index != MISSING))

    def trial(self, index: jax.Array) -> TrialPoint:
        """Return the point of one entry."""
        entry = self.take(index)
        return TrialPoint(entry.q, entry.c)


def empty_archive(domain: Domain, capacity: int, n_constraints: int) -> MadsArchive:
    """Return an archive with room for `capacity` points."""
    n_variables = domain.layout.n_variables
    n_rows = n_variables + n_constraints + 3  # The three are f, the violation and the status.
    table = jnp.zeros((n_rows, capacity), domain.dtype)
    return MadsArchive(table, jnp.zeros((), jnp.int32), domain.n_quantitative, n_variables)


def violation_norm(constraints: jax.Array) -> jax.Array:
    """Return sqrt(h), where h is the sum of max(0, g)^2.

    It orders points as h does. The worst constraint is factored out, so no square overflows or underflows.
    """
    info = jnp.finfo(constraints.dtype)
    worst = jnp.max(constraints, initial=0.0)
    shares = jnp.maximum(constraints, 0.0) / jnp.clip(worst, info.tiny, 1 / info.tiny)
    return jnp.minimum(worst * jnp.maximum(jnp.sqrt(jnp.sum(shares**2)), 1.0), info.max)


def append(archive: MadsArchive, trial: TrialPoint, outputs: jax.Array, should_add: jax.Array) -> MadsArchive:
    """Add a point to the archive if `should_add`. The cost does not depend on the archive's size."""
    has_constraints = jnp.all(outputs[1:] < jnp.inf) & (outputs.size > 1)
    has_succeeded = jnp.all(outputs < jnp.inf)
    status = jnp.where(has_succeeded, _SUCCEEDED, jnp.where(has_constraints, _CONSTRAINTS_ONLY, _UNKNOWN))
    known_outputs = jnp.where((status != _UNKNOWN) & (outputs < jnp.inf), outputs, 0.0)
    violation = violation_norm(known_outputs[1:])
    parts = trial.q, trial.c, known_outputs, violation[None], status[None]
    column = jnp.concatenate([part.astype(outputs.dtype) for part in parts])
    index = jnp.where(should_add, archive.count, archive.capacity)  # A write past the end is dropped.
    table = archive.table.at[:, index].set(column, mode="drop")
    return archive.replace(table=table, count=archive.count + should_add.astype(jnp.int32))


def is_within(archive: MadsArchive, trial: TrialPoint, tolerance: jax.Array) -> jax.Array:
    """Return for each entry whether it has the labels of `trial`, and a q within `tolerance` of its q."""
    point = jnp.concatenate([trial.q, trial.c.astype(trial.q.dtype)])
    tolerance = jnp.pad(tolerance, (0, trial.c.size))
    if point.size > MAX_UNROLLED:
        distances = jnp.abs(archive.table[: point.size] - point[:, None])
        return jnp.max(distances - tolerance[:, None], axis=0) <= 0
    tests = (jnp.abs(archive.table[i] - point[i]) <= tolerance[i] for i in range(point.size))
    return functools.reduce(jnp.logical_and, tests)


def find(domain: Domain, archive: MadsArchive, trial: TrialPoint) -> jax.Array:
    """Return the index at which a point is archived, or `MISSING`."""
    is_match = is_within(archive, trial, domain.resolution(trial.q))
    index = jax.lax.argmax(is_match, 0, jnp.int32)
    return jnp.where(is_match[index] & (index < archive.count), index, MISSING)
