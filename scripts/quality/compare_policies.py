"""Evolve policies of about 2,600 weights with `auto`, with a loop on `catcmawm`, and with evosax.

    python scripts/quality/compare_policies.py [--seeds 16] [--episodes 19200] [--tasks pendulum ...]
    python scripts/quality/compare_policies.py --tune --seeds 4

It prints a Markdown table, and needs the `benchmark` extra. docs/results/policies.md gives the method.
With --tune it prints the grid on the pendulum from which evosax's settings were chosen.
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import Open_ES, Sep_CMA_ES

import evojit

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tables import mean_and_error, print_header, print_row

WIDTH = 48  # of the hidden layers
POPULATION = 64
FRESH_EPISODES = 256
ACTIVATIONS = {"tanh": jnp.tanh, "relu": jax.nn.relu}
INFORMED_SIGMA = 0.1  # about LeCun's initial weights, as a user who knows networks would start

SIGMAS, LEARNING_RATES = (0.03, 0.1, 0.3, 1.0), (0.01, 0.03, 0.1, 0.3)  # the grid of --tune


class Peer(NamedTuple):
    """The settings of one of evosax's strategies."""

    gain: float  # of the initial weights; 0 starts from zeros
    sigma: float
    learning_rate: float = 0.0  # of OpenES


# The best entries of that grid, and evojit's default start.
PEERS = {
    ("OpenES", "tuned"): Peer(gain=1.0, sigma=1.0, learning_rate=0.3),
    ("Sep-CMA-ES", "tuned"): Peer(gain=1.0, sigma=0.3),
    ("Sep-CMA-ES", "default"): Peer(gain=0.0, sigma=1.0),
}

Params = dict[str, Any]  # "weights", "activation" and "width"
Policy = Callable[[jax.Array], jax.Array]  # from an observation to an action in [-1, 1]


def pendulum(policy: Policy, key: jax.Array) -> jax.Array:
    """The cost of 100 steps of Gym's Pendulum-v1, from a random angle and speed."""

    def step(state: Any, _: None) -> Any:
        angle, speed = state
        torque = 2 * policy(jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 8]))
        off_top = (angle + np.pi) % (2 * np.pi) - np.pi
        cost = off_top**2 + 0.1 * speed**2 + 0.001 * torque**2
        next_speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return (angle + 0.05 * next_speed, next_speed), cost

    turn, speed = jax.random.uniform(key, (2,), minval=-1, maxval=1)
    return jax.lax.scan(step, (np.pi * turn, speed), length=100)[1].sum()


def cart_pole(policy: Policy, key: jax.Array) -> jax.Array:
    """The cost of 150 steps of swinging up a pole that hangs from a cart, and keeping both at the centre."""
    cart_mass, pole_mass, half_length, gravity, seconds = 1.0, 0.1, 0.5, 9.8, 0.04
    mass = cart_mass + pole_mass

    def step(state: jax.Array, _: None) -> Any:
        place, speed, angle, spin = state
        sine, cosine = jnp.sin(angle), jnp.cos(angle)
        force = 10 * policy(jnp.stack([place / 2, speed / 4, cosine, sine, spin / 8]))
        push = (force + pole_mass * half_length * spin**2 * sine) / mass
        turning = (gravity * sine - cosine * push) / (half_length * (4 / 3 - pole_mass * cosine**2 / mass))
        next_speed = speed + seconds * (push - pole_mass * half_length * turning * cosine / mass)
        next_spin = jnp.clip(spin + seconds * turning, -25, 25)
        cost = 1 - cosine + jnp.minimum((place / 2.4) ** 2, 2.0)
        later = [place + seconds * next_speed, next_speed, angle + seconds * next_spin, next_spin]
        return jnp.stack(later), cost

    first = jnp.array([0, 0, np.pi, 0]) + 0.2 * jax.random.normal(key, (4,))
    return jax.lax.scan(step, first, length=150)[1].sum()


def ball_and_beam(policy: Policy, key: jax.Array) -> jax.Array:
    """The cost of 100 steps of rolling a ball to a random goal, by the torque on the beam that it lies on."""
    start, goal = jax.random.uniform(key, (2,), minval=-1, maxval=1)

    def step(state: jax.Array, _: None) -> Any:
        place, speed, tilt, spin = state
        torque = 2 * policy(jnp.stack([place, speed, tilt, spin, goal]))
        next_spin = spin + 0.05 * (torque - spin)
        next_speed = speed - 0.05 * 7 * jnp.sin(tilt)
        next_place = jnp.clip(place + 0.05 * next_speed, -2, 2)
        next_tilt = jnp.clip(tilt + 0.05 * next_spin, -0.5, 0.5)
        is_rolling = jnp.abs(next_place) < 2  # the ends of the beam stop it
        cost = jnp.abs(place - goal) + 0.05 * torque**2
        return jnp.stack([next_place, next_speed * is_rolling, next_tilt, next_spin]), cost

    return jax.lax.scan(step, jnp.zeros(4).at[0].set(start), length=100)[1].sum()


class Task(NamedTuple):
    """An environment, and a network of two hidden layers for it."""

    episode: Callable[[Policy, jax.Array], jax.Array]
    n_sensors: int

    def initial_weights(self, key: jax.Array) -> list[dict[str, jax.Array]]:
        """Return LeCun's normal weights, and biases of zero."""
        shapes = itertools.pairwise([self.n_sensors, WIDTH, WIDTH, 1])
        return [
            {"kernel": jax.random.normal(own, shape) / shape[0] ** 0.5, "bias": jnp.zeros(shape[1])}
            for own, shape in zip(jax.random.split(key, 3), shapes, strict=True)
        ]

    def space(self) -> Any:
        return {
            "weights": evojit.space_like(jax.eval_shape(self.initial_weights, jax.random.key(0))),
            "activation": evojit.Categorical(list(ACTIVATIONS)),
            "width": evojit.Integer(8, WIDTH),  # of the second layer
        }

    def cost(self, params: Params, key: jax.Array) -> jax.Array:
        """The objective: one episode."""
        *hidden_layers, last = params["weights"]
        output_weights = last["kernel"][:, 0] * (jnp.arange(WIDTH) < params["width"])

        def policy(signal: jax.Array) -> jax.Array:
            for layer in hidden_layers:
                summed = signal @ layer["kernel"] + layer["bias"]
                signal = jax.lax.switch(params["activation"], list(ACTIVATIONS.values()), summed)
            return jnp.tanh(signal @ output_weights + last["bias"][0])

        return self.episode(policy, key)


TASKS = {
    "pendulum": Task(pendulum, 3),
    "cart-pole": Task(cart_pole, 5),
    "ball-and-beam": Task(ball_and_beam, 5),
}


@functools.partial(jax.jit, static_argnums=0)
def fresh_cost(task: Task, params: Params) -> jax.Array:
    """The mean over episodes that no search has seen, which are the same for all."""
    keys = jax.random.split(jax.random.key(2**30), FRESH_EPISODES)
    return jax.vmap(task.cost, (None, 0))(params, keys).mean()


def start_of(task: Task, key: jax.Array, is_informed: bool) -> dict[str, Any]:
    """The keywords for evojit's start: none, or initial weights with a deviation that suits them."""
    if not is_informed:
        return {}
    return {"mean": {"weights": task.initial_weights(key)}, "sigma": {"weights": INFORMED_SIGMA}}


def by_auto(task: Task, episodes: int, seed: int, is_informed: bool, shared_keys: bool) -> Any:
    """The result of the documented call."""
    start = start_of(task, jax.random.key(seed), is_informed)
    noise = {"stochastic": True, "shared_keys": shared_keys}
    return evojit.minimize(task.cost, task.space(), max_evaluations=episodes, seed=seed, **noise, **start)


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def by_loop(task: Task, episodes: int, seed: int, is_informed: bool) -> Params:
    """The centre after a loop on the diagonal `catcmawm`, with one key for each generation."""
    strategy = evojit.catcmawm(task.space(), population_size=POPULATION, covariance="diagonal")

    def generation(state: Any, key: jax.Array) -> Any:
        ask_key, episode_key = jax.random.split(key)
        candidates, asked = strategy.ask(ask_key, state)
        return strategy.tell(asked, jax.vmap(task.cost, (0, None))(candidates, episode_key)), None

    key = jax.random.key(seed)
    first = strategy.init(key, **start_of(task, key, is_informed))
    keys = jax.random.split(jax.random.fold_in(key, 2**20), episodes // POPULATION)
    return strategy.centre(jax.lax.scan(generation, first, keys)[0])


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def by_evosax(task: Task, episodes: int, name: str, seed: int, activation: int, peer: Peer) -> Params:
    """The mean after the same loop on one of evosax's strategies, at full width."""
    key = jax.random.key(seed)
    gain, sigma, learning_rate = peer
    weights = jax.tree.map(lambda leaf: gain * leaf, task.initial_weights(key))
    if name == "OpenES":
        strategy = Open_ES(
            POPULATION, weights, optimizer=optax.adam(learning_rate), std_schedule=lambda _: sigma
        )
        settings = strategy.default_params
    else:
        strategy = Sep_CMA_ES(POPULATION, weights)
        settings = strategy.default_params.replace(std_init=sigma)

    def params_of(own: Any) -> Params:
        return {"weights": own, "activation": activation, "width": WIDTH}

    def generation(state: Any, key: jax.Array) -> Any:
        ask_key, episode_key, tell_key = jax.random.split(key, 3)
        population, asked = strategy.ask(ask_key, state, settings)
        costs = jax.vmap(lambda own: task.cost(params_of(own), episode_key))(population)
        return strategy.tell(tell_key, population, costs, asked, settings)[0], None

    keys = jax.random.split(jax.random.fold_in(key, 2**20), episodes // POPULATION)
    last, _ = jax.lax.scan(generation, strategy.init(key, weights, settings), keys)
    return params_of(strategy.get_mean(last))


def fresh_costs(task: Task, policies: list[Params]) -> np.ndarray:
    """Return the cost of each policy on the fresh episodes."""
    return np.array([fresh_cost(task, policy) for policy in policies])


def summary(costs: np.ndarray) -> str:
    """Return the mean cost with its standard error, and the median in brackets."""
    return f"{mean_and_error(costs, 0)} ({np.median(costs):.0f})"


def evojit_rows(task: Task, episodes: int, seeds: range) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield the search, the start and each seed's cost, for no search and for each of evojit's."""
    initial_weights = [task.initial_weights(jax.random.key(seed)) for seed in seeds]
    untrained = [{"weights": weights, "activation": 0, "width": WIDTH} for weights in initial_weights]
    yield "none", "initial weights", fresh_costs(task, untrained)
    for start, is_informed in (("default", False), ("informed", True)):
        shared = [by_auto(task, episodes, seed, is_informed, shared_keys=True) for seed in seeds]
        unshared = [by_auto(task, episodes, seed, is_informed, shared_keys=False) for seed in seeds]
        policies_by_search = {
            "**`auto`, shared keys, `best_params`**": [result.best_params for result in shared],
            "**`auto`, shared keys, `centre`**": [result.centre for result in shared],
            "`auto`, a key for each episode": [result.best_params for result in unshared],
            "loop on `catcmawm`": [by_loop(task, episodes, seed, is_informed) for seed in seeds],
        }
        for search, policies in policies_by_search.items():
            yield search, start, fresh_costs(task, policies)


def evosax_rows(task: Task, episodes: int, seeds: range) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield the same for each of evosax's searches, with the activation that has the lower mean cost."""
    for (name, start), peer in PEERS.items():
        by_activation = [
            fresh_costs(task, [by_evosax(task, episodes, name, seed, activation, peer) for seed in seeds])
            for activation in range(len(ACTIVATIONS))
        ]
        yield f"evosax, {name}", start, min(by_activation, key=np.mean)


LIBRARIES = {"evojit": evojit_rows, "evosax": evosax_rows}


def compare(tasks: list[str], libraries: list[str], episodes: int, seeds: range) -> None:
    """Print a row for each search and start, with a column for each task."""
    rows: dict[tuple[str, str], list[str]] = {}
    for task, library in itertools.product(tasks, libraries):
        for search, start, costs in LIBRARIES[library](TASKS[task], episodes, seeds):
            rows.setdefault((search, start), []).append(summary(costs))
    print_header("search", "start", *tasks)
    for labels, cells in rows.items():
        print_row(*labels, *cells)


def tune(task: Task, episodes: int, seeds: range) -> None:
    """Print the cost of each setting of the grid."""
    print_header("strategy", "sigma", "learning rate", "cost")
    grid = [*itertools.product(["OpenES"], SIGMAS, LEARNING_RATES)]
    grid += [("Sep-CMA-ES", sigma, 0.0) for sigma in SIGMAS]
    for name, sigma, rate in grid:
        found = [by_evosax(task, episodes, name, seed, 0, Peer(1.0, sigma, rate)) for seed in seeds]
        print_row(name, sigma, rate or "", summary(fresh_costs(task, found)))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=16, help="the number of independent searches")
    parser.add_argument("--episodes", type=int, default=19_200, help="the budget of each search")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=list(LIBRARIES))
    parser.add_argument("--tune", action="store_true", help="try evosax's settings on the pendulum")
    options = parser.parse_args(arguments)
    if options.seeds < 2 or options.episodes < POPULATION:
        parser.error(f"--seeds must be at least 2, and --episodes at least one population, {POPULATION}")
    if options.tune:
        tune(TASKS["pendulum"], options.episodes, range(options.seeds))
        return
    seeds = range(1000, 1000 + options.seeds)  # not those of the tuning
    compare(options.tasks, options.libraries, options.episodes, seeds)


if __name__ == "__main__":
    main()
