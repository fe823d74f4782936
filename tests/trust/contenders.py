"""Every strategy, with what it accepts."""

from collections.abc import Callable
from typing import NamedTuple

import evojit
from evojit.space import Layout

# Its last quarter is the polish, which even the shortest test of 100 generations reaches and outlasts.
TINY_BUDGET = 80


class Contender(NamedTuple):
    name: str
    make: Callable  # (space, **options) -> Strategy
    # Of "integers", "open bounds", "population_size" and "small budget". A specialist may be made for
    # "several objectives" or for "noise", or be given a space with a "choice".
    has: frozenset


def small_budget(space):
    """The most evaluations that a strategy for small budgets is given."""
    return min(400 * Layout(space).n_variables, 5000)


def _restarted(space, **options):
    return evojit.with_restarts(evojit.catcmawm(space, **options))


def _catmads(space, **options):
    return evojit.catmads(space, small_budget(space), **options)


def _auto_small(space, **options):
    return evojit.auto(space, small_budget(space), **options)


def _auto_large(space, **options):
    return evojit.auto(space, 10**7, **options)


CONTENDERS = {
    name: Contender(name, make, frozenset(has))
    for name, make, *has in [
        ("catcma", evojit.catcma, "open bounds", "population_size"),
        ("catcmawm", evojit.catcmawm, "open bounds", "population_size", "integers"),
        ("icatcma", evojit.icatcma, "open bounds", "population_size"),
        ("with_restarts", _restarted, "open bounds", "population_size", "integers"),
        ("catmads", _catmads, "integers", "small budget"),
        ("auto-small", _auto_small, "open bounds", "integers", "small budget"),
        ("auto-large", _auto_large, "open bounds", "integers"),
    ]
}


def _auto_polish(space, **options):
    return evojit.auto(space, TINY_BUDGET, **options)


def _auto_sweep(space, **options):
    return _auto_small(space, n_objectives=2, **options)


def _auto_noise_small(space, **options):
    return _auto_small(space, stochastic=True, models=True, **options)


def _auto_noise_large(space, **options):
    return _auto_large(space, stochastic=True, **options)


# The parts of `auto` that no contender reaches. They share most of their code with one that is tested in
# full, and each takes seconds to compile, so they take part only where they can tell something new.
SPECIALISTS = {
    name: Contender(name, make, frozenset({"open bounds", "integers", *has}))
    for name, make, *has in [
        ("auto-choice-polish", _auto_polish, "small budget", "choice"),  # two parts in one program
        ("auto-sweep", _auto_sweep, "small budget", "several objectives"),
        ("auto-noise-small", _auto_noise_small, "small budget", "noise"),
        ("auto-noise-large", _auto_noise_large, "noise"),
    ]
}
MODEL = evojit.Choice(
    {"line": {"slope": evojit.Real(0, 1)}, "tree": {"depth": evojit.Integer(1, 6)}, "flat": {}}
)


def mixed_space(contender):
    """A small space with every kind of variable that the contender takes."""
    space = {
        "x": evojit.Real(-3, 3, shape=2),
        "rate": evojit.Real(1e-4, 1, log=True),
        "c": evojit.Categorical(sizes=[3, 1, 2]),
    }
    if "integers" in contender.has:
        space |= {"units": evojit.Integer(1, 100, log=True), "batch": evojit.Ordinal([0.5, 2, 3])}
    if "choice" in contender.has:
        space |= {"model": MODEL}
    return space
