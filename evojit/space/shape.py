"""Splitting a layout into the part that a program is compiled for, and the part that it takes as an argument.

The *shape* of a layout is static, and its *bounds* are traced. Neither holds a name or a label. So spaces
that differ only in their bounds, names and labels share their compiled programs.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from evojit._jax.precision import float_dtype
from evojit.space.choices import Branches, Route
from evojit.space.layout import Layout, Place
from evojit.space.leaves import Converter, converter_of
from evojit.space.scales import Grids, Reals

# A space with at most this many points is *listed*: a strategy may keep a table with an entry for each point.
MOST_LISTED = 2**15


class Shape(NamedTuple):
    """The static part of a layout: what a strategy must know of a space while it is being traced."""

    places: tuple[Place, ...]  # one for each leaf
    has_low: np.ndarray  # (n_continuous,)
    has_high: np.ndarray
    reals_are_log: np.ndarray
    grids_are_log: np.ndarray  # (n_integer,)
    index_dtype: str
    sizes: np.ndarray  # (n_categorical,)
    routes: tuple[Route, ...]  # the route to each branch; empty if the space has no choices
    owners: np.ndarray | None  # the innermost branch of each variable; None if the space has no choices
    counts: np.ndarray | None  # the number of values of each integer; None unless the space is listed


class Bounds(NamedTuple):
    """The part of a layout that a program takes as an argument, in the current float precision."""

    low: Any  # (n_continuous,) in search units
    high: Any
    counts: Any  # (n_integer,)
    offsets: Any  # see Grids
    converters: list[Converter]  # one for each leaf


def shape_of(layout: Layout) -> Shape:
    """Return the static part of a layout."""
    branches = layout.branches
    return Shape(
        places=tuple(layout.places),
        has_low=layout.reals.has_low,
        has_high=layout.reals.has_high,
        reals_are_log=layout.reals_are_log,
        grids_are_log=layout.grids.log,
        index_dtype=layout.index_dtype.name,
        sizes=layout.sizes,
        routes=() if branches is None else tuple(branches.routes),
        owners=None if branches is None else branches.owners,
        counts=layout.grids.count if layout.n_points <= MOST_LISTED else None,
    )


def bounds_of(layout: Layout) -> Bounds:
    """Return the bounds of a layout, as NumPy arrays."""
    return Bounds(
        low=layout.reals.low.astype(float_dtype()),
        high=layout.reals.high.astype(float_dtype()),
        counts=layout.grids.count.astype(layout.index_dtype),
        offsets=layout.grids.offset.astype(float_dtype()),
        converters=[converter_of(slot.variable) for slot in layout.slots],
    )


class TracedLayout(Layout):
    """A layout inside a compiled program, whose bounds are traced. Its params are a plain list of leaves.

    It is made from a `Shape` and `Bounds` alone, and has no variables. So no other detail of one space can be
    compiled into a program that later serves another space.
    """

    def __init__(self, shape: Shape, bounds: Bounds) -> None:
        self.space = self  # a strategy's factory accepts this layout in place of a space
        self.slots = []
        self.places = list(shape.places)
        self.treedef = jax.tree.structure([0] * len(shape.places))
        self._shape = shape
        self._converters = bounds.converters

        self.n_continuous = shape.has_low.size
        self.n_integer = shape.grids_are_log.size
        self.n_categorical = shape.sizes.size
        self.n_variables = self.n_continuous + self.n_integer + self.n_categorical

        counts = bounds.counts if shape.counts is None else shape.counts
        self.reals = Reals(bounds.low, bounds.high, shape.has_low, shape.has_high)
        self.reals_are_log = shape.reals_are_log
        self.grids = Grids(counts, shape.grids_are_log, bounds.offsets)
        self.sizes = shape.sizes
        self.max_categories = int(shape.sizes.max(initial=1))
        self.index_dtype = np.dtype(shape.index_dtype)
        self.branches = _branches_of(shape)

    def __repr__(self) -> str:
        return f"TracedLayout({self.n_variables} variables)"

    def converters(self) -> list[Converter]:
        """Return the converters that came with the bounds."""
        return self._converters

    def fingerprint(self) -> str:
        """Return an empty fingerprint. It is never needed, since packing a state drops its signature."""
        return ""

    @property
    def n_points(self) -> float:
        """The number of distinct points; inf unless the space is listed."""
        return math.inf if self._shape.counts is None else super().n_points

    def _key(self) -> tuple[Any, ...]:
        return (id(self),)


def _branches_of(shape: Shape) -> Branches | None:
    if shape.owners is None:
        return None
    # `Branches` needs the integers' counts only to number the points, which is done only in a listed space.
    counts = np.zeros(shape.grids_are_log.size, np.int64) if shape.counts is None else shape.counts
    return Branches(list(shape.routes), shape.owners, np.concatenate([counts, shape.sizes]), shape.sizes)
