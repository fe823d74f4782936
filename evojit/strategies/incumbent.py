"""How every strategy compares outcomes, and the *incumbent*, which is the best point so far.

The *violation* of a point is the sum of max(0, g)^2 over its constraints g. The lower violation wins, and on
a tie the lower value. So a feasible point beats every infeasible one. A failed evaluation has the value +inf,
and loses to every successful one, whatever its constraints.

The constraints of a failed evaluation may be known all the same, as when a simulation gives no value outside
the feasible region. They then order the failed points among themselves, which leads a search to where
evaluations succeed.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import look_up
from evojit._jax.batching import select
from evojit.space import Layout, Point, Start, float_dtype

# Two values agree if their relative difference is within either limit. An objective rounds many times.
_AGREEING_ROUNDINGS = 4
_AGREEING_DIFFERENCE = 1e-13


class Merit(NamedTuple):
    """The two numbers by which a point is judged. The comparisons take any record with these two fields."""

    value: Any
    violation: Any


class Incumbent(NamedTuple):
    """An evaluated point, with its value and its violation of the constraints."""

    point: Point
    value: jax.Array
    violation: jax.Array


def mark_failures(values: jax.Array, constraints: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a population's values and constraints with +inf in place of every NaN.

    An evaluation has failed if it has NaN anywhere, or a value of +inf. All its values become +inf. Its
    constraints are kept, unless one of them is NaN: then they all become +inf.
    """
    rows = values.reshape(len(values), math.prod(values.shape[1:]))  # a column for each objective
    lacks_constraints = jnp.isnan(constraints).any(1, keepdims=True)
    has_failed = (~(rows < jnp.inf)).any(1, keepdims=True) | lacks_constraints
    marked_values = jnp.where(has_failed, jnp.inf, rows).reshape(values.shape)
    return marked_values, jnp.where(lacks_constraints, jnp.inf, constraints)


def constraints_of_successes(values: jax.Array, constraints: jax.Array) -> jax.Array:
    """Return the constraints with +inf for each failed evaluation, so that no failure counts as feasible."""
    first_values = values if values.ndim == 1 else values[:, 0]
    return jnp.where((first_values < jnp.inf)[:, None], constraints, jnp.inf)


def violation_of(constraints: jax.Array) -> jax.Array:
    """Return the sum of max(0, g)^2 over the last axis. It never underflows to 0 or overflows to +inf."""
    info = jnp.finfo(constraints.dtype)
    total = jnp.clip(jnp.sum(jnp.maximum(constraints, 0.0) ** 2, axis=-1), info.tiny, info.max)
    worst = jnp.max(constraints, axis=-1, initial=0.0)
    return jnp.where((worst > 0) & (worst < jnp.inf), total, worst)


def ranking_merits(values: jax.Array, constraints: jax.Array) -> Merit:
    """Return merits that rank the successes as usual, and after them the failures by their violation.

    For that, a failure gets an infinite violation, and its own violation takes the place of its value.
    """
    if not constraints.shape[1]:
        return Merit(values, jnp.zeros_like(values))
    violations = violation_of(constraints)
    has_succeeded = values < jnp.inf
    return Merit(jnp.where(has_succeeded, values, violations), jnp.where(has_succeeded, violations, jnp.inf))


def no_incumbent(layout: Layout, start: Start, n_constraints: int) -> Incumbent:
    """Return the starting point with the value +inf, so that any successful evaluation replaces it."""
    point = Point(
        x=start.x,
        z=layout.grids.nearest(start.z).astype(layout.index_dtype),
        c=jax.lax.argmax(start.probabilities, 1, jnp.int32),
    )
    violation = jnp.asarray(jnp.inf if n_constraints else 0.0, float_dtype())
    return Incumbent(point, jnp.asarray(jnp.inf, float_dtype()), violation)


def is_ahead(one: Any, other: Any) -> Any:
    """Return whether `one` is strictly better than `other`. They may hold numbers, or NumPy or JAX arrays."""
    has_same_violation = one.violation == other.violation
    return (one.violation < other.violation) | (has_same_violation & (one.value < other.value))


def better_of(old: Incumbent, new: Incumbent) -> Incumbent:
    """Return the better of two incumbents. That is `old` on a tie, and if `new` has failed."""
    return select(is_ahead(new, old) & (new.value < jnp.inf), new, old)


def first_best(values: Any, violations: Any, xp: Any = jnp) -> Any:
    """Return the flat index of the best outcome, or of the first among equals. `xp` is `jnp` or `np`."""
    contenders = xp.where(violations == violations.min(), values, np.inf).ravel()
    return np.argmin(contenders) if xp is np else jax.lax.argmin(contenders, 0, jnp.int32)


def best_of(points: Point, values: jax.Array, constraints: jax.Array) -> Incumbent:
    """Return the best member of an evaluated population. If all have failed, its value is +inf."""
    if constraints.shape[1]:
        violations = violation_of(constraints_of_successes(values, constraints))
    else:
        violations = jnp.zeros((), values.dtype)
    index = first_best(values, violations)
    point, value = jax.tree.map(lambda leaf: look_up(leaf, index), (points, values))
    return Incumbent(point, value, violations.min())


def score(incumbent: Incumbent) -> jax.Array:
    """Return the number that a search is reducing: the violation, and once that is zero, the value."""
    return jnp.where(incumbent.violation > 0, incumbent.violation, incumbent.value)


def agree(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return whether two values differ by no more than an objective's rounding errors."""
    tolerance = max(_AGREEING_DIFFERENCE, _AGREEING_ROUNDINGS * float(jnp.finfo(a.dtype).eps))
    return (a == b) | (jnp.abs(a - b) <= tolerance * jnp.minimum(jnp.abs(a), jnp.abs(b)))
