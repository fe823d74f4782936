"""How the Gaussian process divides its turns among the branches of a `Choice`.

A branch looks bad until its own variables are tuned, so the expected improvement over the best trial would
never lead there. Instead the branches take turns, each in proportion to its variables.

A branch is *trailing* if the best trial does not lie in it. In the turn of such a branch, the process stays
inside it, and tries to improve on that branch's own best trial. In the turn of any other, the process
searches the whole space. The lower a branch ranks and the more turns it has had, the longer it waits.

The arrays here leave out branch 0, the trunk, which every point takes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax.arrays import row_of
from evojit.space import Layout
from evojit.space.choices import ANY
from evojit.strategies.portfolio.study import Study

_RANK_DELAY = 0.3  # after 1 / this turns for each variable, the runner-up waits twice as long as the leader
_RULED_OUT = 1e-6  # a branch to which the user gave less probability than this gets no turns


class Scope(NamedTuple):
    """Where the process searches in one turn: in a trailing branch, or else in the whole space."""

    is_trailing: jax.Array
    categories: jax.Array  # those that lead to the branch, and ANY for the other variables
    is_inside: jax.Array  # which rows of the history lie in the scope


def no_turns(layout: Layout) -> jax.Array:
    """Return the first state, which counts the turns that each branch has had."""
    return jnp.zeros(0 if layout.branches is None else len(layout.branches.routes) - 1, jnp.float32)


def prior_probabilities(layout: Layout, study: Study) -> jax.Array:
    """Return the start's probability of each branch, or 0 for one that the user has ruled out."""
    assert layout.branches is not None
    needed_categories = layout.branches.needs[1:]
    variables = np.arange(layout.n_categorical)[None]
    factors = jnp.where(needed_categories == ANY, 1.0, study.probabilities[variables, needed_categories])
    probabilities = factors.prod(1)
    return jnp.where(probabilities > _RULED_OUT, probabilities, 0.0)


def next_scope(
    layout: Layout, study: Study, standings: jax.Array, turns: jax.Array
) -> tuple[Scope, jax.Array]:
    """Return the scope of this turn, and the counts of turns with this one.

    The turn goes to the branch with the least (turns + 1) / size * (1 + _RANK_DELAY * rank * turns / size).
    Its size is 1 more than its variables, and its rank counts the branches that have a better trial.
    `standings` order the rows of the history, with the best lowest.
    """
    whole_space = Scope(
        is_trailing=jnp.asarray(False),
        categories=jnp.full(layout.n_categorical, ANY, jnp.int32),
        is_inside=study.history.is_used,
    )
    if layout.branches is None:
        return whole_space, turns

    needed_categories = layout.branches.needs[1:]
    is_in_branch = layout.branches.taken(study.history.samples.categories).T[1:] & study.history.is_used[None]
    best_standings = jnp.min(jnp.where(is_in_branch, standings[None], jnp.inf), axis=1)
    ranks = jnp.sum(best_standings[None] < best_standings[:, None], axis=1, dtype=jnp.float32)
    sizes = layout.branches.sizes[1:].astype(np.float32) + 1
    next_turn_at = (turns + 1) / sizes * (1 + _RANK_DELAY * ranks * turns / sizes)

    is_allowed = prior_probabilities(layout, study) > 0
    branch = jax.lax.argmin(jnp.where(is_allowed, next_turn_at, jnp.inf), 0, jnp.int32)
    is_trailing = row_of(best_standings, branch) > standings.min()
    branch_categories = row_of(jnp.asarray(needed_categories), branch)
    scope = Scope(
        is_trailing=is_trailing,
        categories=jnp.where(is_trailing, branch_categories, whole_space.categories),
        is_inside=jnp.where(is_trailing, row_of(is_in_branch, branch), whole_space.is_inside),
    )
    is_chosen = np.arange(len(needed_categories), dtype=np.int32) == branch
    return scope, turns + is_chosen.astype(jnp.float32)
