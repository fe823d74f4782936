"""Minimising a quadratic under quadratic constraints in a box, by a primal-dual interior-point method.

The constraints are elastic, g(u) + slack - excess = 0 with a price on the excess, so that a problem without
a feasible point gives one of little violation. See Nocedal and Wright, "Numerical Optimization", chapter 19.

The box is mapped to the cube [-1, 1]^k. The iterates are two positive vectors of four blocks each, in which
every primal variable is paired with the dual variable in the same place:

    block    primal    dual
    lower    1 + u     the multipliers of the lower bounds
    upper    1 - u     the multipliers of the upper bounds
    slack    slack     the multipliers of the constraints
    excess   excess    the price less those multipliers
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from evojit._jax.batching import select, varying_together
from evojit._jax.linalg import solve_definite

ITERATIONS = 18
EXCESS_PRICE = 1e3  # This suits functions that vary by about 1 over the box.
CENTRING = 0.15  # A step aims at this share of the present duality gap.
TO_BOUNDARY = 0.995  # A step goes at most this share of the way to where a variable would reach 0.
BOUND_TOLERANCE = 1e-4  # The iterates only approach a bound, so a result this near to one is put on it.
# A Hessian is shifted by the least of these shares of its norm that makes it positive definite.
SHIFTS = (0.0, 0.05, 1.01)


class Quadratics(NamedTuple):
    """The functions constant + gradient u + u hessian u / 2: the objective, then each constraint."""

    constant: jax.Array  # (1 + n_constraints,)
    gradient: jax.Array  # (1 + n_constraints, k)
    hessian: jax.Array  # (1 + n_constraints, k, k)

    def at(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the values and the gradients at a point."""
        hessian_times_u = jnp.sum(self.hessian * u[None, None], axis=-1)
        values = self.constant + jnp.sum((self.gradient + hessian_times_u / 2) * u[None], axis=-1)
        return values, self.gradient + hessian_times_u


class _Blocks(NamedTuple):
    """The four blocks of a primal or a dual vector, as the module's docstring lists them."""

    lower: jax.Array  # (k,)
    upper: jax.Array  # (k,)
    slack: jax.Array  # (n_constraints,)
    excess: jax.Array  # (n_constraints,)


def minimise_in_box(functions: Quadratics, low: jax.Array, high: jax.Array) -> jax.Array:
    """Return a local minimiser, found from the middle of the box. A variable with low = high stays there."""
    middle = (low + high) / 2
    radius = (high - low) / 2
    constant, gradient = functions.at(middle)
    hessian = functions.hessian * jnp.outer(radius, radius)[None]
    u = _minimise_in_cube(Quadratics(constant, gradient * radius[None], hessian))
    is_on_bound = jnp.abs(u) > 1 - BOUND_TOLERANCE
    return jnp.where(is_on_bound, jnp.where(u < 0, low, high), middle + radius * u)


def _minimise_in_cube(functions: Quadratics) -> jax.Array:
    """Return a local minimiser in [-1, 1]^k, found from u = 0 in a fixed number of iterations."""
    k = functions.gradient.shape[1]
    dtype = functions.constant.dtype

    def iterate(_: jax.Array, iterates: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        primal, dual = _next_iterates(functions, *iterates)
        return select(jnp.isfinite(primal + dual).all(), (primal, dual), iterates)

    g = functions.constant[1:]
    for_bounds = jnp.ones(2 * k, dtype)
    slacks = jnp.maximum(-g, 0.0) + 1
    primal = jnp.concatenate([for_bounds, slacks, jnp.full(g.size, 1 / EXCESS_PRICE, dtype)])
    multipliers = 1 / (jnp.maximum(-g, 0.0) + 1)
    dual = jnp.concatenate([for_bounds, multipliers, EXCESS_PRICE - multipliers])
    first = varying_together((primal, dual), functions.constant)
    last_primal, _ = jax.lax.fori_loop(0, ITERATIONS, iterate, first)
    return (last_primal[:k] - last_primal[k : 2 * k]) / 2


def _next_iterates(functions: Quadratics, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Take one Newton step towards the point of the central path at which each primal * dual equals mu.

    With J the constraints' Jacobian, y their multipliers and L the Lagrangian, the step du in u solves

        (Hessian of L + B + J' W J) du = -(gradient of f + J' (y + W r) - mu / (1 + u) + mu / (1 - u))

    where B = dual / primal summed over the two bounds, W = 1 / (slack / y + excess / (price - y)), and
    r = g + mu / y - mu / (price - y). The multipliers then change by W (J du + r).
    """
    k = functions.gradient.shape[1]
    n_constraints = len(functions.gradient) - 1

    def blocks_of(vector: jax.Array) -> _Blocks:
        return _Blocks(*jnp.split(vector, [k, 2 * k, 2 * k + n_constraints]))

    primals = blocks_of(primal)
    duals = blocks_of(dual)
    multipliers = duals.slack
    least_mu = float(jnp.finfo(functions.constant.dtype).eps) ** 0.8
    mu = jnp.maximum(CENTRING * jnp.mean(primal * dual), least_mu)
    values, gradients = functions.at((primals.lower - primals.upper) / 2)
    jacobian = gradients[1:]

    ratios = blocks_of(primal / dual)
    weights = 1 / (ratios.slack + ratios.excess)
    residual = values[1:] + mu / multipliers - mu / duals.excess
    constraint_gradient = jnp.sum((multipliers + weights * residual)[:, None] * jacobian, axis=0)
    curvature = functions.hessian[0] + jnp.sum(multipliers[:, None, None] * functions.hessian[1:], axis=0)
    barrier_hessian = jnp.diag(1 / ratios.lower + 1 / ratios.upper)
    barrier_hessian += jnp.sum(weights[:, None, None] * jacobian[:, :, None] * jacobian[:, None, :], axis=0)
    gradient = gradients[0] + constraint_gradient - mu / primals.lower + mu / primals.upper
    u_step = _newton_step(curvature, barrier_hessian, gradient)
    multiplier_step = weights * (jnp.sum(jacobian * u_step[None], axis=1) + residual)

    # One step of each pair is now known: the primal one for a bound, and the dual one for a constraint. Its
    # partner's step follows from primal * dual = mu, linearised.
    known_step = jnp.concatenate([u_step, -u_step, multiplier_step, -multiplier_step])
    is_bound = jnp.arange(primal.size) < 2 * k
    known = jnp.where(is_bound, primal, dual)
    partner = jnp.where(is_bound, dual, primal)
    partner_step = (mu - partner * known_step) / known - partner
    next_primal = _step_staying_positive(primal, jnp.where(is_bound, known_step, partner_step))
    next_dual = _step_staying_positive(dual, jnp.where(is_bound, partner_step, known_step))
    return next_primal, next_dual


def _newton_step(curvature: jax.Array, barrier_hessian: jax.Array, gradient: jax.Array) -> jax.Array:
    """Return the Newton step for the sum of two Hessians, of which only `curvature` may be indefinite."""
    shifts = jnp.asarray(SHIFTS, gradient.dtype) * jnp.sqrt(jnp.sum(curvature**2))
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)
    shifted = (curvature + barrier_hessian)[None] + shifts[:, None, None] * identity[None]
    steps = jax.vmap(solve_definite, in_axes=(0, None))(shifted, -gradient)

    # A step is NaN unless its matrix is positive definite. The finite step of the least shift is taken.
    def prefer_if_finite(fallback: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(step[0]), step, fallback)

    return functools.reduce(prefer_if_finite, steps[::-1])


def _step_staying_positive(x: jax.Array, step: jax.Array) -> jax.Array:
    """Return x + step, with the step shortened as far as is needed to keep every entry positive."""
    return x + step / jnp.maximum(1.0, jnp.max(-step / x) / TO_BOUNDARY)
