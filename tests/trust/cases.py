"""Inputs on which optimisers are known to fail, each with its right result.

The tests run short versions, and scripts/maintenance/soak.py runs every case at full length for every
strategy. A case takes a `Bench` and fails by an assertion. Those in the first part share one space, and so
one compiled program for each strategy. The harness checks what holds in every case: see `Harness.drive`.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit import Categorical, Integer, Ordinal, Real
from evojit.space import float_dtype

from .contenders import MODEL, small_budget
from .harness import BLOCK, RUNS, Harness, quick_compilation

CASES = {}
SOLVED = 1e-6  # of a sum of squared errors, each as a share of its variable's range


def case(*needs):
    """Register a case for the strategies that have these features."""

    def register(function):
        CASES[function.__name__] = function
        function.needs = frozenset(needs)
        return function

    return register


class Bench:
    """One strategy in the current precision, with the programs compiled for it so far."""

    def __init__(self, contender, *, is_soak=False):
        self.contender, self.is_soak = contender, is_soak
        self.has_small_budget = "small budget" in contender.has

    def harness(self, space, objective, *, is_brief=False, **options):
        """Compiled as for users where the run is long enough to repay it: in the soak, and for CatMADS."""
        is_long = (self.is_soak or self.contender.name == "catmads") and not is_brief
        compiler_options = None if is_long else quick_compilation()
        strategy = self.contender.make(space, **options)
        return Harness(strategy, space, objective, compiler_options, is_noisy="noise" in self.contender.has)

    def length(self, harness):
        """The generations within which a run must be done."""
        return small_budget(harness.space) if self.has_small_budget else 20_000

    def solve(self, harness, data=0.0, target=SOLVED, **options):
        record = harness.drive(self.length(harness), data, until=lambda best, _: best <= target, **options)
        assert (record.best[:, -1] <= target).all(), f"the runs end at {record.best[:, -1]}, above {target}"
        return record

    def run_until_it_stops(self, harness, data=0.0):
        record = harness.drive(self.length(harness), data, until=lambda _, stop: stop)
        assert record.stop.any(1).all(), f"should_stop did not fire in {record.stop.shape[1]} generations"
        assert record.is_finite.all(), "the state is not finite"
        return record

    def run_past_convergence(self, harness, data=0.0, target=SOLVED, generations=None):
        """A strategy for small budgets, whose steps are dear, by default goes five budgets far."""
        generations = generations or (5 * self.length(harness) if self.has_small_budget else 100_000)
        generations = generations if self.is_soak else 1500
        record = harness.drive(generations, data)
        assert record.is_finite.all(), "the state is not finite"
        assert (record.best[:, -1] <= target).all(), f"the runs end at {record.best[:, -1]}"

    @functools.cached_property
    def awkward(self):
        return self.mixed(Real(0, 1e-6), Real(0, 1e6), Real(0.9, 1))

    def mixed(self, *reals):
        space = {"reals": reals, "rate": Real(1e-8, 1, log=True), "c": Categorical(["a", "b", "c"])}
        space["constants"] = Categorical(["only"]), Integer(3, 3), Real(2, 2), Real(0.1, 0.1), Ordinal([7])
        if "integers" in self.contender.has:
            space |= {"epochs": Integer(1, 240), "stride": Integer(0, 10, step=3)}
        if "choice" in self.contender.has:
            space |= {"model": MODEL}
        objective = two_bowls if "several objectives" in self.contender.has else bowl
        return self.harness(space, functools.partial(objective, space))

    @functools.cached_property
    def box(self):
        def objective(x, data):
            distance = jnp.abs(x - data["optimum"])
            return jnp.sum(jnp.where(data["is_linear"] > 0, distance, distance**2))

        return self.harness(Real(0, 10, shape=4), objective, is_brief=True)

    @functools.cached_property
    def plane(self):
        def objective(x, slope):
            return jnp.where(slope == 0, x[0] ** 2 + 10 * (x[1] - 1) ** 2, slope * (x[0] + 0.5 * x[1]))

        return self.harness(Real(shape=2), objective)


def settings(scale=1.0, offset=0.0, valid_below=np.inf, failure=np.nan, optimum=(0.23, 0.81, 0.58)):
    """The data of `bowl`."""
    return {
        "scale": scale,
        "offset": offset,
        "valid_below": valid_below,
        "failure": failure,
        "optimum": optimum,
    }


def bowl(space, params, data):
    shares = [(x - v.low) / (v.high - v.low) for v, x in zip(space["reals"], params["reals"], strict=True)]
    errors = [share - optimum for share, optimum in zip(shares, data["optimum"], strict=True)]
    errors += [jnp.log10(params["rate"]) / 8 + 0.66]
    if "epochs" in params:
        errors += [(params["epochs"] - 171) / 240, (params["stride"] - 6) / 9]
    if "model" in params:
        model = params["model"]
        errors += [
            jnp.stack([model["line"]["slope"] + 0.3, (model["tree"]["depth"] - 5) / 5, 0.5])[model["choice"]]
        ]
    value = jnp.sum(jnp.stack(errors) ** 2) + 0.5 * (params["c"] != 1)
    return jnp.where(
        shares[0] < data["valid_below"], (value + data["offset"]) * data["scale"], data["failure"]
    )


def two_bowls(space, params, data):
    """The second has the optimum of its reals mirrored."""
    mirrored = data | {"optimum": [1 - share for share in data["optimum"]]}
    return jnp.stack([bowl(space, params, data), bowl(space, params, mirrored)])


def assert_same_candidates(one, other, runs, message):
    for a, b in zip(jax.tree.leaves(one.candidates), jax.tree.leaves(other.candidates), strict=True):
        differs = (a[runs] != b[runs]).any((0, 2))
        assert not differs.any(), f"{message}: the candidates differ from generation {differs.argmax()}"


# The cases that share the awkward space.


@case()
def mixed_space_past_convergence(bench):
    bench.run_past_convergence(bench.awkward, settings())


@case()
def constant_objective(bench):
    bench.run_until_it_stops(bench.awkward, settings(scale=np.array([0, 0, 1, -1]), offset=1e30))


@case()
def a_random_third_fails(bench):
    def replace(rng, generation, shape):
        return rng.random(shape) < 1 / 3, rng.choice([np.nan, np.inf], shape)

    bench.solve(bench.awkward, settings(), replace=replace)


@case()
def a_region_fails(bench):
    """A third of the space, or two thirds with the start among them."""
    data = settings(valid_below=np.repeat([2 / 3, 1 / 3], 2), failure=np.tile([np.nan, np.inf], 2))
    bench.solve(bench.awkward, data)


@case()
def whole_generations_fail(bench):
    def replace(rng, generation, shape):
        return (generation < 3) | (generation % 10 == 9), rng.choice([np.nan, np.inf], (RUNS, BLOCK, 1))

    bench.solve(bench.awkward, settings(), replace=replace)


@case()
def one_run_fails_throughout(bench):
    clean = bench.awkward.drive(6 * BLOCK, settings())
    record = bench.awkward.drive(6 * BLOCK, settings(scale=np.array([1, np.nan, 1, np.inf]), offset=0.0))
    assert (record.best[[1, 3]] == np.inf).all()
    assert_same_candidates(clean, record, [0, 2], "a failed run touched the others")


@case()
def huge_and_tiny_values(bench):
    """A power of two changes no rounding, so the search must be the same to the last bit."""
    plain = bench.awkward.drive(2 * BLOCK, settings(offset=1.0))
    for scale in (2.0**100, 2.0**-100):
        record = bench.awkward.drive(2 * BLOCK, settings(offset=1.0, scale=scale))
        assert_same_candidates(plain, record, slice(None), f"values times {scale:.0e}")
    for scale in (1e30, 1e-30):
        bench.solve(bench.awkward, settings(scale=scale), target=SOLVED * scale)


@case()
def the_largest_float_as_a_penalty(bench):
    largest = np.finfo(float_dtype()).max
    bench.solve(bench.awkward, settings(valid_below=2 / 3, failure=np.array([1e10, 1e30, largest, largest])))


@case()
def optimum_on_the_bounds(bench):
    corners = np.array([0, 1, 0, 1]), np.array([0, 1, 1, 0]), np.array([0, 1, 1, 1])
    bench.solve(bench.awkward, settings(optimum=corners), target=1e-10)


@case()
def first_samples_cover_the_decades(bench):
    """A folded Gaussian gives each of the eight 10% to 16% of them; a linear scale would give one 90%."""
    generations, seeds = (12, 8) if bench.has_small_budget else (1, 48)
    rates = [bench.awkward.drive(1, settings(), seed=seed).candidates["rate"] for seed in range(seeds)]
    samples = np.array(rates)[:, :, :generations].reshape(seeds * len(rates[0]), -1)
    samples = samples[:, 1:]  # the first point of `auto` is the start itself
    counts, _ = np.histogram(np.log10(samples), bins=8, range=(-8, 0))
    shares = counts / counts.sum()
    assert ((shares > 0.075) & (shares < 0.19)).all(), f"the decades have {counts} of the first samples"


@case()
def constants_and_steps(bench):
    candidates = bench.awkward.drive(2 * BLOCK, settings()).candidates
    held = [np.unique(leaf).tolist() for leaf in candidates["constants"]]
    assert held == [[0], [3], [2], [float_dtype().type(0.1)], [7]]
    if "stride" in candidates:
        assert np.unique(candidates["stride"]).tolist() == [0, 3, 6, 9]


SHARING = list(CASES)


# The cases that compile programs of their own.


@case()
def unlike_ranges_cost_nothing(bench):
    def typical(harness):
        records = [bench.solve(harness, settings(), seed=seed) for seed in range(8)]
        return np.median([record.generations_to(SOLVED) for record in records])

    unlike, alike = typical(bench.awkward), typical(bench.mixed(*[Real(1, 240)] * 3))
    assert unlike <= 1.2 * alike, f"a median of {unlike} generations, against {alike} with like ranges"


@case()
def optimum_in_a_corner(bench):
    corners = np.array([[0, 0, 0, 0], [10, 10, 10, 10], [0, 10, 0, 10], [10, 0, 0, 0]])
    for is_linear in (0, 1):
        data = {"optimum": corners, "is_linear": is_linear}
        bench.solve(bench.box, data, target=1e-10)
        step_size = bench.box.drive(1000, data).step_size.max()
        assert step_size <= 10, f"the step size grew to {step_size}"


@case("open bounds")
def quadratic_past_convergence(bench):
    bench.run_past_convergence(bench.plane, generations=100_000)


@case("open bounds")
def f_i_past_convergence(bench):
    """Here the categories switch variables off, and their variance drifts. Not every strategy solves it."""
    problem = evojit.problems.get("f_i", key=jax.random.key(0))
    harness = bench.harness(problem.space, lambda params, _: problem.objective(params))
    bench.run_past_convergence(harness, target=np.inf)


@case("open bounds")
def linear_objective_without_bounds(bench):
    slopes = np.array([1, -1, 1e-20, 1e3])
    bench.run_until_it_stops(bench.plane, slopes)
    record = bench.plane.drive(20_000 if bench.is_soak else 1000, slopes)
    assert record.is_finite.all(), "the state is not finite after should_stop"


@case()
def one_real(bench):
    bench.solve(
        bench.harness(Real(9.9, 10.1), lambda x, at: (5 * (x - at)) ** 2, is_brief=True),
        np.array([9.9, 9.93, 10, 10.1]),
    )


@case("integers")
def one_integer(bench):
    bench.solve(
        bench.harness(Integer(-50, 1000), lambda z, at: abs(z - at), is_brief=True),
        np.array([-50, 0, 617, 1000]),
    )


@case()
def one_categorical(bench):
    bench.solve(bench.harness(Categorical(7), lambda c, at: c != at, is_brief=True), np.array([0, 2, 5, 6]))


@case("integers")
def a_billion_integers(bench):
    space = Integer(0, 10**9)
    if float_dtype() == np.float32:
        with pytest.raises(ValueError, match=r"Integer\(0, 1000000000\).*cannot be told apart.*x64"):
            bench.contender.make(space)
        return
    record = bench.solve(
        bench.harness(space, lambda z, at: (z - at) ** 2, is_brief=True),
        np.array([0, 1, 123456789, 10**9 - 1]),
    )
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(record.state)) // RUNS
    archive = 64 * small_budget(space) * bench.has_small_budget
    assert size <= 4096 + archive, f"the state has {size} bytes"


@case("integers")
def a_nearly_irrelevant_integer(bench):
    def objective(z, weight):
        return (z[0] - 300.0) ** 2 + (z[1] - 700.0) ** 2 + weight * (z[2] - 500.0) ** 2

    harness = bench.harness(Integer(1, 1000, shape=3), objective, is_brief=True)
    record = bench.run_until_it_stops(harness, np.array([1e-6, 1e-9, 1e-12, 0]))
    at_stop = record.best[np.arange(RUNS), record.stop.argmax(1)]
    assert (at_stop < 1).all(), f"it stopped at {at_stop}, before the other two were right"


@case("integers")
def ellipsoid_with_binary_variables(bench):
    """The binary variables have the smallest weights, so the step size shrinks before they matter."""

    def objective(params, _):
        errors = jnp.concatenate([params["z"] - np.arange(10) % 2, params["x"] - 1.3])
        return jnp.sum(1e6 ** np.linspace(0, 1, 20) * errors**2)

    harness = bench.harness({"x": Real(-5, 5, shape=10), "z": Integer(0, 1, shape=10)}, objective)
    runs = 100 if bench.is_soak and not bench.has_small_budget else 12
    drive = functools.partial(
        harness.drive, 5000 if bench.is_soak else 1500, until=lambda best, _: best <= SOLVED
    )
    solved = sum((drive(seed=seed).best[:, -1] <= SOLVED).sum() for seed in range(runs // RUNS))
    assert solved >= 0.95 * runs, f"{solved} of {runs} runs reach the optimum"


def _solve_with_population(bench, size, n):
    def objective(params, _):
        return jnp.mean((params["x"] - 0.3) ** 2) + (params["c"] != 1)

    space = {"x": Real(-1, 1, shape=n), "c": Categorical(2)}
    harness = bench.harness(space, objective, is_brief=size < 10, population_size=size)
    for seed in range(4 if size < 10 else 1):
        bench.solve(harness, seed=seed)


@case("population_size")
def population_of_3(bench):
    _solve_with_population(bench, 3, n=2)


@case("population_size")
def population_of_300_in_40_dimensions(bench):
    _solve_with_population(bench, 300, n=40)


@case()
def minimize_keeps_the_budget_and_warns_of_a_failed_run(bench):
    space = Real(-1, 1, shape=2)
    strategy = bench.contender.make(space)

    def objective(x, optimum):
        return jnp.sum((x - optimum) ** 2)

    def minimize(optima):
        options = {"strategy": strategy, "num_runs": 3, "per_run": np.array(optima), "stop_early": False}
        return jax.device_get(evojit.minimize(objective, space, max_evaluations=101, **options))

    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        clean = minimize([0.1, 0.2, 0.3])
    with pytest.warns(RuntimeWarning, match="every evaluation failed"):
        result = minimize([0.1, np.nan, 0.3])
    assert result.best_value.tolist() == [clean.best_value[0], np.inf, clean.best_value[2]]
    assert (clean.evaluations == 101 - 101 % strategy.population_size).all()
    assert (result.evaluations <= 101).all()
