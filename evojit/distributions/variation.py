"""How the objective and the constraints have varied together within the last few generations.

A sample whose discrete variables have changed tells nothing of the slopes, and is often thrown far off.
It is recognised by that, and left out. Tables have a column for f and one for each g_j.
"""

import jax
import jax.numpy as jnp
from flax import struct

from evojit.distributions import arrays
from evojit.space import float_dtype

GENERATIONS = 5
_FADING = 0.9  # of a deviation, with each generation
_OUTLIER = 2.5  # widths from the centre, at which a sample's weight is a quarter
_WIDTH_RATE = 0.3


class Variation(struct.PyTreeNode):
    """The recent samples, newest first, each as its deviation from its generation's mean."""

    deviations: jax.Array  # (GENERATIONS * population, columns), times the root of the weight
    weights: jax.Array  # (GENERATIONS * population,)
    widths: jax.Array  # (columns,), running, of the bulk of a generation; 0 until seen


def init(population_size: int, columns: int) -> Variation:
    """Nothing seen."""
    rows, dtype = GENERATIONS * population_size, float_dtype()
    return Variation(jnp.zeros((rows, columns), dtype), jnp.zeros(rows, dtype), jnp.zeros(columns, dtype))


def add(state: Variation, table: jax.Array, judged_by: jax.Array) -> tuple[Variation, jax.Array]:
    """Take in a generation, and return its mean, which is NaN if no sample could be used.

    Outliers are looked for in `judged_by`, a table of the same shape. A row that is not finite is one.
    """
    centre, width = _bulk(judged_by)
    # The change is limited, for in a few generations the outliers are the majority.
    running = state.widths * jnp.clip(width / state.widths, 0.01, 4.0) ** _WIDTH_RATE
    widths = jnp.where((state.widths > 0) & (width > 0), running, width)
    widths = jnp.where(jnp.isfinite(width), widths, state.widths)

    distances = jnp.abs(judged_by - centre[None])
    distance = jnp.where(distances == 0, 0.0, distances / widths[None]).max(1) / _OUTLIER
    roots = jnp.where((distance < 1e3) & jnp.isfinite(width).all(), 1 / (1 + distance**4), 0.0)
    is_used = roots[:, None] > 0
    mean = arrays.matmul(roots**2 / jnp.sum(roots**2), jnp.where(is_used, table, 0.0))
    deviations = jnp.where(is_used, (table - mean[None]) * roots[:, None], 0.0)
    # What is left of a constant column is the rounding error of its mean.
    deviations = jnp.where(
        jnp.abs(deviations) > 4 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)[None], deviations, 0.0
    )

    def newest_first(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.concatenate([new, old[: -len(new)]])

    deviations = newest_first(deviations, _FADING * state.deviations)
    return Variation(deviations, newest_first(roots**2, _FADING**2 * state.weights), widths), mean


def normalised(state: Variation) -> jax.Array:
    """The deviations, scaled so that the length of a column is its standard deviation."""
    return state.deviations / jnp.sqrt(jnp.maximum(state.weights.sum(), 1e-12))


def length(table: jax.Array) -> jax.Array:
    """Of each column, at any scale: the squares neither overflow nor vanish."""
    largest = jnp.abs(table).max(0, keepdims=True)
    return largest[0] * jnp.sqrt(jnp.sum((table / jnp.where(largest > 0, largest, 1.0)) ** 2, 0))


def _bulk(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The centre of the shortest interval that holds half of a column, and twice its length (the shorth)."""
    count = jnp.sum(jnp.isfinite(table[:, 0]), dtype=jnp.int32)
    low = jnp.sort(table, axis=0)
    high = jnp.roll(low, -jnp.maximum((count - 1) // 2, 1), axis=0)
    spans = jnp.where((high >= low) & jnp.isfinite(high - low), high - low, jnp.inf)
    span = spans.min(0)
    return jnp.where(spans == span[None], low, jnp.inf).min(0) + span / 2, 2 * span
