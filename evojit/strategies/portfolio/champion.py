"""What the local search owes the incumbent: a rough solve at once, and its last digits if it stays ahead.

Most incumbents are overtaken, and the digits of a solve cost more than finding its basin. So the *final*
solve is only for an incumbent that has beaten off some challengers, or that leads late in the budget.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evojit._jax.batching import select
from evojit.space import float_dtype
from evojit.strategies.incumbent import Merit, is_ahead
from evojit.strategies.portfolio import endings
from evojit.strategies.portfolio import race as races
from evojit.strategies.portfolio.race import Race
from evojit.strategies.portfolio.study import NEWS, Settings, Study
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import huge

_LATE = 0.75  # of the budget
_DEFENCES = 24  # challengers that must fail before the final solve is due
_LATE_NEWS = 1e-7  # takes the place of NEWS late in the budget, since nobody else will come


class LastSolve(NamedTuple):
    """How the last solve of an incumbent ended."""

    merit: Merit  # the incumbent's at that time
    has_digits: jax.Array  # whether it was a final solve
    prices: jax.Array  # (n_constraints,) its Lagrange multipliers, in the outputs' own units


def nobody(n_constraints: int) -> LastSolve:
    """No incumbent has been solved. Any trial that succeeds is ahead of this merit."""
    worst = jnp.full((), huge(), float_dtype())
    return LastSolve(Merit(worst, worst), jnp.asarray(False), jnp.zeros(n_constraints, float_dtype()))


def after_solve(study: Study, solve: solver.Solve, is_final: jax.Array) -> LastSolve:
    """The record of a solve of the incumbent that has just ended."""
    return LastSolve(solver.merit_of(study.incumbent, study.sizes), is_final, solver.prices(solve))


def is_solved(study: Study, last: LastSolve) -> jax.Array:
    """Whether the incumbent has been solved, and has gained nothing since that is worth another solve."""
    now = solver.merit_of(study.incumbent, study.sizes)
    share = jnp.where(study.progress < _LATE, NEWS, _LATE_NEWS)
    margin = share * study.scales.gain_at(now.value)
    return ~is_ahead(Merit(now.value + margin, now.violation), last.merit)


def deserves_digits(settings: Settings, study: Study, race: Race) -> jax.Array:
    """Whether a solve of the incumbent would be a final one."""
    has_defended = (race.n_failed >= _DEFENCES) & ~races.has_new_branch(settings.layout, study, race)
    return (has_defended | (study.progress >= _LATE)) & settings.wants_digits


def needs_solve(settings: Settings, study: Study, race: Race, last: LastSolve) -> jax.Array:
    """Whether the incumbent is owed a solve, be it rough or final."""
    awaits_digits = deserves_digits(settings, study, race) & ~last.has_digits
    has_succeeded = study.incumbent.outputs[0] < huge()
    return has_succeeded & (~is_solved(study, last) | awaits_digits)


def standard_for(settings: Settings, study: Study, race: Race, is_challenge: jax.Array) -> endings.Standard:
    """That of a challenger's solve, or else of the incumbent's."""
    of_incumbent = select(deserves_digits(settings, study, race), endings.FINAL, endings.ROUGH)
    usual = select(is_challenge, endings.CHALLENGING, of_incumbent)
    is_branch_waiting = races.has_new_branch(settings.layout, study, race) & (study.progress < _LATE)
    return select(is_branch_waiting, endings.HURRIED, usual)
