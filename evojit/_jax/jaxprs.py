"""What a traced program tells: how much work it is, what it does, and which constants it holds.

Up to JAX 0.11 a program is either a Jaxpr, or a ClosedJaxpr that wraps one with its constants. Since then
they are one class. The functions here take either.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

_WHILE_ROUNDS = 100  # a guess, for a loop whose length the program does not state
_PRODUCTS_AT_ONCE = 16  # a library's matrix product does about so many for the cost of one plain operation


def opened(program: Any) -> Jaxpr:
    """The Jaxpr itself, also where an older JAX has wrapped it."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def inner_programs(equation: JaxprEqn) -> list[Any]:
    """Those of a call, a loop or its branches. JAX's `jaxprs_in_params` has no one home in all versions."""
    values = equation.params.values()
    parts = [part for value in values for part in (value if isinstance(value, tuple) else [value])]
    return [part for part in parts if hasattr(part, "eqns")]


def constants_in(program: Any) -> Iterator[Any]:
    """The arrays that a program and those within it have closed over, in a fixed order."""
    yield from getattr(program, "consts", ())
    yield from _arrays_among(opened(program).outvars)
    for equation in program.eqns:
        yield from _arrays_among(equation.invars)
        for inner in inner_programs(equation):
            yield from constants_in(inner)


def structure_of(program: Any) -> tuple[Any, ...]:
    """A tuple that is equal for two programs only if they do the same, given the same `constants_in` them."""
    jaxpr = opened(program)
    numbers: dict[Any, int] = {}  # of the variables, in the order in which they appear

    def described(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    parts: list[Any] = [tuple(map(described, (*jaxpr.constvars, *jaxpr.invars)))]
    for equation in jaxpr.eqns:
        parameters = tuple((name, _parameter(value)) for name, value in equation.params.items())
        operands = tuple(map(described, equation.invars))
        results = tuple(map(described, equation.outvars))
        parts.append((equation.primitive, repr(equation.ctx), parameters, operands, results))
    return *parts, tuple(map(described, jaxpr.outvars))


def operations(program: Any) -> float:
    """Roughly how many numbers a program computes. XLA's own count takes each loop once."""
    return sum(map(_operations_of, program.eqns), 0.0)


def _arrays_among(atoms: Any) -> list[Any]:
    return [atom.val for atom in atoms if isinstance(atom, Literal) and np.ndim(atom.val)]


def _parameter(value: Any) -> Any:
    if hasattr(value, "eqns"):
        return structure_of(value)
    return tuple(map(_parameter, value)) if type(value) is tuple else value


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
