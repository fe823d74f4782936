"""Short versions of the cases.

scripts/maintenance/soak.py runs all of them for every strategy in both precisions.
"""

import numpy as np
import pytest

from .cases import CASES, SHARING, SOLVED, Bench, assert_same_candidates, settings
from .contenders import CONTENDERS, SPECIALISTS
from .harness import BLOCK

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
# The other specialists do not aim at the last digits of one objective, which most cases ask for.
PAIRS += [
    (case, "auto-choice-polish")
    for case in (
        "constant_objective",
        "a_random_third_fails",
        "whole_generations_fail",
        "optimum_on_the_bounds",
    )
]


specialists = pytest.mark.parametrize("name", SPECIALISTS)


@pytest.mark.parametrize(("case", "name"), PAIRS)
def test_in_float32(case, name, bench_of):
    CASES[case](bench_of(name))


@specialists
def test_the_largest_float_as_a_penalty_leaves_a_specialist_sound(name, bench_of):
    penalty = np.finfo(np.float32).max
    record = bench_of(name).awkward.drive(2 * BLOCK, settings(valid_below=2 / 3, failure=penalty))
    assert (record.best[:, -1] < 1).all()


@specialists
def test_a_specialist_s_search_does_not_depend_on_the_unit_of_the_values(name, bench_of):
    """A power of two changes no rounding."""
    harness = bench_of(name).awkward
    plain = harness.drive(BLOCK, settings(offset=1.0))
    for scale in (2.0**100, 2.0**-100):
        record = harness.drive(BLOCK, settings(offset=1.0, scale=scale))
        assert_same_candidates(plain, record, slice(None), f"values times {scale:.0e}")


def test_a_tiny_budget_with_a_choice_finds_the_best_branch_and_its_optimum(bench_of):
    record = bench_of("auto-choice-polish").awkward.drive(2 * BLOCK, settings())
    assert (record.best[:, -1] < SOLVED).all()


def test_in_float64(x64):
    bench = Bench(CONTENDERS["catcmawm"])
    for case in [*SHARING, "a_billion_integers"]:
        CASES[case](bench)


def test_both_engines_of_auto_take_part(bench_of):
    sizes = [bench_of(name).awkward.strategy.population_size for name in ("auto-small", "auto-large")]
    assert sizes[0] == 1 < sizes[1]
