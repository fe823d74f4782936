"""Evolve a Flax policy's weights together with its discrete choices, on Gymnax's Acrobot.

    python scripts/examples/evolve_policy.py [--seeds 12] [--episodes 2400]

It prints a Markdown table, and needs the `examples` extra. docs/results/policies.md gives the method.
"""

import argparse
import collections
import operator
from typing import Any, NamedTuple

import flax.linen as nn
import gymnax
import jax
import jax.numpy as jnp
import numpy as np

import evojit

ENV, ENV_PARAMS = gymnax.make("Acrobot-v1")
N_SENSORS = ENV.observation_space(ENV_PARAMS).shape[0]
MAX_WIDTH = 6  # of the hidden layer
POPULATION = 24
REPEATS = 16  # the episodes that `reassess` gives each finalist
FRESH_EPISODES = 256  # on which a policy is judged after the search
ACTIVATIONS = {"tanh": nn.tanh, "relu": nn.relu, "sign": jnp.sign}

Params = dict[str, Any]  # one point of SPACE


class Policy(nn.Module):
    """A network of one hidden layer that maps an observation to an action.

    The discrete choices are traced values, so they cannot change a shape. They mask the unused sensors and
    units, and pick the activation with a switch.
    """

    @nn.compact
    def __call__(self, observation: jax.Array, choices: Params) -> jax.Array:
        hidden = nn.Dense(MAX_WIDTH)(observation * choices["sensors"])
        hidden = jax.lax.switch(choices["activation"], list(ACTIVATIONS.values()), hidden)
        is_used = jnp.arange(MAX_WIDTH) < choices["width"]
        return nn.Dense(ENV.num_actions)(hidden * is_used).argmax()


CHOICES = {
    "sensors": evojit.Categorical(["off", "on"], shape=(N_SENSORS,)),
    "activation": evojit.Categorical(list(ACTIVATIONS)),
    "width": evojit.Integer(1, MAX_WIDTH),
}
WEIGHTS = jax.eval_shape(Policy().init, jax.random.key(0), np.zeros(N_SENSORS), dict.fromkeys(CHOICES, 1))
SPACE = {"weights": evojit.space_like(WEIGHTS), "choices": CHOICES}
STRATEGY = evojit.catcmawm(SPACE, population_size=POPULATION)


class Episode(NamedTuple):
    """An episode that is under way."""

    key: jax.Array
    observation: jax.Array
    state: Any  # of the environment
    total: jax.Array  # of the rewards so far
    done: jax.Array


def episode_return(params: Params, key: jax.Array) -> jax.Array:
    """Return minus the steps that the policy needs to swing up from a random start, or -500 if it fails."""

    def step(episode: Episode) -> Episode:
        key, step_key = jax.random.split(episode.key)
        action = Policy().apply(params["weights"], episode.observation, params["choices"])
        # Gymnax tells of the end in one flag or, in later versions, in two.
        observation, state, reward, *ends, _ = ENV.step(step_key, episode.state, action, ENV_PARAMS)
        return Episode(key, observation, state, episode.total + reward, jnp.array(ends).any())

    key, reset_key = jax.random.split(key)
    first = Episode(key, *ENV.reset(reset_key, ENV_PARAMS), jnp.zeros(()), jnp.array(False))
    return jax.lax.while_loop(lambda episode: ~episode.done, step, first).total


def objective(params: Params, key: jax.Array) -> jax.Array:
    """Return the cost of one episode, since evojit minimises."""
    return -episode_return(params, key)


@jax.jit
def fresh_return(params: Params, key: jax.Array) -> jax.Array:
    """Return the mean return over episodes that no search has seen."""
    keys = jax.random.split(key, FRESH_EPISODES)
    return jax.vmap(episode_return, (None, 0))(params, keys).mean()


def evolve(seeds: int, episodes: int) -> tuple[dict[str, np.ndarray], list[Params]]:
    """Run both searches. Return each row's returns over the seeds, and the policies that `auto` chose."""
    by_catcmawm = evojit.minimize(
        objective, SPACE, max_evaluations=episodes, num_runs=seeds, strategy=STRATEGY, stochastic=True
    )
    by_auto = evojit.minimize(
        objective, SPACE, max_evaluations=episodes, num_runs=seeds, stochastic=True, shared_keys=True
    )
    centres = by_catcmawm.centre, by_auto.centre
    returns: dict[str, list[jax.Array]] = collections.defaultdict(list)
    auto_policies = []
    for seed in range(seeds):
        run = by_catcmawm[seed]
        centre, auto_centre = jax.tree.map(operator.itemgetter(seed), centres)
        init_key, choice_key, fresh_key = jax.random.split(jax.random.key(1 + seed), 3)
        before = evojit.reassess(STRATEGY, objective, STRATEGY.init(init_key), choice_key, repeats=REPEATS)
        after = evojit.reassess(STRATEGY, objective, run.state, choice_key, repeats=REPEATS)
        policies = {
            "`best_params`": run.best_params,
            "`reassess` after the search": after.params,
            "`reassess` with no search": before.params,
            "`centre`": centre,
            "`centre` of `auto` with shared keys": auto_centre,
        }
        returns["`best_params`, in its one episode of the search"].append(-run.best_value)
        for name, policy in policies.items():
            returns[f"{name}, on fresh episodes"].append(fresh_return(policy, fresh_key))
        auto_policies.append(auto_centre)
    return {name: np.array(values) for name, values in returns.items()}, auto_policies


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=12, help="the number of independent searches")
    parser.add_argument("--episodes", type=int, default=2400, help="the budget of each search")
    options = parser.parse_args(arguments)
    if options.seeds < 1 or options.episodes < POPULATION:
        parser.error(f"--seeds must be at least 1, and --episodes at least one population, {POPULATION}")
    returns, policies = evolve(options.seeds, options.episodes)
    print(f"{options.episodes:,} episodes a search; returns over {options.seeds} seeds.\n")
    print("| policy | median | worst | best |\n|---|---|---|---|")
    for name, values in returns.items():
        print(f"| {name} | {np.median(values):.1f} | {values.min():.1f} | {values.max():.1f} |")
    print()
    for seed, policy in enumerate(policies):
        print(f"Seed {seed} chose", evojit.labels(CHOICES, policy["choices"]))


if __name__ == "__main__":
    main()
