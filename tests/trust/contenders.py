"""Every strategy, with what it accepts."""

from collections.abc import Callable
from typing import NamedTuple

import evojit
from evojit.space import Layout


class Contender(NamedTuple):
    name: str
    make: Callable  # (space, **options) -> Strategy
    has: frozenset  # of "integers", "open bounds", "population_size" and "small budget"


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


def mixed_space(contender):
    """A small space with every kind of variable that the contender takes."""
    space = {
        "x": evojit.Real(-3, 3, shape=2),
        "rate": evojit.Real(1e-4, 1, log=True),
        "c": evojit.Categorical(sizes=[3, 1, 2]),
    }
    if "integers" in contender.has:
        space |= {"units": evojit.Integer(1, 100, log=True), "batch": evojit.Ordinal([0.5, 2, 3])}
    return space
