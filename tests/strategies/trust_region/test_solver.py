"""A solve by itself, as any kernel would call it, against optima known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit.space import Layout, resolve_start
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Sample, box_for
from evojit.strategies.trust_region.region import N_GEOMETRY_POINTS

from ...trust.harness import quick_compilation

pytestmark = pytest.mark.usefixtures("x64")

LAYOUT = Layout(evojit.Real(-5, 5, shape=3))
WEIGHTS, NORMAL = np.array([1.0, 10.0, 100.0]), np.array([1.0, 2.0, -1.0])
LIMIT = 400


def solved(start, first, optimum, level, is_free):
    """Minimise 1 + sum(WEIGHTS (x - optimum)^2) subject to NORMAL x <= level, until it has converged."""
    box, sizes = box_for(LAYOUT, start), jnp.ones(1)
    uniforms = jnp.asarray(np.random.default_rng(0).uniform(0.001, 0.999, (LIMIT, N_GEOMETRY_POINTS, 3)))

    def evaluated(x):
        return Sample(
            x, jnp.zeros(0, jnp.int32), jnp.stack([1 + WEIGHTS @ (x - optimum) ** 2, NORMAL @ x - level])
        )

    def step(solve):
        sample, _, solve = solver.ask(LAYOUT, box, solve, uniforms[solve.region.age])
        sample = evaluated(sample.numbers)
        return solver.tell(box, solve, sample, solver.beats(sample, solve.centre, sizes), sizes)

    solve = solver.begin(evaluated(first), jnp.asarray(0.1), is_free, jnp.asarray(False), jnp.zeros(1), None)
    return jax.lax.while_loop(lambda s: ~solver.has_converged(s, sizes) & (s.region.age < LIMIT), step, solve)


compiled = jax.jit(solved, compiler_options=quick_compilation())
INSIDE = np.array([1.0, 2.0, -1.0])  # NORMAL @ INSIDE = 6
PROJECTED = INSIDE - (6 - 4) * NORMAL / WEIGHTS / (NORMAL**2 @ (1 / WEIGHTS))


@pytest.mark.parametrize(
    ("first", "optimum", "level", "is_free", "expected"),
    [
        pytest.param([-3, 0, 2], INSIDE, 99, [1, 1, 1], INSIDE, id="inside"),
        pytest.param([-3, 0, 2], INSIDE, 4, [1, 1, 1], PROJECTED, id="on the constraint"),
        pytest.param([4, 4, -4], INSIDE, 4, [1, 1, 1], PROJECTED, id="from an infeasible point"),
        pytest.param([-3, 0, 2], [7, 2, -1], 99, [1, 1, 1], [5, 2, -1], id="on a bound"),
        pytest.param([-3, 0, 2], INSIDE, 99, [1, 0, 1], [1, 0, -1], id="with a variable held"),
        pytest.param([-3, 0, 2], INSIDE, -30, [1, 1, 1], [-5, -5, 5], id="with no feasible point"),
    ],
)
def test_it_converges_at_the_optimum_and_says_so(first, optimum, level, is_free, expected):
    problem = np.float64(first), np.float64(optimum), float(level), np.array(is_free, bool)
    solve = compiled(resolve_start(LAYOUT), *problem)
    assert solve.region.age < LIMIT / 2
    np.testing.assert_allclose(solve.centre.numbers, expected, atol=1e-5)
    assert (solve.centre.outputs[1] <= 0) == (level != -30)
