"""A strategy that compiles in no time, and a problem for it, so that these tests pay for the driver alone."""

import contextlib
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import evojit
from evojit.extend import Incumbent, Kernel, Point, best_of, better_of, no_incumbent, searchable, to_strategy
from evojit.space import float_dtype

POPULATION = 4
SPACE = {"x": evojit.Real(shape=(2,)), "c": evojit.Categorical(["a", "b", "c"])}


class Search(NamedTuple):
    best: Incumbent
    radius: jax.Array
    pending: Point
    last_key: jax.Array  # a typed key, which a state may hold


def random_words(key, count):
    """A few rounds of multiply and shift: random enough here, and quick to compile."""
    words = jnp.arange(count, dtype=jnp.uint32)
    for part in jax.random.key_data(key):
        words = (words + part) * np.uint32(0x9E3779B1)
        words = (words ^ (words >> 15)) * np.uint32(0x85EBCA6B)
        words ^= words >> 13
    return words


def local_search(space, population_size=POPULATION, n_constraints=0, smallest_radius=0.0, learns=True):
    """Sample round the best point, widening on a success and narrowing on a failure."""
    layout = searchable(space)
    n, m = layout.n_continuous, layout.n_categorical

    def init(key, start):
        best = no_incumbent(layout, start, n_constraints)
        pending = jax.tree.map(lambda leaf: jnp.zeros((population_size, *leaf.shape), leaf.dtype), best.point)
        return Search(best, jnp.append(start.x_deviation, 1)[0], pending, key)

    def ask(key, search):
        words = random_words(key, population_size * (n + m)).reshape(population_size, n + m)
        x = search.best.point.x[None] + search.radius * (
            (words[:, :n] >> 8).astype(float_dtype()) / 2**23 - 1
        )
        c = (words[:, n:] % layout.sizes.astype(np.uint32)[None]).astype(jnp.int32)
        pending = Point(x, search.pending.z, c)
        return pending, search._replace(pending=pending, last_key=key)

    def tell(search, values, constraints):
        best = better_of(search.best, best_of(search.pending, values, constraints))
        is_success = (best.value != search.best.value) | (best.violation != search.best.violation)
        return search._replace(best=best, radius=search.radius * jnp.where(is_success, 1.25, 0.875))

    def learn(search, point, value, constraints):
        told = best_of(jax.tree.map(lambda leaf: leaf[None], point), value[None], constraints[None])
        best = better_of(search.best, told)
        is_success = (best.value != search.best.value) | (best.violation != search.best.violation)
        return search._replace(best=best, radius=search.radius * jnp.where(is_success, 1.25, 0.96875))

    kernel = Kernel(
        name="local_search",
        layout=layout,
        population_size=population_size,
        n_constraints=n_constraints,
        init=init,
        ask=ask,
        tell=tell,
        best=lambda search: search.best,
        should_stop=lambda search: search.radius < smallest_radius,
        diagnostics=lambda search: {"step_size": search.radius},
        learn=learn if learns else None,
    )
    return to_strategy(kernel)


def streaming(space, n_constraints=0):
    """`local_search` as an engine, which `minimize` does not keep to its generations."""
    return to_strategy(local_search(space, n_constraints=n_constraints).kernel._replace(engine="toy"))


def bowl(params):
    """0 at x = (1, 1) and c = "b"."""
    return jnp.sum((params["x"] - 1) ** 2) + jnp.where(params["c"] == 1, 0.0, 1.0)


def costly(params):
    """The bowl, after enough work to be worth two devices."""
    return bowl(params) + 1e-3 * jnp.cos(params["x"][0] * jnp.linspace(0, 1, 2**15)).mean()


def shifted(params, shift):
    return bowl(params) + shift


def python_bowl(params):
    return sum((x - 1) ** 2 for x in params["x"]) + {"a": 1, "b": 0, "c": 1}[params["c"]]


def minimize(objective=bowl, **options):
    return evojit.minimize(objective, SPACE, **{"max_evaluations": 400, "strategy": local_search, **options})


def batch(**options):
    """Runs that end at different times, in three chunks on two devices."""
    return minimize(num_runs=75, target=1e-3, **options)


def wait_for_the_compiler():
    """A thread that traces a program may begin another that compiles it."""
    while busy := [thread for thread in threading.enumerate() if thread.name == "evojit-compiler"]:
        busy[0].join()


@contextlib.contextmanager
def compilations():
    """Those that begin in the block, also if they end later; and none that began before it."""
    wait_for_the_compiler()
    seen, is_listening = [], True

    def listen(event, duration, **_):
        if is_listening and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    wait_for_the_compiler()
    is_listening = False


def leaves(tree):
    is_key = lambda leaf: jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)  # noqa: E731
    return [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in jax.tree.leaves(tree)]


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(leaves(first), leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def assert_close(first, second):
    """Equal but for rounding; the arguments are results or their lists of leaves."""
    for a, b in zip(leaves(first), leaves(second), strict=True):
        if a.dtype.kind == "f":
            np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-6, strict=True)
        else:
            np.testing.assert_array_equal(a, b, strict=True)
