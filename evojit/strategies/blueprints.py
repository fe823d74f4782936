"""Blueprints, by which one compiled program serves a built-in strategy in every space of the same shape.

A strategy is a set of closures, and nothing tells from outside what they compute. So each of our factories
returns its strategy together with a *blueprint*: the function that makes it, and that function's arguments.
The blueprint identifies a program without tracing it, and makes the strategy again inside that program.

Experiments store a digest of the blueprint. It covers the module and the name of each function in it, the
names of the arguments, and the class name of each record among them. So renaming any of those changes the
digests of stored results.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec

from evojit.space import Layout
from evojit.strategies.base import Kernel, Strategy, to_strategy

Arguments = ParamSpec("Arguments")


class Blueprint(NamedTuple):
    """The description of a strategy as the call `make(layout, **settings, **numbers)`."""

    make: Callable[..., Strategy]  # a function of this package, which reads nothing but its arguments
    settings: dict[str, Any]  # the arguments that are compiled into a program
    numbers: dict[str, Any]  # pytrees of NumPy arrays, which a program takes as arguments

    def built(self, layout: Layout, numbers: dict[str, Any]) -> Strategy:
        """Make the strategy. The layout and the numbers may be traced."""
        return self.make(layout, **self.settings, **numbers)


class _BuiltIn(Strategy):
    """A Strategy with a blueprint. A copy by `_replace` has none, since it may compute something else."""

    find_blueprint: Callable[[], Blueprint | None] | None = None

    def __repr__(self) -> str:
        return repr(Strategy(*self))


def with_blueprint(strategy: Strategy, find: Callable[[], Blueprint | None]) -> Strategy:
    """Return the same strategy with a blueprint, which is `find()` at the time when it is needed."""
    built_in = _BuiltIn(*strategy)
    built_in.find_blueprint = find
    return built_in


def blueprint_of(strategy: Strategy) -> Blueprint | None:
    """Return the blueprint in the current precision, or None if a user wrote or changed the strategy."""
    find = getattr(strategy, "find_blueprint", None)
    return None if find is None else find()


def wrapped(
    strategy: Strategy,
    wrap: Callable[..., Kernel],
    settings: dict[str, Any] | None = None,
    numbers: dict[str, Any] | None = None,
) -> Strategy:
    """Return the strategy of the kernel `wrap(strategy.kernel, **settings, **numbers)`.

    It has a blueprint if the given strategy has one. Only the given strategy's kernel is used, so a function
    that was set by `Strategy._replace` is not carried over.
    """
    own_settings = settings or {}
    own_numbers = numbers or {}

    def find() -> Blueprint | None:
        inner = blueprint_of(strategy)
        if inner is None:
            return None
        all_settings = {"make": inner.make, "wrap": wrap, "settings": (inner.settings, own_settings)}
        return Blueprint(_wrapped_again, all_settings, {"numbers": (inner.numbers, own_numbers)})

    return with_blueprint(to_strategy(wrap(strategy.kernel, **own_settings, **own_numbers)), find)


def _wrapped_again(layout: Layout, make: Any, wrap: Any, settings: Any, numbers: Any) -> Strategy:
    """Make a wrapped strategy from its blueprint."""
    inner_settings, wrapper_settings = settings
    inner_numbers, wrapper_numbers = numbers
    inner = make(layout, **inner_settings, **inner_numbers)
    return to_strategy(wrap(inner.kernel, **wrapper_settings, **wrapper_numbers))


def arguments_as_blueprint(
    factory: Callable[Arguments, Strategy], as_numbers: Mapping[str, Callable[[Layout, Any], Any]]
) -> Callable[Arguments, Strategy]:
    """Wrap a factory so that each of its strategies has the call's arguments as its blueprint.

    `as_numbers` maps the name of an argument to a function `(layout, argument) -> arrays`. Those arrays are
    the blueprint's numbers, and the remaining arguments are its settings. The factory must also accept a
    traced layout in place of its space, and the traced arrays in place of their arguments.
    """

    @functools.wraps(factory)
    def make(*arguments: Arguments.args, **options: Arguments.kwargs) -> Strategy:
        strategy = factory(*arguments, **options)
        call = inspect.signature(factory).bind(*arguments, **options)
        call.apply_defaults()
        given = {name: value for name, value in call.arguments.items() if name != "space"}
        settings = {name: value for name, value in given.items() if name not in as_numbers}
        numbers = {name: convert(strategy.kernel.layout, given[name]) for name, convert in as_numbers.items()}
        return with_blueprint(strategy, lambda: Blueprint(factory, settings, numbers))

    return make
