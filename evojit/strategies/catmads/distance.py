"""The learned distance between combinations of labels, and the nearest combinations under it.

Each label a of each variable j has a weight, and d(c, c')^2 is the sum of w[j, c_j] + w[j, c'_j] over the
variables in which c and c' differ. The weights are fitted once, after the design: they are those under which
inverse-distance weighting predicts f best in cross-validation.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.batching import varying_together
from evojit.strategies.catmads.archive import MadsArchive
from evojit.strategies.catmads.domain import Domain

N_FOLDS = 3
# The fit starts once from each of these values for all weights. The corner w = 1 alone is not enough: it is
# often a local minimum, even where a label has no effect at all.
START_WEIGHTS = (1.0, 0.1)
ADAM_STEPS = 50  # from each start
LEARNING_RATE = 0.05
MIN_DISTANCE = 1e-10
MIN_WEIGHT = 1e-6  # This is above 0, so that every combination is nearer to itself than to any other.
# The work of a step of the fit is points^2 x weights, so the fit takes only a sample of a large design.
MAX_POINTS = 256
MAX_WORK = 30_000_000


class _BestFit(NamedTuple):
    """The weights of least interpolation error so far."""

    weights: jax.Array
    error: jax.Array


class _AdamIterate(NamedTuple):
    """The state of the fit between two steps."""

    weights: jax.Array
    moments: Any
    best: _BestFit


def interpolation_error(
    weights: jax.Array, labels: jax.Array, squared_gaps: jax.Array, targets: jax.Array, is_valid: jax.Array
) -> jax.Array:
    """Return the cross-validated root mean square error of inverse-distance weighting.

    Point i is in fold i modulo 3, and is predicted from the valid points t of the other folds:

        prediction_i = sum_t (target_t / D_it) / sum_t (1 / D_it),  with D_it^2 = d(c_i, c_t)^2 + gap_it^2

    Args:
        weights: (n_categorical, max_categories).
        labels: (n_categorical, points).
        squared_gaps: (points, points), the quantitative part of the squared distances.
        targets, is_valid: (points,).
    """
    # One product gives d^2 for all pairs: each point adds the weights of its labels that the other lacks.
    has_label = labels.T[:, :, None] == jnp.arange(weights.shape[1], dtype=jnp.int32)[None, None]
    own = jnp.where(has_label, weights[None], 0.0).reshape(targets.size, -1)
    lacking = (~has_label).astype(weights.dtype).reshape(targets.size, -1)
    d_squared = jnp.matmul(jnp.hstack([own, lacking]), jnp.hstack([lacking, own]).T, precision="highest")
    closeness = jax.lax.rsqrt(jnp.maximum(d_squared + squared_gaps, MIN_DISTANCE**2))

    fold = np.arange(targets.size) % N_FOLDS
    is_training_point = jnp.not_equal(fold[:, None], fold[None]) & is_valid[None]
    influence = jnp.where(is_training_point, closeness, 0.0)
    predictions = (influence * targets[None]).sum(axis=1) / jnp.maximum(influence.sum(axis=1), MIN_DISTANCE)

    is_tested = (fold[None] == np.arange(N_FOLDS)[:, None]) & is_valid[None]  # (folds, points)
    squared_errors = jnp.where(is_tested, (predictions - targets)[None] ** 2, 0.0).sum(axis=1)
    n_tested = jnp.maximum(is_tested.sum(axis=1), 1).astype(targets.dtype)
    return jnp.sqrt(jnp.maximum(squared_errors / n_tested, MIN_DISTANCE**2)).mean()


def fit_weights(domain: Domain, archive: MadsArchive, n_design: int) -> jax.Array:
    """Return the weights of least interpolation error on the design, found by projected Adam.

    The design is in random order, so its first points are a random sample and the folds need no shuffle.
    """
    with jax.ensure_compile_time_eval():  # so that no global of the package can become a tracer
        import optax  # here, since it would slow every `import evojit`

    layout = domain.layout
    n_weights = layout.n_categorical * layout.max_categories
    size = min(n_design, MAX_POINTS, math.isqrt(MAX_WORK // n_weights))
    sample = archive.replace(table=archive.table[:, :size])
    targets, is_valid, can_fit = _scaled_values(sample)
    cube = jax.vmap(domain.to_unit_cube, in_axes=1)(sample.q).astype(jnp.float32)
    squared_gaps = jnp.sum((cube[:, None] - cube[None]) ** 2, axis=-1)
    optimiser = optax.adam(LEARNING_RATE)
    error_and_gradient = jax.value_and_grad(interpolation_error)
    ones = jnp.ones((layout.n_categorical, layout.max_categories), jnp.float32)

    def adam_step(iterate: _AdamIterate, _: None) -> tuple[_AdamIterate, None]:
        error, gradient = error_and_gradient(iterate.weights, sample.c, squared_gaps, targets, is_valid)
        best = _BestFit(
            weights=jnp.where(error < iterate.best.error, iterate.weights, iterate.best.weights),
            error=jnp.fmin(error, iterate.best.error),
        )
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to its integer step count.
            updates, moments = optimiser.update(gradient, iterate.moments)
        weights = jnp.clip(iterate.weights + updates, MIN_WEIGHT, 1.0)
        return _AdamIterate(weights, moments, best), None

    def descend_from(best: _BestFit, start_weight: jax.Array) -> tuple[_BestFit, None]:
        first = _AdamIterate(start_weight * ones, optimiser.init(ones), best)
        last, _ = jax.lax.scan(adam_step, varying_together(first, can_fit), length=ADAM_STEPS)
        return last.best, None

    no_fit = varying_together(_BestFit(ones, jnp.asarray(jnp.inf, jnp.float32)), can_fit)
    best, _ = jax.lax.scan(descend_from, no_fit, jnp.array(START_WEIGHTS, jnp.float32))
    return best.weights


def _scaled_values(sample: MadsArchive) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return f scaled to [0, 1], which of those values are valid, and whether they allow a fit.

    They do not if f is constant or too few are valid. All are then 0, which leaves the weights at 1.
    """
    values = sample.outputs[0] / 2  # Halved, so that their range cannot overflow.
    is_valid = sample.valid & jnp.isfinite(values)
    lowest = jnp.min(jnp.where(is_valid, values, jnp.inf))
    spread = jnp.max(jnp.where(is_valid, values, -jnp.inf)) - lowest
    can_fit = (spread > 0) & (is_valid.sum() >= N_FOLDS)
    # The weights only rank combinations, so float32 is enough in either precision.
    scaled = jnp.where(is_valid & can_fit, (values - lowest) / spread, 0.0).astype(jnp.float32)
    return scaled, is_valid, can_fit


def nearest_labels(label_counts: np.ndarray, weights: jax.Array, labels: jax.Array, count: int) -> jax.Array:
    """Return the `count` other combinations nearest to `labels`: nearest first, ties in lexicographic order.

    This is a beam search that fixes one variable after another, and keeps the count + 1 nearest *prefixes*,
    or partial combinations. Since d^2 is a sum over the variables, it is exact.
    """
    n_variables, width = weights.shape
    beam_size = count + 1  # `labels` itself is among the nearest.
    # costs[j, a] is what label a of variable j adds to d^2.
    levels = jnp.arange(width, dtype=jnp.int32)[None]
    costs = weights + jnp.take_along_axis(weights, labels[:, None], axis=1)
    costs = jnp.where(levels == labels[:, None], 0.0, costs)
    costs = jnp.where(levels < label_counts.astype(np.int32)[:, None], costs, jnp.inf)
    variables = jnp.arange(n_variables, dtype=jnp.int32)

    def extend(beam: tuple[jax.Array, jax.Array], j: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        totals, prefixes = beam
        extended_totals = (totals[:, None] + costs[j][None]).ravel()
        _, nearest = jax.lax.top_k(-extended_totals, beam_size)
        chosen = jnp.sort(nearest)  # The prefixes must stay in lexicographic order.
        kept = jnp.take(prefixes, jax.lax.div(chosen, np.int32(width)), axis=0, mode="clip")
        is_variable_j = variables[None] == j
        extended = jnp.where(is_variable_j, jax.lax.rem(chosen, np.int32(width))[:, None], kept)
        return (jnp.take(extended_totals, chosen, mode="clip"), extended), None

    # The beam begins with the empty prefix alone. Its other rows are infinitely far away.
    first_totals = jnp.where(np.arange(beam_size) == 0, 0.0, jnp.full(beam_size, jnp.inf, weights.dtype))
    first_beam = first_totals, jnp.zeros((beam_size, n_variables), jnp.int32)
    (totals, combinations), _ = jax.lax.scan(extend, varying_together(first_beam, costs), variables)
    _, nearest_first = jax.lax.top_k(-totals, beam_size)
    return jnp.take(combinations, nearest_first[1:], axis=0, mode="clip")
