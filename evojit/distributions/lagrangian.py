"""Ranking under constraints by an adaptive augmented Lagrangian.

    H = f + sum_j (gamma_j t_j + omega_j t_j^2 / 2),    t_j = max(g_j, -gamma_j / omega_j)

is smooth where a constraint is active, so a Gaussian converges onto it as it would on a free optimum
(Atamna, Auger, Hansen, GECCO 2016). Those authors adapt omega from the values at successive means, which
are not evaluated here and would jump with every change of category. Here each g_j is measured in its spread
over the population, and f in that of the Lagrangian; in those units omega is a constant. The ranking is
therefore the same at any scale of f and of each g_j.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evojit.distributions import arrays, ranking
from evojit.space import float_dtype

T = dict(k=1.0, rate=0.3, reach=3.0, shift=0.0, memory=0.5)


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
    info = jnp.finfo(values.dtype)
    failed = values == jnp.inf
    lagrangian = values + arrays.matmul(constraints, state.multipliers)
    seen = _interquartile_range(jnp.concatenate([lagrangian[:, None], constraints], axis=1))
    spreads = jnp.where(state.spreads > 0, state.spreads ** T["memory"] * seen ** (1 - T["memory"]), seen)
    spreads = jnp.where(jnp.isfinite(seen), spreads, state.spreads)
    value_unit, units = jnp.maximum(spreads[0], info.tiny), jnp.maximum(spreads[1:], info.tiny)
    # A constraint on discrete variables alone often has no spread, and then any violation is out of reach.
    has_unit = (spreads[1:] > 0) & (spreads[0] > 0)

    g = jnp.clip(constraints / units[None], -1e12, 1e12)
    gamma = jnp.where(has_unit, jnp.minimum(state.multipliers * units / value_unit, 1e12), 0.0)
    t = jnp.maximum(g, -gamma[None] / T["k"])
    penalty = jnp.where(has_unit[None], gamma[None] * t + T["k"] / 2 * t**2, 0.0)
    offset = jnp.nan_to_num(values.min(), posinf=0.0, neginf=0.0)
    merit = jnp.nan_to_num(
        values - offset + value_unit * arrays.total(penalty, 1), nan=jnp.inf, posinf=jnp.inf
    )

    # H is a local model. A sample far outside, as at an infeasible start or after a discrete change, goes
    # behind the others whatever its value.
    beyond = jnp.where(has_unit[None], jnp.maximum(g - T["reach"], 0.0) ** 2, 0.0)
    beyond += jnp.where(
        ~has_unit[None] & (constraints > 0),
        1e24
        * (
            1
            + constraints
            / jnp.max(jnp.where(jnp.isfinite(constraints), constraints, 0.0), axis=0, keepdims=True).clip(
                info.tiny
            )
        ),
        0.0,
    )
    ranks = ranking.ranks(merit, jnp.where(failed, jnp.inf, arrays.total(beyond, 1)))

    weights = jnp.where(failed, 0.0, ranking.by_rank(ranking.selection_weights(values.size), ranks))
    excess = jnp.clip(arrays.matmul(weights, jnp.clip(g, -T["reach"], T["reach"])) + T["shift"], -1.0, 1.0)
    multipliers = jnp.maximum(state.multipliers + T["rate"] * T["k"] * excess * value_unit / units, 0.0)
    multipliers = jnp.where(has_unit & jnp.isfinite(multipliers), multipliers, state.multipliers)
    multipliers = jnp.where(constraints.max(0) < -T["reach"] * units, 0.0, multipliers)
    return ranks, Lagrangian(multipliers, spreads)


def _interquartile_range(table: jax.Array) -> jax.Array:
    """Of each column, which ignores the few samples that a discrete change has thrown far off."""
    ordered, quarter = jnp.sort(table, axis=0), len(table) // 4
    return ordered[-1 - quarter] - ordered[quarter]
