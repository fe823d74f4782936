"""The learned distance between combinations of labels, and the nearest combinations under it.

Each label a of each variable j has a weight, and d(c, c')^2 is the sum of w[j, c_j] + w[j, c'_j] over the
variables in which c and c' differ.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.batching import varying_together
from evojit.strategies.catmads.archive import Archive
from evojit.strategies.catmads.domain import Domain

N_FOLDS = 3
# The corner w = 1 is often a local minimum, even where a label has no effect at all.
STARTS = (1.0, 0.1)
ADAM_STEPS = 50  # from each start
LEARNING_RATE = 0.05
MIN_DISTANCE = 1e-10
MIN_WEIGHT = 1e-6  # above 0, so that every combination is nearer to itself than to any other
# A step of the fit costs points^2 x weights, so it takes a sample of a large design.
MAX_POINTS = 256
MAX_WORK = 30_000_000


def interpolation_error(
    weights: jax.Array, labels: jax.Array, squared_gaps: jax.Array, targets: jax.Array, valid: jax.Array
) -> jax.Array:
    """The cross-validated RMSE of inverse-distance weighting. Point i is in fold i modulo 3.

    Args:
        weights: (n_categorical, max_categories).
        labels: (n_categorical, points).
        squared_gaps: (points, points), the quantitative part of the squared distances.
        targets, valid: (points,).
    """
    is_own = labels.T[:, :, None] == jnp.arange(weights.shape[1], dtype=jnp.int32)[None, None]
    own = jnp.where(is_own, weights[None], 0.0).reshape(targets.size, -1)
    others = (~is_own).astype(weights.dtype).reshape(targets.size, -1)
    squares = jnp.matmul(jnp.hstack([own, others]), jnp.hstack([others, own]).T, precision="highest")
    closeness = jax.lax.rsqrt(jnp.maximum(squares + squared_gaps, MIN_DISTANCE**2))
    fold = np.arange(targets.size) % N_FOLDS
    closeness = jnp.where(jnp.not_equal(fold[:, None], fold[None]) & valid[None], closeness, 0.0)
    predictions = (closeness * targets[None]).sum(axis=1) / jnp.maximum(closeness.sum(axis=1), MIN_DISTANCE)

    is_tested = (fold[None] == np.arange(N_FOLDS)[:, None]) & valid[None]
    squares = jnp.where(is_tested, (predictions - targets)[None] ** 2, 0.0).sum(axis=1)
    tested = jnp.maximum(is_tested.sum(axis=1), 1).astype(targets.dtype)
    return jnp.sqrt(jnp.maximum(squares / tested, MIN_DISTANCE**2)).mean()


def fit_weights(domain: Domain, archive: Archive, n_design: int) -> jax.Array:
    """The weights of least interpolation error on the design, by projected Adam from each of `STARTS`.

    The design is in random order, so its first points are a random sample and the folds need no shuffle.
    """
    with jax.ensure_compile_time_eval():  # so that no global of the package can become a tracer
        import optax  # here, since it would slow every `import evojit`

    layout = domain.layout
    n_weights = layout.n_categorical * layout.max_categories
    size = min(n_design, MAX_POINTS, math.isqrt(MAX_WORK // n_weights))
    sample = archive.replace(table=archive.table[:, :size])
    values = sample.outputs[0] / 2  # so that their range cannot overflow
    valid = sample.valid & jnp.isfinite(values)
    lowest = jnp.min(jnp.where(valid, values, jnp.inf))
    spread = jnp.max(jnp.where(valid, values, -jnp.inf)) - lowest
    can_fit = (spread > 0) & (valid.sum() >= N_FOLDS)
    # The weights only rank combinations, so float32 is enough in either precision.
    targets = jnp.where(valid & can_fit, (values - lowest) / spread, 0.0).astype(jnp.float32)
    cube = jax.vmap(domain.to_unit_cube, in_axes=1)(sample.q).astype(jnp.float32)
    squared_gaps = jnp.sum((cube[:, None] - cube[None]) ** 2, axis=-1)
    optimiser = optax.adam(LEARNING_RATE)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        weights, moments, best, least_error = carry
        error, gradient = jax.value_and_grad(interpolation_error)(
            weights, sample.c, squared_gaps, targets, valid
        )
        best, least_error = jnp.where(error < least_error, weights, best), jnp.fmin(error, least_error)
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to its integer step count
            updates, moments = optimiser.update(gradient, moments)
        return (jnp.clip(weights + updates, MIN_WEIGHT, 1.0), moments, best, least_error), None

    def descend(record: tuple, start: jax.Array) -> tuple[tuple, None]:
        first = varying_together((start * ones, optimiser.init(ones), *record), can_fit)
        return jax.lax.scan(step, first, length=ADAM_STEPS)[0][2:], None

    ones = jnp.ones((layout.n_categorical, layout.max_categories), jnp.float32)
    record = varying_together((ones, jnp.asarray(jnp.inf, jnp.float32)), can_fit)
    (best, _), _ = jax.lax.scan(descend, record, jnp.array(STARTS, jnp.float32))
    return best


def nearest_labels(sizes: np.ndarray, weights: jax.Array, labels: jax.Array, count: int) -> jax.Array:
    """The `count` other combinations nearest to `labels`: nearest first, ties in lexicographic order.

    d^2 is a sum over the variables, so keeping the count + 1 nearest prefixes at each variable is exact.
    """
    n, width = weights.shape
    levels = jnp.arange(width, dtype=jnp.int32)[None]
    costs = weights + jnp.take_along_axis(weights, labels[:, None], axis=1)
    costs = jnp.where(levels == labels[:, None], 0.0, costs)
    costs = jnp.where(levels < sizes.astype(np.int32)[:, None], costs, jnp.inf)

    def extend(kept: tuple[jax.Array, jax.Array], j: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        totals, prefixes = kept
        totals = (totals[:, None] + costs[j][None]).ravel()
        chosen = jnp.sort(jax.lax.top_k(-totals, count + 1)[1])  # so the prefixes stay in lexicographic order
        prefixes = jnp.take(prefixes, jax.lax.div(chosen, np.int32(width)), axis=0, mode="clip")
        prefixes = jnp.where(variables[None] == j, jax.lax.rem(chosen, np.int32(width))[:, None], prefixes)
        return (jnp.take(totals, chosen, mode="clip"), prefixes), None

    variables = jnp.arange(n, dtype=jnp.int32)
    empty = jnp.where(np.arange(count + 1) == 0, 0.0, jnp.full(count + 1, jnp.inf, weights.dtype))
    first = varying_together((empty, jnp.zeros((count + 1, n), jnp.int32)), costs)
    (totals, combinations), _ = jax.lax.scan(extend, first, variables)
    return jnp.take(combinations, jax.lax.top_k(-totals, count + 1)[1][1:], axis=0, mode="clip")
