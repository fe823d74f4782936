"""When a local solve is over.

Each rule compares what the solve could still gain with what would be worth its trials.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit.space import Layout
from evojit.strategies.incumbent import Merit
from evojit.strategies.portfolio import history
from evojit.strategies.portfolio.study import NEWS, Study
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.solver import Solve

_HOPELESS = 1.5  # potentials behind the incumbent, or stretches of its present pace
_HOPELESS_VIOLATION = 4.0  # likewise from feasibility, which is worth a longer try
_OPTIMISM = 10.0  # a solve may gain this many times what it expects of its next step
_LEAST_POTENTIAL = 0.1  # of the spread, since the model may be wrong
_WORTHWHILE_RELIEF = 0.3  # the least share of the violation that a stretch must remove
SAME_BASIN = 0.1  # widths from where a solve has ended, root mean square


class Standard(NamedTuple):
    """How closely a solve works."""

    tolerance: jax.Array | float  # the share of the search's gain so far that is not worth pursuing
    stretch: jax.Array | int  # with n numbers, it must show a gain in every `stretch` (n + 1) steps


ROUGH = Standard(1e-3, 4)  # for an incumbent, which will probably be overtaken
FINAL = Standard(1e-13, 6)  # for its last digits
CHALLENGING = Standard(NEWS, 2)  # for a challenger, which may win narrowly, but must do so soon
HURRIED = Standard(1e-2, 3)  # for any solve while a branch of a Choice is waiting for its own


def centre_merit(study: Study, solve: Solve) -> Merit:
    """That of the solve's centre, with the slack taken off its constraints."""
    return solver.merit_of(solver.relaxed(solve, solve.centre), study.sizes)


def potential(solve: Solve) -> jax.Array:
    """What the solve could still gain: at most the *spread*, by which the model varies over the trust region.

    Against a bound or a constraint most of the spread is out of reach, which the planned step shows.
    """
    spread = solve.region.unit[0]
    share = jnp.clip(-_OPTIMISM * solve.plan.expected[0], _LEAST_POTENTIAL, 1.0)
    return jnp.where(solve.plan.wants_step, share * spread, spread)


def is_within(study: Study, solve: Solve, tolerance: jax.Array | float) -> jax.Array:
    """Whether the solve is feasible, has slowed down, and has a potential below this share of the gain."""
    is_feasible = jnp.all(solve.centre.outputs[1:] <= 0)
    is_small = potential(solve) < tolerance * study.scales.gain_at(solve.centre.outputs[0])
    return _has_slowed(solve) & is_feasible & is_small


def is_hopeless(study: Study, solve: Solve) -> jax.Array:
    """Whether the solve has slowed down far from the incumbent's value, or far from feasibility."""
    violation = centre_merit(study, solve).violation
    is_far_behind = _gap(study, solve) > _HOPELESS * potential(solve)
    is_stranded = violation > _HOPELESS_VIOLATION * solver.relief(solve, study.sizes)
    return _has_slowed(solve) & jnp.where(violation == 0, is_far_behind, is_stranded)


def has_stalled(study: Study, solve: Solve, earlier: Merit, tolerance: jax.Array | float) -> jax.Array:
    """Whether a stretch of steps since an `earlier` merit has gained too little to matter, or to catch up.

    This ends a solve on a rough objective, where the spread never shrinks.
    While a constraint has slack, merits at different times cannot be compared.
    """
    now = centre_merit(study, solve)
    worthwhile = tolerance * study.scales.gain_at(now.value)
    has_gained = earlier.value - now.value > jnp.maximum(worthwhile, _gap(study, solve) / _HOPELESS)
    has_relieved = now.violation < (1 - _WORTHWHILE_RELIEF) * earlier.violation
    return ~jnp.where(earlier.violation == 0, has_gained, has_relieved) & ~has_slack(solve)


def is_in_known_basin(layout: Layout, study: Study, solve: Solve) -> jax.Array:
    """Whether the solve has come near the end of an earlier one, and is no better."""
    trials = study.history.samples
    is_known = study.history.is_optimum & history.is_near(layout, study.box, trials, solve.centre, SAME_BASIN)
    optimum = history.sample_in(trials, jax.lax.argmax(is_known, 0, jnp.int32))
    return is_known.any() & solver.beats(optimum, solve.centre, study.sizes) & ~has_slack(solve)


def _gap(study: Study, solve: Solve) -> jax.Array:
    """By how much the solve is above a feasible incumbent; 0 if there is none."""
    is_feasible = jnp.all(study.incumbent.outputs[1:] <= 0)
    return jnp.where(is_feasible, solve.centre.outputs[0] - study.incumbent.outputs[0], 0.0)


def _has_slowed(solve: Solve) -> jax.Array:
    return solver.is_informed(solve) & solve.region.is_slowing


def has_slack(solve: Solve) -> jax.Array:
    """Whether some constraint is still relaxed; see `solver`."""
    return jnp.any(solve.region.slack > 0)
