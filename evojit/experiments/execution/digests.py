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

_DIGEST_LENGTH = 16
# Marks the digest of a computation with a Python callback, whose code the trace does not include.
_PARTIAL = "partial-"


def of_problem(problem: Problem) -> str:
    """Return the digest of a problem's space, objective and start."""
    check_arguments(problem.objective, has_data=False, stochastic=False)
    layout = Layout(problem.space)

    def computation(key: jax.Array, leaves: list[jax.Array]) -> Any:
        params: Params = layout.treedef.unflatten(leaves)
        outcome = outcome_at(problem.objective, problem.n_constraints, problem.n_objectives, params)
        return outcome, start_of(layout, key, problem.mean, problem.sigma, None)

    return _digest_of_trace(computation, layout.leaf_shapes(), extra_text=layout.fingerprint())


def of_strategy(strategy: Strategy) -> str:
    """Return the digest of a built-in strategy's settings, or else of one traced generation."""
    blueprint = blueprint_of(strategy)
    if blueprint is not None and (of_settings := fingerprints.of_values(*blueprint)):
        return of_settings[:_DIGEST_LENGTH]

    def computation(key: jax.Array, values: jax.Array, constraints: jax.Array) -> Any:
        candidates, asked = strategy.ask(key, strategy.init(key))
        told = strategy.tell(asked, values, constraints)
        return candidates, told, strategy.best(told), strategy.should_stop(told)

    value_shape = (strategy.n_objectives,) if strategy.n_objectives > 1 else ()
    values = jax.ShapeDtypeStruct((strategy.population_size, *value_shape), float_dtype())
    constraints = jax.ShapeDtypeStruct((strategy.population_size, strategy.n_constraints), float_dtype())
    return _digest_of_trace(computation, values, constraints, extra_text=strategy.kernel.name)


def is_partial(cell: Cell) -> bool:
    """Return whether some of the cell's code could change without changing a digest."""
    digests = (cell.problem_digest, cell.strategy_digest)
    return any(digest and digest.startswith(_PARTIAL) for digest in digests)


def _digest_of_trace(computation: Callable[..., Any], *shapes: Any, extra_text: str) -> str:
    """Return the digest of `computation(key, *arrays)`, traced for these shapes, and of `extra_text`."""
    key = jax.eval_shape(lambda: jax.random.key(jnp.uint32(0), impl="threefry2x32"))
    with jax.disable_jit(False):
        program = jax.make_jaxpr(computation)(key, *shapes)
    if whole := fingerprints.extended(fingerprints.of_jaxpr(program), extra_text):
        return whole[:_DIGEST_LENGTH]
    constants = fingerprints.of_values(list(constants_in(program)))
    traced_part = fingerprints.of_values(without_addresses(str(program)), constants, extra_text)
    assert traced_part is not None
    return _PARTIAL + traced_part[:_DIGEST_LENGTH]
