"""Properties over random spaces and random values.

`Harness.drive` checks on each example that candidates lie in the space, that the best is the least value
so far, and that the state keeps its shapes and dtypes and holds no NaN.
"""

import functools

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import evojit
from evojit import Categorical, Integer, Ordinal, Real
from evojit.space import Layout, Point

from . import cases
from .contenders import CONTENDERS, SPECIALISTS
from .harness import BLOCK, RUNS, Harness, assert_inside, quick_compilation

seeded = functools.partial(settings, derandomize=True, database=None, deadline=None)

magnitudes = st.builds(lambda m, e: m * 10.0**e, st.floats(1, 9), st.integers(-9, 9))
shapes = st.sampled_from([None, 2, (1, 2)])


@st.composite
def reals(draw):
    size, log = draw(magnitudes), draw(st.booleans())
    low = size * draw(st.sampled_from([1] if log else [1, 0, -1]))
    high = low + size * draw(st.sampled_from([1e-3, 0.3, 2, 1e4, 0]))
    open_sides = [(low, None)] if log else [(low, None), (None, high), (None, None)]
    bounds = draw(st.sampled_from([(low, high)] * 3 + open_sides))
    return Real(*bounds, log=log, shape=draw(shapes))


@st.composite
def integers(draw):
    log = draw(st.booleans())
    low, steps = draw(st.integers(1 if log else -(10**6), 10**6)), draw(st.sampled_from([1, 2, 9, 10**5, 0]))
    step = draw(st.integers(1, 7))
    return Integer(low, low + steps * step + draw(st.integers(0, step - 1)), step=step, log=log)


ordinals = st.lists(st.integers(-999, 999).map(lambda n: n / 7), min_size=1, max_size=5, unique=True).map(
    Ordinal
)
categoricals = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(lambda sizes: Categorical(sizes=sizes))
any_spaces = st.recursive(
    reals() | integers() | ordinals | categoricals,
    lambda inner: st.tuples(inner, inner) | st.dictionaries(st.sampled_from("abc"), inner, min_size=1),
    max_leaves=4,
)


@st.composite
def sequences(draw):
    """Values for each run, generation and sample: few distinct ones, extreme ones, noise or a steady gain."""
    pool = draw(st.lists(st.floats(width=32, allow_subnormal=False), min_size=1))
    noise, trend = draw(st.sampled_from([0, 0.5, 0.95])), draw(st.sampled_from([0, -1, 1]))

    def replace(rng, generation, shape):
        drift = rng.normal(size=shape) + trend * generation
        return True, np.where(rng.random(shape) < noise, drift, rng.choice(pool, shape))

    return replace


def assert_distributions_are_sound(search, sizes, margin):
    if search.categories is not None:
        q = np.asarray(search.categories.probabilities, float)
        exists = np.arange(q.shape[2]) < sizes[:, None]
        np.testing.assert_allclose(q.sum(2), 1, atol=1e-6)
        assert (q[:, ~exists] == 0).all()
        assert (np.where(exists, q, 1).min(2) >= margin * (1 - 1e-5)).all()
    if search.gaussian is not None:
        # L L^T is positive definite if L is triangular, finite, and positive on its diagonal.
        factor = np.asarray(search.gaussian.factor)
        assert np.isfinite(factor).all()
        assert (np.triu(factor, 1) == 0).all()
        assert (np.diagonal(factor, axis1=1, axis2=2) > 0).all()
        assert (np.asarray(search.gaussian.step_size) > 0).all()


def assert_only_the_order_matters(harness, data, seed):
    values = np.random.default_rng(seed).integers(-40, 40, (RUNS, BLOCK, harness.strategy.population_size))
    plain, *others = (
        harness.drive(2 * BLOCK, data, replace=lambda *_, told=told: (True, told), seed=seed)
        for told in (values, np.exp(values), 1e6 + values**3, -values)
    )
    for increasing in others[:2]:
        cases.assert_same_candidates(plain, increasing, slice(None), "an increasing transform")
    with pytest.raises(AssertionError, match="decreasing"):
        cases.assert_same_candidates(plain, others[2], slice(None), "a decreasing transform")


@seeded(max_examples=20)
@given(any_spaces, st.integers(0, 2**32))
def test_any_point_of_the_flat_coordinates_lies_in_the_space(space, seed):
    layout, rng = Layout(space), np.random.default_rng(seed)
    layout.check_precision()
    low, high = np.clip(tuple(layout.reals), -1e30, 1e30)
    share = rng.uniform(-0.2, 1.2, (64, layout.n_continuous)).clip(0, 1)
    points = Point(
        (low * (1 - share) + high * share).astype(np.float32),
        rng.integers(layout.grids.count, size=(64, layout.n_integer), dtype=np.int32),
        rng.integers(layout.sizes, size=(64, layout.n_categorical), dtype=np.int32),
    )
    params = jax.jit(jax.vmap(layout.to_params), compiler_options=quick_compilation())(points)
    jax.tree.map(assert_inside, space, jax.device_get(params))


@pytest.mark.parametrize("name", CONTENDERS)
@seeded(max_examples=12)
@given(replace=sequences(), seed=st.integers(0, 2**32))
def test_any_values_leave_any_strategy_sound(name, bench_of, replace, seed):
    harness = bench_of(name).awkward
    search = harness.drive(2 * BLOCK, cases.settings(), replace=replace, seed=seed).state.search
    if name in ("catcma", "catcmawm", "icatcma"):
        n_discrete = 3 if name == "catcmawm" else 1
        margin = (1 - 0.73 ** (1 / n_discrete)) / 2  # the papers' default for three categories
        assert_distributions_are_sound(getattr(search, "search", search), np.array([3]), margin)


@pytest.mark.parametrize("name", SPECIALISTS)
@seeded(max_examples=4, phases=[Phase.generate])
@given(replace=sequences(), seed=st.integers(0, 2**32))
def test_any_values_leave_a_specialist_sound(name, bench_of, replace, seed):
    bench_of(name).awkward.drive(2 * BLOCK, cases.settings(), replace=replace, seed=seed)


@pytest.mark.parametrize("name", ["catcma", "catcmawm", "icatcma"])
@seeded(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_an_evolution_strategy_sees_only_the_order_of_the_values(name, bench_of, seed):
    assert_only_the_order_matters(bench_of(name).awkward, cases.settings(), seed)


@seeded(max_examples=3, phases=[Phase.generate])  # each compiles, so a failure is not shrunk
@given(
    space=st.tuples(st.just(Real()), any_spaces, integers() | ordinals, categoricals),
    margin=st.floats(0.001, 0.3),
    size=st.integers(4, 12),
    values=st.lists(sequences(), min_size=3, max_size=3),
)
def test_catcmawm_is_sound_in_any_space(space, margin, size, values):
    strategy = evojit.catcmawm(space, margin=margin, population_size=size)
    harness, sizes = Harness(strategy, space, lambda _, zero: zero, quick_compilation()), Layout(space).sizes
    for replace in values:
        search = harness.drive(4 * BLOCK, replace=replace).state.search
        assert_distributions_are_sound(search, sizes, margin / (sizes - 1))
    assert_only_the_order_matters(harness, 0.0, size)
