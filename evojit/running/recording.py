"""A *recording* is the jaxpr of a traced objective, which can be called in the objective's place.

Each call of `run` or `minimize` traces the objective once, and all programs of that call replay the
recording. A global that the objective reads is therefore read again in each call. And since a program's
cache key is made from the same recording, a cached program always computes what its key says.

There are two exceptions. A `run` whose arguments are traced, or with `jit` disabled, records and caches
nothing. And a staged search traces the user's functions again, since its recording is of a whole training.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from evojit._jax import fingerprints
from evojit._jax.fingerprints import Fingerprint
from evojit.running.generation import key_of
from evojit.running.objective import Objective, outcome_at
from evojit.space import Params
from evojit.strategies.base import Strategy


class Recording:
    """An objective, traced for one point. Call it like the objective; only the leaves of the params count.

    Args:
        others: the shapes of the objective's arguments after the params: data, a key, both or neither.

    Attributes:
        program: the closed jaxpr. Its first inputs are the leaves of the params.
        fingerprint: a digest of what the program computes, or None if it has a callback or closes over a
            tracer.
    """

    def __init__(self, objective: Objective, strategy: Strategy, others: tuple[Any, ...]) -> None:
        layout = strategy.kernel.layout
        self._has_constraints = strategy.n_constraints > 0

        def outcome(leaves: list[jax.Array], *others: Any) -> tuple[jax.Array, jax.Array]:
            params = layout.treedef.unflatten(leaves)
            return outcome_at(objective, strategy.n_constraints, strategy.n_objectives, params, *others)

        self.program = recorded(outcome, layout.leaf_shapes(), *others)
        self.fingerprint: Fingerprint = fingerprints.of_jaxpr(self.program)

    def __call__(self, params: Params, *others: Any) -> Any:
        value, constraints = jaxpr_as_fun(self.program)(*jax.tree.leaves((params, others)))
        return (value, constraints) if self._has_constraints else value


def recorded(function: Callable[..., Any], *shapes: Any) -> Any:
    """Trace a user's function, and return its closed jaxpr."""
    with jax.disable_jit(False):
        program = jax.make_jaxpr(function)(*shapes)
    # The constants are copied, so that a later change to a user's array cannot reach a cached program.
    return program.replace(consts=[_copied(constant) for constant in program.consts])


def shape_of_a_key(is_stochastic: bool) -> tuple[Any, ...]:
    """Return the end of a Recording's `others`: the shape of a key if the objective takes one, else `()`."""
    return (jax.eval_shape(key_of, np.zeros(2, np.uint32)),) if is_stochastic else ()


def _copied(constant: Any) -> Any:
    """Copy a NumPy array. JAX's arrays are immutable and need no copy."""
    return constant.copy() if isinstance(constant, np.ndarray) else constant
