"""The challengers of the incumbent: who is next, who gets a solve, and who may go on."""

import functools

import jax
import numpy as np
import pytest

import evojit
from evojit.space import Layout
from evojit.strategies.incumbent import Merit
from evojit.strategies.portfolio import race, screening
from evojit.strategies.portfolio.race import MOVED_NUMBER, NEW_BRANCH, OTHER_CATEGORIES, RESTART

from .parts import changed, jit, sample, study_of

LAYOUT = Layout((evojit.Real(0, 1), evojit.Integer(0, 9), evojit.Categorical(sizes=[2, 3])))
MOVES = list(zip(*screening.moves_of(LAYOUT), strict=True))
PARENT = sample([0.5, 4], [0, 0])
N_FREE = 2
RUNGS = [(N_FREE + race._FIRST_STEPS) * 2**rung for rung in range(race._N_RUNGS)]
with_next_challenger = jit(functools.partial(race.with_next_challenger, LAYOUT))
trial_of = jit(functools.partial(race.starting_trial, LAYOUT))
after_qualifying, at_rung = jit(race.after_qualifying), jit(race.at_rung)


@functools.cache
def first_race():
    return jax.device_get(race.first_race(LAYOUT, PARENT))


def with_kind(state, kind):
    return state._replace(challenger=changed(state.challenger, kind=kind))


def merit(value, violation=0):
    return Merit(np.float32(value), np.float32(violation))


@functools.cache
def races(seed, count):
    """After each new challenger. In the screening, category 2 of the last variable lost least."""
    losses = np.float32([move != (screening.CATEGORY, 3, 2) for move in MOVES])
    promises = Merit(losses, 0 * losses)
    study, states = study_of(LAYOUT, incumbent=PARENT), [first_race()]
    for key in np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32):
        states.append(with_next_challenger(study, PARENT, promises, key, states[-1]))
    return states[1:]


def challengers(kind):
    return [state.challenger for state in races(0, 200) if state.challenger.kind == kind]


def test_the_first_other_categories_are_those_that_lost_least_in_the_screening():
    firsts = [races(seed, 1)[0].challenger for seed in range(20)]
    assert {tuple(own.categories) for own in firsts if own.kind == OTHER_CATEGORIES} == {(0, 2)}


def test_other_categories_take_turns_so_that_the_least_visited_come_first():
    rows = [tuple(state.challenger.categories) for state in races(0, 200)]
    others = [row for row in rows if row != (0, 0)]
    counts = np.unique(others, axis=0, return_counts=True)[1]
    assert len(counts) == 5 and np.ptp(counts) <= 1 and len(set(others[:5])) >= 4


def test_restarts_take_over_as_the_other_kinds_run_out():
    is_restart = np.array([[own.challenger.kind == RESTART for own in races(seed, 40)] for seed in range(8)])
    assert is_restart[:, :5].mean() < is_restart[:, -20:].mean() / 2


def test_a_moved_integer_is_held_and_all_else_is_free():
    assert {MOVES[own.move][1] for own in challengers(MOVED_NUMBER)} == {0, 1}
    for own in challengers(MOVED_NUMBER):
        assert own.is_free.tolist() == [True, MOVES[own.move][1] != 1] and (own.categories == 0).all()
    assert all(own.is_free.all() for own in challengers(RESTART) + challengers(OTHER_CATEGORIES))


def test_a_restart_begins_anywhere_and_the_other_kinds_beside_the_incumbent():
    def start(challenger):
        found = trial_of(study_of(LAYOUT), PARENT, challenger, sample([0.9, 8], [1, 1]), 0.5)
        assert (found.categories == challenger.categories).all()
        return found.numbers

    np.testing.assert_allclose(start(challengers(RESTART)[0]), [0.9, 8])
    x, z = start(challengers(OTHER_CATEGORIES)[0])
    assert 0.5 < x < 0.55 and z == 4
    step_up = changed(challengers(MOVED_NUMBER)[0], move=MOVES.index((screening.STEP, 1, 1)))
    assert start(step_up).tolist() == [x, 5]


def test_a_start_that_breaks_a_priced_constraint_promises_its_lagrangian():
    """The least x + 3 with x >= 1 is 4. At x = 0.5 the value is 3.5, g = 1 - x is 0.5, and its price is 1."""
    study = study_of(LAYOUT, 2)
    study = study._replace(scales=changed(study.scales, constraint_sizes=[1, 1]))
    promise_of = jit(functools.partial(race.promise_of, study, np.float32([1, 0])))
    assert promise_of(np.float32([3.5, 0.5, -1])) == (4, 0)
    assert promise_of(np.float32([3.5, 0.5, 2])) == (4, 2)
    assert promise_of(sample([], [], [np.inf, 0.5, -1]).outputs).violation > 1e30


def after_nine_qualifying_trials():
    """Whose values were 1 to 9. The next challenger's categories have their first visit."""
    state = changed(with_kind(first_race(), OTHER_CATEGORIES), visits=np.ones_like(first_race().visits))
    for value in range(1, 10):
        state = state._replace(heat_records=after_qualifying(state, merit(value), True)[0].heat_records)
    return state


@pytest.mark.parametrize(
    ("start", "expected"),
    [(merit(0.5), True), (merit(2.5), False), (merit(0, 2), True), (merit(0, np.inf), False)],
    ids=["the best tenth", "only the third", "low but not feasible yet", "failed"],
)
def test_only_the_best_qualifying_trials_get_a_solve(start, expected):
    later, gets_solve = after_qualifying(after_nine_qualifying_trials(), start, True)
    assert gets_solve == expected
    assert later.visits[0] == 1 + expected


def test_a_restart_and_a_second_visit_need_not_qualify():
    state = after_nine_qualifying_trials()
    for exempt in (with_kind(state, RESTART), changed(state, visits=2 * state.visits)):
        later, gets_solve = after_qualifying(exempt, merit(99), True)
        assert gets_solve and 99 not in later.heat_records.value


def test_a_qualifying_that_is_not_due_changes_nothing():
    later, gets_solve = after_qualifying(after_nine_qualifying_trials(), merit(0), False)
    assert not gets_solve
    jax.tree.map(np.testing.assert_array_equal, later, after_nine_qualifying_trials())


def test_the_best_at_a_rung_are_promoted_until_the_next_but_nobody_from_the_last():
    state = with_kind(first_race(), RESTART)
    for value in range(1, 10):
        for n_steps in RUNGS:
            state = at_rung(state, merit(value), n_steps, N_FREE)
    assert [at_rung(state, merit(1.5), n, N_FREE).is_promoted for n in RUNGS] == [1] * (len(RUNGS) - 1) + [0]
    assert not at_rung(state, merit(8.5), RUNGS[0], N_FREE).is_promoted
    promoted = at_rung(state, merit(1.5), RUNGS[0], N_FREE)
    assert at_rung(promoted, merit(99), RUNGS[1] - 1, N_FREE).is_promoted


def test_a_challenger_is_compared_with_its_own_kind_alone():
    state = first_race()
    for kind, value in [(RESTART, 100)] * 3 + [(MOVED_NUMBER, 1)] * 6:
        state = at_rung(with_kind(state, kind), merit(value), RUNGS[0], N_FREE)
    for kind in (RESTART, MOVED_NUMBER):
        assert at_rung(with_kind(state, kind), merit(50), RUNGS[0], N_FREE).is_promoted == (kind == RESTART)


def test_an_incumbent_that_has_gone_elsewhere_renews_the_attempts_and_ends_the_stagnation():
    tired = changed(races(0, 200)[-1], n_failed=500)
    same, renewed = (race.for_new_incumbent(tired, is_elsewhere) for is_elsewhere in (False, True))
    assert race.stagnation(same) > 1 and same.attempts.any()
    assert race.stagnation(renewed) == 0 and not renewed.attempts.any()


def test_each_new_branch_comes_before_other_challengers_the_likeliest_first_unless_it_is_ruled_out():
    layout = Layout(evojit.Choice({name: evojit.Real(0, 1) for name in "abcd"}))
    parent = sample(np.full(4, 0.5), [0])
    study = study_of(layout, incumbent=parent, probabilities=[[0.5, 0.2, 1e-9, 0.3]])
    promises = Merit(*np.zeros((2, len(screening.moves_of(layout).kind)), np.float32))

    @jit
    def after_solve(study, state, categories):
        ended = race.after_solve_in(layout, state, categories, True)
        return race.with_next_challenger(layout, study, parent, promises, jax.random.key(0), ended)

    state = race.first_race(layout, parent)
    for solved, expected in [(0, 3), (3, 1)]:
        state = after_solve(study, state, np.int32([solved]))
        assert state.challenger.kind == NEW_BRANCH and state.challenger.categories == expected
    assert after_solve(study, state, np.int32([1])).challenger.kind != NEW_BRANCH


def test_the_race_is_decided_when_restarts_keep_ending_at_the_incumbent():
    study = study_of(LAYOUT, incumbent=PARENT)
    after_vote = jit(functools.partial(race.after_vote, LAYOUT, study))
    beside, elsewhere, other = sample([0.52, 4], [0, 0]), sample([0.9, 4], [0, 0]), sample([0.9, 4], [1, 0])

    def is_decided(ends, kind=RESTART, n_failed=12):
        state = changed(with_kind(first_race(), kind), n_failed=n_failed)
        return race.is_decided(LAYOUT, functools.reduce(after_vote, ends, state))

    assert is_decided([beside] * 6) and is_decided([beside, other] * 6)
    assert not is_decided([beside] * 5) and not is_decided([beside, elsewhere] * 20)
    assert not is_decided([beside] * 8, kind=MOVED_NUMBER)
    assert not is_decided([beside] * 8, n_failed=11)  # the six combinations are owed two solves each
