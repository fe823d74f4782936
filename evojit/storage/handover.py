"""What one engine of `auto` leaves to another: the best point or the front, and the count of evaluations.

Which engine `auto` picks depends on the budget and on the release, and is no part of the format. A stored
state of another engine is read here by the names of its arrays, so no old engine has to stay alive.
"""

import functools
import re
from typing import Any

import jax
import numpy as np

from evojit.space import Point
from evojit.storage.migrations import Arrays
from evojit.strategies.incumbent import Incumbent, is_ahead

# Where the engines of all releases keep these, below any wrappers.
_BEST = r"((?:.*/)?)(best|incumbent|earlier)/violation"
_CONSTRAINTS = r"(?:.*/)?(?:multipliers|constraint_sizes)"
_FRONT = "archive/"  # of an engine for several objectives
_PENDING = r"(?:.*/)?pending/(numbers|categories)"
_POPULATION = r"((?:.*/)?pending/)x"
_COUNT = r"(?:.*/)?evaluations"


def within(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays below a path, by the rest of their paths."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def best_in(state: Arrays, n_objectives: int = 1) -> Any:
    """The Incumbent of each run of a stored state; with several objectives, the fields of its archive."""
    if n_objectives > 1:
        kept: Any = within(_FRONT, state)
        return Point(*(kept[f"points/{kind}"] for kind in Point._fields)), kept["values"], kept["constraints"]
    found: list[Any] = []
    for match in filter(None, (re.fullmatch(_BEST, name) for name in state)):
        own: Any = within(match[1] + match[2] + "/", state)
        if match[2] == "earlier":  # of which there is none until an episode has ended
            has_ended = state[match[1] + "count"] > 0
            own |= {name: np.where(has_ended, own[name], np.inf) for name in ("value", "violation")}
        found.append(
            Incumbent(Point(own["point/x"], own["point/z"], own["point/c"]), own["value"], own["violation"])
        )

    def better(old: Incumbent, new: Incumbent) -> Incumbent:
        wins = np.transpose(is_ahead(new, old))
        return jax.tree.map(lambda a, b: np.where(wins, a.T, b.T).T, new, old)

    return functools.reduce(better, found)


def pending_in(state: Arrays, new: Arrays) -> Arrays:
    """The points of the last ask as arrays of the `new` state, if that keeps as many in the same form."""
    names = [name for name in new if re.fullmatch(_PENDING, name)]
    fits = all(name in state and state[name].size == new[name].size for name in names)
    return {name: state[name].reshape(new[name].shape) for name in names if fits}


def population_in(state: Arrays) -> Point | None:
    """The points of the last ask, if the state is of one run of an evolution strategy."""
    for match in filter(None, (re.fullmatch(_POPULATION, name) for name in state)):
        own: Any = within(match[1], state)
        return Point(own["x"], own["z"], own["c"]) if own["x"].ndim == 2 else None
    return None


def evaluations_in(state: Arrays) -> np.ndarray | int:
    """The count of an engine that keeps one, or else 0."""
    return next((array for name, array in state.items() if re.fullmatch(_COUNT, name)), 0)


def constraints_in(state: Arrays, n_objectives: int = 1) -> int:
    """The number of constraints."""
    if n_objectives > 1:
        return state[_FRONT + "constraints"].shape[-1]
    return next((array.shape[-1] for name, array in state.items() if re.fullmatch(_CONSTRAINTS, name)), 0)
