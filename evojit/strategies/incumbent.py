"""The best point so far: the best feasible one, or else the least violating."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit.space import Layout, Point, Start, float_dtype


class Incumbent(NamedTuple):
    """A point with what it evaluated to."""

    point: Point
    value: jax.Array
    violation: jax.Array


def mark_failures(values: jax.Array, constraints: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A population's results, with +inf throughout each failed evaluation: NaN anywhere, or f = +inf."""
    failed = ~(values < jnp.inf) | jnp.isnan(constraints).any(axis=1)
    return jnp.where(failed, jnp.inf, values), jnp.where(failed[:, None], jnp.inf, constraints)


def violation_of(constraints: jax.Array) -> jax.Array:
    """h = the sum of max(0, g)^2 over the last axis, kept from rounding to 0 or to +inf."""
    info = jnp.finfo(constraints.dtype)
    total = jnp.clip(jnp.sum(jnp.maximum(constraints, 0.0) ** 2, axis=-1), info.tiny, info.max)
    worst = jnp.max(constraints, axis=-1, initial=0.0)
    return jnp.where((worst > 0) & (worst < jnp.inf), total, worst)


def no_incumbent(layout: Layout, start: Start, n_constraints: int) -> Incumbent:
    """The starting point, at +inf, so that any successful evaluation replaces it."""
    point = Point(
        x=start.x,
        z=layout.grids.nearest(start.z).astype(layout.index_dtype),
        c=jax.lax.argmax(start.probabilities, 1, jnp.int32),
    )
    violation = jnp.asarray(jnp.inf if n_constraints else 0.0, float_dtype())
    return Incumbent(point, jnp.asarray(jnp.inf, float_dtype()), violation)


def better_of(old: Incumbent, new: Incumbent) -> Incumbent:
    """The one with less violation, then with the lower value; `old` on a tie."""
    wins = (new.violation < old.violation) | ((new.violation == old.violation) & (new.value < old.value))
    return jax.tree.map(lambda a, b: jnp.where(wins, a, b), new, old)


def best_of(points: Point, values: jax.Array, constraints: jax.Array) -> Incumbent:
    """The best member of an evaluated population."""
    violation = jnp.zeros((), values.dtype)
    if constraints.shape[1]:
        violations = violation_of(constraints)
        violation = violations.min()
        values = jnp.where(violations == violation, values, jnp.inf)
    index = jax.lax.argmin(values, 0, jnp.int32)
    return Incumbent(jax.tree.map(lambda leaf: leaf[index], points), values[index], violation)
