"""The search as a whole, against the evaluation counts of `cmaes` 0.13.1 and the ICatCMA paper's table."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit

RUNS = 100
SMALL = {"n_continuous": 5, "n_categorical": 5, "n_categories": 5}
LARGE = {"n_continuous": 10, "n_categorical": 10, "n_categories": 10}
MIXED = {"n_continuous": 6, "n_integer": 6, "n_categorical": 6, "n_categories": 5}
# The median evaluations to 1e-10 that `cmaes` needs from the same starts.
ROWS = [
    ("catcma", SMALL, -3, {"sphere_com": 1255, "rosenbrock_clo": 3565, "mc_proximity": 1385}),
    ("catcma", LARGE, -3, {"sphere_com": 2610, "rosenbrock_clo": 9342, "mc_proximity": 3360}),
    (
        "catcmawm",
        MIXED,
        1,
        {"sphere_int_com": 2646, "ellipsoid_int_clo": 4422, "rellipsoid_int_clo": 5118, "mv_proximity": 2904},
    ),
]


def evaluations(strategy, sizes, low, names):
    """Evaluations to 1e-10, (problems, runs), with inf for a failure. The problems share one program."""
    problems = [evojit.problems.get(name, **sizes) for name in names]
    space = problems[0].space
    kinds = sorted(space.keys() - {"c"})

    def mean(key):
        draws = jax.random.uniform(key, (len(kinds), sizes["n_continuous"]), minval=low, maxval=3)
        return dict(zip(kinds, draws, strict=True))

    result = evojit.minimize(
        lambda params, which: jax.lax.switch(which, [problem.objective for problem in problems], params),
        space,
        strategy=strategy,
        num_runs=RUNS * len(names),
        per_run=np.repeat(np.arange(len(names)), RUNS),
        max_evaluations=50_000,
        target=1e-10,
        mean=mean,
        sigma=1.0,
    )
    counts = np.asarray(result.evaluations_to_target).reshape(-1, RUNS)
    return np.where(counts < 0, np.inf, counts)


@pytest.mark.parametrize(("strategy", "sizes", "low", "medians"), ROWS, ids=["5", "10", "mixed"])
def test_the_search_needs_no_more_evaluations_than_cmaes(x64, strategy, sizes, low, medians):
    counts = evaluations(strategy, sizes, low, list(medians))
    assert np.all(np.isfinite(counts).mean(axis=1) >= 0.9)
    assert np.all(np.median(counts, axis=1) <= 1.15 * np.array(list(medians.values())))


def test_auto_finishes_the_runs_that_one_start_leaves_in_a_local_optimum(x64):
    _, sizes, low, medians = ROWS[0]
    counts = evaluations("auto", sizes, low, list(medians))
    assert np.isfinite(counts).all()
    assert np.all(np.median(counts, axis=1) <= 1.5 * np.array(list(medians.values())))


@pytest.mark.parametrize(
    ("strategy", "name", "alpha", "sigma", "least"),
    [
        ("icatcma", "f_ii", 16.0, 1 / 35, 90),
        (functools.partial(evojit.icatcma, freeze_generations="adaptive"), "f_ii", 16.0, 1 / 35, 90),
        ("auto", "f_iii", 16.0, None, 98),  # the paper's best is .22
    ],
    ids=["icatcma", "adaptive", "auto"],
)
def test_interacting_variables_with_an_instance_for_each_run(x64, strategy, name, alpha, sigma, least):
    result = evojit.minimize(
        lambda params, key: evojit.problems.get(name, alpha=alpha, key=key).objective(params),
        evojit.problems.get(name).space,
        strategy=strategy,
        num_runs=RUNS,
        per_run=jax.random.split(jax.random.key(1), RUNS),
        max_evaluations=1_000_000 if strategy == "auto" else 70_000,
        target=1e-10,
        sigma=sigma,
    )
    assert (result.best_value <= 1e-10).sum() >= least


@pytest.mark.parametrize(("strategy", "name"), [("catcma", "sphere_com"), ("catcmawm", "sphere_int_com")])
def test_float32_reaches_1e_8(strategy, name):
    problem = evojit.problems.get(name)
    result = evojit.minimize(
        problem.objective, problem.space, strategy=strategy, num_runs=64, max_evaluations=10_000, target=1e-8
    )
    assert result.best_value.dtype == jnp.float32
    assert result.best_value.max() <= 1e-8


def test_a_run_is_the_same_alone_and_in_a_batch(x64):
    problem = evojit.problems.get("sphere_int_com", n_continuous=2, n_integer=2, n_categorical=2)
    run = functools.partial(
        evojit.run, evojit.catcmawm(problem.space), problem.objective, max_evaluations=400
    )
    keys = jax.random.split(jax.random.key(0), 5)
    alone, batch = run(keys[3]), jax.jit(jax.vmap(run))(keys)
    np.testing.assert_allclose(alone.history, batch.history[3], rtol=1e-6)
    assert not np.allclose(batch.history[2], batch.history[3])
