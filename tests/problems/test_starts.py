"""The starts of the problems, against the settings in their papers."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import evojit
from evojit import problems

CATCMA = ["sphere_com", "rosenbrock_clo", "mc_proximity"]
CATCMAWM = [name for name in problems.names() if "int" in name.split("_")] + ["mv_proximity"]


def means_of(problem):
    return jax.vmap(problem.mean)(jax.random.split(jax.random.key(0), 200))


@pytest.mark.parametrize(("names", "kinds", "low"), [(CATCMA, ["x"], -3), (CATCMAWM, ["x", "z"], 1)])
def test_the_catcma_papers_draw_the_mean_uniformly_and_have_a_sigma_of_1(names, kinds, low):
    for name in names:
        problem = problems.get(name)
        means = means_of(problem)
        assert list(means) == kinds and problem.sigma == 1
        for kind in kinds:
            assert stats.kstest(np.ravel(means[kind]), stats.uniform(low, 3 - low).cdf).pvalue > 1e-3


def test_the_other_problems_have_the_default_mean():
    assert (problems.get("f_ii").mean, problems.get("f_ii", n_continuous=3).sigma) == (None, 1 / (3 + 5))
    for problem in (
        problems.get("cat-1"),
        problems.get("convex"),
        problems.get("sphere_com", n_continuous=0),
    ):
        assert (problem.mean, problem.sigma) == (None, None)


def test_the_start_shrinks_into_a_small_box_and_can_go_to_another_process():
    problem = pickle.loads(pickle.dumps(problems.get("sphere_int_com", bound=0.3)))
    means = means_of(problem)
    np.testing.assert_allclose([means["x"].min(), means["x"].max()], [0.1, 0.3], atol=0.005)
    np.testing.assert_allclose([means["z"].min(), means["z"].max()], [1, 3], atol=0.05)
    assert problem.sigma == pytest.approx({"x": 0.1, "z": 1})


def test_a_problem_needs_only_a_name_a_space_and_an_objective_in_that_order():
    space = evojit.Real(-1, 1)
    problem = problems.Problem("absolute", space, abs)
    assert (problem.n_constraints, problem.best_known, problem.mean) == (0, None, None)
    for arguments in [(abs, space, "absolute"), ("absolute", abs, space)]:
        with pytest.raises(TypeError, match=r"Problem\(name, space, objective"):
            problems.Problem(*arguments)
