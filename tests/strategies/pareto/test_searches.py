"""`como_catcmawm` and `auto` on fronts that are known."""

import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import evojit

from ...running.conftest import quick_compilation  # noqa: F401

NAMES = "convex", "concave", "rotated"
PROBLEMS = [evojit.problems.get(name) for name in NAMES]
SPACE = PROBLEMS[0].space


def driven(strategy, objective, budget, names_points=False):
    """A compiled function of a seed and the objective's argument: the last state, and every value."""

    def run(seed, argument):
        def generation(state, key):
            points, state = strategy.ask(key, state)
            told = jax.vmap(objective, (0, None))(points, argument)
            told = told if strategy.n_constraints else (told,)
            return strategy.tell(state, *told, params=points if names_points else None), told[0]

        key = jax.random.key(seed)
        keys = jax.random.split(key, budget // strategy.population_size)
        state, values = jax.lax.scan(generation, strategy.init(key), keys)
        return strategy.front(state), strategy.best(state), values.reshape(-1, strategy.n_objectives)

    compiled = jax.jit(run)
    return lambda *arguments: jax.device_get(compiled(*arguments))


def share(values, problem):
    return (
        moocore.hypervolume(values[np.isfinite(values[:, 0])], ref=problem.reference_point)
        / problem.best_known
    )


def changed_problem(point, argument):
    """One of the problems, in other units, and failing on a share of its space."""
    index, units, failing = argument
    values = jax.lax.switch(index, [problem.objective for problem in PROBLEMS], point) * units
    return values.at[1].set(jnp.where((1e3 * point["x"].sum()) % 1 < failing, jnp.nan, values[1]))


@functools.cache
def search(engine):
    if engine == "como":
        return driven(evojit.como_catcmawm(SPACE), changed_problem, 20_000)
    return driven(evojit.auto(SPACE, 2_000, n_objectives=2), changed_problem, 2_000)


@pytest.mark.parametrize(("engine", "least"), [("como", 0.99), ("auto", 0.93)])
@pytest.mark.parametrize("index", range(3), ids=NAMES)
def test_the_share_of_the_best_hypervolume(engine, least, index):
    runs = [search(engine)(seed, (index, np.ones(2), 0.0)) for seed in range(5)]
    shares = [share(values, PROBLEMS[index]) for *_, values in runs]
    assert least < np.median(shares) <= 1
    assert share(runs[0][0].values, PROBLEMS[index]) > shares[0] - 0.01


@pytest.mark.parametrize("engine", ["como", "auto"])
def test_units_and_failures_do_not_matter(engine):
    units = np.array([1e-9, 1e9])
    front, best, values = search(engine)(0, (0, units, 0.2))
    assert np.isnan(values).any() and share(front.values / units, PROBLEMS[0]) > 0.95
    used = np.isfinite(front.values[:, 0])
    assert (np.diff(front.values[used, 0]) > 0).all() and np.isnan(front.params["x"][~used]).all()
    again = jax.vmap(PROBLEMS[0].objective)(jax.tree.map(lambda leaf: leaf[used], front.params))
    np.testing.assert_allclose(again * units, front.values[used], rtol=1e-5)
    assert abs(np.subtract(*(best.value / units))) < 0.1  # the problem is symmetric


def test_an_outlier_does_not_derail_como():
    def objective(x, penalty):
        values = jnp.stack([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])
        return jnp.where(((1e3 * x.sum()) % 1 < 0.01) & (penalty > 0), jnp.stack([0, penalty]), values)

    run = driven(evojit.como_catcmawm(evojit.Real(-5, 5, shape=3)), objective, 4_000)
    plain, *others = (run(0, np.float32(penalty)) for penalty in (0, 1e6, 3e38))
    for front, best, _ in others:
        assert front.values[0, 1] >= 1e6
        volume, usual = (
            moocore.hypervolume(np.nan_to_num(own.values, nan=9), ref=[3.3, 3.3]) for own in (front, plain[0])
        )
        assert volume > 0.995 * usual
        np.testing.assert_allclose(best.value, plain[1].value, atol=0.1)


def plane(x, _):
    """Three objectives, whose constrained front is the simplex, with a hypervolume of 5/6."""
    return x, 1 - x.sum(keepdims=True)


@pytest.mark.parametrize(
    ("factory", "budget", "names_points"),
    [
        (evojit.como_catcmawm, 4_000, False),
        (evojit.como_catcmawm, 4_000, True),
        (functools.partial(evojit.auto, max_evaluations=1_000, population_size=2), 1_000, True),
    ],
)
def test_three_objectives_under_a_constraint(factory, budget, names_points):
    strategy = factory(evojit.Real(0, 1, shape=3), n_objectives=3, n_constraints=1)
    front, best, _ = driven(strategy, plane, budget, names_points)(0, None)
    values = front.values[np.isfinite(front.values[:, 0])]
    assert (values.sum(1) >= 1 - 1e-6).all() and best.violation == 0
    assert 0.9 < moocore.hypervolume(values, ref=[1, 1, 1]) / (5 / 6) < 1


def test_a_reference_point_keeps_the_search_to_its_corner():
    strategy = evojit.como_catcmawm(evojit.Real(-5, 5), reference_point=(0.16, 0.64))
    *_, values = driven(strategy, lambda x, _: jnp.stack([x**2, (x - 1) ** 2]), 3_000)(0, None)
    centres = values[-strategy.population_size :][:10]
    np.testing.assert_allclose(np.sqrt(centres[:, 0]), 0.3, atol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evojit.como_catcmawm(SPACE, 4), "turn the others into constraints"),
        (lambda: evojit.auto(SPACE, 100, n_objectives=4), "turn the others into constraints"),
        (lambda: evojit.como_catcmawm(SPACE, 1), "for one objective use catcmawm"),
        (lambda: evojit.como_catcmawm(SPACE, reference_point=[1, np.nan]), "2 finite numbers"),
        (lambda: evojit.auto(SPACE, 100, reference_point=[1]), "pass n_objectives"),
        (lambda: evojit.with_restarts(evojit.como_catcmawm(SPACE)), "takes one objective"),
    ],
)
def test_bad_settings_name_the_way_out(call, message):
    with pytest.raises(ValueError, match=message):
        call()
