"""The names of the built-in strategies, and how a `strategy=` argument becomes a Strategy."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any

from evojit.space import Layout, Space
from evojit.strategies.auto import auto
from evojit.strategies.base import Strategy
from evojit.strategies.catmads import catmads
from evojit.strategies.cma.catcma import catcma
from evojit.strategies.cma.catcmawm import catcmawm
from evojit.strategies.cma.icatcma import icatcma
from evojit.strategies.pareto.como import como_catcmawm
from evojit.strategies.portfolio.kernel import SMALL_BUDGET

Factory = Callable[..., Strategy]

FACTORIES: dict[str, Factory] = {
    "auto": auto,
    "catcma": catcma,
    "catcmawm": catcmawm,
    "icatcma": icatcma,
    "catmads": catmads,
    "como_catcmawm": como_catcmawm,
}


def factory_named(name: str) -> Factory:
    """Return the factory of that name, which may be in any letter case."""
    key = name.strip().lower()
    if key not in FACTORIES:
        by_spelling = difflib.get_close_matches(key, FACTORIES, n=1, cutoff=0.0)[0]
        # Whoever asks for CMA-ES wants its mixed-variable form, although "catmads" is spelt more like it.
        nearest = "catcmawm" if key.startswith("cma") else by_spelling
        raise ValueError(
            f"unknown strategy {name!r}; did you mean {nearest!r}? The names are {list(FACTORIES)}"
        )
    return FACTORIES[key]


def is_auto(strategy: Any) -> bool:
    """Return whether the argument is the name "auto", the factory `auto`, or a partial of that factory."""
    if isinstance(strategy, functools.partial):
        return is_auto(strategy.func)
    factory = factory_named(strategy) if isinstance(strategy, str) else strategy
    return factory is auto


def depends_on_cost(strategy: Any, budget: int) -> bool:
    """Return whether `costly=True` could change the strategy that is built from this argument.

    On a small budget it could not, since `auto` then treats every objective as costly.
    """
    return is_auto(strategy) and budget > SMALL_BUDGET


def build(
    strategy: str | Factory | Strategy,
    space: Space,
    *,
    max_evaluations: int,
    n_constraints: int = 0,
    stochastic: bool = False,
    shared_keys: bool = False,
    n_objectives: int = 1,
    reference_point: Any = None,
    costly: bool = False,
) -> Strategy:
    """Return the strategy for a name, a factory or a Strategy, after checking that it fits the problem.

    A factory is given those of the keywords that it accepts.
    """
    if not isinstance(strategy, Strategy):
        factory = factory_named(strategy) if isinstance(strategy, str) else strategy
        if not callable(factory):
            raise TypeError(f"strategy must be a name, a factory or a Strategy, but it is {strategy!r}")
        offered = {
            "max_evaluations": max_evaluations,
            "n_constraints": n_constraints,
            "stochastic": stochastic,
        }
        if n_objectives > 1:
            offered |= {"n_objectives": n_objectives, "reference_point": reference_point}
        if shared_keys:
            offered["shared_keys"] = True
        if costly:
            offered["costly"] = True
        strategy = factory(space, **_accepted(factory, offered))
        if not isinstance(strategy, Strategy):
            raise TypeError(f"the factory {factory!r} must return a Strategy, but it returned {strategy!r}")
    _check_fit(strategy, space, n_constraints, n_objectives)
    return strategy


def _check_fit(strategy: Strategy, space: Space, n_constraints: int, n_objectives: int) -> None:
    """Refuse a strategy that was made for another space, or another number of constraints or objectives."""
    if strategy.kernel.layout != Layout(space):
        raise ValueError(
            f"the strategy was made for the space {strategy.kernel.layout.space}, not for {space}"
        )
    if n_constraints and strategy.n_constraints != n_constraints:
        raise ValueError(
            f"n_constraints is {n_constraints}, but the strategy was made for {strategy.n_constraints}"
        )
    if strategy.n_objectives != n_objectives:
        several = 'for several use "auto" or "como_catcmawm"'
        way_out = several if strategy.n_objectives == 1 else f"pass n_objectives={strategy.n_objectives}"
        raise ValueError(
            f"n_objectives is {n_objectives}, but {strategy.kernel.name} takes "
            f"{strategy.n_objectives}; {way_out}"
        )


def _accepted(factory: Factory, offered: dict[str, Any]) -> dict[str, Any]:
    """Return the offered keywords that the factory names, except those that a partial has already bound.

    Through `**kwargs` a factory gets only `n_constraints`.
    """
    parameters = inspect.signature(factory).parameters
    names = set(parameters)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        names.add("n_constraints")
    if isinstance(factory, functools.partial):
        names -= set(factory.keywords)
    return {name: value for name, value in offered.items() if name in names}
