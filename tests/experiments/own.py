"""A user's module, with a problem and a strategy. Both compile quickly."""

import jax
import jax.numpy as jnp

import evojit
from evojit.extend import Kernel, Point, best_of, better_of, no_incumbent, searchable, to_strategy

SHIFT = 1.0
POPULATION = 8


def _distance(params):
    return jnp.sum((params["model"]["w"] - SHIFT) ** 2)


bowl = evojit.problems.Problem("bowl", {"model": {"w": evojit.Real(-4, 4, shape=2)}}, _distance)


def jitter(space, sigma=0.5, centre="Start"):
    """Normal samples about the start, with no learning."""
    assert centre == "Start"
    layout = searchable(space)
    nothing = jnp.zeros((POPULATION, 0), jnp.int32)

    def draw(key, mean):
        return Point(mean + sigma * jax.random.normal(key, (POPULATION, mean.size)), nothing, nothing)

    def init(key, start):
        return {"mean": start.x, "asked": draw(key, start.x), "best": no_incumbent(layout, start, 0)}

    def ask(key, search):
        points = draw(key, search["mean"])
        return points, search | {"asked": points}

    def tell(search, values, constraints):
        return search | {"best": better_of(search["best"], best_of(search["asked"], values, constraints))}

    return to_strategy(
        Kernel("jitter", layout, POPULATION, 0, init, ask, tell, lambda search: search["best"])
    )
