"""The shares of the proposers, and their turns."""

import functools
import itertools

import jax
import numpy as np
import pytest

import evojit
from evojit.space import Layout
from evojit.strategies.portfolio import kernel, sharing
from evojit.strategies.portfolio.sharing import BAYESIAN, EVOLUTION, LOCAL, SCREENING
from evojit.strategies.portfolio.under_way import NO_PROPOSER

from .parts import changed, frequencies, jit, study_of

LAYOUT = Layout(evojit.Real(0, 1))
_shares, learn = jit(functools.partial(sharing.shares, LAYOUT)), jit(sharing.learn)
turns_at = jit(
    jax.vmap(lambda study, asks, own: sharing.whose_turn(study._replace(asks=asks), own), (None, 0, None))
)


def shares(rates=(0, 0, 0, 0), is_ready=(1, 1, 1, 1), n_told=50, free_fits=1e9, stagnation=0):
    study = study_of(LAYOUT, n_told=n_told)
    study = study._replace(budget=changed(study.budget, free_fits=free_fits))
    return _shares(study, np.float32(rates), np.bool_(is_ready), np.float32(stagnation))


def turns(shares):
    return turns_at(study_of(LAYOUT), np.arange(2_000, dtype=np.int32), np.float32(shares))


def test_the_shares_sum_to_one_and_go_to_those_who_are_ready():
    cases = itertools.product([0, 1], [0, 1], [0, 50, 2**30], [20, 1e9], [0, 3])
    for rates, (local, screening, *rest) in zip(np.random.default_rng(0).random((48, 4)), cases, strict=True):
        found = shares(rates, [1, local, screening, 1], *rest)
        assert found.sum() == pytest.approx(1) and (found > 0).tolist() == [1, local, screening, 1]


@pytest.mark.parametrize("proposer", [BAYESIAN, LOCAL, SCREENING, EVOLUTION])
def test_a_proposer_that_keeps_gaining_takes_most_trials(proposer):
    rates = np.zeros(4, np.float32)
    for _ in range(20):
        rates = learn(rates, proposer, True)
    assert np.count_nonzero(rates) == 1 and shares(rates)[proposer] > 0.75


def test_a_solve_that_keeps_failing_loses_its_turn():
    rates = sharing.first_rates()
    first = shares(rates)[LOCAL]
    for _ in range(20):
        rates = learn(rates, LOCAL, False)
    assert shares(rates)[LOCAL] < min(first / 2, shares(rates)[BAYESIAN] / 2)


def test_nobody_is_credited_with_a_trial_that_nobody_proposed():
    np.testing.assert_array_equal(learn(np.full(4, 0.5, np.float32), NO_PROPOSER, True), 0.5)


def test_when_nobody_gains_the_process_leads_at_first_and_the_local_search_later():
    assert [shares(is_ready=[1, 1, 0, 1], n_told=n).argmax() for n in (50, 5_000)] == [BAYESIAN, LOCAL]


def test_on_a_cheap_objective_the_process_is_capped_however_much_it_gains():
    assert shares([1, 0, 0, 0], n_told=100, free_fits=100)[BAYESIAN] > 0.9
    assert 0 < shares([1, 0, 0, 0], n_told=1_000, free_fits=100)[BAYESIAN] < 0.1


def test_a_tired_race_yields_only_on_a_cheap_objective():
    late = {"is_ready": [1, 1, 0, 1], "n_told": 5_000}
    assert shares(**late, stagnation=3)[LOCAL] == shares(**late)[LOCAL]
    assert shares(**late, stagnation=3, free_fits=100)[LOCAL] < shares(**late, free_fits=100)[LOCAL] / 10


def test_an_objective_is_taken_for_cheap_on_a_large_budget_unless_it_is_called_costly():
    for budget, is_costly, is_capped in [(100, False, False), (8_000, False, True), (8_000, True, False)]:
        assert (kernel.budget_of(LAYOUT, budget, is_costly).free_fits < budget) == is_capped


@pytest.mark.parametrize("wanted", [[0.5, 0.25, 0.15, 0.1], [0.3, 0, 0, 0.7], [1, 0, 0, 0]])
def test_every_round_of_twenty_gives_each_proposer_its_share(wanted):
    found = turns(wanted)
    np.testing.assert_allclose(frequencies(found, 4), wanted, atol=0.002)
    assert set(found) == set(np.flatnonzero(wanted))
    for one_round in found.reshape(-1, 20):
        np.testing.assert_allclose(20 * frequencies(one_round, 4), 20 * np.array(wanted), atol=2)


def test_the_opening_is_longer_with_more_variables_but_never_takes_most_of_the_budget():
    study = study_of(LAYOUT, n_told=25, evaluations=25)
    wide = Layout(evojit.Real(0, 1, shape=50))
    assert sharing.is_opening(wide, study) and not sharing.is_opening(LAYOUT, study)
    assert not sharing.is_opening(wide, changed(study, n_told=51, evaluations=51))
