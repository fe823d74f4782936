"""The usual sizes of the objective and the constraints, so that nothing depends on their units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.precision import float_dtype, tiny
from evojit.strategies.trust_region.box import huge

_N_FIRST = 8  # successful trials that set the scales
_QUARTERS = 4


class Scales(NamedTuple):
    """What the first successful trials have shown."""

    first_values: jax.Array  # (_N_FIRST,) their values, and huge() for those that are still to come
    baseline: jax.Array  # the lower quartile of those, which a few penalties among them do not move
    constraint_sizes: jax.Array  # (n_constraints,) the mean of |g| in those trials
    least_constraints: jax.Array  # (n_constraints,) the least g in any trial


def unknown(n_constraints: int) -> Scales:
    """The scales before the first trial."""
    return Scales(
        first_values=jnp.full(_N_FIRST, huge(), float_dtype()),
        baseline=jnp.zeros((), float_dtype()),
        constraint_sizes=jnp.full(n_constraints, tiny(), float_dtype()),
        least_constraints=jnp.full(n_constraints, huge(), float_dtype()),
    )


def measured(scales: Scales, outputs: jax.Array) -> Scales:
    """The scales after a trial with these outputs."""
    value = outputs[0]
    count = jnp.sum(scales.first_values < huge(), dtype=jnp.int32)
    is_among_first = (count < _N_FIRST) & (value < huge())

    is_slot = is_among_first & (jnp.arange(_N_FIRST, dtype=jnp.int32) == count)
    values = jnp.where(is_slot, value, scales.first_values)
    ranks = jnp.sum(values[None] < values[:, None], axis=1, dtype=jnp.int32)
    lower_quartile = jnp.max(jnp.where(_QUARTERS * ranks <= count, values, -huge()))

    sizes = scales.constraint_sizes
    magnitudes = jnp.where(jnp.abs(outputs[1:]) < huge(), jnp.abs(outputs[1:]), sizes)
    running_means = sizes + (magnitudes - sizes) / (count + 1).astype(sizes.dtype)
    # A constraint without a size takes it from any trial: all may have failed so far, or had g = 0.
    kept_sizes = jnp.where(sizes > tiny(), sizes, magnitudes)
    return Scales(
        first_values=values,
        baseline=jnp.where(is_among_first, lower_quartile, scales.baseline),
        constraint_sizes=jnp.maximum(jnp.where(is_among_first, running_means, kept_sizes), tiny()),
        least_constraints=jnp.minimum(scales.least_constraints, outputs[1:]),
    )
