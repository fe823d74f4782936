import math

import numpy as np
import pytest

pytest.importorskip("optuna")

from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from evojit.integrations.optuna.ranges import range_of, space_of, to_mean
from evojit.space import Layout

AWKWARD = [
    FloatDistribution(0.1, 0.3),
    FloatDistribution(1e9, 1e9 + 1e-3),
    FloatDistribution(-1.7e308, 1.7e308),
    FloatDistribution(1e-300, 1.7e308, log=True),
    FloatDistribution(1e-5, 0.1, log=True),
    FloatDistribution(-0.7, 0.8, step=0.1),
    FloatDistribution(0, 5, step=1e-6),
    IntDistribution(-7, 14, step=3),
    IntDistribution(10**12, 10**12 + 9),
    IntDistribution(-(10**15), 10**15, step=5),
    IntDistribution(1, 2, log=True),
    IntDistribution(3, 2**20, log=True),
    IntDistribution(1, 10**12, log=True),
    CategoricalDistribution([None, "a", math.nan]),
]


@pytest.mark.parametrize("distribution", AWKWARD, ids=str)
def test_every_coordinate_gives_a_value_that_optuna_takes(distribution):
    own = range_of(distribution)
    space = space_of({"p": own})
    Layout(space).check_precision()
    (variable,) = space.values()
    if own.group == "unit":
        coordinates = np.linspace(0, 1, 1001, dtype=np.float32).tolist()
    else:
        low, high = (
            (0, variable.count[0] - 1) if own.group == "category" else (variable.low[0], variable.high[0])
        )
        coordinates = np.linspace(low, high, 1001).round().astype(int).tolist()
    values = [own.value(coordinate) for coordinate in coordinates]
    assert all(distribution._contains(float(value)) for value in values)
    assert {type(value) for value in values} == {float if own.kind == "float" else int}
    assert values == sorted(values)
    assert [values[0], values[-1]] == pytest.approx([own.low, own.high], rel=1e-12, abs=0)
    assert [own.value(own.coordinate(value)) for value in values] == pytest.approx(values, rel=1e-12, abs=0)


def test_scales():
    assert range_of(FloatDistribution(1e-6, 1, log=True)).value(0.5) == pytest.approx(1e-3)
    assert range_of(IntDistribution(1, 10**12, log=True)).value(0.5) == 10**6
    assert range_of(FloatDistribution(0, 1, step=0.1)).value(3) == 0.3


@pytest.mark.parametrize("value", [None, -1e308, 1e308])
def test_a_start_lies_in_the_space_even_if_the_best_trial_does_not(value):
    ranges = {str(index): range_of(distribution) for index, distribution in enumerate(AWKWARD)}
    mean = to_mean(ranges, {} if value is None else dict.fromkeys(ranges, value))
    for group, variable in space_of(ranges).items():
        low, high = (0, variable.count - 1) if group == "category" else (variable.low, variable.high)
        assert len(mean[group]) == variable.size
        assert (np.clip(mean[group], low, high) == mean[group]).all()


@pytest.mark.parametrize(
    "distribution",
    [
        IntDistribution(3, 3),
        FloatDistribution(0, math.inf),
        IntDistribution(0, 2**60),
        FloatDistribution(0, 1, step=1e-12),
    ],
)
def test_what_cannot_be_searched_has_no_range(distribution):
    assert range_of(distribution) is None
