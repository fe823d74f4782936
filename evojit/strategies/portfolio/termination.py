"""The tests that end a local solve before it has converged.

Each test compares what the solve could still gain with what would be worth its trials. The *potential* of a
solve is its models' estimate of that gain. Its real gain is measured over a *window* of steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit.space import Layout
from evojit.strategies.incumbent import Merit
from evojit.strategies.portfolio import history
from evojit.strategies.portfolio.study import SIGNIFICANT_GAIN, Study
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.solver import Solve

# A solve is given up if it is behind the incumbent by so many potentials, or windows at its pace.
_HOPELESS_GAP = 1.5
_HOPELESS_VIOLATION = 4.0  # spreads of the violation. Feasibility is worth a longer try than a value.
_OPTIMISM = 10.0  # a solve may gain this many times what it expects of its next step
_LEAST_POTENTIAL = 0.1  # of the spread, since the model may be wrong
_LEAST_VIOLATION_DROP = 0.3  # the share of the violation that a window must remove
SAME_BASIN = 0.1  # widths from where a solve has ended, root mean square


class Accuracy(NamedTuple):
    """How closely a solve works."""

    tolerance: jax.Array | float  # the share of the search's gain so far that is not worth pursuing
    window: jax.Array | int  # with n free numbers, a window has this many times n + 1 steps


ROUGH = Accuracy(1e-3, 4)  # for an incumbent, which will probably be overtaken
FINAL = Accuracy(1e-13, 6)  # for the incumbent's last digits
CHALLENGING = Accuracy(SIGNIFICANT_GAIN, 2)  # for a challenger, which may win narrowly, but must do so soon
HURRIED = Accuracy(1e-2, 3)  # for any solve while a branch of a Choice is waiting for its own


def centre_merit(study: Study, solve: Solve) -> Merit:
    """Return the merit of the solve's centre, with the slack taken off its constraints."""
    return solver.merit_of(solver.relaxed(solve, solve.centre), study.sizes)


def potential(solve: Solve) -> jax.Array:
    """Estimate what the solve could still gain.

    That is at most the spread, by which the objective's model varies over the trust region. Against a bound
    or a constraint most of the spread is out of reach, which the gain of the planned step shows.
    """
    spread = solve.region.objective_spread
    reachable_share = jnp.clip(-_OPTIMISM * solve.plan.expected[0], _LEAST_POTENTIAL, 1.0)
    return jnp.where(solve.plan.wants_step, reachable_share * spread, spread)


def is_within(study: Study, solve: Solve, tolerance: jax.Array | float) -> jax.Array:
    """Return whether the solve is feasible, has slowed down, and has a potential below the tolerance."""
    is_feasible = jnp.all(solve.centre.constraints <= 0)
    is_small = potential(solve) < tolerance * study.scales.gain_at(solve.centre.value)
    return _has_slowed(solve) & is_feasible & is_small


def is_hopeless(study: Study, solve: Solve) -> jax.Array:
    """Return whether the solve has slowed down far from the incumbent's value, or far from feasibility."""
    violation = centre_merit(study, solve).violation
    is_far_behind = _gap_to_incumbent(study, solve) > _HOPELESS_GAP * potential(solve)
    is_far_from_feasible = violation > _HOPELESS_VIOLATION * solver.violation_spread(solve, study.sizes)
    return _has_slowed(solve) & jnp.where(violation == 0, is_far_behind, is_far_from_feasible)


def has_stalled(study: Study, solve: Solve, earlier: Merit, tolerance: jax.Array | float) -> jax.Array:
    """Return whether the window since an `earlier` merit has gained too little to matter, or to catch up.

    This ends a solve on a rough objective, where the spread never shrinks. It never ends one in which a
    constraint has slack, since merits at different times cannot then be compared.
    """
    now = centre_merit(study, solve)
    worthwhile_gain = tolerance * study.scales.gain_at(now.value)
    gain = earlier.value - now.value
    gain_to_catch_up = _gap_to_incumbent(study, solve) / _HOPELESS_GAP
    has_gained = gain > jnp.maximum(worthwhile_gain, gain_to_catch_up)
    has_cut_violation = now.violation < (1 - _LEAST_VIOLATION_DROP) * earlier.violation
    has_progressed = jnp.where(earlier.violation == 0, has_gained, has_cut_violation)
    return ~has_progressed & ~has_slack(solve)


def is_in_known_basin(layout: Layout, study: Study, solve: Solve) -> jax.Array:
    """Return whether the solve has come near the end of an earlier one, which is better than its centre."""
    trials = study.history.samples
    is_near = history.is_near(layout, study.box, trials, solve.centre, SAME_BASIN)
    is_near_optimum = study.history.is_optimum & is_near
    optimum = history.sample_in(trials, jax.lax.argmax(is_near_optimum, 0, jnp.int32))
    return is_near_optimum.any() & solver.beats(optimum, solve.centre, study.sizes) & ~has_slack(solve)


def has_slack(solve: Solve) -> jax.Array:
    """Return whether some constraint is still relaxed; see `solver`."""
    return jnp.any(solve.region.slack > 0)


def _gap_to_incumbent(study: Study, solve: Solve) -> jax.Array:
    """Return by how much the solve's value is above the incumbent's, or 0 if the incumbent is infeasible."""
    is_feasible = jnp.all(study.incumbent.constraints <= 0)
    return jnp.where(is_feasible, solve.centre.value - study.incumbent.value, 0.0)


def _has_slowed(solve: Solve) -> jax.Array:
    return solver.is_informed(solve) & solve.region.is_slowing
