"""The (1+1) evolution strategy, and the mutations that it is made of."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import evojit
from evojit.space import Layout
from evojit.strategies.portfolio import evolution, mutation

from .parts import frequencies, jit, run, sample, settings_for, study_of, told_trial, uniforms

LAYOUT = Layout((evojit.Real(0, 10, shape=2), evojit.Integer(0, 9), evojit.Categorical(3)))
PARENT = sample([3, 5, 4], [1])
DRAWS, LENGTH = 4_000, 0.01
learn = jit(evolution.learn)


@pytest.fixture(scope="module")
def tries():
    """(DRAWS, N_TRIES, variables)"""
    numbers = uniforms(DRAWS, evolution.N_TRIES, 9)
    propose = jax.vmap(functools.partial(evolution.propose, settings_for(LAYOUT)), (None, None, None, 0))
    study = study_of(LAYOUT, probabilities=[[0.1, 0.6, 0.3]])
    no_moves = np.zeros((DRAWS, evolution.N_TRIES, 0), np.float32)
    draws = mutation.MutationDraws(numbers[..., :4], numbers[..., 4:8], numbers[..., 8], no_moves)
    found = run(propose, study, PARENT, LENGTH, draws)
    return np.dstack(found[:2])


def test_the_first_try_is_mostly_a_normal_step_of_the_given_length_in_all_numbers(tries):
    steps = (tries[:, 0, :2] - PARENT.numbers[:2]) / 10
    is_in_all = (steps != 0).all(axis=1)
    assert is_in_all.mean() > 0.5
    assert stats.kstest(steps[is_in_all].ravel(), stats.norm(0, LENGTH / np.sqrt(3)).cdf).statistic < 0.03


def test_later_tries_change_more_variables_and_stay_in_the_space(tries):
    changes = (tries != [3, 5, 4, 1]).sum(axis=2)
    assert np.mean(changes > 0) > 0.999 and (np.diff(changes.mean(axis=0)[1:]) > 0).all()
    assert tries.min(axis=(0, 1)).tolist() == [0] * 4 and tries.max(axis=(0, 1)).tolist() == [10, 10, 9, 2]
    assert set(tries[..., 2].ravel()) == set(range(10))


def test_another_category_is_drawn_by_the_odds_of_the_others(tries):
    categories = tries[..., 3]
    np.testing.assert_allclose(frequencies(categories[categories != 1]), [0.25, 0, 0.75], atol=0.02)


def after(gains, length=0.1, taken=None, category=1, is_own=True):
    """The length after some trials. Each is a step of the present length, unless another was `taken`."""
    study = study_of(LAYOUT, incumbent=sample([0, 0, 0], [1]))
    for is_gain in gains:
        trial = sample([10 * (taken or length), 0, 0], [category])
        length = learn(study, np.float32(length), told_trial(trial, is_gain=is_gain), is_own)
    return length


def test_the_length_holds_when_a_fifth_of_the_trials_gain():
    assert after([1, 0, 0, 0, 0] * 4) == pytest.approx(0.1, rel=1e-4)
    assert after([1, 0, 0, 0] * 4) > 0.11 and after([1, 0, 0, 0, 0, 0] * 4) < 0.09


def test_a_round_of_trials_of_one_length_moves_it_only_so_far():
    assert after([0] * 50, taken=0.1) == pytest.approx(0.1 / evolution._MOST_CHANGE)
    assert after([1] * 50, taken=0.1) == pytest.approx(0.1 * evolution._MOST_CHANGE)


def test_a_length_that_has_shrunk_to_nothing_begins_again():
    assert after([0], length=1.001 * evolution._SHORTEST) == evolution.first_length()


def test_a_change_of_category_and_another_proposers_trial_say_nothing_of_the_length():
    assert after([0], category=2) == after([1], is_own=False) == np.float32(0.1)
