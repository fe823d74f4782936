"""When the local search refines the incumbent by a solve, and to what accuracy.

Most incumbents are overtaken, and the last digits of an optimum cost more trials than finding its basin. So a
new incumbent gets a *rough* solve at once. The *final* solve, which finds the last digits, is only for an
incumbent that has outlasted some challengers of the `race`, or that leads late in the budget.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.batching import select
from evojit.space import float_dtype
from evojit.strategies.incumbent import Merit, is_ahead
from evojit.strategies.portfolio import termination
from evojit.strategies.portfolio.race import Race, has_new_branch
from evojit.strategies.portfolio.study import SIGNIFICANT_GAIN, Settings, Study
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import huge

_LATE = 0.75  # of the budget
_FAILED_CHALLENGERS = 24  # after so many, the final solve is due
_LATE_SIGNIFICANT_GAIN = 1e-7  # replaces SIGNIFICANT_GAIN late in the budget, when the incumbent will stay


class LastSolve(NamedTuple):
    """How the last solve of an incumbent ended."""

    merit: Merit  # the incumbent's at that time
    has_digits: jax.Array  # whether it was a final solve
    prices: jax.Array  # (n_constraints,) its Lagrange multipliers, in the outputs' own units


def no_solve(n_constraints: int) -> LastSolve:
    """Return the record before any incumbent is solved. Any trial that succeeds is ahead of its merit."""
    worst = jnp.full((), huge(), float_dtype())
    return LastSolve(Merit(worst, worst), jnp.asarray(False), jnp.zeros(n_constraints, float_dtype()))


def after_solve(study: Study, solve: solver.Solve, is_final: jax.Array) -> LastSolve:
    """Return the record of a solve of the incumbent that has just ended."""
    return LastSolve(solver.merit_of(study.incumbent, study.sizes), is_final, solver.prices(solve))


def is_solved(study: Study, last: LastSolve) -> jax.Array:
    """Return whether the incumbent has had a solve, and has made no significant gain since."""
    now = solver.merit_of(study.incumbent, study.sizes)
    share = jnp.where(study.progress < _LATE, SIGNIFICANT_GAIN, _LATE_SIGNIFICANT_GAIN)
    margin = share * study.scales.gain_at(now.value)
    return ~is_ahead(Merit(now.value + margin, now.violation), last.merit)


def is_final_due(settings: Settings, study: Study, race: Race) -> jax.Array:
    """Return whether a solve of the incumbent would now be a final one."""
    has_outlasted = (race.n_failed >= _FAILED_CHALLENGERS) & ~has_new_branch(settings.layout, study, race)
    return (has_outlasted | (study.progress >= _LATE)) & settings.wants_digits


def needs_solve(settings: Settings, study: Study, race: Race, last: LastSolve) -> jax.Array:
    """Return whether the incumbent needs a solve, be it rough or final."""
    needs_final = is_final_due(settings, study, race) & ~last.has_digits
    return study.incumbent.has_succeeded & (~is_solved(study, last) | needs_final)


def accuracy_for(
    settings: Settings, study: Study, race: Race, is_challenge: jax.Array
) -> termination.Accuracy:
    """Return the accuracy of a solve: a challenger's if it `is_challenge`, and otherwise the incumbent's."""
    for_incumbent = select(is_final_due(settings, study, race), termination.FINAL, termination.ROUGH)
    usual = select(is_challenge, termination.CHALLENGING, for_incumbent)
    is_branch_waiting = has_new_branch(settings.layout, study, race) & (study.progress < _LATE)
    return select(is_branch_waiting, termination.HURRIED, usual)
