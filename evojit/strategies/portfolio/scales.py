"""The usual sizes of the objective and the constraints, so that nothing depends on their units.

They are lower quartiles over the first trials, which neither a penalty nor a long tail can move. That of the
objective is the *baseline*, and the search's *gain* is how far it has come from there. That of a constraint's
|g| is its *usual size*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.precision import float_dtype, tiny
from evojit.strategies.trust_region.box import huge

_N_FIRST = 8  # entries of each output, over which its quartile is taken
_QUARTERS = 4
_NEAR_ZERO = 1e3  # `gain_at` a value is at most this many times the size of that value

# The slack of a constraint that may be an equality; see `Scales.slack`. The first three are in usual sizes.
_THIN_BAND = 1e-3
_FIRST_SLACK = 0.3
_REFINING_SLACK = 0.01
_REFINING_DEPTHS = 10.0  # a refinement gets this many times the depth of the band, if that is less


class Scales(NamedTuple):
    """What the first trials have shown."""

    # (_N_FIRST, 1 + n_constraints) the objective's first values, and each constraint's first |g| that are
    # not 0. An entry that is still to come is huge().
    firsts: jax.Array
    baseline: jax.Array
    constraint_sizes: jax.Array  # (n_constraints,) the usual sizes; tiny() until a constraint has an entry
    least_constraints: jax.Array  # (n_constraints,) the least g in any trial

    def gain_at(self, value: jax.Array) -> jax.Array:
        """Return the gain of a value over the baseline, which is the unit of every tolerance.

        It is capped at a multiple of the value itself, since near 0 the leading digits still matter.
        """
        return jnp.minimum(jnp.abs(self.baseline - value), _NEAR_ZERO * jnp.abs(value))

    def slack(self, is_refinement: jax.Array) -> jax.Array:
        """Return the slack of a new solve in each constraint; see `solver`.

        Only a constraint that may be an equality, |h| - tolerance <= 0, gets any. Such a constraint has never
        been well below 0: the *depth* that it has reached is small. A solve that only refines a solved
        incumbent needs a band that is not much thicker than the true one.
        """
        sizes = self.constraint_sizes
        depth = -self.least_constraints
        may_be_equality = (depth < _THIN_BAND * sizes) & (sizes > tiny())
        narrow = _REFINING_SLACK * sizes
        refining_slack = jnp.where(depth > 0, jnp.minimum(narrow, _REFINING_DEPTHS * depth), narrow)
        slack = jnp.where(is_refinement, refining_slack, _FIRST_SLACK * sizes)
        return jnp.where(may_be_equality, slack, 0.0)


def first_scales(n_constraints: int) -> Scales:
    """Return the scales before the first trial."""
    return Scales(
        firsts=jnp.full((_N_FIRST, 1 + n_constraints), huge(), float_dtype()),
        baseline=jnp.zeros((), float_dtype()),
        constraint_sizes=jnp.full(n_constraints, tiny(), float_dtype()),
        least_constraints=jnp.full(n_constraints, huge(), float_dtype()),
    )


def with_trial(scales: Scales, outputs: jax.Array) -> Scales:
    """Return the scales after a trial with these outputs."""
    is_objective = np.arange(outputs.size) == 0
    entries = jnp.where(is_objective, outputs, jnp.abs(outputs))
    n_earlier = jnp.sum(scales.firsts < huge(), axis=0, dtype=jnp.int32)
    is_entered = (n_earlier < _N_FIRST) & (entries < huge()) & (is_objective | (entries > tiny()))
    is_slot = is_entered[None] & (np.arange(_N_FIRST, dtype=np.int32)[:, None] == n_earlier[None])
    firsts = jnp.where(is_slot, entries[None], scales.firsts)

    ranks = jnp.sum(firsts[None] < firsts[:, None], axis=1, dtype=jnp.int32)
    is_in_lowest_quarter = _QUARTERS * ranks <= n_earlier[None]
    quartiles = jnp.max(jnp.where(is_in_lowest_quarter, firsts, -huge()), axis=0)
    return Scales(
        firsts=firsts,
        baseline=jnp.where(is_entered[0], quartiles[0], scales.baseline),
        constraint_sizes=jnp.where(is_entered[1:], quartiles[1:], scales.constraint_sizes),
        least_constraints=jnp.minimum(scales.least_constraints, outputs[1:]),
    )
