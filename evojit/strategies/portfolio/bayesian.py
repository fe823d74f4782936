"""The proposer of Bayesian optimisation: fit the process, and climb its acquisition within a trust region.

The trust region is a box about the best trial, with a limit on the categories that may differ, as in TuRBO
(Eriksson et al. 2019) and CASMOPOLITAN (Wan et al. 2021). It grows with a gain and shrinks without one. When it
has shrunk to nothing it opens again, so the search swings between the whole space and the best place.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import row_of
from evojit._jax.batching import select
from evojit._jax.linalg import row_sums
from evojit.space import Layout, float_dtype
from evojit.space.choices import ANY
from evojit.strategies.portfolio import acquisition, history, process, targets
from evojit.strategies.portfolio.study import Outcome, Settings, Study, are_new, parent_from
from evojit.strategies.portfolio.under_way import N_ROWS
from evojit.strategies.trust_region.box import Sample, huge, snap, spacing

_RIVAL_RADIUS = 0.2
_FIRST_RADIUS = 0.8  # widths
_WIDEST = 0.8
_NARROWEST = 0.04
_GROWTH = 1.5
_SHRINKING = 0.95
_CATEGORY_REACH = 1.0
_LEAST_CATEGORIES = 2.0
_BELIEF = 0.0
_FAILURE_SHARPNESS = 1.0
_BRANCH_POWER = 0.3
_RULED_OUT = 1e-6  # a branch to which the user gave less probability than this gets no turns
_VIOLATION_WEIGHT = 1e3


class Bayesian(NamedTuple):
    """The state."""

    hyperparameters: process.Hyperparameters
    radius: jax.Array  # of the trust region, in widths
    branch_turns: jax.Array  # (n_branches,) how many points each branch of a Choice has had
    offer: Sample  # of the last turn
    favourite: Sample  # under noise, the trial of least posterior mean, with its estimated outputs


def first_bayesian(layout: Layout, start: Sample) -> Bayesian:
    """The state before any fit."""
    n_branches = 0 if layout.branches is None else len(layout.branches.routes) - 1
    return Bayesian(
        hyperparameters=process.first_hyperparameters(layout),
        radius=jnp.asarray(_FIRST_RADIUS, float_dtype()),
        branch_turns=jnp.zeros(n_branches, jnp.float32),
        offer=start,
        favourite=start,
    )


def propose(settings: Settings, study: Study, key: jax.Array, state: Bayesian) -> Bayesian:
    """The state with a new `offer`."""
    layout = settings.layout
    warped = targets.targets_of(study.history)
    data, order = _data_of(layout, study, warped)
    posterior = process.fit(layout, state.hyperparameters, data)
    believed = warped.values + (warped.values.at[order].set(process.smoothed(posterior, data), mode="drop") - warped.values) * (1.0 if settings.is_noisy else _BELIEF)

    has_value = warped.is_known[:, 0]
    if settings.is_noisy:
        excess = row_sums(jnp.maximum(believed[:, 1:-1] - warped.limits[None, :-1], 0.0))
        is_feasible = has_value & (excess == 0)
        standings = jnp.where(has_value, believed[:, 0] + _VIOLATION_WEIGHT * excess, 1e6 + history.standings(study.history, study.sizes))
    else:
        is_feasible = has_value & jnp.all(study.history.samples.outputs[:, 1:] <= 0, axis=1)
        standings = history.standings(study.history, study.sizes)

    needs, is_inside, branch_turns = _branch_in_turn(layout, study, standings, state.branch_turns)
    rows = jax.lax.top_k(-jnp.where(is_inside, standings, standings + 1e7), acquisition.N_PARENTS)[1]
    trials = jax.tree.map(lambda table: table[rows], study.history.samples)
    parents = jax.vmap(functools.partial(parent_from, settings, study))(trials)
    centre = history.sample_in(parents, jnp.int32(0))
    best = jnp.min(jnp.where(is_feasible & is_inside, believed[:, 0], jnp.inf))
    failure_error = process.left_out_error(posterior, data, -1)
    has_failures = jnp.any(study.history.is_used & ~has_value)
    is_in_rival = jnp.any(needs != ANY)
    radius = jnp.where(is_in_rival, _RIVAL_RADIUS, state.radius)

    def confined(sample: Sample) -> Sample:
        reach = jnp.maximum(radius * study.box.width, spacing(layout, study.box, centre.numbers))
        numbers = jnp.clip(sample.numbers, centre.numbers - reach, centre.numbers + reach)
        categories = jnp.where(needs == ANY, sample.categories, needs)
        return sample._replace(numbers=snap(layout, study.box, numbers), categories=categories)

    def score(samples: Sample) -> jax.Array:
        mean, deviation = process.predict(posterior, process.features(layout, study.box, samples))
        improvement = acquisition.log_expected_improvement(mean[:, 0], deviation[:, 0], best)
        feasibility = acquisition.log_chance_below(mean[:, 1:-1], deviation[:, 1:-1], warped.limits[None, :-1])
        success = acquisition.log_chance_below(mean[:, -1], jnp.sqrt(failure_error + 1e-4) / _FAILURE_SHARPNESS, warped.limits[-1])
        total = jnp.where(best < jnp.inf, improvement, jnp.log(deviation[:, 0]) * 0.1) + row_sums(feasibility) + jnp.where(has_failures, success, 0.0)
        n_changed = row_sums((samples.categories != centre.categories[None]).astype(jnp.float32))
        is_within = n_changed <= _LEAST_CATEGORIES + _CATEGORY_REACH * radius.astype(jnp.float32) * layout.n_categorical
        is_new = are_new(settings, study, samples) if not layout.n_continuous or layout.branches else True
        return jnp.where((is_within | is_in_rival) & is_new, total, -jnp.inf)

    m = settings.n_constraints
    shares = np.array([1.0, *[1 / max(m, 1)] * m, 0.0], np.float32)
    favourite = state.favourite
    if settings.is_noisy:
        row = jax.lax.argmin(standings, 0, jnp.int32)
        estimates = targets.in_own_units(study.history, warped, row_of(believed, row))
        favourite = select(has_value.any(), history.sample_in(study.history.samples, row)._replace(outputs=estimates), favourite)
    return state._replace(
        hyperparameters=process.improved(layout, state.hyperparameters, posterior, data, shares),
        branch_turns=branch_turns,
        offer=acquisition.climb(layout, study, key, parents, radius, confined, score),
        favourite=favourite,
    )


def learn(settings: Settings, state: Bayesian, outcome: Outcome, is_own: jax.Array) -> Bayesian:
    """The trust region after a trial. Under noise a gain may be luck, so there the region stays."""
    if settings.is_noisy:
        return state
    radius = jnp.where(outcome.is_gain, state.radius * _GROWTH, state.radius * _SHRINKING)
    bounded = jnp.where(radius < _NARROWEST, _WIDEST, jnp.minimum(radius, _WIDEST))
    has_succeeded = outcome.sample.outputs[0] < huge()
    return state._replace(radius=jnp.where(is_own & has_succeeded, bounded, state.radius))


def _data_of(layout: Layout, study: Study, warped: targets.Targets) -> tuple[process.Data, jax.Array]:
    """The history and the trials under way, those with the most known outputs first; and that order."""
    samples = jax.tree.map(lambda *both: jnp.concatenate(both), study.history.samples, study.under_way.samples)
    is_used = jnp.concatenate([study.history.is_used, study.under_way.is_used])
    values = jnp.pad(warped.values, ((0, N_ROWS), (0, 0)))
    is_known = jnp.pad(warped.is_known, ((0, N_ROWS), (0, 0)))
    knowledge = row_sums(is_known.astype(jnp.float32)) + is_used.astype(jnp.float32)
    order = jax.lax.top_k(knowledge, len(warped.values) + 16)[1]
    data = process.Data(process.features(layout, study.box, samples), is_used, values, is_known)
    return jax.tree.map(lambda table: table[order], data), order


def _branch_in_turn(layout, study, standings, turns):
    if layout.branches is None:
        return jnp.full(layout.n_categorical, ANY, jnp.int32), study.history.is_used, turns
    needs = layout.branches.needs[1:]
    is_inside = layout.branches.taken(study.history.samples.categories).T[1:] & study.history.is_used[None]
    best = jnp.min(jnp.where(is_inside, standings[None], jnp.inf), axis=1)
    rank = jnp.sum(best[None] < best[:, None], axis=1, dtype=jnp.float32)
    rank = jnp.where(best < jnp.inf, rank, 0.0)
    chances = jnp.where(needs == ANY, 1.0, study.probabilities[np.arange(layout.n_categorical)[None], needs]).prod(1)
    sizes = layout.branches.sizes[1:].astype(np.float32)
    waiting = (turns + 1) * (1 + _BRANCH_POWER * rank * turns / (sizes + 1)) / (sizes + 1)
    branch = jax.lax.argmin(jnp.where(chances > _RULED_OUT, waiting, jnp.inf), 0, jnp.int32)
    is_rival = row_of(best, branch) > standings.min()
    return (
        jnp.where(is_rival, row_of(jnp.asarray(needs), branch), ANY),
        jnp.where(is_rival, row_of(is_inside, branch), study.history.is_used),
        turns + (np.arange(len(needs), dtype=np.int32) == branch).astype(jnp.float32),
    )
