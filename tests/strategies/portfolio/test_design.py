"""The first points."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import evojit
from evojit.space import Layout
from evojit.strategies.portfolio import design

from .parts import changed, frequencies, jit, run, study_of, uniforms

LAYOUT = Layout((evojit.Real(0, 10), evojit.Integer(0, 9), evojit.Categorical(3)))
SIZE = design._SIZE
HYPERCUBE = uniforms(SIZE, 3)
propose = jit(jax.vmap(functools.partial(design.propose, LAYOUT), (None, None, 0)))
is_due = jit(design.is_due)


def proposed(**fields):
    return propose(study_of(LAYOUT, **fields), HYPERCUBE, uniforms(20_000, 3))


def test_each_column_of_the_hypercube_has_one_point_in_each_part_in_an_order_of_its_own():
    parts = np.floor(SIZE * run(functools.partial(design.latin_hypercube, LAYOUT), jax.random.key(0)))
    assert (np.arange(SIZE) == np.sort(parts, axis=0).T).all()
    assert len(np.unique(parts, axis=1).T) == 3


def test_the_start_comes_first_and_then_the_rows_of_the_hypercube():
    assert (proposed().numbers == study_of(LAYOUT).incumbent.numbers).all()
    for row in range(1, SIZE):
        np.testing.assert_allclose(proposed(asks=row).numbers[:, 0], 10 * HYPERCUBE[row, 0], rtol=1e-5)


def test_trials_that_were_told_without_an_ask_take_the_place_of_rows():
    np.testing.assert_allclose(proposed(n_told=3).numbers[:, 0], 10 * HYPERCUBE[3, 0], rtol=1e-5)
    assert not is_due(study_of(LAYOUT, n_told=SIZE))


def test_further_points_are_uniform_over_the_numbers_and_follow_the_odds_of_the_categories():
    found = proposed(asks=SIZE, probabilities=[[0.1, 0.6, 0.3]])
    assert stats.kstest(found.numbers[:, 0], stats.uniform(0, 10).cdf).statistic < 0.02
    np.testing.assert_allclose(frequencies(found.numbers[:, 1]), np.full(10, 0.1), atol=0.01)
    np.testing.assert_allclose(frequencies(found.categories), [0.1, 0.6, 0.3], atol=0.015)


@pytest.mark.parametrize(
    ("budget", "asks", "n_told", "expected"),
    [
        (100, SIZE - 1, SIZE - 1, True),
        (100, SIZE, SIZE // 2, False),
        (100, 3 * SIZE, SIZE // 2 - 1, True),
        (6, 1, 1, True),
        (6, 2, 2, False),
        (1, 0, 0, True),
    ],
)
def test_it_lasts_until_half_is_told_and_takes_at_most_a_third_of_the_budget(budget, asks, n_told, expected):
    study = study_of(LAYOUT, asks=asks, n_told=n_told)
    assert is_due(study._replace(budget=changed(study.budget, size=budget))) == expected
