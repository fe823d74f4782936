"""One strategy for both precisions, as when it is made in float32 and a Python objective runs it in float64.

Some tables depend on the float dtype. And once JAX (0.10.2 to 0.12.1) has traced a NumPy array in one
precision, it keeps that form of the array for the other, where it fails or silently rounds. So the two
precisions share no table.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from evojit._jax.precision import float_dtype
from evojit.strategies.base import Redirection, Strategy
from evojit.strategies.blueprints import blueprint_of, with_blueprint

Arguments = ParamSpec("Arguments")


def in_any_precision(factory: Callable[Arguments, Strategy]) -> Callable[Arguments, Strategy]:
    """Decorates a factory. Its strategy is made again if it is ever called in the other precision."""

    @functools.wraps(factory)
    def make(*arguments: Arguments.args, **options: Arguments.kwargs) -> Strategy:
        first = factory(*arguments, **options)
        made, call = {float_dtype(): first}, inspect.signature(factory).bind(*arguments, **options)
        if "space" in call.arguments:
            call.arguments["space"] = first.kernel.layout.space  # the user's dict may change

        def present() -> Strategy:
            if (dtype := float_dtype()) not in made:
                made[dtype] = factory(*call.args, **call.kwargs)
            return made[dtype]

        strategy = _forwarding(present)._replace(kernel=_forwarding(lambda: present().kernel))
        return with_blueprint(strategy, lambda: blueprint_of(present()))

    return make


def _forwarding(present: Callable[[], Any]) -> Any:
    """The record `present()`, whose functions are looked up again at each call."""

    def forward(name: str) -> Callable[..., Any]:
        @functools.wraps(getattr(record, name), updated=())
        def call(*arguments: Any, **options: Any) -> Any:
            return getattr(present(), name)(*arguments, **options)

        return call

    record = present()
    functions = [name for name, part in record._asdict().items() if callable(part)]
    forwarding = record._replace(**{name: forward(name) for name in functions})
    if isinstance(getattr(record, "redirection", None), Redirection):
        return forwarding._replace(redirection=_forwarding(lambda: present().redirection))
    return forwarding
