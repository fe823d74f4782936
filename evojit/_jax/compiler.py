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

# With these options a program compiles in about two thirds of the time, and may run slower. Each version of
# XLA has only some of them.
_QUICK = (
    # These two switch off XLA's newer code generators: the first up to jaxlib 0.10, the second from 0.12.
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_use_new_xtile_lowering", False),
    ("xla_llvm_disable_expensive_passes", True),
    # This keeps sums from going to a library, whose call costs more than a sum of a few terms.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
# This halves the time again, and leaves loops scalar. Never use level 1, at which LLVM can end the process.
_UNOPTIMISED = (("xla_backend_optimization_level", 0),)
# XLA ends the process if one CPU device waits 40 s for another, which a costly objective may well cause.
_LONG_TIMEOUT = (("xla_cpu_collective_call_terminate_timeout_seconds", 10**6),)
# This keeps optimisation barriers, by switching off the pass that removes them before XLA fuses operations.
_BARRIERS = (("xla_disable_hlo_passes", "cse_barrier_expander"),)
# This pass turns a whole loop over few bytes into one fused operation. It fails on a barrier inside such a
# loop (jaxlib 0.7.2 to 0.10.2).
_SMALL_LOOP_PASS = "small-while-loop-hoisting"


class Target(NamedTuple):
    """What the program that is being traced will be compiled for, as far as that is known."""

    platform: str | None = None
    is_brief: bool = False  # whether the program should be quick to compile, and not quick to run
    keeps_barriers: bool = False  # whether an optimisation barrier will have an effect


# Unlike Python variables, these contexts are part of the key of `jit`'s cache.
_TARGET: Any = jax.make_user_context(default_value=Target())
_OCCASION: Any = jax.make_user_context(default_value=0)


class Effort(enum.IntEnum):
    """How much time to spend before a program runs, so that it runs faster."""

    LOWEST = 0  # This is BRIEF without optimisation of the machine code.
    BRIEF = 1  # This is QUICK without the unrolled forms and the barriers of `arrays`.
    QUICK = 2  # XLA skips its slowest steps.
    FULL = 3  # XLA optimises as it does by default.


def tracing(platform: str, effort: Effort) -> contextlib.AbstractContextManager[Any]:
    """Return the context in which to trace a program that will be compiled for this platform and effort."""
    is_brief = effort <= Effort.BRIEF
    # Each barrier makes one more fused operation, which takes time to compile.
    keeps_barriers = platform == "cpu" and not is_brief and _keeps_barriers()
    return _TARGET(Target(platform, is_brief, keeps_barriers))


def traced_anew(occasion: int) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which `jit` reuses only the traces made under the same `occasion`.

    Under a new number, a function is therefore traced again, and sees each global as it is now.
    """
    return _OCCASION(occasion)


def target() -> Target:
    """Return the target that the innermost `tracing` has set, or the default outside any."""
    return _TARGET.value


def by_platform(*operands: Any, default: Callable[..., Any], **forms: Callable[..., Any]) -> Any:
    """Apply the form of an operation that belongs to the platform, or else `default`.

    If `tracing` has named the platform, only its form is traced. Otherwise this is `lax.platform_dependent`,
    which traces and batches every form.
    """
    platform = target().platform
    if platform is None:
        return jax.lax.platform_dependent(*operands, default=default, **forms)
    return forms.get(platform, default)(*operands)


def options_for(platform: str, effort: Effort = Effort.QUICK, communicates: bool = False) -> dict[str, Any]:
    """Return the `compiler_options` of a program, without those that XLA lacks or the user has set.

    Only a CPU has any. A program `communicates` if its devices wait for each other.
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
        wanted += _LONG_TIMEOUT
    users_flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in wanted if name not in users_flags and _is_known((name, value))}


def compiled(program: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile a program with options from `options_for`.

    If XLA fails on a barrier inside a small loop, compile again without the pass that fuses such loops.
    """
    try:
        return program.compile(options)
    except jax.errors.JaxRuntimeError as error:
        name, passes = _BARRIERS[0]
        if "opt-barrier" not in str(error) or name not in options:
            raise
        return program.compile(options | {name: f"{passes},{_SMALL_LOOP_PASS}"})


def _keeps_barriers() -> bool:
    """Return whether barriers survive compilation for the CPU.

    XLA ignores the name of a pass that it does not have, so this looks at a compiled program.
    """
    is_option_in_use = dict(_BARRIERS).keys() <= options_for("cpu").keys()
    return is_option_in_use and "opt-barrier" in (_probe(*_BARRIERS) or "")


def _is_known(option: Option) -> bool:
    return _probe(option) is not None


@functools.cache
def _probe(option: Option) -> str | None:
    """Return the text of a lone barrier compiled with an option; None if XLA refuses, or JAX has no CPU."""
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
