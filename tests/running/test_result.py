import jax
import numpy as np
import pytest

import evojit
from evojit.space import Layout

LAYOUT = Layout({"act": evojit.Categorical(["relu", "tanh"]), "w": evojit.Real(shape=(10,))})


def batch(values=(4.0, 1.0, 3.0, 2.0, 0.0), violation=(0, 0, 0, 0, 0.5), to_target=(-1, 1000, -1, 3000, -1)):
    params = {"act": np.array([0, 1, 0, 0, 0]), "w": np.arange(50.0).reshape(5, 10)}
    fields = values, violation, (5000, 1000, 5000, 3000, 5000), to_target, np.ones((5, 2)), np.ones((5, 2))
    return evojit.Result(params, *map(np.array, fields), None, LAYOUT, True)


def test_a_batch_prints_its_success_rate_quartiles_and_best_feasible_run():
    assert repr(batch()).splitlines() == [
        "Result of 5 runs",
        "  reached the target     2 of 5 (40.0%)",
        "  evaluations to target  median 2,000, quartiles 1,500 to 2,500",
        "  feasible               4 of 5",
        "  best value             median 2.5, quartiles 1.75 to 3.25",
        "  evaluations            median 5,000, quartiles 3,000 to 5,000",
        "  best run               1, with value 1",
        "  params['act'] = 'tanh'",
        "  params['w'] = [10, 11, 12, 13, 14, 15, 16, 17, ... 2 more]",
    ]


def test_one_run_says_when_it_is_infeasible():
    text = repr(batch()[4])
    assert "0 (infeasible, violation 0.5)" in text
    assert "reached the target  no" in text
    assert "'relu'" in text


def test_failed_runs_and_several_batch_axes():
    text = repr(jax.tree.map(lambda leaf: leaf[None], batch([np.inf] * 5, [0] * 5, [-1] * 5)))
    assert "Result of 1 x 5 runs" in text
    assert "0 of 5 (0.0%)" in text
    assert "median inf" in text
    assert "no evaluation succeeded" in text


def test_an_index_picks_runs():
    result, traced = batch(), jax.jit(lambda result, i: result[i])
    assert result[-2].best_params["w"][0] == traced(result, 3).best_params["w"][0] == 30
    assert result[1:3].best_value.tolist() == [1, 3]
    assert result[result.evaluations_to_target > 0].history.shape == (2, 2)
    assert result[None][..., [4, 0]].best_params["w"][..., 0].tolist() == [[40, 0]]
    assert [run.best_value for run in result] == [4, 1, 3, 2, 0]
    for index in (5, (0, 0)):
        with pytest.raises(IndexError):
            jax.device_put(result)[index]
    with pytest.raises(TypeError, match="one run"):
        result[0][0]


def test_any_leaves_print():
    texts = [
        repr(jax.tree.map(change, batch())) for change in (np.shape, np.mean, str, lambda leaf: leaf[:0])
    ]
    jax.eval_shape(lambda result: texts.append(repr(result)), batch())
    assert all(text.startswith("Result(best_params=") for text in texts)
