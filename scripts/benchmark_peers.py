"""The peers' side of scripts/benchmark.py. Each function returns a `Workload` on the same problem as ours."""

from collections.abc import Callable
from typing import NamedTuple

import cmaes
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec


class Workload(NamedTuple):
    """Something to time, and how many generations of single runs one call of it does."""

    call: Callable[[], object]
    generations: int


def cmaes_catcma(size: int, generations: int) -> Workload:
    """`cmaes.CatCMA` on sphere_com, with `size` of each kind and `size` categories."""

    def call() -> None:
        optimiser = cmaes.CatCMA(mean=np.ones(size), sigma=1.0, cat_num=np.full(size, size), seed=0)
        for _ in range(generations):
            points = [optimiser.ask() for _ in range(optimiser.population_size)]
            optimiser.tell([((x, c), x @ x + size - c[:, 0].sum()) for x, c in points])

    return Workload(call, generations)


def cmaes_catcmawm(size: int, generations: int) -> Workload:
    """`cmaes.CatCMAwM` on sphere_int_com."""

    def call() -> None:
        optimiser = cmaes.CatCMAwM(
            x_space=[[-np.inf, np.inf]] * size,
            z_space=[list(range(-3, 4))] * size,
            c_space=[size] * size,
            mean=np.ones(2 * size),
            sigma=1.0,
            cov=np.eye(2 * size),
            seed=0,
        )
        for _ in range(generations):
            points = [optimiser.ask() for _ in range(optimiser.population_size)]
            optimiser.tell([(p, p.x @ p.x + p.z @ p.z + size - p.c[:, 0].sum()) for p in points])

    return Workload(call, generations)


def evosax_cma(size: int, population: int, runs: int, generations: int) -> Workload:
    """`evosax` CMA_ES on the sphere, vmapped, and sharded over the same devices as ours."""
    from evosax.algorithms import CMA_ES  # which starts JAX's backend, so only once the devices are set

    algorithm = CMA_ES(population_size=population, solution=jnp.zeros(size))
    params = algorithm.default_params

    def one_run(key: jax.Array) -> jax.Array:
        def generation(state: object, key: jax.Array) -> tuple[object, None]:
            points, state = algorithm.ask(key, state, params)
            return algorithm.tell(key, points, jnp.sum(points**2, axis=1), state, params)[0], None

        state = algorithm.init(key, jnp.ones(size), params)
        return jax.lax.scan(generation, state, jax.random.split(key, generations))[0].best_fitness

    return sharded(jax.vmap(one_run), runs, generations)


def sharded(batch: Callable[[jax.Array], jax.Array], runs: int, generations: int) -> Workload:
    """A function of a batch of keys, spread over all devices."""
    runs += -runs % jax.device_count()
    mesh, split = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    program = jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))
    keys = jax.random.split(jax.random.key(0), runs)
    return Workload(lambda: program(keys).block_until_ready(), runs * generations)
