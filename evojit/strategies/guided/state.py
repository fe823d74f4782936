"""What the search remembers: a record for each phase, and what the phases share."""

from typing import NamedTuple

import jax

from evojit.space import Layout
from evojit.strategies.bayesian.acquisition import Surrogate
from evojit.strategies.bayesian.archive import Archive, add
from evojit.strategies.guided.memory import Memory, Seen
from evojit.strategies.incumbent import Incumbent
from evojit.strategies.trust_region.box import Box, Sample, to_point
from evojit.strategies.trust_region.solver import Solve

DRAW, SOLVE, PROBE = range(3)
LARGEST_COUNT = 2**30  # of evaluations, safely within int32
_COSTLY = 500  # a budget up to this is taken for that of a costly objective


class Settings(NamedTuple):
    """What is fixed for the whole search."""

    layout: Layout
    budget: int
    n_constraints: int
    population_size: int
    is_noisy: bool
    memory: Memory

    @property
    def is_costly(self) -> bool:
        """Whether each point is worth a fit of the process."""
        return self.budget <= _COSTLY

    def tag(self, sample: Sample) -> jax.Array:
        """By which the memory knows a point."""
        return self.memory.tag(to_point(self.layout, sample.numbers, sample.categories))

    def archived(self, search: "Search", sample: Sample, kind: jax.Array) -> Archive:
        """The search's archive with one more point."""
        sizes = search.scales.constraint_sizes
        return add(self.layout, search.box, search.archive, sample, kind, sizes, self.is_noisy)


class Schedule(NamedTuple):
    """Which phase it is, and for how long."""

    phase: jax.Array
    left: jax.Array  # evaluations, after which a draw, a probe or a stretch of a patient solve ends
    last_value: jax.Array  # of the centre, when that stretch began
    waiting: jax.Array  # 0, or the asks since the solve's step that is under way, that one included
    has_polished: jax.Array  # whether the search has turned to its best point for the last digits
    is_exploring: jax.Array  # whether this is the first draw


class Scales(NamedTuple):
    """The usual sizes of the outputs, from the first successful evaluations."""

    first_values: jax.Array  # (design size,) their values, then huge()
    good_value: jax.Array  # the lower quartile of those, against which progress is measured
    constraint_sizes: jax.Array  # (n_constraints,) the mean of |g| at those points
    least: jax.Array  # (n_constraints,) the least g at any point


class Draw(NamedTuple):
    """Where the next solve may start."""

    design: jax.Array  # (design size, n_variables) the first draw, as fractions of each range
    row: jax.Array  # the design's next
    probabilities: jax.Array  # (n_categorical, max_categories) the start's
    solves: jax.Array  # (n_categorical, max_categories) how many began in each category
    redraws: jax.Array  # (n_variables,) what this draw changes
    is_guided: jax.Array  # whether its points come from the surrogate instead
    next_radius: jax.Array  # of the solve that follows it


class Probe(NamedTuple):
    """What the changes to one variable at a time have found."""

    has_gained: jax.Array  # whether they have moved the centre
    stride: jax.Array  # (n,) what the last one added to an integer, if that was a gain
    is_paused: jax.Array  # whether a solve is waiting for them to end


class Search(NamedTuple):
    """The state of the search."""

    box: Box
    evaluations: jax.Array
    seen: Seen
    scales: Scales
    best: Incumbent  # by the violation that users see
    leader: Sample  # the best by `shortfall`
    pending: Sample  # the points of the last ask, with a leading axis; their outputs mean nothing
    awaited: Sample  # the solve's step
    schedule: Schedule
    draw: Draw
    solve: Solve  # draws and probes move its centre too, and then a fresh solve begins there
    probe: Probe
    archive: Archive
    surrogate: Surrogate
