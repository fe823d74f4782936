"""How the smooth and the rugged problems are listed: their variables, and the figures that score a run."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from evojit.space import Categorical, Integer, Real


@dataclasses.dataclass(frozen=True, kw_only=True)
class Entry:
    """A problem of fixed size.

    Attributes:
        categories: the number of categories of each variable in "c".
        integers: the bounds of each variable in "z".
        reals: the bounds of each variable in "x".
        n_constraints: the length of g.
        typical_value: f0, the median value of the uniform random points that are feasible and do not fail.
        best_known: f_star, the lowest feasible value known.
    """

    categories: Sequence[int] = ()
    integers: Sequence[tuple[int, int]] = ()
    reals: Sequence[tuple[float, float]] = ()
    n_constraints: int = 0
    typical_value: float
    best_known: float

    @property
    def n_variables(self) -> int:
        """The number of variables of all kinds."""
        return len(self.categories) + len(self.integers) + len(self.reals)

    def space(self) -> dict[str, Any]:
        """Return the space, in which a kind of variable that is absent has no key."""
        space: dict[str, Any] = {}
        if self.reals:
            space["x"] = Real(*np.transpose(self.reals))
        if self.integers:
            space["z"] = Integer(*np.transpose(self.integers))
        if self.categories:
            space["c"] = Categorical(sizes=list(self.categories))
        return space

    def regret(self, values: np.ndarray) -> np.ndarray:
        """Return (f - f_star) / (f0 - f_star), which is 0 at the best known value and 1 at f0."""
        return (np.asarray(values, float) - self.best_known) / (self.typical_value - self.best_known)
