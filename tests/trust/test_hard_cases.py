"""Short versions of the cases. scripts/soak.py runs all of them for every strategy in both precisions."""

import pytest

from .cases import CASES, SHARING, Bench
from .contenders import CONTENDERS

# A case that needs a program of its own runs here for the strategies that it concerns most.
OWN_PROGRAM = {
    "unlike_ranges_cost_nothing": ["catcmawm"],
    "optimum_in_a_corner": ["catcma"],
    "quadratic_past_convergence": ["catcma"],
    "f_i_past_convergence": ["icatcma"],
    "linear_objective_without_bounds": ["catcma"],
    "one_real": ["catcma"],
    "one_integer": ["catcmawm"],
    "one_categorical": ["icatcma"],
    "a_billion_integers": ["catcmawm", "with_restarts", "catmads", "auto-small", "auto-large"],
    "a_nearly_irrelevant_integer": ["catcmawm", "auto-large"],
    "ellipsoid_with_binary_variables": ["catcmawm"],
    "population_of_3": ["catcma"],
    "population_of_300_in_40_dimensions": ["catcmawm"],
    "minimize_keeps_the_budget_and_warns_of_a_failed_run": ["catcmawm"],
}
PAIRS = [(case, name) for case in CASES for name in (CONTENDERS if case in SHARING else OWN_PROGRAM[case])]


@pytest.mark.parametrize(("case", "name"), PAIRS)
def test_in_float32(case, name, bench_of):
    CASES[case](bench_of(name))


def test_in_float64(x64):
    bench = Bench(CONTENDERS["catcmawm"])
    for case in [*SHARING, "a_billion_integers"]:
        CASES[case](bench)


def test_both_engines_of_auto_take_part(bench_of):
    sizes = [bench_of(name).awkward.strategy.population_size for name in ("auto-small", "auto-large")]
    assert sizes[0] == 1 < sizes[1]
