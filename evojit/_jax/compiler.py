"""How hard XLA should try on a program, and what the program may know of that while it is traced."""

import contextlib
import enum
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.precision import cpu_device

Option = tuple[str, Any]

# These compile in about two thirds of the time, and the program may run slower. Each version of XLA has only
# some of them. The first two switch off its newer code generators, up to jaxlib 0.10 and from 0.12. The last
# keeps sums from going to a library, whose call costs more than a sum of a few terms.
_QUICK = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_use_new_xtile_lowering", False),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
# This halves the time again, and leaves loops scalar. Never use level 1, at which LLVM can end the process.
_UNOPTIMISED = (("xla_backend_optimization_level", 0),)
# XLA ends the process if one CPU device waits 40 s for another, which a costly objective may well cause.
_PATIENT = (("xla_cpu_collective_call_terminate_timeout_seconds", 10**6),)
# That pass removes optimisation barriers before XLA decides what to fuse.
_BARRIERS = (("xla_disable_hlo_passes", "cse_barrier_expander"),)
# That one makes one kernel of a loop over few bytes, and fails on a barrier in it (jaxlib 0.7.2 to 0.10.2).
_SMALL_LOOPS = "small-while-loop-hoisting"


class Target(NamedTuple):
    """What the program that is being traced will be compiled for, as far as that is known."""

    platform: str | None = None
    is_brief: bool = False  # whether it should be small, and not fast
    keeps_barriers: bool = False


# Unlike variables of Python's, these are part of the key of `jit`'s cache.
_TARGET: Any = jax.make_user_context(default_value=Target())
_OCCASION: Any = jax.make_user_context(default_value=0)


class Effort(enum.IntEnum):
    """How much time to spend before a program runs, so that it runs faster."""

    LOWEST = 0  # as BRIEF, and the machine code is not optimised
    BRIEF = 1  # as QUICK, and small arrays are not written out
    QUICK = 2
    FULL = 3  # XLA's defaults


def tracing(platform: str, effort: Effort) -> contextlib.AbstractContextManager[Any]:
    """The context in which to trace a program that will be compiled with `options_for` the same."""
    is_brief = effort <= Effort.BRIEF  # a barrier makes a kernel, which takes time to compile
    return _TARGET(Target(platform, is_brief, platform == "cpu" and not is_brief and _keeps_barriers()))


def traced_anew(occasion: int) -> contextlib.AbstractContextManager[Any]:
    """A context in which `jit` reuses no trace of another occasion, and so sees each global as it is now."""
    return _OCCASION(occasion)


def target() -> Target:
    """That of the innermost `tracing`."""
    return _TARGET.value


def by_platform(*operands: Any, default: Callable[..., Any], **forms: Callable[..., Any]) -> Any:
    """`lax.platform_dependent`, which traces and batches every form, unless `tracing` has named the one."""
    platform = target().platform
    if platform is None:
        return jax.lax.platform_dependent(*operands, default=default, **forms)
    return forms.get(platform, default)(*operands)


def options_for(platform: str, effort: Effort = Effort.QUICK, communicates: bool = False) -> dict[str, Any]:
    """The `compiler_options` of a program, less those that XLA lacks or the user has set.

    Only a CPU has any.
    """
    if platform != "cpu":
        return {}
    wanted: list[Option] = []
    if effort > Effort.BRIEF:
        wanted += _BARRIERS
    if effort < Effort.FULL:
        wanted += _QUICK
    if effort == Effort.LOWEST:
        wanted += _UNOPTIMISED
    if communicates:
        wanted += _PATIENT
    users_flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in wanted if name not in users_flags and _is_known((name, value))}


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
    return dict(_BARRIERS).keys() <= options_for("cpu").keys() and "opt-barrier" in (_probe(*_BARRIERS) or "")


def _is_known(option: Option) -> bool:
    return _probe(option) is not None


@functools.cache
def _probe(option: Option) -> str | None:
    """A lone barrier as compiled with an option; None if XLA refuses that, or JAX has no CPU."""
    device = cpu_device()
    if device is None:
        return None
    mesh = jax.sharding.Mesh([device], "cpu")
    on_cpu = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    program = jax.jit(jax.lax.optimization_barrier, in_shardings=on_cpu).lower(np.int32(0))
    try:
        return program.compile(dict([option])).as_text()
    except jax.errors.JaxRuntimeError:
        return None
