"""Finding variables that a user's traced function never reads.

That is usually a mistake: the function compares a category's index with a label, which JAX cannot see.
"""

import inspect
import types
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from evojit._jax.dependence import inputs_read
from evojit.running.objective import Objective, checked_outcome
from evojit.running.recording import Recording
from evojit.space import Categorical, Layout, Params
from evojit.space.layout import Slot
from evojit.space.variables import labels_of
from evojit.strategies.base import Strategy

_MOST_NAMES = 10  # The message must stay readable for a network with hundreds of layers.
_LIBRARIES = ("evojit", "jax")  # Their frames lie between the user's call and the warning.


def with_unread_warning(objective: Objective, strategy: Strategy) -> Objective:
    """Return an equivalent objective, and see to it that the user is warned once of any unread variables.

    A `Recording` already has a jaxpr, which is checked at once. Any other objective is checked at its first
    call. That call traces it and replays the jaxpr, so the check does not run the user's code an extra time.
    """
    if isinstance(objective, Recording):
        warn_of_unread(strategy.kernel.layout, objective.program)
        return objective

    is_checked = False

    def outcome_of(params: Params, *key: jax.Array) -> Any:
        outcome = objective(params, *key)
        value, constraints = checked_outcome(outcome, strategy.n_constraints, jnp, strategy.n_objectives)
        return (value, constraints) if strategy.n_constraints else value

    def watched_objective(*arguments: Any) -> Any:
        nonlocal is_checked
        # A user who has disabled jit is debugging, and wants the objective to get concrete values.
        if is_checked or jax.config.values["jax_disable_jit"]:
            return objective(*arguments)
        is_checked = True
        program, shapes = jax.make_jaxpr(outcome_of, return_shape=True)(*arguments)
        warn_of_unread(strategy.kernel.layout, program)
        outputs = jaxpr_as_fun(program)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return watched_objective


def warn_of_unread(layout: Layout, program: Any) -> None:
    """Give one warning that names the variables which a jaxpr ignores, if there are any.

    The first inputs of the jaxpr must be the leaves of a point.
    """
    unread = _unread_variables(layout, program)
    if not unread:
        return
    names = ", ".join(slot.name for slot in unread[:_MOST_NAMES])
    others = f" and {len(unread) - _MOST_NAMES:,} more" if len(unread) > _MOST_NAMES else ""
    pronoun = "it" if len(unread) == 1 else "them"
    message = f"the traced objective never reads {names}{others}, so the search varies {pronoun} in vain"
    categories = [slot for slot in unread if isinstance(slot.variable, Categorical)]
    advice = f". {_advice_on_indices(categories[0], 'objective')}" if categories else ""
    warnings.warn(message + advice, stacklevel=_level_of_the_user())


def check_rule_reads_its_labels(layout: Layout, rule: Any, program: Any) -> None:
    """Raise if a traced rule names a label, but reads no variable that has that label.

    Such a rule is like `p["shape"] != "bowl"`, which is true for every index and so would forbid nothing.

    Args:
        rule: the user's function.
        program: its jaxpr, whose first inputs are the leaves of a point.
    """
    texts = _texts_in(getattr(rule, "__code__", None))
    # A text that is also a key of the space may be meant as that key.
    texts = {text for text in texts if not any(repr(text) in slot.name for slot in layout.slots)}
    are_read = inputs_read(program)[: len(layout.slots)]
    for slot, is_read in zip(layout.slots, are_read, strict=True):
        if is_read:
            texts -= _text_labels(slot)
    for slot in _unread_variables(layout, program):
        if named := texts & _text_labels(slot):
            raise ValueError(
                f"allowed names the label {min(named)!r}, but its answer does not depend on {slot.name}. "
                + _advice_on_indices(slot, "rule")
            )


def _texts_in(constant: Any) -> set[str]:
    """Return the string literals in a constant of a Python function, such as its code."""
    if isinstance(constant, str):
        return {constant}
    if isinstance(constant, types.CodeType):
        return _texts_in(constant.co_consts)
    if isinstance(constant, tuple | frozenset):
        return {text for part in constant for text in _texts_in(part)}
    return set()


def _text_labels(slot: Slot) -> set[str]:
    """Return those of a variable's labels that are strings."""
    return {label for label in labels_of(slot.variable) or () if isinstance(label, str)}


def _unread_variables(layout: Layout, program: Any) -> list[Slot]:
    """Return the variables that the jaxpr ignores, leaving out those that can take only one value."""
    are_read = inputs_read(program)[: len(layout.slots)]
    return [
        slot for slot, is_read in zip(layout.slots, are_read, strict=True) if slot.free.size and not is_read
    ]


def _advice_on_indices(slot: Slot, function: str) -> str:
    """Explain why a category usually goes unread: the function compares its index with a label."""
    labels = labels_of(slot.variable)
    example = f": {slot.name} is 0 for {labels[0]!r:.40}, 1 for {labels[1]!r:.40}" if labels else ""
    return (
        f"A traced {function} gets the index of a category, not its label{example}. A comparison with text "
        "is always false. Compare with the index, choose with jax.lax.switch, or call "
        "minimize(..., jit=False) to get the labels"
    )


def _level_of_the_user() -> int:
    """Return the `stacklevel` at which the caller's warning names the user's line, even inside a trace."""
    level = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level += 1
        frame = frame.f_back
    return level
