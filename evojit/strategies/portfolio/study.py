"""The study, which is the part of the state that all proposers read and none of them writes.

It holds the problem, the budget and the trials so far. It also classifies each new trial for the proposers:

- A *gain* is a trial that beats the incumbent, and so takes its place.
- A gain is *significant* if its margin is more than a small share of all that the search has gained.
  Where a gain is an amount and not a trial, it is a fall of the objective, as in `Scales.gain_at`.
- The *anchor* is the incumbent for which the screening and the race last began afresh. The incumbent has gone
  *elsewhere* when it is significantly better than the anchor, and no longer in the anchor's neighbourhood.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import stored_booleans
from evojit._jax.batching import select
from evojit.space import Layout, Start, float_dtype
from evojit.strategies.portfolio import history, scales, under_way
from evojit.strategies.portfolio.memory import PointMemory, Seen
from evojit.strategies.portfolio.refusals import Refusals
from evojit.strategies.portfolio.under_way import TrialOrigin
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Box, Sample, box_for, canonical, huge, snap, to_point

LARGEST_COUNT = 2**30  # of evaluations, safely within int32
SIGNIFICANT_GAIN = 1e-4  # of the gain so far. Less is no reason to solve or to screen the incumbent again.
_ROWS = 112  # of the history; a fit of the Gaussian process is cubic in them
_ROWS_UNDER_NOISE = 208  # where it takes many trials to average the noise out
_NEIGHBOURHOOD = 0.1  # widths, root mean square over the reals, in the same categories and integers
_LEAST_PROBABILITY = 1e-9  # so that a change of category always has another one to go to


class Stream(enum.IntEnum):
    """The independent streams of random numbers that the parts draw from the one key of an ask."""

    CHEAP_PROPOSERS = 0
    ACQUISITION = 1
    GEOMETRY = 2
    RACE = 3
    SWEEP = 4


class Settings(NamedTuple):
    """What the compiled program depends on. The budget and the bounds of the search are in the state."""

    layout: Layout
    n_constraints: int
    memory: PointMemory
    is_noisy: bool
    wants_digits: bool  # whether an incumbent may get a final solve; one goal of a front is not worth that

    def tag_of(self, sample: Sample) -> jax.Array:
        """Return the nonzero number that stands for the sample's point; see `memory`."""
        return self.memory.tag(to_point(self.layout, sample.numbers, sample.categories))


class Budget(NamedTuple):
    """What the search may spend."""

    size: Any  # int32, in evaluations
    free_fits: Any  # for so many trials, the share of Bayesian optimisation has no cap; see `sharing`


class Study(NamedTuple):
    """The shared part of the state."""

    box: Box
    probabilities: jax.Array  # (n_categorical, max_categories) the start's, by which categories are drawn
    budget: Budget
    evaluations: jax.Array  # how much of the budget is gone
    asks: jax.Array  # the points that have been asked for, modulo LARGEST_COUNT
    n_told: jax.Array  # the trials that have been told; those of a warm start cost no budget
    incumbent: Sample  # the best trial by `solver.merit_of`; the start until there is one
    anchor: Sample  # the incumbent when the screening and the race last began afresh
    history: history.History
    under_way: under_way.UnderWay
    scales: scales.Scales
    seen: Seen
    refusals: Refusals | None = None  # None in a search without a rule

    @property
    def sizes(self) -> jax.Array:
        """The usual sizes of the constraints."""
        return self.scales.constraint_sizes

    @property
    def progress(self) -> jax.Array:
        """The share of the budget that is gone."""
        return self.evaluations.astype(jnp.float32) / self.budget.size.astype(jnp.float32)


class ToldTrial(NamedTuple):
    """An evaluated trial, as the proposers learn from it."""

    sample: Sample
    origin: TrialOrigin
    is_gain: jax.Array
    is_significant: jax.Array  # whether it is a significant gain
    is_elsewhere: jax.Array  # whether it takes the incumbent elsewhere. It then becomes the anchor.


def first_study(settings: Settings, start: Start, budget: Budget, categories: jax.Array) -> Study:
    """Return the study before its first trial. `categories` are those of the starting point."""
    layout = settings.layout
    box = box_for(layout, start)
    no_outputs = jnp.full(1 + settings.n_constraints, huge(), float_dtype())
    starting_point = canonical(layout, box, Sample(snap(layout, box, box.middle), categories, no_outputs))
    is_category = np.arange(layout.max_categories) < layout.sizes[:, None]
    return Study(
        box=box,
        probabilities=jnp.where(is_category, jnp.maximum(start.probabilities, _LEAST_PROBABILITY), 0.0),
        budget=jax.tree.map(jnp.asarray, budget),
        asks=jnp.zeros((), jnp.int32),
        evaluations=jnp.zeros((), jnp.int32),
        n_told=jnp.zeros((), jnp.int32),
        incumbent=starting_point,
        anchor=starting_point,
        history=history.empty(starting_point, _ROWS_UNDER_NOISE if settings.is_noisy else _ROWS),
        under_way=under_way.empty(starting_point),
        scales=scales.first_scales(settings.n_constraints),
        seen=settings.memory.empty(),
    )


def are_new(settings: Settings, study: Study, samples: Sample) -> jax.Array:
    """Return which rows of a table have not been asked for."""
    return ~settings.memory.holds(study.seen, jax.vmap(settings.tag_of)(samples))


def parent_from(settings: Settings, study: Study, sample: Sample) -> Sample:
    """Prepare a trial for mutation, by setting its inactive variables to their best known values."""
    return history.recalled(settings.layout, study.history, study.sizes, sample)


def after_ask(settings: Settings, study: Study, sample: Sample, origin: TrialOrigin) -> Study:
    """Return the study with one more trial under way."""
    return study._replace(
        asks=(study.asks + 1) % LARGEST_COUNT,
        under_way=under_way.with_ask(study.under_way, sample, origin, study.asks),
        seen=settings.memory.add(study.seen, origin.tag),
    )


def after_trial(settings: Settings, study: Study, told: Sample) -> tuple[Study, ToldTrial]:
    """Add an evaluated trial, asked for or not. Return the later study, and the classified trial."""
    layout = settings.layout
    box = study.box
    is_noisy = settings.is_noisy
    clipped = canonical(layout, box, told)._replace(outputs=jnp.clip(told.outputs, -huge(), huge()))
    still_under_way, origin, sample = under_way.without_trial(layout, box, study.under_way, clipped)
    later_scales = scales.with_trial(study.scales, sample.outputs)
    sizes = later_scales.constraint_sizes
    trial = _classified(layout, study, later_scales, sample, origin)

    # A point may be asked for again under noise, and after a failure, which may be transient. In a small
    # finite space a failure is final, or the search would never end.
    stays_seen = (settings.memory.is_complete | (told.value < jnp.inf)) & (not is_noisy)
    later = study._replace(
        evaluations=jnp.minimum(study.evaluations + 1, LARGEST_COUNT),
        n_told=jnp.minimum(study.n_told + 1, LARGEST_COUNT),
        incumbent=select(trial.is_gain, sample, study.incumbent),
        anchor=select(trial.is_elsewhere, sample, study.anchor),
        history=history.with_trial(layout, box, study.history, sample, sizes, study.n_told, is_noisy),
        under_way=still_under_way,
        scales=later_scales,
        seen=settings.memory.add(study.seen, settings.tag_of(sample), stays_seen),
    )
    return later, trial


def _classified(
    layout: Layout, study: Study, later_scales: scales.Scales, sample: Sample, origin: TrialOrigin
) -> ToldTrial:
    """Compare a new trial with the incumbent and the anchor of the study before it."""
    sizes = later_scales.constraint_sizes
    is_better = solver.beats(sample, study.incumbent, sizes)
    is_near_anchor = history.are_close(layout, study.box, study.anchor, sample, _NEIGHBOURHOOD)
    margin = SIGNIFICANT_GAIN * later_scales.gain_at(sample.value)
    with_margin = sample._replace(outputs=sample.outputs.at[0].add(margin))
    is_gain, is_significant, is_elsewhere = stored_booleans(
        is_better,
        solver.beats(with_margin, study.incumbent, sizes),
        is_better & solver.beats(with_margin, study.anchor, sizes) & ~is_near_anchor,
    )
    return ToldTrial(sample, origin, is_gain, is_significant, is_elsewhere)
