"""What the search remembers, and how it compares two points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from evojit._jax.linalg import norm
from evojit.strategies.incumbent import Incumbent, Outcome, is_ahead
from evojit.strategies.trust_region.box import Box, huge
from evojit.strategies.trust_region.region import Plan, Region

DRAW, SOLVE, PROBE = range(3)


class Sample(NamedTuple):
    """A point with its outputs."""

    numbers: jax.Array  # (n_continuous + n_integer,)
    categories: jax.Array  # (n_categorical,)
    outputs: jax.Array  # (1 + n_constraints,) the objective, then the constraints; huge() after a failure


class Search(struct.PyTreeNode):
    """The state of the search."""

    box: Box
    probabilities: jax.Array  # (n_categorical, max_categories) the start's
    design: jax.Array  # (design size, n_variables) the first points, as fractions of each range
    has_mean: jax.Array

    evaluations: jax.Array
    seen: jax.Array  # the table of a Memory
    solves: jax.Array  # (n_categorical, max_categories) how many began in each category
    first_values: jax.Array  # (design size,) the first successful values, then huge()
    good_value: jax.Array  # their lower quartile, against which progress is measured
    constraint_sizes: jax.Array  # (n_constraints,) the mean of |g| at those points
    best: Incumbent  # by the violation that users see
    leader: Sample  # the best by `shortfall`
    centre: Sample
    pending: Sample  # the point last asked for; its outputs mean nothing

    phase: jax.Array
    left: jax.Array  # evaluations, after which this phase ends
    redraws: jax.Array  # (n_variables,) what this draw changes
    next_radius: jax.Array  # of the solve that follows this draw
    has_gained: jax.Array  # whether this probe has moved the centre
    stride: jax.Array  # (n,) what the last probe added to an integer, if that was a gain
    is_paused: jax.Array  # whether a solve is waiting for this probe to end
    is_patient: jax.Array  # whether this solve is past its pause
    last_value: jax.Array  # of the centre, when such a solve was last given more steps
    region: Region
    plan: Plan
    took_step: jax.Array  # whether the pending point is the plan's step on the models


def shortfall(search: Search, outputs: jax.Array) -> jax.Array:
    """The violation with each constraint in its usual size: 0 if and only if the point is feasible."""
    excess = jnp.where(outputs[1:] > 0, jnp.clip(outputs[1:] / search.constraint_sizes, 1e-15, 1e15), 0.0)
    return jnp.where(outputs[0] < huge(), norm(excess), jnp.inf)


def beats(search: Search, one: Sample, other: Sample) -> jax.Array:
    """Whether one point is less infeasible than the other, or as feasible and lower."""
    return is_ahead(*(Outcome(point.outputs[0], shortfall(search, point.outputs)) for point in (one, other)))


def leads(search: Search) -> jax.Array:
    """Whether the centre is as good as any point so far."""
    return ~beats(search, search.leader, search.centre)
