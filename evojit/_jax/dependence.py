"""Which of its inputs a traced function depends on. JAX's own elimination of dead code is not public."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

from evojit._jax.jaxprs import inner_programs, opened

# These hand their inputs to one inner program, and return its outputs.
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}


def inputs_read(program: Any) -> list[bool]:
    """For each input, whether it can reach an output or a side effect. In doubt, it can."""
    jaxpr = opened(program)
    return _inputs_behind(jaxpr, [True] * len(jaxpr.outvars))


def _inputs_behind(program: Jaxpr, are_outputs_needed: Sequence[bool]) -> list[bool]:
    """Walk from the needed outputs back to the inputs."""
    needed = _needed_variables(program.outvars, are_outputs_needed)
    for equation in reversed(program.eqns):
        are_results_needed = [variable in needed for variable in equation.outvars]
        if any(are_results_needed) or equation.effects:
            needed |= _needed_variables(equation.invars, _operands_behind(equation, are_results_needed))
    return [variable in needed for variable in program.invars]


def _needed_variables(atoms: Sequence[object], are_needed: Sequence[bool]) -> set[Var]:
    """The other atoms are literals."""
    pairs = zip(atoms, are_needed, strict=True)
    return {atom for atom, is_needed in pairs if is_needed and isinstance(atom, Var)}


def _operands_behind(equation: JaxprEqn, are_results_needed: Sequence[bool]) -> list[bool]:
    """It looks into calls and branches. All else, such as a loop or a callback, needs all that it gets."""
    name = equation.primitive.name
    is_transparent = name in _CALLS or name == "cond"
    programs = [opened(program) for program in inner_programs(equation)] if is_transparent else []
    index = [True] if name == "cond" else []  # the first operand of a `cond` chooses the branch
    signature = len(equation.invars) - len(index), len(equation.outvars)
    if not programs or any((len(program.invars), len(program.outvars)) != signature for program in programs):
        return [True] * len(equation.invars)
    by_program = [_inputs_behind(program, are_results_needed) for program in programs]
    return index + [any(are_needed) for are_needed in zip(*by_program, strict=True)]
