"""Ranking under constraints by an adaptive augmented Lagrangian H.

H adds to the value f a penalty for each constraint g_j, with a multiplier gamma_j and a factor omega. It is
smooth where a constraint is active, so a Gaussian converges onto the constraint as it would on a free optimum
(Atamna, Auger, Hansen, GECCO 2016).

Those authors adapt gamma and omega from the values at successive means, which are not evaluated here and
would jump with every change of category. Here they come from the recent samples. At an optimum f + gamma g
has no slope, so gamma is fitted to make that sum vary least.

The *unit* of each g_j is its standard deviation over the recent samples, and the unit of f is that of
f + gamma g. In those units omega is a constant, so the ranking is the same at any scale of f and of each g_j.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from evojit._jax import arrays
from evojit.space import float_dtype

_PENALTY = 0.9  # omega
_PULL = 0.25  # how strongly the mean's distance from a constraint moves that constraint's multiplier
_DAMPING = 0.2  # the weight of the squared length of a step of the multipliers
_REACH = 3.0  # H is trusted within this many units of a constraint.
_INSET = 0.4  # The mean aims this many units inside a constraint, so that feasible points are sampled.
_LEAST_UNIT = 1e-3  # The unit of f is at least this share of f's deviation, even if g explains all of that.
_SOLVER_STEPS = 6  # The conjugate gradients for a step of the multipliers take at most so many,
_SOLVER_TOLERANCE = 1e-3  # or stop at this relative residual.
_HUGE = 1e12  # in units; its square still fits float32

KEPT_GENERATIONS = 5  # The samples of so many generations are kept.
_FADING = 0.9  # Each generation multiplies the older samples' deviations by this.
_OUTLIER = 2.5  # At this many widths from the centre, a sample's weight is a quarter.
_IGNORED_OUTLIER = 1e3  # At this many times that distance, its weight is zero.
# A running width moves this share of the way to a generation's width, on a log scale. The ratio of the two is
# limited, because in a few generations the outliers are the majority.
_WIDTH_RATE = 0.3
_LEAST_WIDTH_RATIO = 0.01
_GREATEST_WIDTH_RATIO = 4.0


class Variation(struct.PyTreeNode):
    """The recent samples, the newest first. The columns are f and then each g."""

    # (KEPT_GENERATIONS * population, columns): each sample's difference from its generation's mean, times the
    # root of its weight
    deviations: jax.Array
    weights: jax.Array  # (KEPT_GENERATIONS * population,)
    widths: jax.Array  # (columns,), the running widths of a generation's `_bulk`; 0 until one is seen


class Lagrangian(struct.PyTreeNode):
    """The multipliers, and the samples that they are fitted to."""

    multipliers: jax.Array  # gamma, (n_constraints,), in the user's scale of f per the user's scale of g
    recent: Variation


class _Scales(NamedTuple):
    """How f and the constraints vary over the recent samples."""

    deviations: jax.Array  # those of `Variation`, scaled so that a column's length is its standard deviation
    spreads: jax.Array  # (columns,), the standard deviation of f and then of each g
    units: jax.Array  # (n_constraints,), those of the g, but never zero
    has_unit: jax.Array  # (n_constraints,), whether both f and that g vary


def init(n_constraints: int, population_size: int) -> Lagrangian:
    """Return multipliers of zero, with no samples seen."""
    zeros = jnp.zeros((KEPT_GENERATIONS * population_size, 1 + n_constraints), float_dtype())
    return Lagrangian(zeros[0, 1:], Variation(deviations=zeros, weights=zeros[:, 0], widths=zeros[0]))


def judge(
    state: Lagrangian, values: jax.Array, constraints: jax.Array
) -> tuple[jax.Array, jax.Array, Lagrangian]:
    """Refit the multipliers with a population. Return each sample's H, its excess, and the new state.

    The samples are to be ranked by their excess (see `_out_of_reach`), and then by

        H = f + sum_j (gamma_j t_j + omega t_j^2 / 2),    t_j = max(g_j, -gamma_j / omega)

    with f and each g_j in their units. H is returned in the scale of the values, less the least of them.
    """
    linear = values + arrays.matmul(constraints, state.multipliers)  # f + gamma g
    table = jnp.concatenate([values[:, None], constraints], axis=1)
    outlier_table = jnp.concatenate([linear[:, None], constraints], axis=1)
    recent, mean = _add_generation(state.recent, table, outlier_table)
    scales = _scales_of(recent)
    multipliers = _refitted(state.multipliers, scales, mean[1:])

    _, unit_of_f = _residuals(scales, multipliers)
    g = jnp.clip(constraints / scales.units[None] + _INSET, -_HUGE, _HUGE)
    gamma = jnp.where(scales.has_unit, jnp.minimum(multipliers * scales.units / unit_of_f, _HUGE), 0.0)[None]
    t = jnp.maximum(g, -gamma / _PENALTY)
    penalty = arrays.total(jnp.where(scales.has_unit[None], gamma * t + _PENALTY * t**2 / 2, 0.0), 1)
    least_value = jnp.nan_to_num(values.min(), posinf=0.0, neginf=0.0)
    merit = jnp.nan_to_num(values - least_value + unit_of_f * penalty, nan=jnp.inf, posinf=jnp.inf)
    excess = jnp.where(values == jnp.inf, jnp.inf, _out_of_reach(constraints, g, scales.has_unit))
    return merit, excess, Lagrangian(multipliers, recent)


def _scales_of(recent: Variation) -> _Scales:
    """Measure the standard deviations of f and the constraints."""
    deviations = recent.deviations / jnp.sqrt(jnp.maximum(recent.weights.sum(), 1e-12))
    spreads = _column_lengths(deviations)
    units = jnp.maximum(spreads[1:], jnp.finfo(spreads.dtype).tiny)
    # A constraint on discrete variables alone often has no spread, and then any violation is out of reach.
    has_unit = (spreads[1:] > 0) & (spreads[0] > 0)
    return _Scales(deviations, spreads, units, has_unit)


def _residuals(scales: _Scales, multipliers: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the recent samples' deviations in f + gamma g, and their size, which is the unit of f."""
    residuals = scales.deviations[:, 0] + arrays.matmul(scales.deviations[:, 1:], multipliers)
    size = _column_lengths(residuals)
    least_size = jnp.maximum(_LEAST_UNIT * scales.spreads[0], jnp.finfo(size.dtype).tiny)
    return residuals, jnp.maximum(size, least_size)


def _refitted(old_multipliers: jax.Array, scales: _Scales, mean_constraints: jax.Array) -> jax.Array:
    """Return the multipliers after one `_fitting_step`. That of a constraint with much slack becomes 0."""
    distances = mean_constraints / scales.units + _INSET  # They are negative on the feasible side.
    multipliers = jnp.where(scales.has_unit & (distances < -_REACH), 0.0, old_multipliers)
    residuals, unit_of_f = _residuals(scales, multipliers)
    is_fitted = (scales.has_unit & (distances >= -_REACH))[None]
    slopes = jnp.where(is_fitted, scales.deviations[:, 1:] / scales.units[None], 0.0)
    step = _fitting_step(slopes, residuals / unit_of_f, distances, multipliers > 0)
    moved = jnp.maximum(multipliers + step * (unit_of_f / scales.units), 0.0)
    return jnp.where(jnp.isfinite(moved), moved, multipliers)


def _fitting_step(
    slopes: jax.Array, residuals: jax.Array, distances: jax.Array, is_positive: jax.Array
) -> jax.Array:
    """Return the step d of the multipliers that minimises

        |residuals + slopes d|^2 / 2 - pull distances.d + damping |d|^2 / 2

    That is the dual of a step of sequential quadratic programming. A multiplier does not move if it is at 0
    and would fall, or if its column of `slopes` is zero.
    """
    descent = _PULL * jnp.minimum(distances, _REACH) - arrays.matmul(residuals, slopes)
    is_free = (slopes != 0).any(0) & (is_positive | (descent > 0))
    free_slopes = jnp.where(is_free[None], slopes, 0.0)
    free_descent = jnp.where(is_free, descent, 0.0)

    def curvature(d: jax.Array) -> jax.Array:
        return arrays.matmul(arrays.matmul(free_slopes, d), free_slopes) + _DAMPING * d

    step, _ = jax.scipy.sparse.linalg.cg(
        curvature, free_descent, tol=_SOLVER_TOLERANCE, maxiter=_SOLVER_STEPS
    )
    return step


def _out_of_reach(constraints: jax.Array, g: jax.Array, has_unit: jax.Array) -> jax.Array:
    """Return each sample's *excess*: how far it lies beyond where H, which is a local model, is trusted.

    A sample with an excess, as at an infeasible start or after a discrete change, ranks behind the others
    whatever its value. g holds the constraints in their units. The violation of a constraint that has no unit
    outweighs all others.
    """
    worst = jnp.max(jnp.where(jnp.isfinite(constraints), constraints, 0.0), axis=0, keepdims=True)
    share_of_worst = constraints / jnp.maximum(worst, jnp.finfo(g.dtype).tiny)
    without_unit = jnp.where(constraints > 0, _HUGE**2 * (1 + share_of_worst), 0.0)
    excess = jnp.where(has_unit[None], jnp.maximum(g - _REACH, 0.0) ** 2, without_unit)
    # What all samples share is taken off, or a constraint that none can meet would round the others away.
    return arrays.total(excess - jnp.nan_to_num(excess.min(0, keepdims=True), posinf=0.0), 1)


def _add_generation(
    state: Variation, table: jax.Array, outlier_table: jax.Array
) -> tuple[Variation, jax.Array]:
    """Add a generation's table of f and g to the recent samples, and return its weighted mean too.

    The mean is NaN if no sample could be used.

    A sample whose discrete variables have changed tells nothing of the slopes, and often lies far from the
    others. So outliers get little weight. They are looked for in `outlier_table`, which has f + gamma g in
    place of f.
    """
    widths, root_weights = _outlier_weights(state.widths, outlier_table)
    is_used = root_weights[:, None] > 0
    mean = arrays.matmul(root_weights**2 / jnp.sum(root_weights**2), jnp.where(is_used, table, 0.0))
    deviations = jnp.where(is_used, (table - mean[None]) * root_weights[:, None], 0.0)
    # All that is left of a constant column is the rounding error of its mean.
    is_significant = jnp.abs(deviations) > 4 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)[None]
    deviations = jnp.where(is_significant, deviations, 0.0)

    def newest_first(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.concatenate([new, old[: -len(new)]])

    recent = Variation(
        deviations=newest_first(deviations, _FADING * state.deviations),
        weights=newest_first(root_weights**2, _FADING**2 * state.weights),
        widths=widths,
    )
    return recent, mean


def _outlier_weights(old_widths: jax.Array, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the new running width of each column, and the root of each sample's weight.

    That root is 1 / (1 + r^4), where r is the sample's greatest distance from a column's centre, in multiples
    of `_OUTLIER` widths. A row that is not finite has no weight.
    """
    centre, width = _bulk(table)
    ratio = jnp.clip(width / old_widths, _LEAST_WIDTH_RATIO, _GREATEST_WIDTH_RATIO)
    running = old_widths * ratio**_WIDTH_RATE
    widths = jnp.where((old_widths > 0) & (width > 0), running, width)
    widths = jnp.where(jnp.isfinite(width), widths, old_widths)

    distances = jnp.abs(table - centre[None])
    r = jnp.where(distances == 0, 0.0, distances / widths[None]).max(1) / _OUTLIER
    is_usable = (r < _IGNORED_OUTLIER) & jnp.isfinite(width).all()
    return widths, jnp.where(is_usable, 1 / (1 + r**4), 0.0)


def _column_lengths(table: jax.Array) -> jax.Array:
    """Return the Euclidean length of each column, without overflow or underflow of the squares."""
    largest = jnp.abs(table).max(0, keepdims=True)
    return largest[0] * jnp.sqrt(jnp.sum((table / jnp.where(largest > 0, largest, 1.0)) ** 2, 0))


def _bulk(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a centre and a width for each column that outliers cannot move.

    They are the middle, and twice the length, of the shortest interval that holds half of the column's finite
    entries (the shorth).
    """
    n_finite = jnp.sum(jnp.isfinite(table[:, 0]), dtype=jnp.int32)
    lows = jnp.sort(table, axis=0)
    highs = jnp.roll(lows, -jnp.maximum((n_finite - 1) // 2, 1), axis=0)
    # An interval that the roll has wrapped around has its ends in the wrong order.
    spans = jnp.where((highs >= lows) & jnp.isfinite(highs - lows), highs - lows, jnp.inf)
    shortest = spans.min(0)
    low = jnp.where(spans == shortest[None], lows, jnp.inf).min(0)
    return low + shortest / 2, 2 * shortest
