"""The usual sizes of the objective and the constraints, so that nothing depends on their units.

They are lower quartiles over the first trials, which neither a penalty nor a long tail can move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import float_dtype, tiny
from evojit.strategies.trust_region.box import huge

_N_FIRST = 8
_QUARTERS = 4
_NEAR_ZERO = 1e3  # a value this many times smaller than the gain is measured against itself
# In a constraint's usual size: how far below 0 an equality's tolerance may lie, and the slack that it gets.
_THIN = 1e-3
_FIRST_SLACK = 0.3
_REFINING_SLACK = 0.01
_REFINING_DEPTHS = 10.0  # or this many times the depth of the band, if that is less


class Scales(NamedTuple):
    """What the first trials have shown."""

    # (_N_FIRST, 1 + n_constraints) the first values, and each constraint's first |g| that are not 0.
    # Those that are still to come are huge().
    firsts: jax.Array
    baseline: jax.Array  # the lower quartile of those values, against which gains are measured
    constraint_sizes: jax.Array  # (n_constraints,) that of each |g|; tiny() until there is one
    least_constraints: jax.Array  # (n_constraints,) the least g in any trial

    def gain_at(self, value: jax.Array) -> jax.Array:
        """The gain over the baseline, or less where the value nears 0 and its leading digits still matter."""
        return jnp.minimum(jnp.abs(self.baseline - value), _NEAR_ZERO * jnp.abs(value))

    def slack(self, is_refinement: jax.Array) -> jax.Array:
        """What a new solve allows each constraint that may be an equality, |h| - tolerance. See `solver`.

        Those are the ones that were never well below 0. A solve that only refines a solved incumbent needs a
        band not much thicker than the true one.
        """
        sizes = self.constraint_sizes
        depth = -self.least_constraints
        is_thin = (depth < _THIN * sizes) & (sizes > tiny())
        narrow = _REFINING_SLACK * sizes
        refining = jnp.where(depth > 0, jnp.minimum(narrow, _REFINING_DEPTHS * depth), narrow)
        return jnp.where(is_thin, jnp.where(is_refinement, refining, _FIRST_SLACK * sizes), 0.0)


def unknown(n_constraints: int) -> Scales:
    """The scales before the first trial."""
    return Scales(
        firsts=jnp.full((_N_FIRST, 1 + n_constraints), huge(), float_dtype()),
        baseline=jnp.zeros((), float_dtype()),
        constraint_sizes=jnp.full(n_constraints, tiny(), float_dtype()),
        least_constraints=jnp.full(n_constraints, huge(), float_dtype()),
    )


def measured(scales: Scales, outputs: jax.Array) -> Scales:
    """The scales after a trial with these outputs."""
    is_objective = np.arange(outputs.size) == 0
    entries = jnp.where(is_objective, outputs, jnp.abs(outputs))
    counts = jnp.sum(scales.firsts < huge(), axis=0, dtype=jnp.int32)
    is_entered = (counts < _N_FIRST) & (entries < huge()) & (is_objective | (entries > tiny()))
    is_slot = is_entered[None] & (np.arange(_N_FIRST, dtype=np.int32)[:, None] == counts[None])
    firsts = jnp.where(is_slot, entries[None], scales.firsts)

    ranks = jnp.sum(firsts[None] < firsts[:, None], axis=1, dtype=jnp.int32)
    quartiles = jnp.max(jnp.where(_QUARTERS * ranks <= counts[None], firsts, -huge()), axis=0)
    return Scales(
        firsts=firsts,
        baseline=jnp.where(is_entered[0], quartiles[0], scales.baseline),
        constraint_sizes=jnp.where(is_entered[1:], quartiles[1:], scales.constraint_sizes),
        least_constraints=jnp.minimum(scales.least_constraints, outputs[1:]),
    )
