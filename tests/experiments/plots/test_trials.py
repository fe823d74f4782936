"""The plots of single evaluations, on trials whose every number is given here."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import evojit

SPACE = {
    "rate": evojit.Real(1e-4, 1, log=True),
    "fixed": 3,
    "x": evojit.Real(0, 1, shape=2),
    "model": evojit.Choice({"$a_$": {"weight": evojit.Categorical([None, "even"])}, "b": {}}),
}
FIRST, SECOND = {"choice": "$a_$", "$a_$": {"weight": None}}, {"choice": "b", "b": {}}
# rate, model, value, constraint
TOLD = [(0.1, FIRST, 5.0, -1), (0.2, SECOND, 1.0, 2), (0.3, FIRST, None, None), (0.4, SECOND, 3.0, 0)]
TOLD += [(0.5, FIRST, 4.0, -1)]


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def told(**options):
    optimizer = evojit.Optimizer(SPACE, 20, strategy="catcmawm", n_constraints=1, **options)
    for rate, model, value, g in TOLD:
        point = {"rate": rate, "fixed": 3, "x": [rate, 1 - rate], "model": model}
        optimizer.add(point, value, None if g is None else [g])
    return optimizer.result()


def dots(ax):
    return [collection.get_offsets().tolist() for collection in ax.collections]


@pytest.mark.parametrize(("maximize", "best"), [(False, [5, 5, 5, 3, 3]), (True, [5, 5, 5, 5, 5])])
def test_progress_follows_the_best_feasible_value(maximize, best):
    ax = evojit.plots.progress(told(maximize=maximize))
    assert dots(ax) == [[[1, 5], [4, 3], [5, 4]], [[2, 1]]]
    failed, line = ax.lines
    assert failed.get_xdata().tolist() == [3] and line.get_ydata().tolist() == best


def test_slices_show_each_free_variable_where_it_was_active():
    axes = {ax.get_xlabel(): ax for ax in evojit.plots.slices(told())}
    assert list(axes) == ["model.$a_$.weight", "model.choice", "rate", "x[0]", "x[1]"]
    assert dots(axes["model.$a_$.weight"]) == [[], [[0, 5], [0, 4]]]  # None is a label here, and no gap
    assert dots(axes["rate"]) == [[[0.2, 1]], [[0.1, 5], [0.4, 3], [0.5, 4]]]
    np.testing.assert_allclose(dots(axes["x[1]"])[1], [[0.9, 5], [0.6, 3], [0.5, 4]])
    assert axes["rate"].get_xscale() == "log" and axes["rate"].lines[0].get_xdata().tolist() == [0.3]
    assert [label.get_text() for label in axes["model.choice"].get_xticklabels()] == ["$a_$", "b"]
    axes["rate"].figure.canvas.draw()  # which raises if a label is taken for a formula


def test_a_logarithmic_axis_between_two_powers_of_ten_has_labels():
    (ax,) = evojit.plots.slices(told(), ["rate"])
    low, high = ax.get_xlim()
    assert sum(low <= tick <= high for tick in ax.get_xticks()) >= 2


def test_slices_of_chosen_variables_and_elements():
    assert [ax.get_xlabel() for ax in evojit.plots.slices(told(), ["x[1]", "rate"])] == ["x[1]", "rate"]
    for name in ("x[2]", "speed"):
        with pytest.raises(ValueError, match="there is no variable"):
            evojit.plots.slices(told(), [name])


def test_each_run_of_a_batch_has_its_own_line_and_count():
    options = {"max_evaluations": 6, "num_runs": 2, "jit": False, "strategy": "catcmawm"}
    result = evojit.minimize(lambda point: point["rate"], SPACE, **options)
    values = np.reshape(result.trials()["value"], (2, 6))
    for line, own in zip(evojit.plots.progress(result).lines, values, strict=True):
        assert line.get_xydata().tolist() == [[n, min(own[:n])] for n in range(1, 7)]


def test_one_of_several_objectives_must_be_named():
    options = {"strategy": "como_catcmawm", "n_objectives": 2, "maximize": (False, True)}
    optimizer = evojit.Optimizer(evojit.Real(0, 1), 99, **options)
    with pytest.raises(ValueError, match="nothing to plot"):
        evojit.plots.progress(optimizer.result(), objective=0)
    for x, values in [(0.1, [1, 4]), (0.2, [2, 6]), (0.3, [0, 5])]:
        optimizer.add(x, values)
    result = optimizer.result()
    assert evojit.plots.progress(result, objective=1).lines[0].get_ydata().tolist() == [4, 6, 6]
    with pytest.raises(ValueError, match=r"objective= must be one of \[0, 1\]"):
        evojit.plots.slices(result)


def test_a_result_without_trials_is_refused():
    with pytest.raises(ValueError, match="record=True"):
        evojit.plots.progress(told(record=False))
    with pytest.raises(TypeError, match="expected the Result"):
        evojit.plots.slices(told().trials())
