"""A traced objective is run once in each call, and every program of that call replays the recording.

So a global that it reads is read again, and no program computes anything but what its key was made of.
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
    """An objective as it was traced at one point. It is called like the objective, with params of any names.

    Args:
        others: the shapes of what the objective gets after the params: data, a key, both or neither.

    Attributes:
        program: its first inputs are the leaves of the params.
        fingerprint: of what it computes; None if it has a callback or closes over a tracer.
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
    """The closed jaxpr of a user's function."""
    with jax.disable_jit(False):
        program = jax.make_jaxpr(function)(*shapes)
    # With copies, a later change to one of the user's arrays cannot reach a program that is kept.
    return program.replace(consts=[_copied(constant) for constant in program.consts])


def shape_of_a_key(is_stochastic: bool) -> tuple[Any, ...]:
    """The last of `others`: that of a key for a stochastic objective, and else nothing."""
    return (jax.eval_shape(key_of, np.zeros(2, np.uint32)),) if is_stochastic else ()


def _copied(constant: Any) -> Any:
    """JAX's own arrays never change, and NumPy's may."""
    return constant.copy() if isinstance(constant, np.ndarray) else constant
