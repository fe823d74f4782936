import dataclasses
import types

import numpy as np
import pytest
from scipy import stats

from evojit.experiments import Yardstick, data_profile
from evojit.experiments.cell import CellResult
from evojit.experiments.config.experiment import read_config
from evojit.experiments.execution import assembly, runner
from evojit.experiments.results.profiles import check_published, profiles_by_class
from evojit.experiments.results.published import read_published
from evojit.experiments.results.statistics import quartiles, wilson_interval
from evojit.experiments.text import ExperimentError

INF = np.inf


def result(counts, values):
    return types.SimpleNamespace(history_evaluations=np.array(counts), history=np.array(values, float))


def outcome(counts, values, design=np.nan):
    values = np.array(values, float)
    last, none = values[:, -1], np.zeros(len(values), int)
    return CellResult({}, last, none, none + counts[-1], none - 1, values, np.array(counts), none + design)


def test_a_profile_counts_instances_in_units_of_n_plus_one():
    results = [result([4, 8, 12], [[9, 2, 1], [INF, INF, INF], [9, 9, 2.5]]), result([10, 50], [-5, -9.5])]
    profile = data_profile(results, [Yardstick(3, [11, 11, 21], 1), Yardstick(9, 0, -10)], tau=0.1)
    assert profile.budgets.tolist() == [0, 2, 3, 5]
    assert profile.shares.tolist() == [0, 0.25, 0.5, 0.75]


def test_a_profile_refuses_yardsticks_that_do_not_fit():
    with pytest.raises(ValueError, match="shape"):
        data_profile([result([1], [[1], [2]])], [Yardstick(1, [1, 2, 3], 0)])
    with pytest.raises(ValueError, match="yardstick"):
        data_profile([result([1], [1])], [])


# Percent within 100 n and 250 n evaluations, for CatMADS, pymoo, Optuna and BoTorch, with the pooled f_star.
SHARES_IN_THE_LOGS = {
    (False, 1e-1): [(76.25, 76.25), (10, 72.5), (11.25, 46.25), (7.5, 7.5)],
    (False, 1e-3): [(43.75, 56.25), (0, 8.75), (0, 12.5), (0, 0)],
    (False, 1e-5): [(32.5, 52.5), (0, 1.25), (0, 1.25), (0, 0)],
    (True, 1e-1): [(91.25, 92.5), (48.75, 87.5), (31.25, 42.5), (46.25, 46.25)],
    (True, 1e-3): [(45, 73.75), (6.25, 25), (2.5, 6.25), (13.75, 13.75)],
    (True, 1e-5): [(15, 61.25), (0, 3.75), (0, 0), (5, 5)],
}


def test_the_authors_logs_give_the_published_shares(shared_data):
    published = read_published(shared_data / "catmads-published")
    for (is_constrained, tau), shares in SHARES_IN_THE_LOGS.items():
        entries = [entry for name, entry in published.items() if ("cstrs" in name) == is_constrained]
        # With n - 1 for n, the profile's unit of n + 1 evaluations becomes the table's n.
        yardsticks = [e.yardstick._replace(n_variables=e.yardstick.n_variables - 1) for e in entries]
        for solver, expected in zip(["catmads", "pymoo", "optuna", "botorch"], shares, strict=True):
            profile = data_profile([entry.logs[solver] for entry in entries], yardsticks, tau)
            within = np.searchsorted(profile.budgets, [100, 250], side="right") - 1
            assert 100 * profile.shares[within] == pytest.approx(expected), (is_constrained, tau, solver)


@pytest.fixture
def cells(write_config):
    text = """
    runs = 2
    evaluations_per_variable = 250
    data_profile = true
    problems = ["cat-1", "cat-cstrs-1"]
    strategies = [{ name = "catcmawm", label = "a" }, { name = "catcmawm", label = "b" }]
    """
    return [dataclasses.replace(cell, best_known=0.0) for cell in read_config(write_config(text)).cells]


def final_shares(entry, tau):
    return {label: profile.shares[-1] for label, profile in entry.profiles[tau].items()}


def test_without_published_data_the_papers_rules_apply_to_the_runs_at_hand(cells):
    outcomes = [
        outcome([9, 18], [[500, 0.9], [500, 1.1]], design=10),  # f0 is the design's 10, not 500
        outcome([9, 18], [[5, 0.009], [5, 5]], design=10),
        outcome([9, 18], [[INF, 9], [INF, INF]]),  # f0 is 100 in run 0, and f_star is -10, not best_known
        outcome([9, 18], [[100, -10], [3, 3]]),
    ]
    found = profiles_by_class(cells, list(zip(cells, outcomes, strict=True)), None)
    assert final_shares(found["unconstrained"], 1e-1) == {"a": 0.5, "b": 0.5}
    assert final_shares(found["unconstrained"], 1e-3) == {"a": 0.0, "b": 0.5}
    assert final_shares(found["constrained"], 1e-1) == {"a": 0.0, "b": 0.5}


def test_a_strategy_that_has_not_finished_a_class_is_left_out(cells):
    cells = [dataclasses.replace(cell, n_constraints=0) for cell in cells]
    finished = [(cell, outcome([9], [[1], [1]], design=10)) for cell in cells[:3]]
    assert list(profiles_by_class(cells, finished, None)["unconstrained"].profiles[1e-3]) == ["a"]


def test_published_data_sets_the_yardstick_by_seed_and_the_budget(cells, tmp_path):
    (tmp_path / "instances.csv").write_text(
        "problem,seed,n,budget,f0,f_star\ncat-1,1,8,2000,1000,0\ncat-1,0,8,2000,10,0\n"
    )
    (tmp_path / "runs.csv").write_text(
        "problem,solver,seed,evaluation,best_feasible_f\ncat-1,peer,0,90,0.5\ncat-1,peer,1,2001,0\n"
    )
    published = read_published(tmp_path)
    finished = [(cells[0], outcome([900, 1800, 2700], [[50, 50, 0], [500, 50, 0]]))]
    profiles = profiles_by_class(cells, finished, published)["unconstrained"].profiles[1e-1]
    assert [array.tolist() for array in profiles["a"]] == [[0, 200], [0, 0.5]]
    assert profiles["peer (published)"].budgets[1] == 10
    assert profiles["peer (published)"].shares[-1] == 0.5
    with pytest.raises(ExperimentError, match="no runs on the problem 'cat-cstrs-1'"):
        check_published(cells, published)
    (tmp_path / "runs.csv").write_text("problem,solver,seed,evaluation,best_feasible_f\ncat-1,peer,0\n")
    with pytest.raises(ExperimentError, match=r"runs\.csv: line 2"):
        read_published(tmp_path)


def test_the_design_is_the_best_of_50_n_uniform_points(write_config):
    text = """
    runs = 400
    max_evaluations = 11
    data_profile = true
    problems = { name = "sphere_com", n_continuous = 1, n_categorical = 0, bound = 1 }
    strategies = "catcma"
    """
    (cell,) = read_config(write_config(text)).cells
    assert stats.kstest(np.sqrt(runner.design_values(cell)), stats.beta(1, 50).cdf).pvalue > 0.01
    assert assembly.history_of(cell) == [2, 4, 6, 8, 10, 11]


@pytest.mark.parametrize(("successes", "runs"), [(0, 100), (46, 100), (20, 20), (1, 1)])
def test_wilson_intervals_are_scipys(successes, runs):
    expected = stats.binomtest(successes, runs).proportion_ci(method="wilson")
    assert wilson_interval(successes, runs) == pytest.approx(tuple(expected), abs=1e-12)


def test_quartiles_count_infinity_as_the_worst():
    assert quartiles([4, 1, 3, 2]).tolist() == [1.75, 2.5, 3.25]
    assert quartiles([1, 2, 3, INF, INF]).tolist() == [2, 3, INF]
    assert quartiles([INF, INF]).tolist() == [INF] * 3
