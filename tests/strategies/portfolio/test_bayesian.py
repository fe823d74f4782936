"""The proposals of the Gaussian process, and its trust region."""

import functools

import jax
import numpy as np
import pytest

import evojit
from evojit.space import Layout
from evojit.strategies.portfolio import bayesian, under_way

from .parts import changed, history_of, jit, sample, settings_for, study_of, told_trial

LAYOUT = Layout(evojit.Real(0, 1))
SETTINGS = settings_for(LAYOUT)
TRIAL = sample([0.5])
propose = jit(functools.partial(bayesian.propose, SETTINGS))
learn = jit(functools.partial(bayesian.learn, SETTINGS))


def state_with(radius):
    return changed(bayesian.first_bayesian(LAYOUT, TRIAL), radius=radius)


def offers(radius, awaited=None):
    """Given trials of (x - 0.6)^2 of which the best is at 0.45, and perhaps one that is under way."""
    trials = [sample([x], [], [(x - 0.6) ** 2]) for x in (0, 0.15, 0.3, 0.45, 0.8, 0.9, 1)]
    study = study_of(LAYOUT, history=history_of(trials, 16))
    if awaited is not None:
        origin = under_way.TrialOrigin(np.uint32(1), np.int32(0))
        study = study._replace(under_way=under_way.with_ask(study.under_way, sample([awaited]), origin, 0))
    state, found = state_with(radius), []
    for seed in range(15):
        state = propose(study, jax.random.key(seed), state)
        found.append(state.offer.numbers[0])
    return np.array(found)


def test_it_offers_the_gap_in_which_the_optimum_lies():
    np.testing.assert_allclose(offers(0.5), 0.6, atol=0.07)


def test_it_goes_no_farther_from_the_best_trial_than_its_radius():
    np.testing.assert_allclose(offers(0.05), 0.45 + 0.05, atol=1e-6)


def test_it_keeps_away_from_a_trial_under_way():
    alone = offers(0.5)[-5:]
    beside = offers(0.5, awaited=alone.mean())[-5:]
    assert np.abs(beside - alone.mean()).min() > 3 * alone.std()


def test_the_region_grows_with_a_gain_up_to_a_limit():
    gain = told_trial(TRIAL, is_gain=True)
    assert learn(state_with(0.1), gain, True).radius > 0.11
    assert learn(state_with(bayesian._WIDEST), gain, True).radius == pytest.approx(bayesian._WIDEST)


def test_without_gains_the_region_shrinks_to_little_and_then_opens_again():
    states = [state_with(bayesian._WIDEST)]
    for _ in range(200):
        states.append(learn(states[-1], told_trial(TRIAL), True))
    radii = np.array([state.radius for state in states])
    has_opened = np.diff(radii) >= 0
    assert 0 < has_opened.sum() < 20 and (radii[1:][has_opened] == radii[0]).all()
    assert bayesian._NARROWEST <= radii.min() < radii[0] / 4


def test_a_failure_another_proposers_trial_and_a_noisy_one_leave_the_region_as_it_is():
    state, noisy = state_with(0.25), SETTINGS._replace(is_noisy=True)
    assert learn(state, told_trial(sample([0.5], [], [np.inf])), True).radius == 0.25
    assert learn(state, told_trial(TRIAL, is_gain=True), False).radius == 0.25
    assert bayesian.learn(noisy, state, told_trial(TRIAL, is_gain=True), True).radius == 0.25
