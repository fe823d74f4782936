"""The proposer of Bayesian optimisation: fit the Gaussian process, and maximise the acquisition function.

The acquisition is maximised within a trust region. That is a box about the best trial, with a limit on the
categories that may differ, as in TuRBO (Eriksson et al. 2019) and CASMOPOLITAN (Wan et al. 2021). The region
grows with a gain and shrinks without one. When it has become narrow it opens again, so the search alternates
between the whole space and the best place.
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
from evojit.strategies.portfolio import acquisition, branch_turns, history, process, refusals, targets
from evojit.strategies.portfolio.branch_turns import Scope
from evojit.strategies.portfolio.study import Settings, Study, ToldTrial, are_new, parent_from
from evojit.strategies.portfolio.targets import FAILURE, OBJECTIVE, Targets
from evojit.strategies.portfolio.under_way import N_ROWS
from evojit.strategies.trust_region.box import Sample, snap, spacing

# The radius of the trust region, in widths.
_WIDEST = 0.6
_NARROWEST = 0.1
_TRAILING_RADIUS = 0.2  # in a trailing branch of a Choice, which has few turns to spend on exploring
_GROWTH = 1.5
_SHRINKING = 0.95  # so the radius holds when one trial in nine gains

# So many categorical variables may differ from the centre's, plus the radius times their number.
_FREE_CATEGORIES = 2
_VIOLATION_WEIGHT = 1e3  # under noise, so that a trial that is believed infeasible ranks behind the others
_LAST = 1e6  # a standing behind all others


class Bayesian(NamedTuple):
    """The state of the proposer."""

    hyperparameters: process.Hyperparameters
    radius: jax.Array  # of the trust region, in widths
    branch_turns: jax.Array  # how many turns each branch of a Choice has had
    offer: Sample  # of the last turn
    favourite: Sample  # under noise, the recommendation: the trial believed best, with estimated outputs


class _Beliefs(NamedTuple):
    """What is taken for true of each row of the history: the observation or, under noise, an estimate."""

    targets: jax.Array
    is_feasible: jax.Array
    standings: jax.Array  # numbers that order the trials, with the best lowest


class _TrustRegion(NamedTuple):
    """Where the acquisition is maximised in one turn."""

    centre: Sample
    radius: jax.Array  # in widths
    scope: Scope


def first_bayesian(layout: Layout, start: Sample) -> Bayesian:
    """Return the state before any fit."""
    radius = jnp.asarray(_WIDEST, float_dtype())
    return Bayesian(
        hyperparameters=process.first_hyperparameters(layout),
        radius=radius,
        branch_turns=branch_turns.no_turns(layout),
        offer=start,
        favourite=start,
    )


def propose(settings: Settings, study: Study, key: jax.Array, state: Bayesian) -> Bayesian:
    """Return the state with a new `offer`, and with one more step in the fit of the hyperparameters."""
    layout = settings.layout
    warped = targets.targets_of(study.history)
    data, order = _data_of(layout, study, warped)
    posterior = process.fit(layout, state.hyperparameters, data)
    if settings.is_noisy:
        # This restores the order of the history. The trials under way lie past its end, and are dropped.
        estimates = warped.values.at[order].set(posterior.means, mode="drop")
        beliefs = _estimated_beliefs(study, warped, estimates)
        favourite = _recommendation(study, warped, beliefs, state.favourite)
    else:
        beliefs = _observed_beliefs(study, warped)
        favourite = state.favourite

    scope, turns = branch_turns.next_scope(layout, study, beliefs.standings, state.branch_turns)
    parents = _best_trials(settings, study, beliefs, scope)
    region = _TrustRegion(
        centre=history.sample_in(parents, jnp.int32(0)),
        radius=jnp.where(scope.is_trailing, _TRAILING_RADIUS, state.radius),
        scope=scope,
    )
    thresholds = acquisition.Thresholds(
        best=_target_to_beat(data, posterior, warped, beliefs, scope),
        limits=warped.limits,
        failure_error=process.leave_one_out_error(posterior, data, output=FAILURE),
    )
    are_ruled_out = None
    if study.refusals is not None:
        are_ruled_out = refusals.exclusion_test(study.box, study.refusals, study.history)

    def score(candidates: Sample) -> jax.Array:
        mean, deviation = process.predict(posterior, process.features(layout, study.box, candidates))
        is_eligible = _are_eligible(settings, study, region, candidates)
        if are_ruled_out is not None:
            is_eligible &= ~are_ruled_out(candidates)
        return jnp.where(is_eligible, acquisition.score(thresholds, mean, deviation), -jnp.inf)

    confined = functools.partial(_confined, layout, study, region)
    output_weights = _output_weights(settings)
    return state._replace(
        hyperparameters=process.improved(layout, state.hyperparameters, posterior, data, output_weights),
        branch_turns=turns,
        offer=acquisition.maximise(layout, study, key, parents, region.radius, confined, score),
        favourite=favourite,
    )


def learn(settings: Settings, state: Bayesian, trial: ToldTrial, is_own: jax.Array) -> Bayesian:
    """Resize the trust region after a successful trial of this proposer.

    Under noise a gain may be luck, so there the region stays open.
    """
    if settings.is_noisy:
        return state
    resized = jnp.where(trial.is_gain, state.radius * _GROWTH, state.radius * _SHRINKING)
    radius = jnp.where(resized < _NARROWEST, _WIDEST, jnp.minimum(resized, _WIDEST))
    return state._replace(radius=jnp.where(is_own & trial.sample.has_succeeded, radius, state.radius))


def _data_of(layout: Layout, study: Study, warped: Targets) -> tuple[process.Data, jax.Array]:
    """Join the history and the trials under way into the data of the process. Also return their order.

    The process needs the trials with the most known outputs first: successes, failures with constraints,
    other failures, and trials under way. Beside a full history there is room for BLOCK trials under way.
    """
    samples = jax.tree.map(
        lambda *both: jnp.concatenate(both), study.history.samples, study.under_way.samples
    )
    unordered = process.Data(
        points=process.features(layout, study.box, samples),
        is_used=jnp.concatenate([study.history.is_used, study.under_way.is_used]),
        targets=jnp.pad(warped.values, ((0, N_ROWS), (0, 0))),
        is_known=jnp.pad(warped.is_known, ((0, N_ROWS), (0, 0))),
    )
    n_known = row_sums(unordered.is_known.astype(jnp.float32))
    priority = n_known + unordered.is_used.astype(jnp.float32)
    _, order = jax.lax.top_k(priority, len(warped.values) + BLOCK)
    return history.rows_in(unordered, order), order


def _observed_beliefs(study: Study, warped: Targets) -> _Beliefs:
    """Take every trial at its observed outputs."""
    has_succeeded = warped.is_known[:, OBJECTIVE]
    is_feasible = has_succeeded & jnp.all(study.history.samples.outputs[:, 1:] <= 0, axis=1)
    return _Beliefs(warped.values, is_feasible, history.standings(study.history, study.sizes))


def _estimated_beliefs(study: Study, warped: Targets, estimates: jax.Array) -> _Beliefs:
    """Take every trial at its posterior mean, and order them with a penalty on the estimated violation."""
    has_succeeded = warped.is_known[:, OBJECTIVE]
    violation = row_sums(jnp.maximum(estimates[:, 1:FAILURE] - warped.limits[None, :FAILURE], 0.0))
    failure_standings = _LAST + history.standings(study.history, study.sizes)
    penalised = estimates[:, OBJECTIVE] + _VIOLATION_WEIGHT * violation
    standings = jnp.where(has_succeeded, penalised, failure_standings)
    return _Beliefs(estimates, has_succeeded & (violation == 0), standings)


def _recommendation(study: Study, warped: Targets, beliefs: _Beliefs, old: Sample) -> Sample:
    """Return the trial believed best, with its estimated outputs; or `old` while no trial has succeeded."""
    row = jax.lax.argmin(beliefs.standings, 0, jnp.int32)
    outputs = targets.in_own_units(study.history, warped, row_of(beliefs.targets, row))
    new = history.sample_in(study.history.samples, row)._replace(outputs=outputs)
    return select(warped.is_known[:, OBJECTIVE].any(), new, old)


def _best_trials(settings: Settings, study: Study, beliefs: _Beliefs, scope: Scope) -> Sample:
    """Return the trials from which the acquisition is maximised: the best within the scope, best first."""
    standings = beliefs.standings + jnp.where(scope.is_inside, 0.0, np.float32(_LAST))
    _, rows = jax.lax.top_k(-standings, acquisition.N_PARENTS)
    best = history.rows_in(study.history.samples, rows)
    return jax.vmap(functools.partial(parent_from, settings, study))(best)


def _target_to_beat(
    data: process.Data, posterior: process.Posterior, warped: Targets, beliefs: _Beliefs, scope: Scope
) -> jax.Array:
    """Return the least feasible target within the scope, from which the improvement is measured.

    Unless the scope is a trailing branch, the trials under way count too, at their predicted targets.
    """
    is_candidate = beliefs.is_feasible & scope.is_inside
    best_told = jnp.min(jnp.where(is_candidate, beliefs.targets[:, OBJECTIVE], jnp.inf))

    is_under_way = data.is_used & ~data.is_known[:, FAILURE]
    seems_feasible = jnp.all(posterior.means[:, 1:] <= warped.limits[None], axis=1)
    best_under_way = jnp.min(jnp.where(is_under_way & seems_feasible, posterior.means[:, OBJECTIVE], jnp.inf))
    return jnp.minimum(best_told, jnp.where(scope.is_trailing, jnp.inf, best_under_way))


def _confined(layout: Layout, study: Study, region: _TrustRegion, sample: Sample) -> Sample:
    """Move a point into the box of the trust region, and into the branch of its scope."""
    centre = region.centre.numbers
    reach = jnp.maximum(region.radius * study.box.width, spacing(layout, study.box, centre))
    numbers = jnp.clip(sample.numbers, centre - reach, centre + reach)
    categories = jnp.where(region.scope.categories == ANY, sample.categories, region.scope.categories)
    return sample._replace(numbers=snap(layout, study.box, numbers), categories=categories)


def _are_eligible(settings: Settings, study: Study, region: _TrustRegion, candidates: Sample) -> jax.Array:
    """Return which candidates change few enough categories, and have not been asked for."""
    layout = settings.layout
    is_changed = candidates.categories != region.centre.categories[None]
    n_changed = row_sums(is_changed.astype(region.radius.dtype))
    most_changed = _FREE_CATEGORIES + region.radius * layout.n_categorical
    is_eligible = region.scope.is_trailing | (n_changed <= most_changed)
    # Where a real variable is always active, an old point is too rare to be worth the look-up.
    if not layout.n_continuous or layout.branches is not None:
        is_eligible &= are_new(settings, study, candidates)
    return is_eligible


def _output_weights(settings: Settings) -> np.ndarray:
    """Return the weight of each output in the fit of the hyperparameters.

    The objective counts as much as all constraints together, and failure does not count.
    """
    constraint_weights = np.full(settings.n_constraints, 1 / max(settings.n_constraints, 1))
    return np.array([1.0, *constraint_weights, 0.0], np.float32)
