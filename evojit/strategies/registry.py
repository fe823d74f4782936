"""Strategies by name."""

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
    """The factory of that name, in any letter case."""
    key = name.strip().lower()
    if key not in FACTORIES:
        nearest = difflib.get_close_matches(key, FACTORIES, n=1, cutoff=0.0)[0]
        raise ValueError(
            f"unknown strategy {name!r}; did you mean {nearest!r}? The names are {list(FACTORIES)}"
        )
    return FACTORIES[key]


def is_auto(strategy: Any) -> bool:
    """Whether it is `auto` still to be built: by its name, as the factory, or as a partial of that."""
    if isinstance(strategy, functools.partial):
        return is_auto(strategy.func)
    factory = factory_named(strategy) if isinstance(strategy, str) else strategy
    return factory is auto


def depends_on_cost(strategy: Any, budget: int) -> bool:
    """Whether `costly` would change it. On a small budget `auto` takes every objective for costly."""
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
    """A strategy from its name or its factory, which gets those of the keywords that it accepts."""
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
    return strategy


def _accepted(factory: Factory, offered: dict[str, Any]) -> dict[str, Any]:
    """The keywords that the factory names and has not bound; `**kwargs` gets n_constraints alone."""
    parameters = inspect.signature(factory).parameters
    names = set(parameters)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        names.add("n_constraints")
    if isinstance(factory, functools.partial):
        names -= set(factory.keywords)
    return {name: value for name, value in offered.items() if name in names}
