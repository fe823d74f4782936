"""The table of trials, and their order of merit."""

import functools

import jax
import numpy as np

import evojit
from evojit.space import Layout
from evojit.strategies.portfolio import history

from .parts import history_of, jit, run, sample, study_of

LAYOUT = Layout((evojit.Real(0, 1, shape=3), evojit.Integer(0, 999), evojit.Categorical(2)))
ROWS, SIZES = 32, np.ones(1, np.float32)
with_optimum = jit(functools.partial(history.with_optimum, LAYOUT))


def trial(value, shift=0.0, integer=0, category=0):
    return sample([*np.full(3, 0.5 + shift), integer], [category], [value, -1])


def fed(trials, table=None, is_noisy=False):
    """The table after each trial."""
    tables = [table or history_of([trial(0)], ROWS)._replace(is_used=np.zeros(ROWS, bool))]
    for count, new in enumerate(trials):
        tables.append(add(is_noisy)(study_of(LAYOUT).box, tables[-1], new, SIZES, count))
    return tables[1:]


@functools.cache
def add(is_noisy):
    return jit(functools.partial(history.with_trial, LAYOUT, is_noisy=is_noisy))


def values_in(table):
    return table.samples.outputs[table.is_used, 0].tolist()


def test_a_full_table_keeps_the_best_feasible_trial_and_some_bad_ones():
    outputs = np.float32(np.random.default_rng(0).normal(size=(300, 2)))
    tables = fed([sample([0, 0, 0, index], [0], row) for index, row in enumerate(outputs)])
    assert [table.is_used.sum() for table in tables] == np.minimum(np.arange(300) + 1, ROWS).tolist()
    kept = np.array([table.samples.outputs for table in tables])
    kept, told = (np.where(rows[..., 1] <= 0, rows[..., 0], np.inf) for rows in (kept, outputs))
    np.testing.assert_array_equal(kept.min(1)[ROWS:], np.minimum.accumulate(told)[ROWS:])
    assert 0 < np.isinf(kept[ROWS * 4 :]).mean() < 0.35  # half of the trials are infeasible


def test_one_place_takes_one_row_which_holds_its_best_trial():
    news = [
        (trial(5), [5]),
        (trial(6, shift=1e-4), [5]),
        (trial(4, shift=1e-4), [4]),
        (trial(7, category=1), [4, 7]),
        (trial(8, integer=1), [4, 7, 8]),
        (trial(9, shift=0.1), [4, 7, 8, 9]),
    ]
    trials, expected = zip(*news, strict=True)
    assert tuple(map(values_in, fed(trials))) == expected


def test_under_noise_every_repetition_is_kept():
    assert values_in(fed([trial(5), trial(6), trial(4)], is_noisy=True)[-1]) == [5, 6, 4]


def test_the_end_of_a_solve_keeps_its_mark_and_its_row_though_it_is_the_worst():
    box, unmarked = study_of(LAYOUT).box, fed([trial(9)])[0]
    assert not with_optimum(box, unmarked, trial(9), False).is_optimum.any()
    later = [trial(8), *(trial(0, integer=index) for index in range(1, 200))]
    last = fed(later, with_optimum(box, unmarked, trial(9), True))[-1]
    assert last.samples.outputs[last.is_optimum, 0].tolist() == [8]
    assert 8 not in values_in(fed(later, unmarked)[-1])


def test_trials_stand_by_their_violation_in_usual_sizes_then_by_value_and_failures_last():
    in_order = [
        [1, 0, -5],
        [2, -1, -1],
        [0, -1, 500],  # half of its usual size
        [-9, 1, -1],
        [np.inf, 0.1, 0],
        [np.inf, 2, 0],
        [np.inf, np.inf, np.inf],
    ]
    order = np.random.default_rng(0).permutation(7)
    table = history_of([sample([0], [], in_order[index]) for index in order], 8)
    assert run(history.standings, table, np.float32([1, 1000])).tolist() == [*order, 8]


def test_inactive_variables_are_recalled_from_the_best_trial_that_had_them():
    layout = Layout(evojit.Choice({name: evojit.Real(0, 1) for name in "abc"}))
    trials = [
        sample([0.1, 0.5, 0.5], [0], [1]),
        sample([0.5, 0.2, 0.5], [1], [4]),
        sample([0.5, 0.3, 0.5], [1], [3]),
        sample([0.5, 0.5, 0.4], [2], [np.inf]),
    ]
    recalled = functools.partial(history.recalled, layout)
    found = run(recalled, history_of(trials), np.zeros(0, np.float32), sample([0.7, 0.8, 0.9], [0]))
    jax.tree.map(np.testing.assert_array_equal, found, sample([0.7, 0.3, 0.9], [0]))
