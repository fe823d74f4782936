"""`Choice`, whose variables exist only under one of its branches.

A `Choice` is first *expanded* into the dict that a traced objective gets. That dict holds every branch, and
under the key "choice" a *selector*: a categorical variable whose categories are the branches. From then on
the space is an ordinary pytree.

The *route* to a variable or a branch lists the selectors above it, each with the category that leads there.
A variable is *active* in a point if the point follows its route. `Branches` works that out for flat points.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit.space.variables import Categorical

KEY = "choice"  # the key of the selector in an expanded Choice
ANY = -1  # in `Branches.needs`: the branch does not depend on this categorical variable

Route = tuple[tuple[int, int], ...]  # pairs of a selector's index and its category, outermost first


class Choice:
    """A choice between named branches. Each branch is a space whose variables exist only if it is chosen.

    A traced objective gets a dict with every branch, and under "choice" the index of the chosen one, counted
    in the order in which the branches are written. A Python objective (`jit=False`) gets what `labels`
    returns: `{"choice": name, name: {...}}`, with the chosen branch alone.

    Args:
        branches: a dict from each branch's name to its space. A branch may be empty, `{}`, and may hold
            further choices.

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
    """The categorical variable that says which branch of a Choice is chosen."""

    choices: tuple[str, ...]

    def __repr__(self) -> str:
        return f"a Choice of {list(self.choices)}"

    def identity(self) -> tuple[Any, ...]:
        return KEY, *super().identity()


def expand_choices(space: Any) -> Any:
    """Return the space with each Choice replaced by a dict of its selector and its branches."""

    def expanded(leaf: Any) -> Any:
        if not isinstance(leaf, Choice):
            return leaf
        return {KEY: Selector(list(leaf.branches)), **expand_choices(leaf.branches)}

    return jax.tree.map(expanded, space)


def without_inactive_branches(space: Any, labelled: Any) -> Any:
    """Return a labelled point of an expanded space without the branches that it did not choose."""

    def is_choice(node: Any) -> bool:
        return isinstance(node, dict) and isinstance(node.get(KEY), Selector)

    def pruned(node: Any, value: Any) -> Any:
        if not is_choice(node):
            return value
        chosen = value[KEY]
        return {KEY: chosen, chosen: without_inactive_branches(node[chosen], value[chosen])}

    return jax.tree.map(pruned, space, labelled, is_leaf=is_choice)


def routes_of(space: Any) -> list[Route]:
    """Return the route to each leaf of an expanded space. A selector is given by its index as a leaf."""
    leaves = jax.tree.leaves_with_path(space)
    # The selector of each Choice, and its index, by the path of the Choice's dict.
    selectors = {
        path[:-1]: (index, leaf) for index, (path, leaf) in enumerate(leaves) if isinstance(leaf, Selector)
    }

    def route_to(path: tuple[Any, ...]) -> Route:
        route = []
        for depth, step in enumerate(path):
            if path[:depth] in selectors and step.key != KEY:
                index, selector = selectors[path[:depth]]
                route.append((index, selector.choices.index(step.key)))
        return tuple(route)

    return [route_to(path) if selectors else () for path, _ in leaves]


class _Factor(NamedTuple):
    """A discrete variable that lies directly in a branch, as a factor of the branch's number of points."""

    variable: int  # its index among the discrete variables: z, and then c
    n_ways: int  # its number of values; for a selector, the sum of its branches' numbers of points
    branches: list[int]  # for a selector, the branch of each category; otherwise empty


class Branches:
    """The branches of all the choices in a space, and which flat variables lie in each.

    Branch 0 is the space itself, which every point takes. Every other branch comes after the one that it lies
    in. The methods take NumPy or JAX arrays.

    Args:
        routes: the route to each branch, with each selector given by its index in c.
        owners: the innermost branch of each flat variable, (n_variables,).
        counts: the number of values of each variable of z, and then of c.
        sizes: the number of categories of each variable of c.
    """

    def __init__(
        self, routes: list[Route], owners: np.ndarray, counts: np.ndarray, sizes: np.ndarray
    ) -> None:
        self.routes = routes
        self.owners = owners

        # (n_branches, n_categorical): the category that each variable must have for a branch to be taken.
        self.needs = np.full((len(routes), sizes.size), ANY, np.int32)
        for branch, route in enumerate(routes):
            for selector, category in route:
                self.needs[branch, selector] = category

        n_direct_variables = np.bincount(owners, minlength=len(routes))
        lies_within = self.taken(self.needs)  # [i, j]: whether branch i is branch j, or lies within it
        # (n_branches,): the number of variables in each branch, including those of the branches within it.
        # This is not the argument `sizes`, which counts categories.
        self.sizes = n_direct_variables @ lies_within

        self._counts = counts.tolist()
        self._n_integer = counts.size - sizes.size
        self._discrete_owners = owners[owners.size - counts.size :]
        self._branch_by_route = {route: branch for branch, route in enumerate(routes)}

    def taken(self, c: Any) -> Any:
        """Return whether the categories (..., n_categorical) lead to each branch, (..., n_branches)."""
        needs = self.needs.reshape((1,) * (c.ndim - 1) + self.needs.shape)
        return ((c[..., None, :] == needs) | (needs == ANY)).all(-1)

    def active(self, c: Any) -> Any:
        """Return whether each flat variable is active under these categories, (..., n_variables)."""
        return self.taken(c)[..., self.owners]

    def n_points(self, branch: int = 0) -> int:
        """Return the number of distinct ways to set the discrete variables of a branch."""
        return math.prod(factor.n_ways for factor in self._factors(branch))

    def number_of(self, digits: Any, branch: int = 0) -> Any:
        """Return a point's number, from 0 to `n_points` - 1. Inactive variables do not affect it.

        The number is written in a mixed radix, with one position for each factor of the branch. A plain
        variable puts its index there. A selector puts there the point's number within the chosen branch,
        plus the numbers of points of the branches before that one.

        Args:
            digits: the point's z, followed by its c.
        """
        number = 0 * digits[0]
        place_value = 1
        for factor in self._factors(branch):
            way = 0 if factor.branches else digits[factor.variable]
            n_points_before = 0
            for category, inner in enumerate(factor.branches):
                is_chosen = digits[factor.variable] == category
                way += is_chosen * (n_points_before + self.number_of(digits, inner))
                n_points_before += self.n_points(inner)
            number = number + way * place_value
            place_value *= factor.n_ways
        return number

    def numbered(self, number: Any) -> list[Any]:
        """Return the digits of the point with this number, which is the inverse of `number_of`.

        The digits of inactive variables are meaningless.
        """
        digits = [0 * number] * len(self._counts)
        number_within = {0: number}  # by branch; a branch's entry is set before the loop reaches it
        for branch in range(len(self.routes)):
            rest = number_within[branch]
            for factor in self._factors(branch):
                rest, way = rest // factor.n_ways, rest % factor.n_ways
                digits[factor.variable] = 0 * way if factor.branches else way
                # A selector's category is the number of its branches whose points all come before `way`.
                for inner in factor.branches:
                    number_within[inner] = way
                    way = way - self.n_points(inner)
                    digits[factor.variable] += way >= 0
        return digits

    def _factors(self, branch: int) -> list[_Factor]:
        """Return the discrete variables that lie directly in a branch."""
        route = self.routes[branch]
        factors = []
        for variable in np.flatnonzero(self._discrete_owners == branch).tolist():
            count = self._counts[variable]
            index_in_c = variable - self._n_integer
            is_selector = (*route, (index_in_c, 0)) in self._branch_by_route
            if is_selector:
                inner = [self._branch_by_route[*route, (index_in_c, category)] for category in range(count)]
                factors.append(_Factor(variable, sum(map(self.n_points, inner)) or count, inner))
            else:
                factors.append(_Factor(variable, count, []))
        return factors
