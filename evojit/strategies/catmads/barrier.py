"""The progressive barrier: a feasible and an infeasible incumbent, and a falling limit on the violation."""

import jax
import jax.numpy as jnp
from flax import struct

from evojit.strategies.catmads.archive import MISSING, Archive, Score


class Barrier(struct.PyTreeNode):
    """The incumbents are indices into the archive, or `MISSING`. They are frozen within an iteration."""

    feasible: jax.Array  # x_feas
    infeasible: jax.Array  # x_inf
    max_violation: jax.Array  # sqrt(h_max)

    @property
    def centres(self) -> jax.Array:
        """The primary and the secondary poll centre."""
        has_feasible = self.feasible != MISSING
        primary = jnp.where(has_feasible, self.feasible, self.infeasible)
        return jnp.stack([primary, jnp.where(has_feasible, self.infeasible, MISSING)])

    def rival(self, score: Score) -> jax.Array:
        """The incumbent with which a point competes."""
        return jnp.where(score.violation == 0, self.feasible, self.infeasible)


def open_barrier(dtype: jnp.dtype) -> Barrier:
    """No incumbent and no limit."""
    missing = jnp.asarray(MISSING, jnp.int32)
    return Barrier(missing, missing, jnp.asarray(jnp.finfo(dtype).max, dtype))


def dominates(a: Score, b: Score) -> jax.Array:
    """Whether a is no worse than b in value and in violation, and better in one of them."""
    no_worse = (a.value <= b.value) & (a.violation <= b.violation)
    return a.valid & b.valid & no_worse & ((a.value < b.value) | (a.violation < b.violation))


def is_dominating(barrier: Barrier, score: Score, rival: Score) -> jax.Array:
    """Whether a point ends the iteration as a success: it dominates its rival, or is the first feasible."""
    return dominates(score, rival) | (score.valid & (score.violation == 0) & (barrier.feasible == MISSING))


def is_promising(barrier: Barrier, score: Score, rival: Score, xi: jax.Array) -> jax.Array:
    """Whether the extended poll starts from a point: 0 <= f(y) - f(x) <= xi |f(x)| for its rival x."""
    gap = score.value - rival.value
    takes_all = xi >= jnp.finfo(xi.dtype).max  # even where f(x) = 0; a state holds no inf
    is_close = (gap >= 0) & (xi >= 0) & (takes_all | (gap <= xi * jnp.abs(rival.value)))
    return score.valid & rival.valid & is_close & (score.violation <= barrier.max_violation)


def update_barrier(barrier: Barrier, archive: Archive, dominated: jax.Array) -> tuple[Barrier, jax.Array]:
    """The barrier after an iteration, and whether that was improving: less violation, but no dominance."""
    value, violation, valid = archive.scores
    feasible = _least(value, valid & (violation == 0))
    if archive.outputs.shape[0] == 1:
        return barrier.replace(feasible=feasible), jnp.asarray(False)

    old = archive.score(barrier.infeasible)
    is_infeasible = valid & (violation > 0)
    # A limit that failed points have set goes with them, at the first success.
    is_outdated = (barrier.infeasible != MISSING) & ~old.valid
    old_limit = jnp.where(is_outdated, jnp.finfo(violation.dtype).max, barrier.max_violation)
    is_below = jnp.where(old.valid, violation < old.violation, violation <= old_limit)
    next_below = archive.score(_least(-violation, is_infeasible & is_below))
    improved = next_below.valid & ~dominated
    limit = jnp.where(improved, next_below.violation, old.violation)
    limit = jnp.where(old.valid, limit, old_limit)

    is_admitted = is_infeasible & (violation <= limit)
    is_lowest = is_admitted & (value == archive.score(_least(value, is_admitted)).value)
    return Barrier(feasible, _least(violation, is_lowest), limit), improved


def _least(values: jax.Array, mask: jax.Array) -> jax.Array:
    below_the_rest = jnp.minimum(values, jnp.finfo(values.dtype).max)
    index = jax.lax.argmin(jnp.where(mask, below_the_rest, jnp.inf), 0, jnp.int32)
    return jnp.where(mask[index], index, MISSING)
