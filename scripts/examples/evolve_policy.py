"""Evolve a Flax policy's weights together with its discrete choices, on Gymnax's Acrobot.

    python scripts/examples/evolve_policy.py [--seeds 12] [--episodes 2400]

It prints a Markdown table, and needs the `examples` extra. docs/results/policies.md gives the method.
"""

import argparse
import operator
from typing import Any, NamedTuple

import flax.linen as nn
import gymnax
import jax
import jax.numpy as jnp
import numpy as np

import evojit

ENV, ENV_PARAMS = gymnax.make("Acrobot-v1")
N_SENSORS, MAX_WIDTH = ENV.observation_space(ENV_PARAMS).shape[0], 6
POPULATION, REPEATS, FRESH_EPISODES = 24, 16, 256
ACTIVATIONS = {"tanh": nn.tanh, "relu": nn.relu, "sign": jnp.sign}

Params = dict[str, Any]  # one point of SPACE


class Policy(nn.Module):
    """From an observation to an action. The choices are traced, so they mask and switch."""

    @nn.compact
    def __call__(self, observation: jax.Array, choices: Params) -> jax.Array:
        hidden = nn.Dense(MAX_WIDTH)(observation * choices["sensors"])
        hidden = jax.lax.switch(choices["activation"], list(ACTIVATIONS.values()), hidden)
        return nn.Dense(ENV.num_actions)(hidden * (jnp.arange(MAX_WIDTH) < choices["width"])).argmax()


CHOICES = {
    "sensors": evojit.Categorical(["off", "on"], shape=(N_SENSORS,)),
    "activation": evojit.Categorical(list(ACTIVATIONS)),
    "width": evojit.Integer(1, MAX_WIDTH),
}
WEIGHTS = jax.eval_shape(Policy().init, jax.random.key(0), np.zeros(N_SENSORS), dict.fromkeys(CHOICES, 1))
SPACE = {"weights": evojit.space_like(WEIGHTS), "choices": CHOICES}
STRATEGY = evojit.catcmawm(SPACE, population_size=POPULATION)


class Episode(NamedTuple):
    key: jax.Array
    observation: jax.Array
    state: Any
    total: jax.Array
    done: jax.Array


def episode_return(params: Params, key: jax.Array) -> jax.Array:
    """Minus the steps that the policy needs to swing up, from a random start; -500 if it does not."""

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
    return -episode_return(params, key)


@jax.jit
def fresh_return(params: Params, key: jax.Array) -> jax.Array:
    return jax.vmap(episode_return, (None, 0))(params, jax.random.split(key, FRESH_EPISODES)).mean()


def evolve(seeds: int, episodes: int) -> tuple[dict[str, np.ndarray], list[Params]]:
    """For each seed, returns by what they measure, and the policy that `auto` chose."""
    result = evojit.minimize(
        objective, SPACE, max_evaluations=episodes, num_runs=seeds, strategy=STRATEGY, stochastic=True
    )
    by_auto = evojit.minimize(
        objective, SPACE, max_evaluations=episodes, num_runs=seeds, stochastic=True, shared_keys=True
    )
    centres = result.centre, by_auto.centre
    rows, policies = [], []
    for seed in range(seeds):
        run = result[seed]
        init_key, choice_key, fresh_key = jax.random.split(jax.random.key(1 + seed), 3)
        first, last = (
            evojit.reassess(STRATEGY, objective, state, choice_key, repeats=REPEATS).params
            for state in (STRATEGY.init(init_key), run.state)
        )
        centre, auto_centre = jax.tree.map(operator.itemgetter(seed), centres)
        judged = run.best_params, last, first, centre, auto_centre
        rows.append([-run.best_value, *(fresh_return(policy, fresh_key) for policy in judged)])
        policies.append(auto_centre)
    names = [
        "`best_params`, in its one episode of the search",
        "`best_params`, on fresh episodes",
        "`reassess` after the search, on fresh episodes",
        "`reassess` with no search, on fresh episodes",
        "`centre`, on fresh episodes",
        "`centre` of `auto` with shared keys, on fresh episodes",
    ]
    return dict(zip(names, np.array(rows).T, strict=True)), policies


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
