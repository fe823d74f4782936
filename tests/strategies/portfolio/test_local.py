"""The stages of the local search. Each test begins in one, and takes one turn or hears of one trial."""

import functools

import jax
import numpy as np
import pytest

import evojit
from evojit.space import Layout
from evojit.strategies.incumbent import Merit
from evojit.strategies.portfolio import local, race, refinement, screening, termination
from evojit.strategies.portfolio.local import IDLE, READY, SOLVING, STARTING
from evojit.strategies.portfolio.under_way import N_ROWS

from .parts import changed, history_of, jit, sample, settings_for, study_of, told_trial

LAYOUT = Layout((evojit.Real(0, 1), evojit.Categorical(2)))
SETTINGS = settings_for(LAYOUT)
TAG = 7
_propose, learn = jit(functools.partial(local.propose, SETTINGS)), jit(local.learn)
rating_of = jit(local.rating_of)
is_incumbent_solved = jit(lambda study, state: refinement.is_solved(study, state.last_solve))
serves_incumbent = jit(functools.partial(local.serves_incumbent, SETTINGS))


def trial(x, category=0):
    return sample([x], [category], [1 + 10 * (x - 0.6) ** 2 + category])


INCUMBENT = trial(0.5)


def study(incumbent=INCUMBENT, is_waiting=False, **fields):
    table = history_of([INCUMBENT, trial(0.3), trial(0.8)])
    first = study_of(LAYOUT, incumbent=incumbent, history=table, **fields)
    origins = changed(first.under_way.origins, tag=np.full(N_ROWS, TAG * is_waiting))
    return first._replace(
        scales=changed(first.scales, baseline=5), under_way=first.under_way._replace(origins=origins)
    )


def turn(state, study):
    sources = local.ChallengerSources(INCUMBENT, trial(0.1), screening.first_screening(LAYOUT, INCUMBENT))
    return _propose(study, sources, jax.random.key(0), True, state)


@functools.cache
def first():
    return jax.device_get(local.first_local(SETTINGS, INCUMBENT))


def solved():
    roughly = changed(first().last_solve, merit=Merit(INCUMBENT.outputs[0], np.float32(0)))
    return changed(first(), last_solve=roughly)


def solving():
    """The incumbent, with its first step under way."""
    return changed(turn(first(), study()), awaited=TAG)


def challenging(stage, kind=race.RESTART, n_trials=0):
    """With a best trial so far in the other category."""
    state = solved()
    challenger = changed(state.race.challenger, kind=kind, categories=[1], n_trials=n_trials, radius=0.1)
    centred = state.solve._replace(centre=trial(0.2, 1))
    return changed(
        state, stage=stage, awaited=TAG, solve=centred, race=state.race._replace(challenger=challenger)
    )


def test_a_new_incumbent_is_solved_first_and_its_neighbours_give_a_step_downhill_at_once():
    state = turn(first(), study())
    assert state.stage == SOLVING and not state.is_challenge and state.has_offer and state.solve.took_step
    assert trial(state.offer.numbers[0]).outputs < INCUMBENT.outputs and state.offer.categories == 0


def test_a_solved_or_failed_incumbent_leaves_the_turn_to_a_challenger():
    failed = sample([0.5], [0], [np.inf])
    for state in (turn(solved(), study()), turn(first(), study(failed))):
        assert state.stage in (STARTING, READY) and state.has_offer and state.race.visits.sum() == 1


def test_a_challenger_is_ready_once_its_last_trial_is_offered():
    state = turn(challenging(STARTING, n_trials=2), study())
    assert state.stage == STARTING and state.has_offer
    state = turn(state, study())
    assert state.stage == READY and state.has_offer and state.offer.categories == 1


def test_the_best_of_a_challengers_own_trials_is_its_start():
    for x, is_own, expected in [(0.3, True, 0.3), (0.1, True, 0.2), (0.3, False, 0.2)]:
        state = learn(study(), challenging(STARTING), told_trial(trial(x, 1)), is_own)
        assert state.solve.centre.numbers == np.float32(expected)


def test_a_ready_challenger_waits_for_its_trial_and_is_then_solved():
    waiting = turn(challenging(READY), study(is_waiting=True))
    assert waiting.stage == READY and local.is_blocked(study(is_waiting=True), waiting)
    assert not local.is_blocked(study(), waiting)
    state = turn(waiting, study())
    assert state.stage == SOLVING and state.is_challenge and state.offer.categories == 1
    assert abs(state.offer.numbers[0] - 0.2) == pytest.approx(0.1, rel=0.01)


def test_a_challenger_that_does_not_qualify_makes_way_for_the_next_in_the_same_turn():
    ready = challenging(READY, race.OTHER_CATEGORIES)
    records = jax.tree.map(np.zeros_like, ready.race.heat_records)
    state = turn(ready._replace(race=ready.race._replace(heat_records=records)), study())
    assert state.stage in (STARTING, READY) and state.has_offer and state.race.n_failed == 0


def test_while_its_step_is_under_way_a_solve_keeps_its_plan():
    before = solving()
    state = turn(before, study(is_waiting=True))
    assert state.stage == SOLVING and state.awaited == TAG
    jax.tree.map(np.testing.assert_array_equal, state.solve, before.solve)


def test_a_step_that_was_lost_in_a_large_round_does_not_bring_its_checkpoint_back():
    """The first turn finds a gain since the checkpoint. A second one would find none."""
    behind = Merit(np.float32(9), np.float32(0))
    state = changed(solving(), n_steps=termination.ROUGH.window * 2, is_judged=False, checkpoint=behind)
    once = turn(state, study())
    assert once.stage == SOLVING and once.checkpoint.value == INCUMBENT.outputs[0]
    assert turn(once, study()).stage == SOLVING
    assert turn(changed(once, is_judged=False), study()).stage == IDLE


def test_only_the_first_of_its_own_asks_is_awaited():
    awaited = [local.after_ask(first(), np.uint32(9), is_own).awaited for is_own in (True, False)]
    assert awaited == [9, 0] and local.after_ask(solving(), np.uint32(9), True).awaited == TAG


@pytest.mark.parametrize(
    ("new", "tag", "stage", "n_steps"),
    [
        pytest.param(trial(0.55), TAG, SOLVING, 1, id="its own step"),
        pytest.param(trial(0.55), 0, SOLVING, 0, id="another trial nearby"),
        pytest.param(sample([0.5], [1], [0.5]), 0, IDLE, 0, id="a significant gain elsewhere"),
    ],
)
def test_a_gain_moves_the_solve_if_it_is_near_and_ends_it_otherwise(new, tag, stage, n_steps):
    outcome = told_trial(new, tag, is_gain=True)
    state = learn(study(new), solving(), outcome, tag == TAG)
    assert (state.stage, state.n_steps) == (stage, n_steps)
    assert (state.solve.centre.outputs == new.outputs) == (stage == SOLVING)


def test_only_the_incumbents_own_step_counts_for_the_success_rate():
    assert rating_of(study(), solving(), told_trial(trial(0.55), TAG)) == (True, True)
    assert rating_of(study(), solving(), told_trial(trial(0.45), TAG)) == (True, False)
    assert not rating_of(study(), solving(), told_trial(trial(0.55), TAG + 1))[0]
    assert not rating_of(study(), changed(solving(), is_challenge=True), told_trial(trial(0.55), TAG))[0]


def test_a_challenger_that_overtakes_the_incumbent_goes_on_as_its_solve():
    before = changed(turn(challenging(READY), study()), awaited=TAG)
    new = sample(before.offer.numbers, [1], [0.5])
    state = learn(study(new), before, told_trial(new, TAG, is_gain=True), True)
    assert state.stage == SOLVING and not state.is_challenge


def converged(state):
    return state._replace(solve=state.solve._replace(region=changed(state.solve.region, is_free=[False])))


def test_a_solve_that_has_converged_leaves_the_incumbent_solved():
    state = turn(converged(solving()), study())
    assert state.stage == IDLE and not state.has_offer and not state.last_solve.has_digits
    assert is_incumbent_solved(study(), state) and not is_incumbent_solved(study(), solving())


def test_a_last_digit_is_no_reason_to_solve_again_but_a_real_gain_is():
    for gain, expected in [(1e-6, False), (0.05, True)]:
        better = INCUMBENT._replace(outputs=INCUMBENT.outputs - gain)
        assert serves_incumbent(study(better), solved()) == expected


def test_late_in_the_budget_the_incumbent_gets_one_final_solve_from_close_by():
    late = study(evaluations=99)
    state = turn(solved(), late)
    assert state.stage == SOLVING and not state.is_challenge
    assert state.solve.region.radius < solving().solve.region.radius / 2
    ended = turn(converged(state), late)
    assert ended.last_solve.has_digits and turn(ended, late).stage in (STARTING, READY)


def test_an_incumbent_that_has_beaten_off_enough_challengers_gets_its_digits_early():
    def after(n_failed):
        return solved()._replace(race=changed(solved().race, n_failed=n_failed))

    assert not serves_incumbent(study(), after(1))
    assert turn(converged(turn(after(1000), study())), study()).last_solve.has_digits
    of_a_goal = SETTINGS._replace(wants_digits=False)
    assert not jit(functools.partial(local.serves_incumbent, of_a_goal))(study(evaluations=99), after(1000))


def test_a_new_objective_ends_the_solve_and_needs_another():
    state = local.for_new_objective(changed(solved(), stage=SOLVING, awaited=TAG))
    assert state.stage == IDLE and not is_incumbent_solved(study(), state)
    assert not local.is_blocked(study(is_waiting=True), state)
