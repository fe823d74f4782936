"""Turns of the Gaussian process for the branches of a `Choice` that the best trial does not take.

A branch looks bad until its own variables are tuned, so expected improvement over the best trial would never
go there. Instead the branches take turns, each in proportion to its variables. In the turn of a *rival*,
which is a branch without the best trial, the process stays inside it and tries to improve on that branch's
own best. The lower a branch ranks and the more turns it has had, the longer it waits for the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import row_of
from evojit.space import Layout
from evojit.space.choices import ANY
from evojit.strategies.portfolio.study import Study

_IMPATIENCE = 0.3  # after 1 / this turns for each variable, the runner-up waits twice as long as the leader
_RULED_OUT = 1e-6  # a branch to which the user gave less probability than this gets no turns


class Scope(NamedTuple):
    """Where the process searches in one turn."""

    is_rival: jax.Array  # if not, it is the whole space
    categories: jax.Array  # those that lead there, and ANY for the other variables
    holds: jax.Array  # which rows of the history lie there


def no_turns(layout: Layout) -> jax.Array:
    """The state: the turns that each branch but the trunk has had."""
    return jnp.zeros(0 if layout.branches is None else len(layout.branches.routes) - 1, jnp.float32)


def chances_of(layout: Layout, study: Study) -> jax.Array:
    """The start's probability of each branch but the trunk, or 0 for one that the user has ruled out."""
    assert layout.branches is not None
    needs = layout.branches.needs[1:]
    steps = jnp.where(needs == ANY, 1.0, study.probabilities[np.arange(layout.n_categorical)[None], needs])
    chances = steps.prod(1)
    return jnp.where(chances > _RULED_OUT, chances, 0.0)


def next_scope(
    layout: Layout, study: Study, standings: jax.Array, turns: jax.Array
) -> tuple[Scope, jax.Array]:
    """The scope of this turn, and the turns with this one. `standings` order the rows of the history."""
    everywhere = Scope(
        jnp.asarray(False), jnp.full(layout.n_categorical, ANY, jnp.int32), study.history.is_used
    )
    if layout.branches is None:
        return everywhere, turns

    needs = layout.branches.needs[1:]
    holds = layout.branches.taken(study.history.samples.categories).T[1:] & study.history.is_used[None]
    best_standings = jnp.min(jnp.where(holds, standings[None], jnp.inf), axis=1)
    ranks = jnp.sum(best_standings[None] < best_standings[:, None], axis=1, dtype=jnp.float32)
    sizes = layout.branches.sizes[1:].astype(np.float32) + 1
    next_turn_at = (turns + 1) / sizes * (1 + _IMPATIENCE * ranks * turns / sizes)

    branch = jax.lax.argmin(jnp.where(chances_of(layout, study) > 0, next_turn_at, jnp.inf), 0, jnp.int32)
    is_rival = row_of(best_standings, branch) > standings.min()
    scope = Scope(
        is_rival=is_rival,
        categories=jnp.where(is_rival, row_of(jnp.asarray(needs), branch), everywhere.categories),
        holds=jnp.where(is_rival, row_of(holds, branch), everywhere.holds),
    )
    return scope, turns + (np.arange(len(needs), dtype=np.int32) == branch).astype(jnp.float32)
