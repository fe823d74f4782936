"""The archive, fed with many more points than it has rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import evojit
from evojit.space import Layout, resolve_start
from evojit.strategies.bayesian import archive as archives
from evojit.strategies.bayesian.archive import EMPTY, END, TOLD, UNDER_WAY
from evojit.strategies.trust_region.box import Sample, box_for

from ...trust.harness import quick_compilation

LAYOUT = Layout((evojit.Real(0, 1, shape=4), evojit.Categorical(2)))
ROWS, COUNT, SIZES = 32, 400, np.ones(1, np.float32)


@functools.partial(jax.jit, compiler_options=quick_compilation())
def fed(samples, kinds, luck):
    """The archive after each point, revalued after every fourth; and the last one's targets."""
    box = box_for(LAYOUT, resolve_start(LAYOUT))

    def step(archive, new):
        sample, kind, luck, count = new
        archive = archives.add(LAYOUT, box, archive, sample, kind, SIZES, False)
        worth = archives.revalued(archive, archives.standings(archive, SIZES), luck).worth
        archive = archive._replace(worth=jnp.where(count % 4 == 3, worth, archive.worth))
        return archive, archive

    first = archives.empty(jax.tree.map(lambda table: table[0], samples), ROWS)
    last, history = jax.lax.scan(step, first, (samples, kinds, luck, jnp.arange(COUNT)))
    return history, archives.targets(last, SIZES)


def feed(numbers, categories, outputs, kinds):
    tables = np.float32(numbers), np.int32(categories), np.float32(outputs)
    samples = Sample(*(np.resize(table, (COUNT, table.shape[1])) for table in tables))
    kinds = np.pad(np.int32(kinds), (0, COUNT - len(kinds)), constant_values=EMPTY)
    return jax.device_get(fed(samples, kinds, np.random.default_rng(1).random((COUNT, ROWS), np.float32)))


RNG = np.random.default_rng(0)
STREAM = RNG.random((COUNT, 4)), RNG.integers(2, size=(COUNT, 1)), np.float32(RNG.normal(size=(COUNT, 2)))


def test_a_full_archive_keeps_the_best_feasible_point_and_some_bad_ones():
    archive, _ = feed(*STREAM, [TOLD] * COUNT)
    np.testing.assert_array_equal((archive.kinds != EMPTY).sum(1), np.minimum(np.arange(COUNT) + 1, ROWS))
    kept, told = (np.where(o[..., 1] <= 0, o[..., 0], np.inf) for o in (archive.samples.outputs, STREAM[2]))
    np.testing.assert_array_equal(kept.min(1)[ROWS:], np.minimum.accumulate(told)[ROWS:])
    assert 0 < np.isinf(kept[-1]).sum() < ROWS / 2  # half of the stream is infeasible


def test_one_place_takes_one_row_which_holds_its_best_point():
    news = [  # a shift of the reals, the category, the value, the kind; and the rows that then hold something
        (0.0, 0, 0, UNDER_WAY, [(0, UNDER_WAY)]),
        (0.0, 0, 5, TOLD, [(5, TOLD)]),
        (0.005, 0, 6, TOLD, [(5, TOLD)]),
        (0.005, 0, 0, UNDER_WAY, [(5, TOLD)]),
        (0.005, 0, 4, END, [(4, END)]),
        (0.0, 0, 3, TOLD, [(3, END)]),
        (0.0, 0, 1, EMPTY, [(3, END)]),
        (0.0, 1, 7, TOLD, [(3, END), (7, TOLD)]),
        (0.02, 0, 8, TOLD, [(3, END), (7, TOLD), (8, TOLD)]),
    ]
    shifts, categories, values, kinds, expected = zip(*news, strict=True)
    numbers, outputs = np.add.outer(shifts, np.full(4, 0.5)), [(value, -1) for value in values]
    archive, _ = feed(numbers, np.c_[list(categories)], outputs, kinds)
    for step, rows in enumerate(expected):
        found = zip(archive.samples.outputs[step, :, 0], archive.kinds[step], strict=True)
        assert [row for row in found if row[1] != EMPTY] == rows


def test_the_targets_are_normal_scores_and_standardised_constraints():
    archive, (targets, limits) = feed(*STREAM, [TOLD] * 20)
    values, g = archive.samples.outputs[-1, :20].T
    g = np.arcsinh(g)
    np.testing.assert_allclose(
        targets[:20, 0], stats.norm.ppf((stats.rankdata(values) - 0.5) / 20), atol=1e-4
    )
    np.testing.assert_allclose(targets[:20, 1], stats.zscore(g), atol=1e-4)
    np.testing.assert_allclose(limits, -g.mean() / g.std(), atol=1e-4)
