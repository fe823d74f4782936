"""Ranking under constraints by an adaptive augmented Lagrangian.

    H = f + sum_j (gamma_j t_j + omega_j t_j^2 / 2),    t_j = max(g_j, -gamma_j / omega_j)

is smooth where a constraint is active, so a Gaussian converges onto it as it would on a free optimum
(Atamna, Auger, Hansen, GECCO 2016). Those authors adapt gamma and omega from the values at successive means,
which are not evaluated here and would jump with every change of category. Here they come from the recent
samples. At an optimum f + gamma g has no slope, so gamma is fitted to make it vary least. Each g_j is
measured in its standard deviation and f in that of f + gamma g, and in those units omega is a constant.
The ranking is therefore the same at any scale of f and of each g_j.
"""

import jax
import jax.numpy as jnp
from flax import struct

from evojit._jax import arrays
from evojit.space import float_dtype

_PENALTY = 0.9  # omega
_PULL = 0.25  # of the mean's distance from a constraint, on its multiplier
_DAMPING = 0.2  # of a step of the multipliers
_REACH = 3.0  # deviations from a constraint, within which H is trusted
_INSET = 0.4  # deviations by which the mean aims inside a constraint, so that feasible points are sampled
_LEAST_UNIT = 1e-3  # of f's deviation, for where the constraints explain all of it
_SOLVER_STEPS = 6
_HUGE = 1e12  # deviations; its square fits float32

GENERATIONS = 5  # whose samples are kept
_FADING = 0.9  # of a deviation, with each generation
_OUTLIER = 2.5  # widths from the centre, at which a sample's weight is a quarter
_WIDTH_RATE = 0.3


class Variation(struct.PyTreeNode):
    """The recent samples, newest first, each as its deviation from its generation's mean; f, then each g."""

    deviations: jax.Array  # (GENERATIONS * population, columns), times the root of the weight
    weights: jax.Array  # (GENERATIONS * population,)
    widths: jax.Array  # (columns,), running, of the bulk of a generation; 0 until seen


class Lagrangian(struct.PyTreeNode):
    """The multipliers, and the samples that they are fitted to."""

    multipliers: jax.Array  # gamma, (n_constraints,), in units of f per unit of g
    recent: Variation


def init(n_constraints: int, population_size: int) -> Lagrangian:
    """Multipliers of zero, and nothing seen."""
    table = jnp.zeros((GENERATIONS * population_size, 1 + n_constraints), float_dtype())
    return Lagrangian(table[0, 1:], Variation(table, table[:, 0], table[0]))


def judge(
    state: Lagrangian, values: jax.Array, constraints: jax.Array
) -> tuple[jax.Array, jax.Array, Lagrangian]:
    """Refit the multipliers with a population, and return its H, and what it is to be ranked by before H."""
    tiny, plain = jnp.finfo(values.dtype).tiny, values + arrays.matmul(constraints, state.multipliers)
    tables = (jnp.concatenate([first[:, None], constraints], axis=1) for first in (values, plain))
    recent, mean = _add_generation(state.recent, *tables)
    deviations = recent.deviations / jnp.sqrt(jnp.maximum(recent.weights.sum(), 1e-12))
    spreads = _length(deviations)  # the standard deviations
    units = jnp.maximum(spreads[1:], tiny)
    # A constraint on discrete variables alone often has no spread, and then any violation is out of reach.
    has_unit = (spreads[1:] > 0) & (spreads[0] > 0)

    def residuals(multipliers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The deviations of f + gamma g, and their size, which is the unit of f."""
        found = deviations[:, 0] + arrays.matmul(deviations[:, 1:], multipliers)
        return found, jnp.maximum(_length(found), jnp.maximum(_LEAST_UNIT * spreads[0], tiny))

    distances = mean[1:] / units + _INSET
    multipliers = jnp.where(has_unit & (distances < -_REACH), 0.0, state.multipliers)
    residual, unit = residuals(multipliers)
    slopes = jnp.where((has_unit & (distances >= -_REACH))[None], deviations[:, 1:] / units[None], 0.0)
    step = _fitting_step(slopes, residual / unit, distances, multipliers > 0)
    moved = jnp.maximum(multipliers + step * (unit / units), 0.0)
    multipliers = jnp.where(jnp.isfinite(moved), moved, multipliers)

    _, unit = residuals(multipliers)
    g = jnp.clip(constraints / units[None] + _INSET, -_HUGE, _HUGE)
    gamma = jnp.where(has_unit, jnp.minimum(multipliers * units / unit, _HUGE), 0.0)[None]
    t = jnp.maximum(g, -gamma / _PENALTY)
    penalty = arrays.total(jnp.where(has_unit[None], gamma * t + _PENALTY * t**2 / 2, 0.0), 1)
    offset = jnp.nan_to_num(values.min(), posinf=0.0, neginf=0.0)
    merit = jnp.nan_to_num(values - offset + unit * penalty, nan=jnp.inf, posinf=jnp.inf)
    excess = jnp.where(values == jnp.inf, jnp.inf, _out_of_reach(constraints, g, has_unit))
    return merit, excess, Lagrangian(multipliers, recent)


def _fitting_step(
    slopes: jax.Array, residual: jax.Array, distances: jax.Array, is_on: jax.Array
) -> jax.Array:
    """The step d that minimises |residual + slopes d|^2 / 2 - pull distances.d + damping |d|^2 / 2.

    That is the dual of a step of sequential quadratic programming. A multiplier at 0 that would fall rests,
    as does one whose column of `slopes` is zero.
    """
    descent = _PULL * jnp.minimum(distances, _REACH) - arrays.matmul(residual, slopes)
    is_free = (slopes != 0).any(0) & (is_on | (descent > 0))
    slopes = jnp.where(is_free[None], slopes, 0.0)

    def curvature(d: jax.Array) -> jax.Array:
        return arrays.matmul(arrays.matmul(slopes, d), slopes) + _DAMPING * d

    return jax.scipy.sparse.linalg.cg(
        curvature, jnp.where(is_free, descent, 0.0), tol=1e-3, maxiter=_SOLVER_STEPS
    )[0]


def _out_of_reach(constraints: jax.Array, g: jax.Array, has_unit: jax.Array) -> jax.Array:
    """How far each sample lies beyond where H, a local model, is trusted.

    Such a sample, as at an infeasible start or after a discrete change, ranks behind the others whatever
    its value.
    """
    worst = jnp.max(jnp.where(jnp.isfinite(constraints), constraints, 0.0), axis=0, keepdims=True)
    share = constraints / jnp.maximum(worst, jnp.finfo(g.dtype).tiny)
    unmeasured = jnp.where(constraints > 0, _HUGE**2 * (1 + share), 0.0)
    excess = jnp.where(has_unit[None], jnp.maximum(g - _REACH, 0.0) ** 2, unmeasured)
    # What all samples share comes off, or a constraint that none can meet would round the others away.
    return arrays.total(excess - jnp.nan_to_num(excess.min(0, keepdims=True), posinf=0.0), 1)


def _add_generation(state: Variation, table: jax.Array, judged_by: jax.Array) -> tuple[Variation, jax.Array]:
    """Take in a generation, and return its mean, which is NaN if no sample could be used.

    A sample whose discrete variables have changed tells nothing of the slopes, and is often thrown far off.
    It is recognised by that, and left out. Outliers are looked for in `judged_by`, a table of the same shape.
    A row that is not finite is one.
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


def _length(table: jax.Array) -> jax.Array:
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
