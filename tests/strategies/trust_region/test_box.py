"""The box, against values worked out by hand or with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.space import Layout, resolve_start
from evojit.strategies.trust_region.box import box_for, snap, spacing, to_point

from ...trust.harness import quick_compilation


def run(function, *arguments):
    return jax.device_get(jax.jit(function, compiler_options=quick_compilation())(*arguments))


# The numbers are a bounded real, an open one, a grid of 5 values and a logarithmic one.

LAYOUT = Layout(
    (evojit.Real(-2, 6), evojit.Real(), evojit.Integer(0, 12, step=3), evojit.Integer(1, 100, log=True))
)


@pytest.fixture(scope="module")
def box():
    return run(lambda start: box_for(LAYOUT, start), resolve_start(LAYOUT))


def test_a_width_is_the_whole_range_with_half_a_step_at_each_end_of_a_grid(box):
    np.testing.assert_allclose(box.width, [8, 1 / 0.3, 5, np.log(100.5 / 0.5)], rtol=1e-5)
    np.testing.assert_allclose(box.low[[0, 2, 3]], [-2, 0, np.log(0.01)], rtol=1e-5)
    np.testing.assert_allclose(box.high[[0, 2, 3]], [6, 4, 0], atol=1e-6)
    assert -np.inf < box.low[1] < -1e9 and 1e9 < box.high[1] < np.inf


def test_a_narrow_start_narrows_the_width_but_not_the_bounds():
    layout = Layout(evojit.Real(-2, 6))
    box = run(lambda start: box_for(layout, start), resolve_start(layout, mean=5.0, sigma=0.03))
    np.testing.assert_allclose(np.concatenate(box), [-2, 6, 5, 0.1], rtol=1e-5)


@pytest.mark.parametrize(
    ("steps", "expected"), [(0, [6, -70, 9, 37]), (-1, [6, -70, 6, 36]), (2, [6, -70, 12, 39])]
)
def test_numbers_snap_into_the_bounds_and_onto_the_grids(box, steps, expected):
    def params(numbers, steps):
        return LAYOUT.to_params(to_point(LAYOUT, snap(LAYOUT, box, numbers, steps), jnp.zeros(0, int)))

    assert list(run(params, np.float32([7, -70, 2.6, np.log(0.372)]), np.full(4, float(steps)))) == expected


def test_the_shortest_step_reaches_the_next_float_or_the_next_value_of_a_grid(box):
    numbers = np.float32([5, 0, 2, np.log(0.5)])
    steps = run(lambda numbers: spacing(LAYOUT, box, numbers), numbers)
    assert (numbers[:2] + steps[:2] > numbers[:2]).all() and (steps[:2] < 1e-5).all()
    np.testing.assert_allclose(steps[2:], [1, np.log(51 / 50)], rtol=0.02)
