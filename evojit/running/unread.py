"""The warning for variables that a traced objective never reads, and that a search would vary in vain."""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from evojit._jax.dependence import inputs_read
from evojit.running.objective import Objective, checked_outcome
from evojit.space import Categorical, Layout, Params
from evojit.space.layout import Slot
from evojit.space.variables import labels_of
from evojit.strategies.base import Strategy

_MOST_NAMES = 10  # in one message, which must stay readable for a network's hundreds of layers
_LIBRARIES = ("evojit", "jax")  # whose frames lie between the user's call and the warning


def unread_variables(layout: Layout, program: Any) -> list[Slot]:
    """The variables that can vary, and that a program ignores. Its first inputs are the leaves of a point."""
    are_read = inputs_read(program)[: len(layout.slots)]
    return [
        slot for slot, is_read in zip(layout.slots, are_read, strict=True) if slot.free.size and not is_read
    ]


def watched(objective: Objective, strategy: Strategy) -> Objective:
    """The same objective, which warns of what it does not read when it is first traced.

    That call records the objective's program and then replays it, so the user's code is not traced once more.
    """
    is_checked = False

    def outcome_of(params: Params, *key: jax.Array) -> Any:
        outcome = objective(params, *key)
        value, constraints = checked_outcome(outcome, strategy.n_constraints, jnp, strategy.n_objectives)
        return (value, constraints) if strategy.n_constraints else value

    def watched_objective(*arguments: Any) -> Any:
        nonlocal is_checked
        if is_checked or jax.config.values["jax_disable_jit"]:  # whoever debugs wants no trace
            return objective(*arguments)
        is_checked = True
        program, shapes = jax.make_jaxpr(outcome_of, return_shape=True)(*arguments)
        warn_of_unread(unread_variables(strategy.kernel.layout, program))
        outputs = jaxpr_as_fun(program)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return watched_objective


def warn_of_unread(unread: list[Slot]) -> None:
    """One warning for all of them, if there are any."""
    if not unread:
        return
    names = ", ".join(slot.name for slot in unread[:_MOST_NAMES])
    others = f" and {len(unread) - _MOST_NAMES:,} more" if len(unread) > _MOST_NAMES else ""
    pronoun = "it" if len(unread) == 1 else "them"
    message = f"the traced objective never reads {names}{others}, so the search varies {pronoun} in vain"
    categories = [slot for slot in unread if isinstance(slot.variable, Categorical)]
    advice = f". {_about_indices(categories[0])}" if categories else ""
    warnings.warn(message + advice, stacklevel=_level_of_the_user())


def _about_indices(slot: Slot) -> str:
    labels = labels_of(slot.variable)
    example = f": {slot.name} is 0 for {labels[0]!r:.40}, 1 for {labels[1]!r:.40}" if labels else ""
    return (
        f"A traced objective gets the index of a category, not its label{example}. A comparison with text "
        "is always false. Compare with the index, choose with jax.lax.switch, or call "
        "minimize(..., jit=False) to get the labels"
    )


def _level_of_the_user() -> int:
    """The `stacklevel` at which the caller's warning names the user's line, also from inside a trace."""
    level = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level += 1
        frame = frame.f_back
    return level
