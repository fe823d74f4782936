"""Variables that exist only under one branch of a choice.

A `Choice` is spelled out as the dict that a traced objective gets: a `Selector` under "choice", beside every
branch. From there on a space is an ordinary pytree, and `Branches` tells which flat variables are *active*.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from evojit.space.variables import Categorical

KEY = "choice"
ANY = -1  # in a route, for a categorical variable that does not matter

Route = tuple[tuple[int, int], ...]  # the selectors above something, outermost first, each with its category


class Choice:
    """One of several named branches, each a space of its own, whose variables exist only if it is chosen.

    With labels it is `{"choice": name, name: {...}}`. In a traced objective "choice" is the branch's index,
    in the order written, and every branch is present.

    Args:
        branches: a space for each name. It may be empty, `{}`, and may hold further choices.

    >>> import evojit
    >>> space = evojit.Choice({"sgd": {"momentum": evojit.Real(0, 1)}, "sign": {}})
    >>> evojit.labels(space, {"choice": 0, "sgd": {"momentum": 0.5}, "sign": {}})
    {'choice': 'sgd', 'sgd': {'momentum': 0.5}}
    """

    def __init__(self, branches: Mapping[str, Any]) -> None:
        if not isinstance(branches, Mapping):
            raise TypeError(
                f"Choice takes a dict from names to spaces, but got {branches!r}; "
                "for labels without variables of their own use Categorical"
            )
        if not branches:
            raise ValueError("Choice({}): there are no branches; at least one is needed")
        for name in branches:
            if not isinstance(name, str):
                raise TypeError(f"the branches of a Choice are named by strings, but one is named {name!r}")
        if KEY in branches:
            raise ValueError(f"a branch of a Choice cannot be named {KEY!r}, which holds the chosen name")
        self.branches = dict(branches)

    def __repr__(self) -> str:
        return f"Choice({self.branches!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and list(self.branches.items()) == list(other.branches.items())

    def __hash__(self) -> int:
        return hash(tuple(self.branches))


class Selector(Categorical):
    """The variable of a Choice that names its branch. The branches stand beside it, in the same dict."""

    choices: tuple[str, ...]

    def __repr__(self) -> str:
        return f"a Choice of {list(self.choices)}"

    def identity(self) -> tuple[Any, ...]:
        return KEY, *super().identity()


def spelled_out(space: Any) -> Any:
    """The space with a dict in place of each Choice."""

    def spelled(leaf: Any) -> Any:
        if not isinstance(leaf, Choice):
            return leaf
        return {KEY: Selector(list(leaf.branches)), **spelled_out(leaf.branches)}

    return jax.tree.map(spelled, space)


def chosen_alone(space: Any, labelled: Any) -> Any:
    """A point with labels, of a space that is spelled out, without the branches that it did not choose."""

    def is_choice(node: Any) -> bool:
        return isinstance(node, dict) and isinstance(node.get(KEY), Selector)

    def pruned(node: Any, own: Any) -> Any:
        if not is_choice(node):
            return own
        return {KEY: own[KEY], own[KEY]: chosen_alone(node[own[KEY]], own[own[KEY]])}

    return jax.tree.map(pruned, space, labelled, is_leaf=is_choice)


def routes_of(space: Any) -> list[Route]:
    """The route to each leaf of a space that is spelled out. It names selectors by their place as leaves."""
    leaves = jax.tree.leaves_with_path(space)
    selectors = {path[:-1]: i for i, (path, leaf) in enumerate(leaves) if isinstance(leaf, Selector)}

    def route(path: tuple[Any, ...]) -> Route:
        steps = [(selectors[path[:n]], step.key) for n, step in enumerate(path) if path[:n] in selectors]
        return tuple((i, leaves[i][1].choices.index(name)) for i, name in steps if name != KEY)

    return [route(path) if selectors else () for path, _ in leaves]


class Branches:
    """The branches of all choices of a space, over its flat variables: x, then z, then c.

    Branch 0 is the trunk, which every point takes, and a branch comes after the one that it lies in.
    """

    def __init__(
        self, routes: list[Route], owners: np.ndarray, counts: np.ndarray, sizes: np.ndarray
    ) -> None:
        """`routes` name selectors by their place in c. `counts` are those of the values of z and c."""
        self.routes = routes
        self.owners = owners  # (n_variables,) the innermost branch of each variable
        self.needs = np.full((len(routes), sizes.size), ANY, np.int32)  # the categories that lead to each
        for branch, route in enumerate(routes):
            for selector, category in route:
                self.needs[branch, selector] = category
        # (n_branches,) how many variables each holds, with those of the branches within it
        self.sizes = np.bincount(owners, minlength=len(routes)) @ self.taken(self.needs)
        self._counts, self._first_category = counts.tolist(), counts.size - sizes.size
        self._discrete_owners = owners[owners.size - counts.size :]
        self._numbers = {route: branch for branch, route in enumerate(routes)}

    def taken(self, c: Any) -> Any:
        """Which branches the categories (..., n_categorical) lead to, (..., n_branches); NumPy or JAX."""
        needs = self.needs.reshape((1,) * (c.ndim - 1) + self.needs.shape)
        return ((c[..., None, :] == needs) | (needs == ANY)).all(-1)

    def active(self, c: Any) -> Any:
        """Which variables exist under these categories, (..., n_variables)."""
        return self.taken(c)[..., self.owners]

    def n_points(self, branch: int = 0) -> int:
        """In how many ways the discrete variables of a branch can be set."""
        return math.prod(total for _, total, _ in self._factors(branch))

    def number_of(self, digits: Any, branch: int = 0) -> Any:
        """The place of a point, whose z and c are the `digits`, in a listing of the distinct points."""
        number, place = 0 * digits[0], 1
        for variable, total, within in self._factors(branch):
            own, first = 0 if within else digits[variable], 0
            for category, inner in enumerate(within):
                own += (digits[variable] == category) * (first + self.number_of(digits, inner))
                first += self.n_points(inner)
            number, place = number + own * place, place * total
        return number

    def numbered(self, number: Any) -> list[Any]:
        """The inverse of `number_of`. The digits of inactive variables mean nothing."""
        digits, numbers = [0 * number] * len(self._counts), {0: number}
        for branch in range(len(self.routes)):
            rest = numbers[branch]
            for variable, total, within in self._factors(branch):
                rest, own = rest // total, rest % total
                digits[variable] = 0 * own if within else own
                for inner in within:
                    numbers[inner], own = own, own - self.n_points(inner)
                    digits[variable] += own >= 0
        return digits

    def _factors(self, branch: int) -> list[tuple[int, int, list[int]]]:
        """A branch's own discrete variables: each with its ways to be set, and if a selector its branches."""
        factors = []
        for variable in np.flatnonzero(self._discrete_owners == branch).tolist():
            count, selector = self._counts[variable], variable - self._first_category
            within = []
            if (*self.routes[branch], (selector, 0)) in self._numbers:
                within = [self._numbers[*self.routes[branch], (selector, k)] for k in range(count)]
            factors.append((variable, sum(map(self.n_points, within)) or count, within))
        return factors
