"""The peers' side of benchmark.py. Each function returns a `Workload` on the same problem as ours."""

import functools
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import cmaes
import fcmaes_rust
import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jax.sharding import Mesh, PartitionSpec


class Workload(NamedTuple):
    """Something to time, and how many generations of single runs one call of it does."""

    call: Callable[[], object]
    generations: int


def seconds(workload: Workload) -> float:
    """The time of one call."""
    began = time.perf_counter()
    workload.call()
    return time.perf_counter() - began


def with_best_blas(workload: Workload) -> Workload:
    """The workload under one BLAS thread or all, whichever suits it."""

    def limited(threads: int) -> Workload:
        controller = threadpoolctl.ThreadpoolController()
        return workload._replace(call=controller.wrap(limits=threads, user_api="blas")(workload.call))

    workload.call()
    return min(map(limited, {1, os.cpu_count() or 1}), key=seconds)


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


def cmaes_como(evaluations: int) -> Workload:
    """`cmaes.COMOCatCMAwM` on the problem convex. It counts evaluations, not generations."""

    def values(p: Any) -> list[float]:
        return [
            ((p.x - a) ** 2).sum() / 12 + ((p.z - 2 * a) ** 2).sum() / 36 + (3 - p.c[:, a].sum()) / 9
            for a in (0, 1)
        ]

    def call() -> None:
        optimiser, made = cmaes.COMOCatCMAwM([[-5, 5]] * 4, [list(range(-5, 6))] * 3, [4] * 3, seed=0), 0
        while made < evaluations:
            solutions = [(p, values(p)) for p in optimiser.ask_iter()]
            optimiser.tell(solutions)
            made += len(solutions)

    return Workload(call, evaluations)


def cmaes_cma(size: int, generations: int) -> Workload:
    """`cmaes.CMA` on the sphere."""

    def call() -> None:
        optimiser = cmaes.CMA(mean=np.ones(size), sigma=1.0, seed=0)
        for _ in range(generations):
            points = [optimiser.ask() for _ in range(optimiser.population_size)]
            optimiser.tell([(x, x @ x) for x in points])

    return Workload(call, generations)


def fcmaes_cma(size: int, population: int, generations: int) -> Workload:
    """`fcmaes_rust.ACMA` on the sphere, by ask and tell with the objective in NumPy."""

    def call() -> None:
        optimiser = fcmaes_rust.ACMA(np.ones(size), [], [], [1.0], popsize=population, seed=0, stop_hist=0.0)
        for _ in range(generations):
            points = optimiser.ask()
            optimiser.tell((points * points).sum(1))

    return Workload(call, generations)


def evosax_cma(*sizes: int) -> Workload:
    """`evosax` CMA_ES on the sphere, vmapped, and sharded over as many devices as ours.

    On a CPU its batched eigh hangs unless JAX has more threads than devices (see
    evojit/_jax/linalg.py). That is a setting of the process, so it gets one of its own.
    """
    if jax.default_backend() != "cpu":
        return _evosax_cma(*sizes)

    def call() -> int:
        return _other_process().submit(_call_evosax, *sizes).result()

    return Workload(call, call())


@functools.cache
def _other_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (jax.device_count(),))


def _prepare(devices: int) -> None:
    os.environ["PJRT_NPROC"] = str(2 * devices)
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)


def _call_evosax(*sizes: int) -> int:
    workload = _evosax_cma(*sizes)
    workload.call()
    return workload.generations


@functools.cache
def _evosax_cma(size: int, population: int, runs: int, generations: int) -> Workload:
    from evosax.algorithms import CMA_ES  # which starts JAX's backend, so only once the devices are set

    algorithm = CMA_ES(population_size=population, solution=jnp.zeros(size))
    params = algorithm.default_params

    def one_run(key: jax.Array) -> jax.Array:
        def generation(state: object, key: jax.Array) -> tuple[object, None]:
            points, state = algorithm.ask(key, state, params)
            return algorithm.tell(key, points, jnp.sum(points**2, axis=1), state, params)[0], None

        state = algorithm.init(key, jnp.ones(size), params)
        return jax.lax.scan(generation, state, jax.random.split(key, generations))[0].best_fitness

    return with_best_blas(sharded(jax.vmap(one_run), runs, generations))


def sharded(batch: Callable[[jax.Array], jax.Array], runs: int, generations: int) -> Workload:
    """A function of a batch of keys, spread over all devices."""
    runs += -runs % jax.device_count()
    mesh, split = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    program = jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))
    keys = jax.random.split(jax.random.key(0), runs)
    return Workload(lambda: program(keys).block_until_ready(), runs * generations)
