"""Short seeded searches of every strategy, which tests/strategies/test_pinned.py compares with kept values.

    python scripts/maintenance/pin_searches.py [--check] [NAME ...]

Without --check it writes them anew. Do that only in a commit that means to change a search, and say so there.

A check tells the kept values, and not those of its own candidates. So another version of JAX, which rounds
otherwise, ranks every population alike, and the candidates stay close.

That does not hold for a search on models. It takes the best of many points by a model in float32, so sooner
or later rounding decides a step. Its whole pin is compared on the kind of processor and the version of JAX
that wrote it, and elsewhere only its first trials.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evojit
from evojit._jax import fingerprints

PINNED = Path(__file__).resolve().parents[2] / "tests" / "strategies" / "pinned"
TOLERANCES = {"float32": 2e-3, "float64": 1e-5}  # samples are drawn in float32, also for a float64 search
PLAIN = {"c": evojit.Categorical(sizes=[3, 2]), "x": evojit.Real(-3, 3, shape=2)}
MIXED = PLAIN | {"z": evojit.Integer(-4, 4)}
WIDE = MIXED | {"unused": evojit.Real(shape=10)}
BRANCHES = {
    "line": {"slope": evojit.Real(0.01, 1, log=True)},
    "tree": {"depth": evojit.Integer(1, 6)},
    "flat": {},
}
BRANCHED = PLAIN | {"model": evojit.Choice(BRANCHES)}
KEPT_GENERATIONS = 40  # of the candidates, evenly spaced
PORTABLE_TRIALS = 24  # between two generations of AMD EPYC, these searches parted after 28 to 93 trials
# The default is 0. CatMADS fits models to few points, and in about half of its float32 searches rounding
# decides a step. Its pin is the first search that is the same in float32 as in float64.
SEEDS = {"catmads": 1}


def outcome(params, plateau):
    """A bent bowl whose optimum moves with the categories, and a constraint that is active there."""
    (a, b), z, c = params["x"], params.get("z", 0), params["c"].astype(params["x"].dtype)
    value = jnp.cosh(a - 0.5 * c[0]) + 3 * (b - 0.3 * a**2) ** 2 + 0.2 * (z - 1 - a) ** 2 + c[1] - 0.3 * c[0]
    if "model" in params:
        value = value + cost_of_model(params["model"], a)
    return jnp.maximum(value, plateau), jnp.stack([a + b - 0.7])


def cost_of_model(model, a):
    """The branch that is best at its optimum is not the best at its centre."""
    line = 0.2 + (model["line"]["slope"] - 0.1 * a**2) ** 2
    tree = 0.3 * (model["tree"]["depth"] - 6) ** 2
    return jnp.stack([line, tree, 0.5])[model["choice"]]


class Search(NamedTuple):
    """What is pinned."""

    make: Callable[[], evojit.Strategy]
    generations: int
    plateau: float = 0.0  # on which an episode ends early enough for a restart
    noise: float = 0.0  # the standard deviation of what is added to each value
    precisions: tuple[str, ...] = ("float32", "float64")


# A search on models takes several seconds to compile, so only the first of them is pinned in both precisions.
FLOAT64 = ("float64",)
SEARCHES = {
    "catcma": Search(lambda: evojit.catcma(PLAIN), 20),
    "catcmawm": Search(lambda: evojit.catcmawm(MIXED, n_constraints=1), 20),
    "icatcma": Search(lambda: evojit.icatcma(PLAIN, freeze_generations=8), 20),
    "with_restarts": Search(lambda: evojit.with_restarts(evojit.catcma(PLAIN)), 80, plateau=2.5),
    "catmads": Search(lambda: evojit.catmads(MIXED, 100, n_constraints=1), 40),
    "auto-small": Search(lambda: evojit.auto(MIXED, 100, n_constraints=1), 40),
    "auto-large": Search(lambda: evojit.auto(MIXED, 100_000), 120, plateau=2.5),
    "como_catcmawm": Search(lambda: evojit.como_catcmawm(MIXED, n_kernels=3, samples_per_kernel=6), 20),
    # It is long enough for a race and a final solve. On a plateau rounding would decide the solves' steps.
    "auto-polish": Search(lambda: evojit.auto(MIXED, 120), 120, precisions=FLOAT64),
    "auto-sweep": Search(lambda: evojit.auto(MIXED, 72, n_objectives=2), 72, precisions=FLOAT64),
    "auto-choice": Search(lambda: evojit.auto(BRANCHED, 72), 72, precisions=FLOAT64),
    "auto-stochastic": Search(
        lambda: evojit.auto(MIXED, 72, stochastic=True), 72, noise=0.1, precisions=FLOAT64
    ),
    "auto-stochastic-large": Search(
        lambda: evojit.auto(MIXED, 100_000, stochastic=True), 30, noise=0.1, precisions=FLOAT64
    ),
    "auto-mirrored": Search(
        lambda: evojit.auto(WIDE, 480, stochastic=True, shared_keys=True), 30, noise=0.1, precisions=FLOAT64
    ),
    "catcmawm-choice": Search(lambda: evojit.catcmawm(BRANCHED), 20, precisions=FLOAT64),
}


def search(name, told=None):
    """The candidates, and the values and constraints that were told: `told`, or else the objective's."""
    pinned = SEARCHES[name]
    strategy = pinned.make()

    def evaluate(candidates, noise):
        values, g = jax.vmap(functools.partial(outcome, plateau=pinned.plateau))(candidates)
        return values + noise.astype(values.dtype), g

    def generation(state, inputs):
        key, noise, kept = inputs
        candidates, state = strategy.ask(key, state)
        values, g = kept or evaluate(candidates, noise)
        outputs = values if strategy.n_objectives == 1 else jnp.column_stack([values, g])
        columns = [leaf.reshape(len(values), -1).astype(values.dtype) for leaf in jax.tree.leaves(candidates)]
        state = strategy.tell(state, outputs, g if strategy.n_constraints else None)
        return state, (jnp.concatenate(columns, axis=1), values, g)

    @jax.jit
    def whole(keys, noise, told):
        return jax.lax.scan(generation, strategy.init(keys[0]), (keys[1:], noise, told))[1]

    random = np.random.default_rng(SEEDS.get(name, 0))
    keys = random.integers(2**32, size=(pinned.generations + 1, 2), dtype=np.uint32)
    noise = pinned.noise * random.normal(size=(pinned.generations, strategy.population_size))
    candidates, values, g = jax.device_get(whole(keys, noise, told))
    return {"candidates": candidates[:: stride_of(pinned)], "values": values, "g": g}


def check(name, precision):
    """Raise unless a search still asks for the kept candidates."""
    kept = np.load(PINNED / f"{name}-{precision}.npz")
    found = search(name, (kept["values"], kept["g"]))["candidates"]
    expected = kept["candidates"]
    if SEARCHES[name].make().kernel.overlaps and kept["machine"] != machine():
        rows = PORTABLE_TRIALS // stride_of(SEARCHES[name])
        found, expected = found[:rows], expected[:rows]
    np.testing.assert_allclose(found, expected, 0, TOLERANCES[precision], strict=True, err_msg=name)


def machine():
    """A digest of what decides the rounding."""
    return fingerprints.of_values(fingerprints.processor(), jax.__version__)


def stride_of(pinned):
    return max(pinned.generations // KEPT_GENERATIONS, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=SEARCHES, help=f"of {', '.join(SEARCHES)}")
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--precision", choices=TOLERANCES, action="append")
    arguments = parser.parse_args()
    for precision in arguments.precision or TOLERANCES:
        jax.config.update("jax_enable_x64", precision == "float64")
        for name in arguments.names:
            if precision not in SEARCHES[name].precisions:
                continue
            if arguments.check:
                check(name, precision)
            else:
                np.savez_compressed(PINNED / f"{name}-{precision}.npz", machine=machine(), **search(name))


if __name__ == "__main__":
    main()
