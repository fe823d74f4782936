"""Which challenger the local search solves from next, and when it drops one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import row_of
from evojit._jax.batching import select
from evojit._jax.linalg import row_sums
from evojit.space import Layout, float_dtype
from evojit.strategies.incumbent import Merit, is_ahead
from evojit.strategies.portfolio import history, mutation, screening
from evojit.strategies.portfolio.study import Settings, Study, parent_from
from evojit.strategies.trust_region.box import Sample, is_integer

_RESTART_SHARE = 0.25
_KEEP_CATEGORIES = 0.3
_JUMP_COST = 1.5
_STEP_COST = 1.0
_NARROW, _WIDE = 0.05, 0.3
_NUDGE = 0.01
_N_RUNGS = 3
_N_RECORDS = 16
_FIRST_RUNG = 1.5
_KEPT_SHARE = 0.5
_DRAWS = 0.5
_JUMP_DRAWS = 3.0
_SECOND_MOVE = 0.3
_MERIT = 1.0


class Challenger(NamedTuple):
    move: jax.Array
    is_restart: jax.Array
    keeps_categories: jax.Array
    n_draws: jax.Array
    radius: jax.Array
    is_free: jax.Array


class Race(NamedTuple):
    challenger: Challenger
    attempts: jax.Array  # (n_moves,)
    records: Merit  # (2, rungs, records)


def first_race(layout: Layout) -> Race:
    n = layout.n_continuous + layout.n_integer
    no = jnp.asarray(False)
    challenger = Challenger(jnp.int32(0), no, no, jnp.int32(0), jnp.asarray(_WIDE, float_dtype()), jnp.ones(n, bool))
    none = jnp.full((2 * _N_RUNGS, _N_RECORDS), jnp.inf, float_dtype())
    return Race(challenger, jnp.zeros(len(screening.moves_of(layout).kind), jnp.float32), Merit(none, none))


def with_next_challenger(layout, study, screened, race, key):
    moves = screening.moves_of(layout)
    n = layout.n_continuous + layout.n_integer
    for_restart, for_categories, for_radius, luck = random.uniforms(key, (), (), (), moves.kind.shape)
    is_possible = screening.are_possible(layout, study)
    v, h = screened.merits
    is_behind = is_ahead(Merit(v[None], h[None]), Merit(v[:, None], h[:, None])) & is_possible[None]
    rank = row_sums(is_behind.astype(jnp.float32)) / len(v)
    costs = jnp.where(moves.kind == screening.JUMP, _JUMP_COST, jnp.where(moves.kind == screening.STEP, _STEP_COST, 1.0))
    order = (race.attempts + 0.5 + _MERIT * jnp.where(moves.kind == screening.JUMP, luck, rank)) * costs
    move = jax.lax.argmin(jnp.where(is_possible, order, jnp.inf), 0, jnp.int32)
    is_restart = for_restart < _RESTART_SHARE
    is_jump = row_of(jnp.asarray(moves.kind), move) == screening.JUMP
    is_held = is_integer(layout) & (np.arange(n) == row_of(jnp.asarray(moves.variable), move)) & ~is_restart
    challenger = Challenger(
        move=move,
        is_restart=is_restart,
        keeps_categories=for_categories < _KEEP_CATEGORIES,
        n_draws=jnp.where(is_restart, jnp.ceil(_DRAWS * n + 0.01), jnp.where(is_jump, _JUMP_DRAWS, 1)).astype(jnp.int32),
        radius=jnp.where(is_restart, _WIDE, _NARROW * (_WIDE / _NARROW) ** for_radius).astype(float_dtype()),
        is_free=~is_held,
    )
    is_move = ~is_restart & (np.arange(len(v)) == move)
    return race._replace(challenger=challenger, attempts=race.attempts + is_move.astype(jnp.float32))


def start_of(settings, study, parent, race, key):
    layout, challenger = settings.layout, race.challenger
    places, for_jump, *dice = random.uniforms(key, (layout.n_variables,), (), *mutation.dice_shapes(layout))
    anywhere = mutation.placed(layout, study, places)
    restart = anywhere._replace(categories=jnp.where(challenger.keeps_categories, parent.categories, anywhere.categories))
    is_repeat = row_of(race.attempts, challenger.move) > 1
    rate = jnp.where(is_repeat, _SECOND_MOVE / max(layout.n_categorical, 1), 0.0)
    nudged = mutation.mutated(layout, study, parent, mutation.Strength(_NUDGE, 1.0, rate, False), mutation.Dice(*dice))
    return select(challenger.is_restart, restart, screening.moved(layout, study, nudged, challenger.move, for_jump))


def at_rung(race, merit, steps, n_free):
    """The race with a record, and whether the challenger is dropped."""
    rungs = jnp.ceil(_FIRST_RUNG * (n_free + 1)).astype(jnp.int32) * 2 ** np.arange(_N_RUNGS, dtype=np.int32)
    is_rung = steps == rungs
    is_row = jnp.concatenate([is_rung & race.challenger.is_restart, is_rung & ~race.challenger.is_restart])
    n_ahead = jnp.sum(is_ahead(race.records, merit) & is_row[:, None])
    n_records = jnp.sum((race.records.violation < jnp.inf) & is_row[:, None])
    records = jax.tree.map(
        lambda table, own: jnp.where(is_row[:, None], jnp.concatenate([jnp.full((len(table), 1), own), table[:, :-1]], 1), table),
        race.records, merit)
    return race._replace(records=records), n_ahead > _KEPT_SHARE * (n_records + 1)
