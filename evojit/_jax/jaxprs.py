"""What a traced program tells: how much work it is, what it does, and which constants it holds.

Up to JAX 0.11 a program is either a Jaxpr, or a ClosedJaxpr that wraps one with its constants. Since then
they are one class. The functions here take either.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

_WHILE_ROUNDS = 100  # This is a guess at the length of a loop whose length the program does not state.
_PRODUCTS_AT_ONCE = 16  # A library's matrix product does about so many for the cost of one plain operation.


def opened(program: Any) -> Jaxpr:
    """Return the Jaxpr itself, also where an older JAX has wrapped it."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def inner_programs(equation: JaxprEqn) -> list[Any]:
    """Return the programs inside an equation, such as the body of a call or a loop, or the branches.

    JAX has `jaxprs_in_params` for this, but not in the same module in all versions.
    """
    values = equation.params.values()
    parts = [part for value in values for part in (value if isinstance(value, tuple) else [value])]
    return [part for part in parts if hasattr(part, "eqns")]


def constants_in(program: Any) -> Iterator[Any]:
    """Yield the arrays that a program and those within it have closed over, in a fixed order."""
    yield from getattr(program, "consts", ())
    yield from _arrays_among(opened(program).outvars)
    for equation in program.eqns:
        yield from _arrays_among(equation.invars)
        for inner in inner_programs(equation):
            yield from constants_in(inner)


def structure_of(program: Any) -> tuple[Any, ...]:
    """Describe a program as a tuple. Two programs with equal tuples and equal constants do the same."""
    jaxpr = opened(program)
    numbers: dict[Any, int] = {}  # The variables are numbered in the order in which they appear.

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
    """Estimate how many numbers a program computes. XLA's own estimate counts a loop's body only once."""
    return sum(map(_operations_of, program.eqns), 0.0)


def _arrays_among(atoms: Any) -> list[Any]:
    return [atom.val for atom in atoms if isinstance(atom, Literal) and np.ndim(atom.val)]


def _parameter(value: Any) -> Any:
    if hasattr(value, "eqns"):
        return structure_of(value)
    return tuple(map(_parameter, value)) if type(value) is tuple else value


def _operations_of(equation: JaxprEqn) -> float:
    """Estimate the work of one equation. For most, that is the size of the largest operand or result."""
    name = equation.primitive.name
    if programs := inner_programs(equation):
        return sum(map(operations, programs)) * _repetitions(equation)

    shapes = [getattr(variable.aval, "shape", ()) for variable in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        (summed_axes, _), _ = equation.params["dimension_numbers"]
        n_terms = math.prod(shapes[0][axis] for axis in summed_axes)
        return _operations_of_product(shapes[-1], n_terms)
    if name == "conv_general_dilated":
        filter_shape = shapes[1]
        n_output_features = filter_shape[equation.params["dimension_numbers"].rhs_spec[0]]
        return _operations_of_product(shapes[-1], math.prod(filter_shape) // max(n_output_features, 1))
    is_lookup = name in ("gather", "dynamic_slice", "slice")  # Only the result of a look-up counts.
    return max(map(math.prod, shapes[-1:] if is_lookup else shapes), default=0)


def _repetitions(equation: JaxprEqn) -> int:
    """Return how often an equation runs its inner programs."""
    if equation.primitive.name == "scan":
        return equation.params["length"]
    return _WHILE_ROUNDS if equation.primitive.name == "while" else 1


def _operations_of_product(result_shape: tuple[int, ...], n_terms: int) -> float:
    """Estimate the work of a result in which each entry is a sum of `n_terms` products."""
    return math.prod(result_shape) * (1 + n_terms / _PRODUCTS_AT_ONCE)
