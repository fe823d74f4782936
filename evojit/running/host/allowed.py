"""`allowed=` for a Python objective: a forbidden point of an ask is replaced by an allowed one near it.

These are the steps of `strategies/allowed.py`. But the rule is a Python function here, so they run in NumPy,
between two compiled programs; see `Programs.ask_allowed`. A *foothold* is a point that is known to pass the
rule, and a *flat* point is a `Point`, as a `Kernel` sees it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from evojit._jax.precision import on_cpu
from evojit.running.allowed import Allowed
from evojit.running.host.points import Codec
from evojit.space import Point, rules
from evojit.space.rules import Footholds, Replacement


class FlatPopulation(NamedTuple):
    """The points of one ask, with what it takes to replace the forbidden ones."""

    points: Point  # with a leading axis of members
    best: Point  # the strategy's incumbent
    widths: np.ndarray  # of the reals, by which distances are measured


class PythonRule:
    """Tests points by the user's rule, and finds replacements for those that it forbids.

    Attributes:
        known_allowed: the footholds. In a space that is small enough to be listed, they are all the points
            that the rule allows.
        n_points: how many points a search can visit. Forbidden ones are left out if the space is listed.
    """

    def __init__(self, allowed: Allowed, codec: Codec, bits: int) -> None:
        self._allowed = allowed
        self._codec = codec
        self._bits = bits

        footholds = allowed.footholds
        first_rows: Footholds = jax.tree.map(lambda table: table[: rules.N_FOOTHOLDS], footholds)
        reals = first_rows.points.x.astype(f"float{bits}")
        self._footholds = first_rows._replace(points=first_rows.points._replace(x=reals))

        allowed_rows = Point(*(part[footholds.are_allowed] for part in footholds.points))
        self.known_allowed = self.encoded(allowed_rows)
        self.n_points = len(self.known_allowed) if rules.is_listed(codec.layout) else codec.layout.n_points

    def allows(self, points: list[bytes]) -> np.ndarray:
        """Return whether each point is allowed."""
        return self._allowed.of_leaves(self._codec.leaves(b"".join(points)))

    def encoded(self, points: Point) -> list[bytes]:
        """Convert flat points, which have a leading axis, to bytes."""
        params = self._codec.layout.treedef.unflatten(self._allowed.leaves_of(points))
        return self._codec.encode(params, len(points.x))

    def allowed_population(
        self, population: FlatPopulation, is_known: Callable[[bytes], bool], random: np.random.Generator
    ) -> tuple[list[bytes], dict[int, Replacement]]:
        """Replace each forbidden point of a population.

        If it can, a replacement avoids the population's other points, and those for which `is_known` holds.

        Returns:
            The point of every member, and the replacements by member, which the strategy must be told of.
        """
        points = self.encoded(population.points)

        def are_new(candidates: Point) -> np.ndarray:
            encoded = self.encoded(candidates)
            return np.array([not is_known(point) and point not in points for point in encoded])

        oracle = rules.Oracle(self._allowed.of_points, are_new, np)
        replacements = {}
        for member in np.flatnonzero(~self.allows(points)).tolist():
            replacement = self._replacement(population, member, oracle, random)
            (points[member],) = self.encoded(Point(*(part[None] for part in replacement.point)))
            replacements[member] = replacement
        if replacements and not self.allows(points).all():
            raise RuntimeError(
                "allowed is false for a point that it passed before; it must depend on the point alone"
            )
        return points, replacements

    def _replacement(
        self, population: FlatPopulation, member: int, oracle: rules.Oracle, random: np.random.Generator
    ) -> Replacement:
        """Find an allowed point near that of one member."""
        layout = self._codec.layout
        widths = population.widths
        wanted = Point(*(part[member] for part in population.points))
        uniforms = [random.random(shape, widths.dtype) for shape in rules.dice_shapes(layout)]
        dice = rules.ReplacementDice(*uniforms)
        with on_cpu(self._bits):
            return rules.nearest_allowed(
                layout, widths, oracle, wanted, population.best, self._footholds, dice
            )
