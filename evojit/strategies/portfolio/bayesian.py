"""The proposer of Bayesian optimisation: fit the process, and climb its acquisition within a trust region.

The trust region is a box about the best trial, with a limit on the categories that may differ, as in TuRBO
(Eriksson et al. 2019) and CASMOPOLITAN (Wan et al. 2021). It grows with a gain and shrinks without one. When
it has shrunk to little it opens again, so the search swings between the whole space and the best place.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import row_of
from evojit._jax.batching import select
from evojit._jax.linalg import BLOCK, row_sums
from evojit.space import Layout, float_dtype
from evojit.space.choices import ANY
from evojit.strategies.portfolio import acquisition, history, process, refusals, rivals, targets
from evojit.strategies.portfolio.study import Outcome, Settings, Study, are_new, parent_from
from evojit.strategies.portfolio.targets import Targets
from evojit.strategies.portfolio.under_way import N_ROWS
from evojit.strategies.trust_region.box import Sample, huge, snap, spacing

# The radius of the trust region, in widths.
_WIDEST = 0.6
_NARROWEST = 0.1
_RIVAL_RADIUS = 0.2  # about the best trial of a rival branch, which has few turns to spend on exploring
_GROWTH = 1.5
_SHRINKING = 0.95  # so the radius holds when one trial in nine gains
_FREE_CATEGORIES = 2  # may differ from the centre's at any radius, and the radius's share of all besides
_VIOLATION_WEIGHT = 1e3  # under noise, so that a trial that is believed infeasible ranks behind the others
_LAST = 1e6  # a standing behind all others


class Bayesian(NamedTuple):
    """The state."""

    hyperparameters: process.Hyperparameters
    radius: jax.Array  # of the trust region, in widths
    branch_turns: jax.Array  # see `rivals`
    offer: Sample  # of the last turn
    favourite: Sample  # under noise, the trial that the process believes best, with its estimated outputs


class Beliefs(NamedTuple):
    """What is taken for true of each trial: what was observed or, under noise, what is estimated."""

    targets: jax.Array
    is_feasible: jax.Array
    standings: jax.Array  # the less the better


def first_bayesian(layout: Layout, start: Sample) -> Bayesian:
    """The state before any fit."""
    radius = jnp.asarray(_WIDEST, float_dtype())
    return Bayesian(process.first_hyperparameters(layout), radius, rivals.no_turns(layout), start, start)


def propose(settings: Settings, study: Study, key: jax.Array, state: Bayesian) -> Bayesian:
    """The state with a new `offer`, and with hyperparameters that are one step better."""
    layout = settings.layout
    warped = targets.targets_of(study.history)
    data, order = _data_of(layout, study, warped)
    posterior = process.fit(layout, state.hyperparameters, data)
    if settings.is_noisy:
        # Back in the order of the history. The trials under way lie past its end, and are dropped.
        estimates = warped.values.at[order].set(posterior.means, mode="drop")
        beliefs = _estimated(study, warped, estimates)
        favourite = _favourite(study, warped, beliefs, state.favourite)
    else:
        beliefs = _observed(study, warped)
        favourite = state.favourite

    scope, branch_turns = rivals.next_scope(layout, study, beliefs.standings, state.branch_turns)
    parents = _best_trials(
        settings, study, beliefs.standings + jnp.where(scope.holds, 0.0, np.float32(_LAST))
    )
    centre = history.sample_in(parents, jnp.int32(0))
    radius = jnp.where(scope.is_rival, _RIVAL_RADIUS, state.radius)
    best_told = jnp.min(jnp.where(beliefs.is_feasible & scope.holds, beliefs.targets[:, 0], jnp.inf))
    best_under_way = jnp.where(scope.is_rival, jnp.inf, _best_under_way(data, posterior, warped))
    aim = acquisition.Aim(
        best=jnp.minimum(best_told, best_under_way),
        limits=warped.limits,
        failure_error=process.left_out_error(posterior, data, output=-1),
    )

    def confined(sample: Sample) -> Sample:
        reach = jnp.maximum(radius * study.box.width, spacing(layout, study.box, centre.numbers))
        numbers = jnp.clip(sample.numbers, centre.numbers - reach, centre.numbers + reach)
        categories = jnp.where(scope.categories == ANY, sample.categories, scope.categories)
        return sample._replace(numbers=snap(layout, study.box, numbers), categories=categories)

    are_ruled_out = study.refusals and refusals.exclusion_test(study.box, study.refusals, study.history)

    def score(samples: Sample) -> jax.Array:
        mean, deviation = process.predict(posterior, process.features(layout, study.box, samples))
        n_changed = row_sums((samples.categories != centre.categories[None]).astype(radius.dtype))
        is_eligible = scope.is_rival | (n_changed <= _FREE_CATEGORIES + radius * layout.n_categorical)
        if not layout.n_continuous or layout.branches is not None:  # with reals, old points are too rare
            is_eligible &= are_new(settings, study, samples)
        if are_ruled_out is not None:
            is_eligible &= ~are_ruled_out(samples)
        return jnp.where(is_eligible, acquisition.score(aim, mean, deviation), -jnp.inf)

    return state._replace(
        hyperparameters=process.improved(layout, state.hyperparameters, posterior, data, _shares(settings)),
        branch_turns=branch_turns,
        offer=acquisition.climb(layout, study, key, parents, radius, confined, score),
        favourite=favourite,
    )


def learn(settings: Settings, state: Bayesian, outcome: Outcome, is_own: jax.Array) -> Bayesian:
    """The trust region after a trial. Under noise a gain may be luck, so there the region stays open."""
    if settings.is_noisy:
        return state
    resized = jnp.where(outcome.is_gain, state.radius * _GROWTH, state.radius * _SHRINKING)
    radius = jnp.where(resized < _NARROWEST, _WIDEST, jnp.minimum(resized, _WIDEST))
    has_succeeded = outcome.sample.outputs[0] < huge()
    return state._replace(radius=jnp.where(is_own & has_succeeded, radius, state.radius))


def _data_of(layout: Layout, study: Study, warped: Targets) -> tuple[process.Data, jax.Array]:
    """The history and the trials under way, those with the most known outputs first; and that order.

    The process needs that order: successes, failures with constraints, other failures, trials under way.
    Beside a full history there is room for one block of trials under way.
    """
    samples = jax.tree.map(
        lambda *both: jnp.concatenate(both), study.history.samples, study.under_way.samples
    )
    everything = process.Data(
        points=process.features(layout, study.box, samples),
        is_used=jnp.concatenate([study.history.is_used, study.under_way.is_used]),
        targets=jnp.pad(warped.values, ((0, N_ROWS), (0, 0))),
        is_known=jnp.pad(warped.is_known, ((0, N_ROWS), (0, 0))),
    )
    knowledge = row_sums(everything.is_known.astype(jnp.float32)) + everything.is_used.astype(jnp.float32)
    _, order = jax.lax.top_k(knowledge, len(warped.values) + BLOCK)
    return jax.tree.map(lambda table: table[order], everything), order


def _best_under_way(data: process.Data, posterior: process.Posterior, warped: Targets) -> jax.Array:
    """The least target that a trial under way is expected to reach. The next one must improve on that too."""
    is_under_way = data.is_used & ~data.is_known[:, -1]
    seems_feasible = jnp.all(posterior.means[:, 1:] <= warped.limits[None], axis=1)
    return jnp.min(jnp.where(is_under_way & seems_feasible, posterior.means[:, 0], jnp.inf))


def _shares(settings: Settings) -> np.ndarray:
    """In the fit of the hyperparameters, the objective counts as much as all constraints, and failure not."""
    of_constraints = np.full(settings.n_constraints, 1 / max(settings.n_constraints, 1))
    return np.array([1.0, *of_constraints, 0.0], np.float32)


def _observed(study: Study, warped: Targets) -> Beliefs:
    is_feasible = warped.is_known[:, 0] & jnp.all(study.history.samples.outputs[:, 1:] <= 0, axis=1)
    return Beliefs(warped.values, is_feasible, history.standings(study.history, study.sizes))


def _estimated(study: Study, warped: Targets, estimates: jax.Array) -> Beliefs:
    has_succeeded = warped.is_known[:, 0]
    excess = row_sums(jnp.maximum(estimates[:, 1:-1] - warped.limits[None, :-1], 0.0))
    of_failures = _LAST + history.standings(study.history, study.sizes)
    standings = jnp.where(has_succeeded, estimates[:, 0] + _VIOLATION_WEIGHT * excess, of_failures)
    return Beliefs(estimates, has_succeeded & (excess == 0), standings)


def _favourite(study: Study, warped: Targets, beliefs: Beliefs, old: Sample) -> Sample:
    """The trial that stands first, with its estimated outputs; or the old one while none has succeeded."""
    row = jax.lax.argmin(beliefs.standings, 0, jnp.int32)
    outputs = targets.in_own_units(study.history, warped, row_of(beliefs.targets, row))
    new = history.sample_in(study.history.samples, row)._replace(outputs=outputs)
    return select(warped.is_known[:, 0].any(), new, old)


def _best_trials(settings: Settings, study: Study, standings: jax.Array) -> Sample:
    """The parents of the climb, the best first."""
    _, rows = jax.lax.top_k(-standings, acquisition.N_PARENTS)
    best = jax.tree.map(lambda table: table[rows], study.history.samples)
    return jax.vmap(functools.partial(parent_from, settings, study))(best)
