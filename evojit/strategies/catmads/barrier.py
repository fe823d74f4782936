"""The progressive barrier: a feasible and an infeasible incumbent, and a falling limit on the violation.

The feasible incumbent is the feasible point of least f. The infeasible incumbent is the infeasible point of
least f whose violation is within the limit. A point's *rival* is the incumbent of its own kind.

An iteration has one of three outcomes. It is a *success* (the paper says "dominating") if it finds a point
that dominates its rival. Otherwise it is *improving* if the archive holds an infeasible point with less
violation than the infeasible incumbent, or a first infeasible point. Else it is *unsuccessful*.
"""

import jax
import jax.numpy as jnp
from flax import struct

from evojit.strategies.catmads.archive import MISSING, MadsArchive, Score


class Barrier(struct.PyTreeNode):
    """The incumbents are indices into the archive, or `MISSING`. They are frozen within an iteration."""

    feasible: jax.Array  # x_feas
    infeasible: jax.Array  # x_inf
    max_violation: jax.Array  # sqrt(h_max)

    @property
    def centres(self) -> jax.Array:
        """The primary and the secondary poll centre. The feasible incumbent, if there is one, is primary."""
        has_feasible = self.feasible != MISSING
        primary = jnp.where(has_feasible, self.feasible, self.infeasible)
        return jnp.stack([primary, jnp.where(has_feasible, self.infeasible, MISSING)])

    def rival(self, score: Score) -> jax.Array:
        """Return the index of the incumbent with which a point competes."""
        return jnp.where(score.violation == 0, self.feasible, self.infeasible)


def open_barrier(dtype: jnp.dtype) -> Barrier:
    """Return the barrier of the start, which has no incumbent and no limit."""
    missing = jnp.asarray(MISSING, jnp.int32)
    return Barrier(missing, missing, jnp.asarray(jnp.finfo(dtype).max, dtype))


def dominates(a: Score, b: Score) -> jax.Array:
    """Return whether a is no worse than b in value and in violation, and better in one of them."""
    is_no_worse = (a.value <= b.value) & (a.violation <= b.violation)
    return a.valid & b.valid & is_no_worse & ((a.value < b.value) | (a.violation < b.violation))


def is_dominating(barrier: Barrier, score: Score, rival: Score) -> jax.Array:
    """Return whether a point is a success: it dominates its rival, or is the first feasible point."""
    dominates_rival = dominates(score, rival)
    is_first_feasible = score.valid & (score.violation == 0) & (barrier.feasible == MISSING)
    return dominates_rival | is_first_feasible


def is_promising(barrier: Barrier, score: Score, rival: Score, xi: jax.Array) -> jax.Array:
    """Return whether the extended poll starts from a point y: 0 <= f(y) - f(x) <= xi |f(x)| for its rival x.

    The violation of y must also be within the barrier's limit.
    """
    gap = score.value - rival.value
    # A state holds xi = inf as the largest float. It selects every point, even where f(x) = 0.
    is_xi_infinite = xi >= jnp.finfo(xi.dtype).max
    is_close = (gap >= 0) & (xi >= 0) & (is_xi_infinite | (gap <= xi * jnp.abs(rival.value)))
    return score.valid & rival.valid & is_close & (score.violation <= barrier.max_violation)


def update_barrier(
    barrier: Barrier, archive: MadsArchive, is_success: jax.Array
) -> tuple[Barrier, jax.Array]:
    """Return the barrier after an iteration, and whether that iteration was improving.

    After an improving iteration, the limit falls to the greatest violation in the archive that is below the
    infeasible incumbent's. After any other, it falls to that incumbent's own violation. Without an infeasible
    incumbent it stays. Both incumbents are then chosen again from the whole archive.
    """
    value, violation, is_valid = archive.scores
    feasible = _index_of_least(value, is_valid & (violation == 0))
    if archive.outputs.shape[0] == 1:  # There are no constraints.
        return barrier.replace(feasible=feasible), jnp.asarray(False)

    old = archive.score(barrier.infeasible)
    is_infeasible = is_valid & (violation > 0)
    # Failed points stop being valid once an evaluation succeeds. A limit that they have set is then lifted.
    is_outdated = (barrier.infeasible != MISSING) & ~old.valid
    old_limit = jnp.where(is_outdated, jnp.finfo(violation.dtype).max, barrier.max_violation)
    is_below = jnp.where(old.valid, violation < old.violation, violation <= old_limit)
    next_below = archive.score(_index_of_least(-violation, is_infeasible & is_below))
    is_improving = next_below.valid & ~is_success
    lowered_limit = jnp.where(is_improving, next_below.violation, old.violation)
    limit = jnp.where(old.valid, lowered_limit, old_limit)

    is_admitted = is_infeasible & (violation <= limit)
    least_value = archive.score(_index_of_least(value, is_admitted)).value
    has_least_value = is_admitted & (value == least_value)
    infeasible = _index_of_least(violation, has_least_value)  # The least violation breaks a tie.
    return Barrier(feasible, infeasible, limit), is_improving


def _index_of_least(values: jax.Array, is_eligible: jax.Array) -> jax.Array:
    """Return the index of the least eligible value, which may be +inf, or `MISSING` if none is eligible."""
    capped = jnp.minimum(values, jnp.finfo(values.dtype).max)
    index = jax.lax.argmin(jnp.where(is_eligible, capped, jnp.inf), 0, jnp.int32)
    return jnp.where(is_eligible[index], index, MISSING)
