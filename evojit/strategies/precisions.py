"""Let one strategy serve in both float32 and float64.

A strategy may be made in float32 and then run in float64, as it is for a Python objective. Some of its tables
depend on the float dtype. And once JAX (0.10.2 to 0.12.1) has traced a NumPy array in one precision, it keeps
that form of the array for the other, where it fails or silently rounds. So the two precisions must share no
table, and the strategy is made once for each.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from evojit._jax.precision import float_dtype
from evojit.strategies.base import Strategy
from evojit.strategies.blueprints import blueprint_of, with_blueprint

Arguments = ParamSpec("Arguments")


def in_any_precision(factory: Callable[Arguments, Strategy]) -> Callable[Arguments, Strategy]:
    """Decorate a factory, so that its strategy is made again if it is ever called in the other precision."""

    @functools.wraps(factory)
    def make(*arguments: Arguments.args, **options: Arguments.kwargs) -> Strategy:
        first = factory(*arguments, **options)
        by_dtype = {float_dtype(): first}
        call = inspect.signature(factory).bind(*arguments, **options)
        if "space" in call.arguments:  # The user may change their own dict later, so the layout's is kept.
            call.arguments["space"] = first.kernel.layout.space

        def current_strategy() -> Strategy:
            if (dtype := float_dtype()) not in by_dtype:
                by_dtype[dtype] = factory(*call.args, **call.kwargs)
            return by_dtype[dtype]

        return with_blueprint(_forwarding(current_strategy), lambda: blueprint_of(current_strategy()))

    return make


def _forwarding(current: Callable[[], Any]) -> Any:
    """Return a copy of the named tuple `current()` whose functions are looked up anew at each call.

    A field that is itself a named tuple, such as a strategy's kernel, is treated in the same way.
    """
    record = current()

    def forwarded(name: str) -> Any:
        part = getattr(record, name)
        if isinstance(part, tuple) and hasattr(part, "_fields"):
            return _forwarding(lambda: getattr(current(), name))
        if not callable(part):
            return part

        @functools.wraps(part, updated=())
        def call(*arguments: Any, **options: Any) -> Any:
            return getattr(current(), name)(*arguments, **options)

        return call

    return record._make(forwarded(name) for name in record._fields)
