"""How much work a traced function is, and how hard XLA should try on it."""

import contextlib
import enum
import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from evojit._jax.precision import cpu_device

_WHILE_ROUNDS = 100  # a guess, for a loop whose length the program does not state
_PRODUCTS_AT_ONCE = 16  # a library's matrix product does about so many for the cost of one plain operation
# With jaxlib 0.10.2 these compile in about two thirds of the time. The program may run slower.
# A lower xla_backend_optimization_level saves little more, and at 1 LLVM can end the process.
_QUICK = (("xla_cpu_use_fusion_emitters", False), ("xla_llvm_disable_expensive_passes", True))
# XLA ends the process if one CPU device waits 40 s for another, which a costly objective may well cause.
_PATIENT = (("xla_cpu_collective_call_terminate_timeout_seconds", 10**6),)
# That pass removes optimisation barriers before XLA decides what to fuse.
_BARRIERS = (("xla_disable_hlo_passes", "cse_barrier_expander"),)
# That one makes one kernel of a loop over few bytes, and fails on a barrier in it (jaxlib 0.7.2 to 0.10.2).
_SMALL_LOOPS = "small-while-loop-hoisting"
# By default sums go to a library too, whose call costs more than a sum of a few terms.
_OWN_SUMS = (("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),)


class Target(NamedTuple):
    """What the program that is being traced will be compiled for, as far as that is known."""

    platform: str | None = None
    is_brief: bool = False  # whether it should be small, and not fast
    keeps_barriers: bool = False


# Unlike a variable of Python's, it is part of the key of `jit`'s cache.
_TARGET: Any = jax.make_user_context(default_value=Target())


class Effort(enum.IntEnum):
    """How much time to spend before a program runs, so that it runs faster."""

    BRIEF = 0  # as QUICK, and small arrays are not written out
    QUICK = 1
    FULL = 2  # XLA's defaults


def tracing(platform: str, effort: Effort) -> contextlib.AbstractContextManager[Any]:
    """The context in which to trace a program that will be compiled with `options_for` the same."""
    is_brief = effort == Effort.BRIEF  # a barrier makes a kernel, which takes time to compile
    return _TARGET(Target(platform, is_brief, platform == "cpu" and not is_brief and _keeps_barriers()))


def target() -> Target:
    """That of the innermost `tracing`."""
    return _TARGET.value


def by_platform(*operands: Any, default: Callable[..., Any], **forms: Callable[..., Any]) -> Any:
    """`lax.platform_dependent`, which traces and batches every form, unless `tracing` has named the one."""
    platform = target().platform
    if platform is None:
        return jax.lax.platform_dependent(*operands, default=default, **forms)
    return forms.get(platform, default)(*operands)


def operations(jaxpr: Jaxpr) -> float:
    """Roughly how many numbers a program computes. XLA's own count takes each loop once."""
    return sum(map(_operations_of, jaxpr.eqns), 0.0)


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """Those of a call, a loop or its branches. JAX's `jaxprs_in_params` has no one home in all versions."""
    values = equation.params.values()
    parts = [part for value in values for part in (value if isinstance(value, tuple) else [value])]
    opened = [part.jaxpr if isinstance(part, ClosedJaxpr) else part for part in parts]
    return [part for part in opened if isinstance(part, Jaxpr)]


def _operations_of(equation: JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    if inner := [operations(program) for program in inner_programs(equation)]:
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
    wanted = (
        _BARRIERS * (effort > Effort.BRIEF),
        _QUICK * is_quick,
        _OWN_SUMS * is_quick,
        _PATIENT * communicates,
    )
    options = [option for group in wanted if group and _probe(group) is not None for option in group]
    return {name: value for name, value in options if name not in os.environ.get("XLA_FLAGS", "")}


def compiled(program: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """The program under `options_for` it. Its small loops stay single kernels, unless one has a barrier."""
    try:
        return program.compile(options)
    except jax.errors.JaxRuntimeError as error:
        ((name, passes),) = _BARRIERS
        if "opt-barrier" not in str(error) or name not in options:
            raise
        return program.compile(options | {name: f"{passes},{_SMALL_LOOPS}"})


def _keeps_barriers() -> bool:
    """XLA ignores the name of a pass that it does not have, so this looks at what comes out."""
    return dict(_BARRIERS).keys() <= options_for("cpu").keys() and "opt-barrier" in (_probe(_BARRIERS) or "")


@functools.cache
def _probe(options: tuple[tuple[str, Any], ...]) -> str | None:
    """A lone barrier as compiled with these options; None if XLA refuses them, or JAX has no CPU."""
    device = cpu_device()
    if device is None:
        return None
    mesh = jax.sharding.Mesh([device], "cpu")
    on_cpu = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    program = jax.jit(jax.lax.optimization_barrier, in_shardings=on_cpu).lower(np.int32(0))
    try:
        return program.compile(dict(options)).as_text()
    except jax.errors.JaxRuntimeError:
        return None
