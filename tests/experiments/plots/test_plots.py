import types

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import evojit


def result(history, to_target=None, counts=(10, 20, 30)):
    history = np.array(history, float)
    return types.SimpleNamespace(
        history=history,
        history_evaluations=np.broadcast_to(counts, history.shape),
        evaluations_to_target=to_target,
    )


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence_is_the_median_between_the_quartiles(ax):
    runs = result([[np.inf, 10 * run + 1, run + 1] for run in range(5)])
    assert evojit.plots.convergence(runs, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[10, np.nan], [20, 21], [30, 3]])
    corners = {tuple(vertex) for vertex in ax.collections[0].get_paths()[0].vertices}
    assert corners == {(20, 11), (20, 31), (30, 2), (30, 4)}
    assert (ax.get_yscale(), ax.get_legend()) == ("log", None)


def test_negative_values_get_a_linear_axis_and_their_gap_a_logarithmic_one(ax):
    one_run = result([5, -1, -2])
    assert evojit.plots.convergence(one_run, ax=ax).get_yscale() == "linear"
    gap = evojit.plots.convergence(one_run, optimum=-2, ax=Figure().subplots())
    assert gap.get_yscale() == "log"
    assert gap.lines[0].get_ydata().tolist() == [7, 1, 1]  # a gap of 0 rests on the lowest one shown


def test_success_steps_up_as_runs_reach_the_target(ax):
    runs = result([[9, 0, 0], [9, 9, 9], [9, 9, 1], [9, 0, 0]], to_target=[14, -1, -1, 18])
    evojit.plots.success(runs, ax=ax)
    evojit.plots.success(runs, target=1, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[7, 0], [14, 0.25], [18, 0.5], [30, 0.5]]
    assert ax.lines[1].get_xydata().tolist() == [[10, 0], [20, 0.5], [30, 0.75]]


@pytest.mark.parametrize("budget", [500, 2000, 9000, 1_000_000])
def test_the_evaluations_of_a_success_plot_are_legible_in_a_small_panel(budget):
    ax = Figure(figsize=(4, 3)).subplots()
    evojit.plots.success(result([[9, 0]], to_target=[400], counts=(10, budget)), ax=ax)
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    shown = [
        t for t in ax.get_xticklabels(which="both") if t.get_text() and low <= t.get_position()[0] <= high
    ]
    boxes = [text.get_window_extent() for text in shown]
    assert len(boxes) >= 2
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_data_profile_has_a_line_for_each_solver(ax):
    solvers = {"fast": [result([0, 0, 0]), result([9, 0, 0])], "slow": [result([9, 9, 0]), result([9, 9, 9])]}
    evojit.plots.data_profile(solvers, [evojit.plots.Yardstick(9, f0=10, f_star=0)] * 2, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [1, 0.5], [2, 1], [3, 1]]
    assert ax.lines[1].get_xydata().tolist() == [[0, 0], [3, 0.5]]


def test_labels_stay_plain_text(ax):
    labels = [r"$\nonsense{$", "_hidden", "two\nlines\x1b"]
    evojit.plots.convergence({label: result([3, 2, 1]) for label in labels}, ax=ax)
    ax.figure.draw_without_rendering()  # would raise on the first label as mathtext
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == [
        *labels[:2],
        r"two\nlines\x1b",
    ]


@pytest.mark.parametrize("count", [2, 3])
def test_the_names_of_a_front_s_objectives_stay_plain_text(count):
    names = ["$x_$", "from $1 to $2\nin all", r"$\nonsense{$"][:count]
    found = types.SimpleNamespace(
        front=evojit.Front(None, np.eye(count)), hypervolume=1.0, reference_point=[2] * count, history=[1.0]
    )
    ax = Figure().add_subplot(projection="3d" if count == 3 else None)
    evojit.plots.front({"$y^$": found}, names=names, ax=ax)
    ax.figure.draw_without_rendering()  # would raise on the first name as mathtext
    labels = [getattr(ax, f"{axis}axis").label for axis in "xyz"[:count]]
    assert [label.get_text() for label in labels] == names
    assert not any(label.get_parse_math() for label in labels)


def test_the_name_of_a_kernel_s_own_diagnostic_stays_plain_text(ax):
    evojit.plots.inside({"evaluations": np.array([8, 16]), "$x^$\x1b": np.ones(2)}, ax=[ax])
    ax.figure.draw_without_rendering()
    assert ax.get_title("left") == r"$x^$\x1b"


def test_inside_has_a_panel_for_each_part_of_a_trace():
    matplotlib.use("agg")
    trace = {
        "evaluations": np.array([8, 16]),
        "best_value": np.array([2.0, 1.0]),
        "axis_lengths": np.ones((2, 3)),
        "probabilities": np.array([[[0.5, 0.5]], [[0.9, 0.1]]]),
    }
    axes = evojit.plots.inside(trace)
    matplotlib.pyplot.close()
    assert [ax.get_title("left") for ax in axes] == ["best value", "axis lengths", "category probabilities"]
    assert len(axes[1].lines) == 3
    first_category = axes[2].collections[0].get_paths()[0].vertices
    assert np.ptp(first_category[first_category[:, 0] == 16, 1]) == pytest.approx(0.9 * 0.9)
    with pytest.raises(ValueError, match="needs 3 axes"):
        evojit.plots.inside(trace, ax=axes[:2])


def test_what_is_no_result_is_named(ax):
    with pytest.raises(TypeError, match="expected a Result"):
        evojit.plots.convergence({"a": [1, 2]}, ax=ax)
