"""The turns that the branches of a Choice get."""

import jax
import numpy as np

import evojit
from evojit.space import Layout
from evojit.space.choices import ANY
from evojit.strategies.portfolio import branch_turns

from .parts import history_of, jit, sample, study_of

LAYOUT = Layout(evojit.Choice({name: evojit.Real(0, 1, shape=2) for name in "abc"}))
BRANCHES = np.array([0, 1, 2, 1])  # of the trials, which leave one row unused


@jit
def _scopes(study, standings):
    def turn(turns, _):
        scope, later = branch_turns.next_scope(LAYOUT, study, standings, turns)
        return later, scope

    return jax.lax.scan(turn, branch_turns.no_turns(LAYOUT), length=150)[1]


def scopes(standings, **fields):
    trials = [sample(np.full(6, 0.5), [branch]) for branch in BRANCHES]
    return _scopes(study_of(LAYOUT, history=history_of(trials, 5), **fields), np.float32([*standings, 5]))


def test_a_trailing_branch_keeps_its_turn_and_the_leaders_is_for_the_whole_space():
    found = scopes([1, 3, 2, 0])
    assert set(found.categories[:, 0]) == {ANY, 0, 2}
    for is_trailing, (branch,), holds in zip(*found, strict=True):
        assert is_trailing == (branch != ANY)
        assert holds.tolist() == [*((branch == BRANCHES) | (branch == ANY)), False]


def test_every_branch_gets_an_early_turn_and_in_the_long_run_the_better_ones_get_more():
    branches = scopes([2, 0, 1, 3]).categories[:, 0]
    assert set(branches[:3]) == {ANY, 0, 2}
    assert np.sum(branches == ANY) > np.sum(branches == 2) > np.sum(branches == 0) > 3
    assert np.mean(branches[-50:] == ANY) > np.mean(branches[:15] == ANY)


def test_a_branch_that_the_user_has_ruled_out_gets_no_turn():
    assert set(scopes([0, 1, 2, 3], probabilities=[[0.5, 1e-9, 0.5]]).categories[:, 0]) == {ANY, 2}
