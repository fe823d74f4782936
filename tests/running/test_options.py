"""The options of `minimize` that serve traced and Python objectives alike, and its two warnings."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

from .toy import SPACE, assert_identical, bowl, local_search, minimize, python_bowl


def hill(params):
    return 5 - bowl(params)


@pytest.fixture(params=["traced", "python"])
def search(request):
    """`minimize`, on the bowl or with `maximize` on a hill of height 5."""

    def call(**options):
        if request.param == "traced":
            return minimize(hill if options.get("maximize") else bowl, **options)
        objective = (lambda params: 5 - python_bowl(params)) if options.get("maximize") else python_bowl
        return minimize(objective, jit=False, **options)

    return call


def points_of(trials):
    return [{"x": x, "c": c} for x, c in zip(trials["x"], trials["c"], strict=True)]


def assert_true_record(result, sign=1, height=0):
    trials = result.trials()
    assert {len(column) for column in trials.values()} == {int(result.evaluations)}
    expected = [height + sign * python_bowl(point) for point in points_of(trials)]
    np.testing.assert_allclose(trials["value"], expected, rtol=1e-5, atol=1e-6)
    so_far = sign * np.minimum.accumulate(sign * np.array(trials["value"]))
    assert result.best_value == so_far[-1]
    best = points_of(trials)[trials["value"].index(so_far[-1])]
    assert (result.best["c"], result.best["x"]) == (best["c"], pytest.approx(best["x"], abs=1e-3))
    # A traced run notes its history after whole generations, which initial points shift by up to one.
    for count, value in zip(result.history_evaluations.tolist(), result.history.tolist(), strict=True):
        assert value in so_far[max(min(count, len(so_far)) - 4, 0) : count]


def test_the_record_has_every_evaluation_and_changes_nothing(search):
    result = search(record=True, num_runs=2, max_evaluations=1200, target=1e-9)
    for run in range(2):
        assert_true_record(result[run])
    assert np.bincount(result.trials()["run"]).tolist() == result.evaluations.tolist()
    plain = search(record=False, num_runs=2, max_evaluations=1200, target=1e-9)
    assert result.best == plain.best == [evojit.labels(SPACE, plain[run].best_params) for run in range(2)]
    with pytest.raises(ValueError, match="record=True"):
        plain.trials()


def test_maximize_keeps_the_objectives_own_sign(search):
    result = search(maximize=True, target=4.99, record=True)
    assert_true_record(result, -1, 5)
    assert result.stop_reason == "target" and 4.99 <= result.best_value <= 5
    assert 0 < result.evaluations_to_target <= result.evaluations < 400
    assert "4.99" in repr(result)


@pytest.mark.parametrize("count", [1, 6])
def test_initial_points_come_first_and_count(search, count):
    initial = [{"x": [1 + 0.25 * i, 1.0], "c": "b"} for i in reversed(range(count))]
    result = search(initial=initial, record=True, max_evaluations=20)
    assert points_of(result.trials())[:count] == initial
    assert (result.best, result.best_value) == (initial[-1], 0)
    assert 20 - 4 < result.evaluations <= 20
    assert_true_record(result)
    reached = search(initial=initial, record=True, target=0)
    assert (reached.evaluations, reached.evaluations_to_target) == (count, count)


def test_the_reasons_to_stop(search):
    assert search().stop_reason == "budget"
    assert search(num_runs=2, target=0.1).stop_reason.tolist() == ["target"] * 2
    assert search(strategy=functools.partial(local_search, smallest_radius=0.1)).stop_reason == "converged"
    late = search(timeout=0, max_evaluations=10**9, record=False)
    assert late.stop_reason == "timeout" and np.isfinite(late.best_value)


def test_a_callback_sees_the_search_so_far_and_can_end_it(search):
    seen = []

    def callback(result):
        seen.append(result)
        return result.evaluations >= 20

    result = search(callback=callback, record=True)
    assert result.stop_reason == "callback" and 20 <= result.evaluations == seen[-1].evaluations < 30
    assert len(seen) >= 5 and {each.stop_reason for each in seen} == {"unfinished"}
    for each in seen:
        assert_true_record(each)
    assert_identical(search(callback=lambda result: None), search())


def test_a_callback_that_raises_loses_nothing(search, tmp_path):
    def callback(result):
        if result.evaluations >= 20:
            counts.append(int(result.evaluations))
            raise KeyError("typo")

    counts = []
    with pytest.raises(KeyError, match="typo") as raised:
        search(callback=callback, checkpoint=tmp_path, max_evaluations=60)
    assert [raised.value.partial_result.evaluations] == counts
    resumed = search(callback=lambda r: counts.append(r.evaluations), checkpoint=tmp_path, max_evaluations=60)
    assert counts[1] > counts[0]
    assert_identical(resumed, search(max_evaluations=60))


def test_a_finished_search_goes_on_under_a_larger_budget(search, tmp_path):
    options = {"record": True, "initial": [{"x": [3, 3], "c": "a"}]}
    for budget in (30, 100, 200, 200):
        result = search(max_evaluations=budget, checkpoint=tmp_path, **options)
        assert result.trials() == search(max_evaluations=budget, **options).trials()
        assert result.stop_reason == "budget" and result.history_evaluations[-1] > budget - 4
        assert_true_record(result)
    with pytest.raises(ValueError, match="max_evaluations"):
        search(max_evaluations=20, checkpoint=tmp_path, **options)


def test_the_bar_shows_the_best_value(search, capsys):
    result = search(progress=True, maximize=True, max_evaluations=40)
    assert f"best {float(result.best_value):.6g}" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"initial": {"x": [0, 0], "c": "a"}}, TypeError, "a list of points"),
        ({"initial": [{"x": [0, 0]}]}, ValueError, r"initial\[0\] lacks space\['c'\]"),
        ({"initial": [{"x": [0, 0], "c": "z"}]}, ValueError, "'z' is no label"),
        ({"initial": [{"x": [0, 0], "c": "a"}] * 401}, ValueError, "more than max_evaluations"),
        ({"timeout": -1}, ValueError, "timeout"),
        ({"callback": 3}, TypeError, "callback"),
        ({"maximize": "yes"}, TypeError, "maximize"),
        ({"workers": 0}, ValueError, "workers"),
        ({"trial_timeout": 0}, ValueError, "trial_timeout"),
    ],
)
def test_a_bad_option_is_named(search, options, error, message):
    with pytest.raises(error, match=message):
        search(**options)


def scaled(params, data):
    return data[0] + data[1] * bowl(params)


@pytest.mark.parametrize(
    ("offset", "scale", "ties"),
    [
        (1e9, 1, True),
        (-1e8, 1, True),
        (1e6, 1, True),
        (0, 1, False),
        (100, 1, False),
        (0, 1e20, False),
        (1e5, 1e5, False),
    ],
)
def test_values_that_tie_by_rounding_get_one_warning(offset, scale, ties):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        minimize(scaled, num_runs=2, per_run=np.array([[offset, scale]] * 2, float))
    assert [("float64" in str(w.message), "offset" in str(w.message)) for w in caught] == [
        (True, True)
    ] * ties
    assert all(w.filename.endswith("toy.py") for w in caught)


@pytest.mark.parametrize(
    ("labels", "warns"),
    [
        ([32, 64, 128], True),
        ([0.1, 0.5], True),
        ([0, 1, 2], False),
        (["a", 2], False),
        ([False, True], False),
        (3, False),
    ],
)
def test_numeric_labels_get_one_warning_under_a_trace(labels, warns):
    space = [evojit.Categorical(labels)] * 2
    calls = [
        lambda: evojit.run(local_search(space), lambda params: 1 / 0, jax.random.key(0), max_evaluations=4),
        lambda: evojit.minimize(lambda params: 1 / 0, space, strategy=local_search, max_evaluations=4),
    ]
    for call in calls:
        with warnings.catch_warnings(record=True) as caught, pytest.raises(ZeroDivisionError):
            warnings.simplefilter("always")
            call()
        assert [("Ordinal" in str(w.message), w.filename) for w in caught] == [(True, __file__)] * warns


def test_a_traced_value_of_one_element_is_that_number():
    assert_identical(minimize(lambda params: jnp.reshape(bowl(params), (1, 1))), minimize())
