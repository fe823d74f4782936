"""The moves that change one variable of the incumbent."""

import functools

import jax
import numpy as np
from scipy import stats

import evojit
from evojit.space import Layout
from evojit.strategies.portfolio import screening
from evojit.strategies.portfolio.screening import CATEGORY, JUMP, STEP

from .parts import frequencies, jit, run, sample, study_of, told_trial, uniforms

LAYOUT = Layout((evojit.Real(0, 10), evojit.Integer(0, 9), evojit.Categorical(3)))
MOVES = list(zip(*screening.moves_of(LAYOUT), strict=True))
PARENT = sample([3, 4], [1])
are_due = jit(functools.partial(screening.are_due, LAYOUT))
next_move = jit(functools.partial(screening.next_move, LAYOUT))
_moved = jit(jax.vmap(functools.partial(screening.moved, LAYOUT), (None, None, None, 0)))
after_ask, learn = jit(screening.after_ask), jit(screening.learn)


def moved(*move):
    """Rows of the real, the integer and the category."""
    return np.hstack(_moved(study_of(LAYOUT), PARENT, MOVES.index(move), uniforms(10_000))[:2])


def test_a_step_or_a_change_of_category_changes_that_alone():
    assert (moved(STEP, 1, -1) == [3, 3, 1]).all() and (moved(STEP, 1, 1) == [3, 5, 1]).all()
    assert (moved(CATEGORY, 2, 0) == [3, 4, 0]).all() and (moved(CATEGORY, 2, 2) == [3, 4, 2]).all()


def test_a_jump_lands_on_an_end_of_the_range_or_uniformly_within_it():
    rows = moved(JUMP, 0, 0)
    x = rows[:, 0]
    assert (rows[:, 1:] == [4, 1]).all()
    np.testing.assert_allclose([np.mean(x == 0), np.mean(x == 10)], screening._END_SHARE / 2, atol=0.01)
    assert stats.kstest(x[(x != 0) & (x != 10)], stats.uniform(0, 10).cdf).statistic < 0.02
    np.testing.assert_allclose(
        frequencies(moved(JUMP, 1, 0)[:, 1])[1:-1], (1 - screening._END_SHARE) / 10, atol=0.01
    )


def test_each_move_that_changes_the_incumbent_is_made_once():
    study, state = study_of(LAYOUT, incumbent=sample([3, 9], [1])), screening.first_screening(LAYOUT, PARENT)
    made = []
    for tag, dice in enumerate(uniforms(5, len(MOVES)), 1):
        made.append(next_move(study, state, dice))
        state = after_ask(state, made[-1], np.uint32(tag), True, PARENT)
    expected = {(CATEGORY, 2, 0), (CATEGORY, 2, 2), (STEP, 1, -1), (JUMP, 0, 0), (JUMP, 1, 0)}
    assert {MOVES[index] for index in made} == expected and not are_due(study, state).any()


def test_a_move_keeps_its_outputs_and_is_due_again_when_the_incumbent_has_gone_elsewhere():
    study, first = study_of(LAYOUT, incumbent=PARENT), screening.first_screening(LAYOUT, PARENT)
    assert are_due(study, after_ask(first, np.int32(2), np.uint32(7), False, PARENT))[2]
    asked = after_ask(first, np.int32(2), np.uint32(7), True, PARENT)
    told = learn(asked, told_trial(sample([3, 4], [2], [5]), tag=7), True)
    nearby = learn(told, told_trial(sample([3.1, 4], [1], [-1]), is_gain=True), False)
    assert nearby.outputs[:, 0].tolist() == [5 * (index == 2) for index in range(len(MOVES))]
    assert not are_due(study, nearby)[2]
    stand_in = learn(asked, told_trial(sample([9, 9], [0], [99]), tag=7), False)
    assert stand_in.outputs[2] == PARENT.outputs
    assert are_due(study, learn(told, told_trial(PARENT, is_gain=True, is_elsewhere=True), False))[2]


def test_the_variables_of_another_branch_are_not_moved():
    layout = Layout(evojit.Choice({"a": evojit.Real(0, 1), "b": evojit.Real(0, 1)}))
    study = study_of(layout, incumbent=sample([0.5, 0.5], [1]))
    is_possible = run(functools.partial(screening.are_possible, layout), study)
    assert np.transpose(screening.moves_of(layout))[is_possible].tolist() == [[CATEGORY, 2, 0], [JUMP, 1, 0]]
