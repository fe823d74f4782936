"""Strategies that compile in a moment, for tests of what the sampler does with any strategy."""

import jax
import jax.numpy as jnp
import numpy as np

from evojit.extend import Kernel, Point, no_incumbent, searchable, to_strategy

TABLE_ROWS = 997


def random_search(space, n_constraints=0, size=8):
    """It looks its points up in a table, since JAX's random numbers are slow to compile."""
    layout, random = searchable(space), np.random.default_rng(0)
    table = Point(
        random.uniform(*layout.reals, (TABLE_ROWS, layout.n_continuous)),
        random.integers(layout.grids.count, size=(TABLE_ROWS, layout.n_integer), dtype=np.int32),
        random.integers(layout.sizes, size=(TABLE_ROWS, layout.n_categorical), dtype=np.int32),
    )

    def init(key, start):
        return {"best": no_incumbent(layout, start, n_constraints), "row": jnp.int32(0)}

    def ask(key, search):
        rows = (search["row"] + jnp.arange(size)) % TABLE_ROWS
        return jax.tree.map(lambda column: jnp.asarray(column)[rows], table), search | {
            "row": search["row"] + size
        }

    parts = {
        "tell": lambda search, *told: search,
        "learn": lambda search, *told: search,
        "best": lambda search: search["best"],
        "should_stop": lambda search: jnp.asarray(False),
        "diagnostics": lambda search: {},
    }
    return to_strategy(Kernel("random_search", layout, size, n_constraints, init, ask, **parts))


def one_at_a_time(space, n_constraints=0):
    return random_search(space, n_constraints, size=1)
