"""The step on the models, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from evojit.strategies.trust_region import subproblem

from ...trust.harness import quick_compilation

pytestmark = pytest.mark.usefixtures("x64")

GRADIENT, CURVATURE = np.array([-0.5, 0.6, -0.4]), np.array([1.0, 2.0, 4.0])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
FREE = subproblem.Subproblem(
    gradient=GRADIENT,
    curvature=CURVATURE,
    level=np.array([-100.0]),
    slopes=np.array([[1.0, -1.0, 0.0]]),
    hessians=np.zeros((1, 3, 3)),
    margin=np.zeros(1),
    axes=ROTATION,
    low=np.full(3, -9.0),
    high=np.full(3, 9.0),
    is_integer=np.zeros(3, bool),
)
solve = jax.jit(
    lambda problem: subproblem.solve(problem, jnp.zeros(4), lambda v: jnp.round(4 * v) / 4, jnp.array(True)),
    compiler_options=quick_compilation(),
)


def by_scipy(p):
    def slack(s):
        g = p.level + p.slopes @ s + p.hessians @ s @ s / 2 + p.margin * np.linalg.norm(s)
        return np.concatenate([-g, p.axes @ s - p.low, p.high - p.axes @ s, [1 - s @ s]])

    def value(s):
        return p.gradient @ s + p.curvature @ s**2 / 2

    return minimize(value, np.full(3, 0.01), constraints={"type": "ineq", "fun": slack}, tol=1e-12).x


CASES = {
    "inside": FREE,
    "on the edge": FREE._replace(curvature=CURVATURE / 10),
    "linear": FREE._replace(curvature=np.zeros(3)),
    "bounds": FREE._replace(low=np.full(3, -0.1), high=np.full(3, 0.15)),
    "plane": FREE._replace(level=np.array([-0.2])),
    "infeasible centre": FREE._replace(level=np.array([0.3])),
    "curved": FREE._replace(level=np.array([-0.2]), hessians=0.3 * np.eye(3)[None]),
    "margin": FREE._replace(level=np.array([-0.6]), margin=np.array([0.4])),
}


@pytest.mark.parametrize("name", CASES)
def test_the_step_is_scipys(name):
    np.testing.assert_allclose(solve(CASES[name])[0], by_scipy(CASES[name]), atol=0.02)


def test_the_multiplier_and_the_active_set_are_those_of_the_optimality_conditions():
    problem, normal = CASES["plane"], FREE.slopes[0]
    expected = (problem.level - normal @ (GRADIENT / CURVATURE)) / (normal @ (normal / CURVATURE))
    _, side, multipliers = solve(problem)
    np.testing.assert_allclose(multipliers, expected, rtol=0.01)
    assert side.tolist() == [1, 0, 0, 0]


def test_the_reals_make_up_for_a_rounded_integer():
    step = solve(FREE._replace(is_integer=np.array([True, False, False])))[0]
    row, newton = ROTATION[0], -GRADIENT / CURVATURE
    rounding = np.round(4 * row @ newton) / 4 - row @ newton
    assert abs(rounding) > 0.02
    np.testing.assert_allclose(
        step, newton + rounding * row / CURVATURE / (row**2 @ (1 / CURVATURE)), atol=2e-3
    )
