"""Short seeded searches of every strategy, which tests/strategies/test_pinned.py compares with kept values.

    python scripts/pin_searches.py [--check] [NAME ...]

Without --check it writes them anew. Do that only in a commit that means to change a search, and say so there.

A check tells the kept values, and not those of its own candidates. So another version of JAX, which rounds
otherwise, ranks every population alike, and the candidates stay close.
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import evojit

PINNED = Path(__file__).resolve().parents[1] / "tests" / "strategies" / "pinned"
TOLERANCES = {"float32": 2e-3, "float64": 1e-5}  # samples are drawn in float32, also for a float64 search
PLAIN = {"c": evojit.Categorical(sizes=[3, 2]), "x": evojit.Real(-3, 3, shape=2)}
MIXED = PLAIN | {"z": evojit.Integer(-4, 4)}
KEPT_GENERATIONS = 40  # of the candidates, evenly spaced
# The default is 0. CatMADS fits models to few points, and in about half of its float32 searches rounding
# decides a step. Its pin is the first search that is the same in float32 as in float64.
SEEDS = {"catmads": 1}


def outcome(params, plateau):
    """A bent bowl whose optimum moves with the categories, and a constraint that is active there."""
    (a, b), z, c = params["x"], params.get("z", 0), params["c"].astype(params["x"].dtype)
    value = jnp.cosh(a - 0.5 * c[0]) + 3 * (b - 0.3 * a**2) ** 2 + 0.2 * (z - 1 - a) ** 2 + c[1] - 0.3 * c[0]
    return jnp.maximum(value, plateau), jnp.stack([a + b - 0.7])


# The strategy, its generations, and a plateau on which an episode ends early enough for a restart.
SEARCHES = {
    "catcma": (lambda: evojit.catcma(PLAIN), 20, 0.0),
    "catcmawm": (lambda: evojit.catcmawm(MIXED, n_constraints=1), 20, 0.0),
    "icatcma": (lambda: evojit.icatcma(PLAIN, freeze_generations=8), 20, 0.0),
    "with_restarts": (lambda: evojit.with_restarts(evojit.catcma(PLAIN)), 80, 2.5),
    "catmads": (lambda: evojit.catmads(MIXED, 100, n_constraints=1), 40, 0.0),
    "auto-small": (lambda: evojit.auto(MIXED, 100, n_constraints=1), 40, 0.0),
    "auto-large": (lambda: evojit.auto(MIXED, 100_000), 120, 2.5),
    "como_catcmawm": (lambda: evojit.como_catcmawm(MIXED, n_kernels=3, samples_per_kernel=6), 20, 0.0),
}


def search(name, told=None):
    """The candidates, and the values and constraints that were told: `told`, or else the objective's."""
    make, generations, plateau = SEARCHES[name]
    strategy = make()

    def generation(state, inputs):
        key, kept = inputs
        candidates, state = strategy.ask(key, state)
        values, g = kept or jax.vmap(functools.partial(outcome, plateau=plateau))(candidates)
        outputs = values if strategy.n_objectives == 1 else jnp.column_stack([values, g])
        columns = [leaf.reshape(len(values), -1).astype(values.dtype) for leaf in jax.tree.leaves(candidates)]
        state = strategy.tell(state, outputs, g if strategy.n_constraints else None)
        return state, (jnp.concatenate(columns, axis=1), values, g)

    random = np.random.default_rng(SEEDS.get(name, 0))
    keys = random.integers(2**32, size=(generations + 1, 2), dtype=np.uint32)
    whole = jax.jit(lambda keys, told: jax.lax.scan(generation, strategy.init(keys[0]), (keys[1:], told))[1])
    candidates, values, g = jax.device_get(whole(keys, told))
    return {"candidates": candidates[:: max(generations // KEPT_GENERATIONS, 1)], "values": values, "g": g}


def check(name, precision):
    """Raise unless a search still asks for the kept candidates."""
    kept = np.load(PINNED / f"{name}-{precision}.npz")
    found = search(name, (kept["values"], kept["g"]))["candidates"]
    np.testing.assert_allclose(found, kept["candidates"], 0, TOLERANCES[precision], strict=True, err_msg=name)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=SEARCHES, help=f"of {', '.join(SEARCHES)}")
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--precision", choices=TOLERANCES, action="append")
    arguments = parser.parse_args()
    for precision in arguments.precision or TOLERANCES:
        jax.config.update("jax_enable_x64", precision == "float64")
        for name in arguments.names:
            if arguments.check:
                check(name, precision)
            else:
                np.savez_compressed(PINNED / f"{name}-{precision}.npz", **search(name))


if __name__ == "__main__":
    main()
