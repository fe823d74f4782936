"""`min_sigma` and `rates`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit import Categorical, Choice, Integer, Real
from evojit.distributions import gaussian
from evojit.running.templates import Template

from ...running.conftest import quick_compilation  # noqa: F401

RATES = {"c_m": 0.6, "c_1": 0.1, "c_mu": 0.2, "c_c": 0.3, "c_sigma": 0.4, "d_sigma": 2.0}


def test_an_update_with_given_rates_is_that_of_the_tutorial(x64):
    n, size = 3, 8
    z, rank = np.random.default_rng(0).normal(size=(size, n)), np.arange(size)

    def updated(given):
        rates = gaussian.default_rates(n, size, active=True, diagonal=False, given=given)
        return gaussian.update(rates, gaussian.init(jnp.zeros(n), jnp.ones(n), diagonal=False), z, rank)

    raw = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    better, worse = raw[:4] / raw[:4].sum(), raw[4:] / -raw[4:].sum()
    mu_w, y = 1 / np.sum(better**2), better @ z[:4]
    negative = worse * min(1 + 0.1 / 0.2, 1 + 2 / np.sum(worse**2) / (mu_w + 2), 0.7 / (n * 0.2))
    weights = np.append(better, negative * n / np.sum(z[4:] ** 2, axis=1))
    p_c, p_sigma = (np.sqrt(c * (2 - c) * mu_w) * y for c in (0.3, 0.4))
    decay = 1 - 0.1 - 0.2 * (1 + negative.sum())
    covariance = decay * np.eye(n) + 0.1 * np.outer(p_c, p_c) + 0.2 * (z.T * weights) @ z
    chi = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))

    for found in (jax.jit(lambda: updated(RATES))(), jax.jit(updated)(RATES)):
        np.testing.assert_allclose(found.mean, 0.6 * y)
        np.testing.assert_allclose(found.factor @ found.factor.T, covariance)
        np.testing.assert_allclose(found.step_size, np.exp(0.4 / 2 * (np.linalg.norm(p_sigma) / chi - 1)))


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_min_sigma_holds_in_the_users_units_and_follows_a_jump(covariance):
    space = {
        "net": {"a": Real(shape=2), "b": Real(-5, 5)},
        "rate": Real(1e-6, 1, log=True),
        "units": Integer(0, 1000, step=10),
    }

    def objective(params, shift):
        a, b = params["net"]["a"], params["net"]["b"]
        of_reals = jnp.sum((a - shift) ** 2) + 100 * (a[0] - b) ** 2 + (jnp.log(params["rate"]) + 7) ** 2
        return 1 + of_reals + (params["units"] / 100 - 5 - shift) ** 2

    @jax.jit
    def search(scale):
        least = {"net": 0.1 * scale, "rate": 0.2 * scale, "units": 30 * scale}
        strategy = evojit.catcmawm(space, population_size=12, covariance=covariance, min_sigma=least)

        def generation(state, time):
            points, asked = strategy.ask(jax.random.fold_in(jax.random.key(0), time), state)
            told = strategy.tell(asked, jax.vmap(objective, (0, None))(points, 1.0 * (time >= 1500)))
            return told, (points, strategy.should_stop(told))

        last, (points, stops) = jax.lax.scan(generation, strategy.init(jax.random.key(1)), jnp.arange(1600))
        return points, stops, strategy.centre(last)

    points, stops, centre = jax.device_get(search(1.0))
    columns = points["net"]["a"][..., 1], points["net"]["b"], np.log(points["rate"]), points["units"]
    deviations = [np.sqrt(column[1000:1500].var(axis=1, ddof=1).mean()) for column in columns]
    ratios = np.array(deviations) / [0.1, 0.1, 0.2, 30]
    assert (ratios > 0.95).all() and (ratios < 1.5).all()
    assert not stops.any()
    assert np.abs(centre["net"]["a"] - 1).max() < 0.5 and abs(centre["units"] - 600) <= 50
    assert search(0.0)[1][:1500].any()


def test_min_sigma_holds_in_each_branch_of_a_choice_and_raises_a_narrow_start():
    space = Choice({"a": {"x": Real()}, "b": {"x": Real()}})
    strategy = evojit.catcma(space, population_size=200, min_sigma={"a": 0.5, "b": 0.05})

    def generation(state, key):
        points, asked = strategy.ask(key, state)
        told = strategy.tell(asked, jnp.where(points["choice"] == 0, points["a"]["x"], points["b"]["x"]) ** 2)
        return told, gaussian.deviations(asked.search.gaussian)

    first = strategy.init(jax.random.key(0), sigma=0.1)
    _, deviations = jax.lax.scan(generation, first, jax.random.split(jax.random.key(1), 20))
    np.testing.assert_allclose(deviations[0], [0.5, 0.1])
    np.testing.assert_allclose(np.min(deviations, axis=0), [0.5, 0.05], rtol=1e-4)


@pytest.mark.parametrize("jit", [True, False])
def test_they_reach_the_programs_of_minimize(jit):
    def last_samples(**options):
        result = evojit.minimize(
            lambda params: (params["x"] - 5) ** 2,
            {"x": Real()},
            strategy=functools.partial(evojit.catcma, population_size=50, **options),
            max_evaluations=500,
            jit=jit,
            record=True,
        )
        return np.array(result.trials()["x"][-50:]), result.centre["x"]

    samples, centre = last_samples(min_sigma={"x": 1.0}, rates={"c_m": 1.0})
    assert 0.7 < samples.std() < 1.5 and abs(centre - 5) < 0.5
    samples, centre = last_samples(min_sigma={"x": 30.0}, rates={"c_m": 0.0})
    assert samples.std() > 20 and centre == 0


@pytest.mark.parametrize("factory", [evojit.catcma, evojit.catcmawm, evojit.icatcma, evojit.como_catcmawm])
def test_their_values_are_no_part_of_a_program(factory):
    def template(name, value):
        space = {name: Real(shape=2), "c": Categorical(2)}
        return Template(factory(space, min_sigma={name: value}, rates={"c_mu": value}))

    one, other = template("x", 0.1), template("y", 0.2)
    assert one.key is not None and one.key == other.key
    assert not np.array_equal(one.numbers["float32"], other.numbers["float32"])
    assert (
        one.state_shapes.arrays.keys()
        == Template(factory(one.strategy.kernel.layout.space)).state_shapes.arrays.keys()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": {"c_mean": 1}}, "unknown name 'c_mean'; the names are .*c_m"),
        ({"rates": 0.1}, "rates must be a dict"),
        *[({"rates": {"c_mu": bad}}, "c_mu must be one number from 0 to 1") for bad in (-1, np.nan, [0.1])],
        ({"rates": {"d_sigma": 0}}, "d_sigma must be one number"),
        ({"rates": {"c_1": 0.6, "c_mu": 0.6}}, "must sum to at most 1"),
        ({"rates": {"c_1": 0.1}, "enhancements": False}, "have no effect"),
        *[({"min_sigma": bad}, "min_sigma must be finite and at least 0") for bad in (-1, np.nan, np.inf)],
        ({"min_sigma": {"y": 1}}, "min_sigma has the key 'y'"),
        ({"min_sigma": {"x": [1, 2, 3]}}, r"min_sigma of space\['x'\] must have shape \(2,\)"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evojit.catcma({"x": Real(shape=2)}, **options)
