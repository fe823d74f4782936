"""What all proposers read: the problem, the budget, and the trials so far. None of them writes to it."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import decided
from evojit._jax.batching import select
from evojit.space import Layout, Start, float_dtype
from evojit.strategies.portfolio import history, scales, under_way
from evojit.strategies.portfolio.memory import Memory, Seen
from evojit.strategies.portfolio.refusals import Refusals
from evojit.strategies.portfolio.under_way import Origin
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Box, Sample, at_rest, box_for, huge, snap, to_point

LARGEST_COUNT = 2**30  # of evaluations, safely within int32
NEWS = 1e-4  # of all gains so far: a smaller gain is no reason to solve or to screen the incumbent again
_ROWS = 112  # of the history; a fit of the process is cubic in them
_ROWS_UNDER_NOISE = 208  # where it takes many trials to average the noise out
_NEIGHBOURHOOD = 0.1  # widths, root mean square over the reals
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
    memory: Memory
    is_noisy: bool
    wants_digits: bool  # whether an incumbent may get a final solve; one goal of a front is not worth that

    def tag_of(self, sample: Sample) -> jax.Array:
        """A nonzero number that stands for the sample's point."""
        return self.memory.tag(to_point(self.layout, sample.numbers, sample.categories))


class Budget(NamedTuple):
    """What the search may spend."""

    size: Any  # int32, in evaluations
    free_fits: Any  # for so many trials the Gaussian process may take any share; see `sharing`


class Study(NamedTuple):
    """The shared part of the state."""

    box: Box
    probabilities: jax.Array  # (n_categorical, max_categories) the start's, by which categories are drawn
    budget: Budget
    evaluations: jax.Array  # how much of the budget is gone
    asks: jax.Array
    n_told: jax.Array  # the trials that it has heard of; those of a warm start cost no budget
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


class Outcome(NamedTuple):
    """An evaluated trial, as the proposers hear of it."""

    sample: Sample
    origin: Origin
    is_gain: jax.Array  # whether it has become the incumbent
    is_news: jax.Array  # whether it beats the last one by more than NEWS
    # Whether it beats the anchor by that much, and differs from it in a category, in an integer, or by more
    # than a neighbourhood. It then becomes the anchor.
    is_elsewhere: jax.Array


def first_study(settings: Settings, start: Start, budget: Budget, categories: jax.Array) -> Study:
    """The study before its first trial. `categories` are those of the starting point."""
    layout = settings.layout
    box = box_for(layout, start)
    no_outputs = jnp.full(1 + settings.n_constraints, huge(), float_dtype())
    starting_point = at_rest(layout, box, Sample(snap(layout, box, box.middle), categories, no_outputs))
    exists = np.arange(layout.max_categories) < layout.sizes[:, None]
    return Study(
        box=box,
        probabilities=jnp.where(exists, jnp.maximum(start.probabilities, _LEAST_PROBABILITY), 0.0),
        budget=jax.tree.map(jnp.asarray, budget),
        asks=jnp.zeros((), jnp.int32),
        evaluations=jnp.zeros((), jnp.int32),
        n_told=jnp.zeros((), jnp.int32),
        incumbent=starting_point,
        anchor=starting_point,
        history=history.empty(starting_point, _ROWS_UNDER_NOISE if settings.is_noisy else _ROWS),
        under_way=under_way.nothing(starting_point),
        scales=scales.unknown(settings.n_constraints),
        seen=settings.memory.empty(),
    )


def are_new(settings: Settings, study: Study, samples: Sample) -> jax.Array:
    """Which rows of a table have not been asked for."""
    return ~settings.memory.holds(study.seen, jax.vmap(settings.tag_of)(samples))


def parent_from(settings: Settings, study: Study, sample: Sample) -> Sample:
    """A trial made ready to be changed: its inactive variables are at their best known values."""
    return history.recalled(settings.layout, study.history, study.sizes, sample)


def after_ask(settings: Settings, study: Study, sample: Sample, origin: Origin) -> Study:
    """The study with one more trial under way."""
    return study._replace(
        asks=(study.asks + 1) % LARGEST_COUNT,
        under_way=under_way.with_ask(study.under_way, sample, origin, study.asks),
        seen=settings.memory.add(study.seen, origin.tag),
    )


def after_trial(settings: Settings, study: Study, told: Sample) -> tuple[Study, Outcome]:
    """The study with one more evaluated trial, which may come from anywhere; and its outcome."""
    layout, box = settings.layout, study.box
    rested = at_rest(layout, box, told)._replace(outputs=jnp.clip(told.outputs, -huge(), huge()))
    still_under_way, origin, trial = under_way.without_trial(layout, box, study.under_way, rested)
    new_scales = scales.measured(study.scales, trial.outputs)
    sizes = new_scales.constraint_sizes
    is_better = solver.beats(trial, study.incumbent, sizes)
    is_near = history.is_near(layout, box, history.repeated(study.anchor, 1), trial, _NEIGHBOURHOOD)[0]
    margin = NEWS * new_scales.gain_at(trial.outputs[0])
    handicapped = trial._replace(outputs=trial.outputs.at[0].add(margin))
    is_gain, is_news, is_elsewhere = decided(
        is_better,
        solver.beats(handicapped, study.incumbent, sizes),
        is_better & solver.beats(handicapped, study.anchor, sizes) & ~is_near,
    )

    # A point may be asked for again under noise, and after a failure, which may be passing. In a small
    # finite space a failure is final, or the search would never end.
    is_final = (settings.memory.is_complete | (told.outputs[0] < jnp.inf)) & (not settings.is_noisy)
    later = study._replace(
        evaluations=jnp.minimum(study.evaluations + 1, LARGEST_COUNT),
        n_told=jnp.minimum(study.n_told + 1, LARGEST_COUNT),
        incumbent=select(is_gain, trial, study.incumbent),
        anchor=select(is_elsewhere, trial, study.anchor),
        history=history.with_trial(layout, box, study.history, trial, sizes, study.n_told, settings.is_noisy),
        under_way=still_under_way,
        scales=new_scales,
        seen=settings.memory.add(study.seen, settings.tag_of(trial), is_final),
    )
    return later, Outcome(trial, origin, is_gain, is_news, is_elsewhere)
