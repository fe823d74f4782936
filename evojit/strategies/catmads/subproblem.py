"""Minimising a quadratic under quadratic constraints in a box, by a primal-dual interior-point method.

The constraints are elastic, g(u) + slack - excess = 0 with a price on the excess, so that a problem without
a feasible point gives one of little violation. See Nocedal and Wright, "Numerical Optimization", chapter 19.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from evojit._jax.batching import select, varying_together
from evojit._jax.linalg import solve_definite

ITERATIONS = 18
EXCESS_PRICE = 1e3  # for functions that vary by about 1 over the box
CENTRING = 0.15  # the share of the duality gap at which a step aims
TO_BOUNDARY = 0.995
# A Hessian that is not positive definite gets the least of these shares of its norm that makes it so.
SHIFTS = (0.0, 0.05, 1.01)


class Quadratics(NamedTuple):
    """The functions constant + gradient u + u hessian u / 2: the objective, then each constraint."""

    constant: jax.Array  # (1 + n_constraints,)
    gradient: jax.Array  # (1 + n_constraints, k)
    hessian: jax.Array  # (1 + n_constraints, k, k)

    def at(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The values and the gradients at a point."""
        bend = jnp.sum(self.hessian * u[None, None], axis=-1)
        return self.constant + jnp.sum((self.gradient + bend / 2) * u[None], axis=-1), self.gradient + bend


def minimise_in_box(functions: Quadratics, low: jax.Array, high: jax.Array) -> jax.Array:
    """A local minimiser, found from the middle of the box. A variable with low = high stays there."""
    middle, radius = (low + high) / 2, (high - low) / 2
    constant, gradient = functions.at(middle)
    hessian = functions.hessian * jnp.outer(radius, radius)[None]
    u = _minimise_in_cube(Quadratics(constant, gradient * radius[None], hessian))
    # The iterates only approach a bound.
    is_on_bound = jnp.abs(u) > 1 - 1e-4
    return jnp.where(is_on_bound, jnp.where(u < 0, low, high), middle + radius * u)


def _minimise_in_cube(functions: Quadratics) -> jax.Array:
    """Over [-1, 1]^k. `primal` holds u + 1, 1 - u, the slacks and the excesses; `dual` their multipliers."""
    m, k = functions.gradient.shape[0] - 1, functions.gradient.shape[1]
    dtype = functions.constant.dtype
    parts = [k, 2 * k, 2 * k + m]
    least_gap = float(jnp.finfo(dtype).eps) ** 0.8

    def iterate(_: jax.Array, iterates: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        primal, dual = iterates
        above, below, _, _ = jnp.split(primal, parts)
        _, _, multipliers, headroom = jnp.split(dual, parts)
        gap = jnp.maximum(CENTRING * jnp.mean(primal * dual), least_gap)
        values, gradients = functions.at((above - below) / 2)
        jacobian = gradients[1:]

        # Newton's equations, with everything but the step in u eliminated.
        ratios = jnp.split(primal / dual, parts)
        stiffness = 1 / (ratios[2] + ratios[3])
        residual = values[1:] + gap / multipliers - gap / headroom
        pull = jnp.sum((multipliers + stiffness * residual)[:, None] * jacobian, axis=0)
        curvature = functions.hessian[0] + jnp.sum(multipliers[:, None, None] * functions.hessian[1:], axis=0)
        walls = jnp.diag(1 / ratios[0] + 1 / ratios[1])
        walls += jnp.sum(stiffness[:, None, None] * jacobian[:, :, None] * jacobian[:, None, :], axis=0)
        step = _descend(curvature, walls, gradients[0] + pull - gap / above + gap / below)

        change = stiffness * (jnp.sum(jacobian * step[None], axis=1) + residual)
        known = jnp.concatenate([step, -step, change, -change])
        # Each product of a primal and a dual variable moves to `gap`, which gives the other of each pair.
        is_primal = jnp.arange(primal.size) < 2 * k
        own, other = jnp.where(is_primal, primal, dual), jnp.where(is_primal, dual, primal)
        derived = (gap - other * known) / own - other
        primal = _stay_positive(primal, jnp.where(is_primal, known, derived))
        dual = _stay_positive(dual, jnp.where(is_primal, derived, known))
        return select(jnp.isfinite(primal + dual).all(), (primal, dual), iterates)

    g, ones = functions.constant[1:], jnp.ones(2 * k, dtype)
    primal = jnp.concatenate([ones, jnp.maximum(-g, 0.0) + 1, jnp.full(m, 1 / EXCESS_PRICE, dtype)])
    multipliers = 1 / (jnp.maximum(-g, 0.0) + 1)
    dual = jnp.concatenate([ones, multipliers, EXCESS_PRICE - multipliers])
    first = varying_together((primal, dual), functions.constant)
    primal, _ = jax.lax.fori_loop(0, ITERATIONS, iterate, first)
    return (primal[:k] - primal[k : 2 * k]) / 2


def _descend(curvature: jax.Array, walls: jax.Array, gradient: jax.Array) -> jax.Array:
    """The Newton step for the Hessian curvature + walls, of which only `curvature` may be indefinite."""
    shifts = jnp.asarray(SHIFTS, gradient.dtype) * jnp.sqrt(jnp.sum(curvature**2))
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)
    shifted = (curvature + walls)[None] + shifts[:, None, None] * identity[None]
    steps = jax.vmap(solve_definite, in_axes=(0, None))(shifted, -gradient)
    return functools.reduce(lambda later, step: jnp.where(jnp.isfinite(step[0]), step, later), steps[::-1])


def _stay_positive(x: jax.Array, step: jax.Array) -> jax.Array:
    return x + step / jnp.maximum(1.0, jnp.max(-step / x) / TO_BOUNDARY)
