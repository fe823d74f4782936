"""Ranking under constraints by an adaptive augmented Lagrangian.

    H = f + sum_j (gamma_j t_j + omega_j t_j^2 / 2),    t_j = max(g_j, -gamma_j / omega_j)

is smooth where a constraint is active, so a Gaussian converges onto it as it would on a free optimum
(Atamna, Auger, Hansen, GECCO 2016). Those authors adapt omega from the values at successive means, which
are not evaluated here and would jump with every change of category. Here each g_j is measured in its spread
over the population, and f in that of the Lagrangian; in those units omega is 1. The ranking is
therefore the same at any scale of f and of each g_j.
"""

import jax
import jax.numpy as jnp
from flax import struct

from evojit.distributions import arrays, ranking
from evojit.space import float_dtype

_RATE = 0.6  # of the multipliers
_MEMORY = 0.8  # the weight of the past in a running spread
_REACH = 5.0  # spreads of violation, within which H is trusted
_INSET = 0.15  # spreads by which the better half aims inside a constraint, so that it holds feasible points
_HUGE = 1e12  # spreads; its square fits float32


@struct.dataclass
class Lagrangian:
    """The multipliers, and the units in which a population is measured."""

    multipliers: jax.Array  # gamma, (n_constraints,), in units of f per unit of g
    spreads: jax.Array  # (1 + n_constraints,), running, of the Lagrangian and of each g_j; 0 until seen


def init(n_constraints: int) -> Lagrangian:
    """Multipliers of zero."""
    return Lagrangian(jnp.zeros(n_constraints, float_dtype()), jnp.zeros(1 + n_constraints, float_dtype()))


def rank(state: Lagrangian, values: jax.Array, constraints: jax.Array) -> tuple[jax.Array, Lagrangian]:
    """The ranks of a population by H, and the multipliers moved by how far its better half is from g = 0."""
    tiny, failed = jnp.finfo(values.dtype).tiny, values == jnp.inf
    spreads = _running_spreads(state, values, constraints)
    value_unit, units = jnp.maximum(spreads[0], tiny), jnp.maximum(spreads[1:], tiny)
    # A constraint on discrete variables alone often has no spread, and then any violation is out of reach.
    has_unit = (spreads[1:] > 0) & (spreads[0] > 0)

    g = jnp.clip(constraints / units[None], -_HUGE, _HUGE)
    gamma = jnp.where(has_unit, jnp.minimum(state.multipliers * units / value_unit, _HUGE), 0.0)
    t = jnp.maximum(g, -gamma[None])
    penalty = arrays.total(jnp.where(has_unit[None], gamma[None] * t + t**2 / 2, 0.0), 1)
    offset = jnp.nan_to_num(values.min(), posinf=0.0, neginf=0.0)
    merit = jnp.nan_to_num(values - offset + value_unit * penalty, nan=jnp.inf, posinf=jnp.inf)
    ranks = ranking.ranks(merit, jnp.where(failed, jnp.inf, _out_of_reach(constraints, g, has_unit)))

    weights = jnp.where(failed, 0.0, ranking.by_rank(ranking.selection_weights(values.size), ranks))
    excess = jnp.clip(arrays.matmul(weights, jnp.clip(g, -_REACH, _REACH)) + _INSET, -1.0, 1.0)
    multipliers = jnp.maximum(state.multipliers + _RATE * excess * value_unit / units, 0.0)
    multipliers = jnp.where(has_unit & jnp.isfinite(multipliers), multipliers, state.multipliers)
    is_inactive = constraints.max(0) < -_REACH * units
    return ranks, Lagrangian(jnp.where(is_inactive, 0.0, multipliers), spreads)


def _running_spreads(state: Lagrangian, values: jax.Array, constraints: jax.Array) -> jax.Array:
    lagrangian = values + arrays.matmul(constraints, state.multipliers)
    seen = _interquartile_range(jnp.concatenate([lagrangian[:, None], constraints], axis=1))
    spreads = jnp.where(state.spreads > 0, state.spreads**_MEMORY * seen ** (1 - _MEMORY), seen)
    return jnp.where(jnp.isfinite(seen), spreads, state.spreads)


def _out_of_reach(constraints: jax.Array, g: jax.Array, has_unit: jax.Array) -> jax.Array:
    """How far each sample lies beyond where H, a local model, is trusted.

    Such a sample, as at an infeasible start or after a discrete change, ranks behind the others whatever
    its value.
    """
    worst = jnp.max(jnp.where(jnp.isfinite(constraints), constraints, 0.0), axis=0, keepdims=True)
    share = constraints / jnp.maximum(worst, jnp.finfo(g.dtype).tiny)
    unmeasured = jnp.where(constraints > 0, _HUGE**2 * (1 + share), 0.0)
    return arrays.total(jnp.where(has_unit[None], jnp.maximum(g - _REACH, 0.0) ** 2, unmeasured), 1)


def _interquartile_range(table: jax.Array) -> jax.Array:
    """Of each column, which ignores the few samples that a discrete change has thrown far off."""
    ordered, quarter = jnp.sort(table, axis=0), len(table) // 4
    return ordered[-1 - quarter] - ordered[quarter]
