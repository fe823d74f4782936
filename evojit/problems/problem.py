"""What a benchmark problem is, and how a formula in c, z and x becomes one."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from evojit.space import float_dtype

Formula = Callable[..., Any]  # (c, z, x) -> value or (value, g), with c as int32, and z and x as floats


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, with its space and its start. Only the first three attributes are required.

    >>> import evojit
    >>> problem = evojit.problems.Problem("parabola", evojit.Real(-5, 5), lambda x: x**2, mean=4.0)
    >>> problem.n_constraints, problem.mean, problem.sigma
    (0, 4.0, None)

    Attributes:
        name: the name in messages and tables. Those of the built-in problems are listed by `names()`.
        space: any space. That of a built-in problem is a dict of vectors, "x" continuous, "z" integer and "c"
            categorical, in which an absent kind has no key.
        objective: maps one point to a scalar, or with constraints to `(value, g)`, feasible where g <= 0.
            JAX must be able to trace it.
        n_constraints: the length of g.
        best_known: the lowest feasible value known, or None if there is none for these options. With several
            objectives, the greatest hypervolume against `reference_point`.
        n_objectives: with more than one, the objective's value is a vector.
        reference_point: with several objectives, the point against which the hypervolume is measured.
        mean, sigma: where a search starts, as `minimize` and `run` take them; None for their default. A
            built-in problem has the start of its paper. Where that is random, `mean` is a function of a key.
    """

    name: str
    space: Any
    objective: Callable[[Any], Any] = dataclasses.field(repr=False)
    n_constraints: int = 0
    best_known: float | None = None
    n_objectives: int = 1
    reference_point: tuple[float, ...] | None = None
    mean: Any = None
    sigma: Any = None

    def __post_init__(self) -> None:
        usage = "the arguments are Problem(name, space, objective, ...)"
        if not isinstance(self.name, str):
            raise TypeError(f"the name of a problem must be text, but it is {self.name!r}; {usage}")
        if not callable(self.objective):
            raise TypeError(f"the objective must be a function, but it is {self.objective!r}; {usage}")


class Recipe(NamedTuple):
    """How to make a problem from its options."""

    build: Callable[..., Problem]  # (name, **every option, checked) -> Problem
    defaults: dict[str, Any]  # every option that the problem takes, with its default
    tied: tuple[str, ...] = ()  # sizes that must be equal, so that giving one sets them all


def from_formula(
    name: str,
    space: dict[str, Any],
    formula: Formula,
    best_known: float | None,
    n_constraints: int = 0,
    *,
    mean: Any = None,
    sigma: Any = None,
) -> Problem:
    """Return a problem whose objective checks a point's shapes and hands its vectors to `formula`."""
    shapes = {kind: variable.shape for kind, variable in space.items()}
    # A partial of module-level functions, unlike a closure, can be sent to another process.
    objective = functools.partial(_evaluate, name, shapes, formula)
    return Problem(name, space, objective, n_constraints, best_known, mean=mean, sigma=sigma)


def _evaluate(name: str, shapes: dict[str, tuple[int, ...]], formula: Formula, params: Any) -> Any:
    if not isinstance(params, Mapping) or set(params) != set(shapes):
        given = f"the keys {list(params)}" if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(f"{name} takes a dict with the keys {sorted(shapes)}, but got {given}")
    dtypes = {"c": jnp.int32, "z": float_dtype(), "x": float_dtype()}
    vectors = {kind: jnp.asarray(params.get(kind, ()), dtype) for kind, dtype in dtypes.items()}
    for kind, shape in shapes.items():
        # JAX clamps an index that is out of range, so a short vector would give a wrong value silently.
        if vectors[kind].shape != shape:
            raise ValueError(
                f"{name} takes one point with {kind!r} of shape {shape}, but got shape "
                f"{vectors[kind].shape}; use jax.vmap for a batch"
            )
    return formula(**vectors)
