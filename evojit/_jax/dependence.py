"""An analysis of which of its inputs a traced function depends on.

JAX's own elimination of dead code could tell, but it is not public.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

from evojit._jax.jaxprs import inner_programs, opened

# These primitives hand their inputs to one inner program, and return its outputs.
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}


def inputs_read(program: Any) -> list[bool]:
    """Return for each input whether it can reach an output or a side effect. In doubt, the answer is yes."""
    jaxpr = opened(program)
    return _inputs_behind(jaxpr, [True] * len(jaxpr.outvars))


def _inputs_behind(program: Jaxpr, are_outputs_needed: Sequence[bool]) -> list[bool]:
    """Return which inputs are needed, by walking back from the needed outputs and from all side effects."""
    needed = _needed_variables(program.outvars, are_outputs_needed)
    for equation in reversed(program.eqns):
        are_results_needed = [variable in needed for variable in equation.outvars]
        if any(are_results_needed) or equation.effects:
            needed |= _needed_variables(equation.invars, _operands_behind(equation, are_results_needed))
    return [variable in needed for variable in program.invars]


def _needed_variables(atoms: Sequence[object], are_needed: Sequence[bool]) -> set[Var]:
    """Return the needed atoms that are variables, and not literals."""
    pairs = zip(atoms, are_needed, strict=True)
    return {atom for atom, is_needed in pairs if is_needed and isinstance(atom, Var)}


def _operands_behind(equation: JaxprEqn, are_results_needed: Sequence[bool]) -> list[bool]:
    """Return which operands of an equation its needed results depend on.

    This looks into calls and branches. Anything else, such as a loop or a callback, needs all its operands.
    """
    all_operands = [True] * len(equation.invars)
    name = equation.primitive.name
    if name not in _CALLS and name != "cond":
        return all_operands
    programs = [opened(program) for program in inner_programs(equation)]
    branch_index = [True] if name == "cond" else []  # The first operand of a `cond` chooses the branch.
    signature = len(equation.invars) - len(branch_index), len(equation.outvars)
    if not programs or any((len(program.invars), len(program.outvars)) != signature for program in programs):
        return all_operands
    by_program = [_inputs_behind(program, are_results_needed) for program in programs]
    return branch_index + [any(are_needed) for are_needed in zip(*by_program, strict=True)]
