"""The trials that have been asked for and not yet told."""

import functools

import numpy as np
import pytest

import evojit
from evojit.space import Layout
from evojit.strategies.portfolio import under_way
from evojit.strategies.portfolio.under_way import N_ROWS, NO_PROPOSER, NO_TAG, TrialOrigin

from .parts import jit, sample, study_of

LAYOUT = Layout((evojit.Real(0, 1), evojit.Integer(0, 999_999), evojit.Categorical(2)))
with_ask = jit(under_way.with_ask)
without_trial = jit(functools.partial(under_way.without_trial, LAYOUT))


def asked(trials):
    """The tags count from 1, and the proposers from 0."""
    ring = study_of(LAYOUT).under_way
    for index, trial in enumerate(trials):
        ring = with_ask(ring, trial, TrialOrigin(np.uint32(index + 1), np.int32(index)), index)
    return ring


def told(ring, trial):
    return without_trial(study_of(LAYOUT).box, ring, trial)[:2]


def test_trials_are_recognised_in_any_order_and_only_once():
    trials = [sample([x, 3], [0]) for x in (0.1, 0.2, 0.3)]
    ring = asked(trials)
    for index in (1, 2, 0):
        assert ring.holds(index + 1)
        ring, origin = told(ring, trials[index])
        assert origin == (index + 1, index) and not ring.holds(index + 1)
        assert told(ring, trials[index])[1] == (NO_TAG, NO_PROPOSER)
    assert not ring.is_used.any() and not ring.holds(NO_TAG)


@pytest.mark.parametrize(
    ("numbers", "category", "is_same"),
    [([0.5 + 1e-6, 3], 0, True), ([0.501, 3], 0, False), ([0.5, 4], 0, False), ([0.5, 3], 1, False)],
)
def test_only_the_rounding_of_a_real_is_forgiven(numbers, category, is_same):
    ring, origin = told(asked([sample([0.5, 3], [0])]), sample(numbers, [category]))
    assert (origin.tag == 1) == is_same and ring.is_used.any() != is_same


def test_of_two_that_differ_by_a_rounding_the_nearer_is_told():
    trials = [sample([x, 3], [0]) for x in (0.5, 0.5 + 1e-6)]
    ring, origin = told(asked(trials), trials[1])
    assert origin.tag == 2 and ring.holds(1)


def test_a_trial_that_is_never_told_is_forgotten_in_time():
    ring = asked([sample([0.5, index], [0]) for index in range(N_ROWS + 2)])
    assert sorted(ring.origins.tag) == list(range(3, N_ROWS + 3))
