"""How much work a traced function is, and how hard XLA should try on it."""

import contextlib
import enum
import functools
import math
import os
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_WHILE_ROUNDS = 100  # a guess, for a loop whose length the program does not state
_PRODUCTS_AT_ONCE = 16  # a library's matrix product does about so many for the cost of one plain operation
# With jaxlib 0.10.2 these compile in about two thirds of the time. The program may run slower.
_QUICK = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
)
# XLA ends the process if one CPU device waits 40 s for another, which a costly objective may well cause.
_PATIENT = (("xla_cpu_collective_call_terminate_timeout_seconds", 10**6),)
# Unlike a variable of Python's, it is part of the key of `jit`'s cache.
_BRIEF: Any = jax.make_user_context(default_value=False)


class Effort(enum.IntEnum):
    """How much time to spend before a program runs, so that it runs faster."""

    BRIEF = 0  # as QUICK, and small arrays are not written out
    QUICK = 1
    FULL = 2  # XLA's defaults


def tracing(effort: Effort) -> contextlib.AbstractContextManager[Any]:
    """The context in which to trace a program."""
    return _BRIEF(True) if effort == Effort.BRIEF else contextlib.nullcontext()


def is_brief() -> bool:
    """Whether the program that is being traced should be small, and not fast."""
    return _BRIEF.value


def operations(jaxpr: Jaxpr) -> float:
    """Roughly how many numbers a program computes. XLA's own count takes each loop once."""
    return sum(map(_operations_of, jaxpr.eqns), 0.0)


def _operations_of(equation: JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    # JAX's own `jaxprs_in_params` has no one home in the supported versions.
    parts = [part for value in params.values() for part in (value if isinstance(value, tuple) else [value])]
    parts = [part.jaxpr if isinstance(part, ClosedJaxpr) else part for part in parts]
    if inner := [operations(part) for part in parts if isinstance(part, Jaxpr)]:
        return sum(inner) * (params["length"] if name == "scan" else _WHILE_ROUNDS if name == "while" else 1)
    shapes = [getattr(variable.aval, "shape", ()) for variable in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        terms = math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0])
        return math.prod(shapes[-1]) * (1 + terms / _PRODUCTS_AT_ONCE)
    if name == "conv_general_dilated":
        terms = math.prod(shapes[1]) // max(shapes[1][params["dimension_numbers"].rhs_spec[0]], 1)
        return math.prod(shapes[-1]) * (1 + terms / _PRODUCTS_AT_ONCE)
    is_lookup = name in ("gather", "dynamic_slice", "slice")
    return max(map(math.prod, shapes[-1:] if is_lookup else shapes), default=0)


def options_for(platform: str, effort: Effort = Effort.QUICK, communicates: bool = False) -> dict[str, Any]:
    """The `compiler_options` of a program, less those that the user has set. Only a CPU has any."""
    if platform != "cpu":
        return {}
    is_quick = effort < Effort.FULL and not jax.config.values["jax_disable_most_optimizations"]
    options = _if_known(_QUICK * is_quick) + _if_known(_PATIENT * communicates)
    return {name: value for name, value in options if name not in os.environ.get("XLA_FLAGS", "")}


@functools.cache
def _if_known(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """XLA's options come and go with its versions, and it refuses one that it does not know."""
    if options:
        on_cpu = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
        try:
            jax.jit(lambda x: x, in_shardings=on_cpu).lower(np.int32(0)).compile(dict(options))
        except jax.errors.JaxRuntimeError:
            return ()
    return options
