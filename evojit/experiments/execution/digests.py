"""Digests of a user's problems and strategies, by which a results folder knows whether they have changed.

A name says nothing about a user's code. So the code is traced, and the digest is of the computation, with
every global and array that it has read. Tracing also shows most of its faults before any cell runs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from evojit._jax import fingerprints
from evojit._jax.jaxprs import constants_in
from evojit.experiments.cell import Cell
from evojit.problems import Problem
from evojit.running.generation import start_of
from evojit.running.objective import check_arguments, outcome_at
from evojit.space import Layout, Params, float_dtype
from evojit.space.label_keys import without_addresses
from evojit.strategies.base import Strategy
from evojit.strategies.blueprints import blueprint_of

_LENGTH = 16
# Marks the digest of a computation with a Python callback, whose code the trace does not include.
_PARTIAL = "partial-"


def of_problem(problem: Problem) -> str:
    """The digest of a problem's space, objective and start."""
    check_arguments(problem.objective, has_data=False, stochastic=False)
    layout = Layout(problem.space)

    def computation(key: jax.Array, leaves: list[jax.Array]) -> Any:
        params: Params = layout.treedef.unflatten(leaves)
        outcome = outcome_at(problem.objective, problem.n_constraints, problem.n_objectives, params)
        return outcome, start_of(layout, key, problem.mean, problem.sigma, None)

    return _of_computation(computation, layout.leaf_shapes(), also=layout.fingerprint())


def of_strategy(strategy: Strategy) -> str:
    """The digest of a built-in strategy's settings, or else of one traced generation of the strategy."""
    blueprint = blueprint_of(strategy)
    if blueprint is not None and (of_settings := fingerprints.of_values(*blueprint)):
        return of_settings[:_LENGTH]

    def computation(key: jax.Array, values: jax.Array, constraints: jax.Array) -> Any:
        candidates, asked = strategy.ask(key, strategy.init(key))
        told = strategy.tell(asked, values, constraints)
        return candidates, told, strategy.best(told), strategy.should_stop(told)

    of_value = (strategy.n_objectives,) if strategy.n_objectives > 1 else ()
    values = jax.ShapeDtypeStruct((strategy.population_size, *of_value), float_dtype())
    constraints = jax.ShapeDtypeStruct((strategy.population_size, strategy.n_constraints), float_dtype())
    return _of_computation(computation, values, constraints, also=strategy.kernel.name)


def is_partial(cell: Cell) -> bool:
    """Whether some of the cell's code could have changed without changing a digest."""
    return any(
        digest and digest.startswith(_PARTIAL) for digest in (cell.problem_digest, cell.strategy_digest)
    )


def _of_computation(computation: Callable[..., Any], *shapes: Any, also: str) -> str:
    """The digest of `computation(key, *arrays)`, traced for these shapes, and of the text `also`."""
    key = jax.eval_shape(lambda: jax.random.key(jnp.uint32(0), impl="threefry2x32"))
    with jax.disable_jit(False):
        program = jax.make_jaxpr(computation)(key, *shapes)
    if whole := fingerprints.extended(fingerprints.of_jaxpr(program), also):
        return whole[:_LENGTH]
    constants = fingerprints.of_values(list(constants_in(program)))
    traced_part = fingerprints.of_values(without_addresses(str(program)), constants, also)
    assert traced_part is not None
    return _PARTIAL + traced_part[:_LENGTH]
