"""The race for a better basin: where the local search starts once the incumbent is solved, and for how long.

A *challenger* is the start of a short solve. There are four kinds:

- A branch of a `Choice` that has had no solve, with its variables at their best known values. These come
  before all others, since a branch cannot be judged until its own variables are tuned.
- The incumbent in other categories: the next in the order of the screening, or a combination of categories
  in which fewer solves have begun. Its numbers are the incumbent's, as a warm start.
- The incumbent after a step of one integer, which is then held, or after a jump of one number.
- A restart from random numbers.

Challengers race by successive halving, in the form that needs no fixed field (Li et al. 2020): at each stage
a challenger is compared with the latest others who got that far, and the best few are *promoted*.

- New categories first run a *heat* of one trial. Those of most *promise* get a solve at once.
- The *rungs* are lengths of a solve, each twice the last. The promoted may go on to the next rung for as long
  as their pace could catch the incumbent up. The others must also have models that say so; see `endings`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evojit._jax import random
from evojit._jax.arrays import row_of
from evojit._jax.batching import select
from evojit.distributions.categorical import choose
from evojit.space import Layout, float_dtype
from evojit.space.choices import ANY
from evojit.strategies.incumbent import Merit, first_best
from evojit.strategies.portfolio import history, mutation, rivals, screening
from evojit.strategies.portfolio.endings import SAME_BASIN
from evojit.strategies.portfolio.study import LARGEST_COUNT, Stream, Study
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Sample, huge, is_integer

_N_KINDS = 4
OTHER_CATEGORIES, MOVED_NUMBER, RESTART, NEW_BRANCH = (np.int32(kind) for kind in range(_N_KINDS))
# The odds of other categories, and of a moved number, against a restart.
# They fall as a kind runs out of things to try.
_CATEGORY_ODDS = 40.0  # while some categories have had no heat, which costs only one trial
_ODDS_POWER = 3.5  # of 1 + visits, by which those odds are divided
_NUMBER_ODDS = 2.0
_SAME_CATEGORIES = 0.5  # the chance that a restart keeps the incumbent's categories
_N_COMBINATIONS = 15  # random ones, which compete with the next single change of category
_CHANGES = 2.5  # the variables that such a combination draws afresh, on average
_N_SLOTS = 1024  # in which the solves are counted, by a hash of their categories

# The first radius of a solve, in widths. A warm start draws one between these two, log-uniformly.
_NARROWEST, _WIDEST = 0.02, 0.12
_COLD_RADIUS = 0.3  # of a restart, and of a new branch
_NUDGE = 0.01  # of the way to a random point: enough to make a start new, and too little to leave its basin
# A solve begins at the best of some trials. Many would always find the widest basin.
_TRIALS_PER_NUMBER = 0.5  # for a restart
_TRIALS_OF_A_JUMP = 3

_N_RUNGS = 3  # nobody is promoted from the last
_FIRST_STEPS = 3  # on the models: the first rung lies so far past the trials that a slope takes
_N_RECORDS = 16  # the latest challengers that a rung remembers
_SHARE_FROM_HEATS = 0.1  # that are promoted
_SHARE_FROM_RUNGS = 0.15
# So many challengers may fail in a row, and some more for each move, before the race slackens.
_PATIENCE = 32
_PATIENCE_PER_MOVE = 4
_MAJORITY = 6  # of the votes for the incumbent, after which more restarts are pointless
_SOLVES_PER_COMBINATION = 2  # of categories, before the vote counts


class Challenger(NamedTuple):
    """Where a solve is to begin, and how."""

    kind: jax.Array
    categories: jax.Array
    slot: jax.Array  # of those categories in `Race.visits`
    move: jax.Array  # the index of a MOVED_NUMBER's move
    n_trials: jax.Array  # that are still to be made, of which the best is the start
    radius: jax.Array
    is_free: jax.Array  # (n,) which numbers the solve may change


class Race(NamedTuple):
    """The state."""

    challenger: Challenger  # the latest
    attempts: jax.Array  # (n_moves,) how often each move has been considered for this incumbent
    visits: jax.Array  # (_N_SLOTS,) how many heats and solves each combination of categories has had
    is_branch_new: jax.Array  # for each branch but the trunk, whether it has had no solve
    heat_records: Merit  # (1, _N_RECORDS) of the starts in earlier heats
    records: Merit  # (_N_KINDS _N_RUNGS, _N_RECORDS) of earlier challengers, for each kind and rung
    is_promoted: jax.Array  # whether the latest is, or has yet to reach its first rung
    n_failed: jax.Array  # solves of challengers since the incumbent last went elsewhere
    votes: jax.Array  # for the incumbent, less those against it; see `after_vote`


def first_race(layout: Layout, start: Sample) -> Race:
    """No challenger yet."""
    zero = jnp.zeros((), jnp.int32)
    is_free = jnp.ones(start.numbers.size, bool)
    no_records = jnp.full((_N_KINDS * _N_RUNGS, _N_RECORDS), huge(), float_dtype())
    return Race(
        challenger=Challenger(
            zero, start.categories, zero, zero, zero, jnp.zeros((), float_dtype()), is_free
        ),
        attempts=jnp.zeros(len(screening.moves_of(layout).kind), float_dtype()),
        visits=jnp.zeros(_N_SLOTS if layout.n_categorical else 1, float_dtype()),
        is_branch_new=rivals.no_turns(layout) == 0,
        heat_records=Merit(no_records[:1], no_records[:1]),
        records=Merit(no_records, no_records),
        is_promoted=jnp.asarray(False),
        n_failed=zero,
        votes=zero,
    )


def with_next_challenger(
    layout: Layout, study: Study, parent: Sample, promises: Merit, key: jax.Array, race: Race
) -> Race:
    """The race with a new challenger. `parent` is the incumbent, and `promises` are those of the moves."""
    usual = _with_usual_challenger(layout, study, parent, promises, key, race)
    if layout.branches is None:
        return usual
    branch = jax.lax.argmax(_claims(layout, study, race), 0, jnp.int32)
    needs = row_of(jnp.asarray(layout.branches.needs[1:]), branch)
    categories = jnp.where(needs == ANY, parent.categories, needs)
    in_branch = Challenger(
        kind=jnp.asarray(NEW_BRANCH),
        categories=categories,
        slot=_slots_of(layout, race, categories[None])[0],
        move=race.challenger.move,
        n_trials=jnp.ones_like(race.challenger.n_trials),
        radius=jnp.full_like(race.challenger.radius, _COLD_RADIUS),
        is_free=jnp.ones_like(race.challenger.is_free),
    )
    return select(has_new_branch(layout, study, race), race._replace(challenger=in_branch), usual)


def has_new_branch(layout: Layout, study: Study, race: Race) -> jax.Array:
    """Whether some branch of a Choice still awaits its solve."""
    return jnp.asarray(False) if layout.branches is None else _claims(layout, study, race).max() > 0


def after_solve_in(layout: Layout, race: Race, categories: jax.Array, was_challenge: jax.Array) -> Race:
    """The race once a solve has ended in these categories. A challenge that ends as one has failed."""
    counted = race._replace(n_failed=race.n_failed + jnp.int32(was_challenge))
    if layout.branches is None:
        return counted
    return counted._replace(is_branch_new=race.is_branch_new & ~layout.branches.taken(categories)[1:])


def _claims(layout: Layout, study: Study, race: Race) -> jax.Array:
    """The likeliest of the new branches comes first."""
    return jnp.where(race.is_branch_new, rivals.chances_of(layout, study), 0.0)


def _with_usual_challenger(
    layout: Layout, study: Study, parent: Sample, promises: Merit, key: jax.Array, race: Race
) -> Race:
    """The race with a challenger of one of the other kinds, which is drawn by their odds."""
    moves = screening.moves_of(layout)
    n_numbers = parent.numbers.size
    table = _N_COMBINATIONS, layout.n_categorical
    for_kind, for_keeping, for_radius, coins, places = random.uniforms(
        key, (), (), (), table, table, stream=Stream.RACE
    )
    is_possible = screening.are_possible(layout, study)
    is_of_category = moves.kind == screening.CATEGORY
    category_move = _next_move(race, promises, is_possible & is_of_category)
    number_move = _next_move(race, promises, is_possible & ~is_of_category)

    combinations = _combinations(layout, study, parent, category_move, coins, places)
    slots = _slots_of(layout, race, jnp.concatenate([parent.categories[None], combinations]))
    own_slot, other_slots = slots[0], slots[1:]
    visits = jnp.where(other_slots == own_slot, jnp.inf, race.visits[other_slots])
    least_visited = jax.lax.argmin(visits, 0, jnp.int32)

    category_odds = _CATEGORY_ODDS / (1 + visits.min()) ** _ODDS_POWER
    number_odds = _NUMBER_ODDS / (1 + row_of(race.attempts, number_move))
    odds = jnp.stack(
        [category_odds, jnp.where(jnp.any(is_possible & ~is_of_category), number_odds, 0.0), 1.0]
    )
    kind = choose(odds, for_kind)
    is_restart = kind == RESTART
    changes_categories = (kind == OTHER_CATEGORIES) | (is_restart & (for_keeping > _SAME_CATEGORIES))

    move = screening.move_at(layout, number_move)
    is_moved = (kind == MOVED_NUMBER) & (np.arange(n_numbers, dtype=np.int32) == move.variable)
    trials_of_move = jnp.where(is_moved.any() & (move.kind == screening.JUMP), _TRIALS_OF_A_JUMP, 1)
    warm_radius = _NARROWEST * (_WIDEST / _NARROWEST) ** for_radius
    challenger = Challenger(
        kind=kind,
        categories=jnp.where(changes_categories, row_of(combinations, least_visited), parent.categories),
        slot=jnp.where(changes_categories, row_of(other_slots, least_visited), own_slot),
        move=number_move,
        n_trials=jnp.where(
            is_restart, 1 + jnp.int32(_TRIALS_PER_NUMBER * n_numbers), jnp.int32(trials_of_move)
        ),
        radius=jnp.where(is_restart, _COLD_RADIUS, warm_radius),
        is_free=~(is_moved & is_integer(layout)),  # or the solve would take the integer straight back
    )

    considered = jnp.where(kind == MOVED_NUMBER, number_move, category_move)
    is_attempt = ~is_restart & (np.arange(len(moves.kind), dtype=np.int32) == considered)
    is_visit = np.arange(race.visits.size, dtype=np.int32) == challenger.slot
    return race._replace(
        challenger=challenger,
        attempts=race.attempts + is_attempt.astype(float_dtype()),
        visits=race.visits + is_visit.astype(float_dtype()),
    )


def trial_of(
    layout: Layout, study: Study, parent: Sample, challenger: Challenger, anywhere: Sample, uniform: jax.Array
) -> Sample:
    """A point at which the challenger's solve may begin. `anywhere` is a random point."""
    nudge = jnp.where(is_integer(layout), 0.0, _NUDGE * (anywhere.numbers - parent.numbers))
    nudged = parent._replace(numbers=parent.numbers + nudge)
    moved = screening.moved(layout, study, nudged, challenger.move, uniform)
    warm_start = select(challenger.kind == MOVED_NUMBER, moved, nudged)
    return select(challenger.kind == RESTART, anywhere, warm_start)._replace(categories=challenger.categories)


def promise_of(study: Study, prices: jax.Array, outputs: jax.Array) -> Merit:
    """What a solve would make of a warm start with these outputs, to first order.

    A constraint that binds at the incumbent can be met again by moving the numbers, at its price. So the
    value is the Lagrangian f + sum_j price_j g_j, and only the other constraints count as violated.
    """
    value, constraints = outputs[0], outputs[1:]
    lagrangian = jnp.clip(value + jnp.sum(prices * constraints), -huge(), huge())
    priced_value = jnp.where((value < huge()) & ~jnp.isnan(lagrangian), lagrangian, value)
    priced = jnp.append(priced_value, jnp.where(prices > 0, 0.0, constraints))
    return solver.merit_of(study.incumbent._replace(outputs=priced), study.sizes)


def after_heat(race: Race, merit: Merit, is_due: jax.Array) -> tuple[Race, jax.Array]:
    """The race once the challenger's start is known to have this merit; and whether it gets a solve.

    Unless that `is_due`, the race stays as it is. A solve counts as a second visit to its categories, so
    those that were turned away come first when all have had their heat.
    """
    challenger = race.challenger
    is_first_visit = row_of(race.visits, challenger.slot) <= 1  # its own entry has been counted
    is_in_heat = is_due & (challenger.kind == OTHER_CATEGORIES) & is_first_visit
    records, is_among_best = _ranked(race.heat_records, is_in_heat[None], merit, _SHARE_FROM_HEATS)
    gets_solve = is_due & (is_among_best | ~is_in_heat)
    is_visit = gets_solve & (np.arange(race.visits.size, dtype=np.int32) == challenger.slot)
    later = race._replace(
        heat_records=records,
        visits=race.visits + is_visit.astype(float_dtype()),
        is_promoted=race.is_promoted | gets_solve,
    )
    return later, gets_solve


def at_rung(race: Race, merit: Merit, n_steps: jax.Array, n_free: jax.Array) -> Race:
    """The race when the challenger's solve of `n_free` numbers has this merit after so many steps."""
    is_rung = n_steps == (n_free + _FIRST_STEPS) * 2 ** np.arange(_N_RUNGS, dtype=np.int32)
    is_kind = race.challenger.kind == np.arange(_N_KINDS, dtype=np.int32)
    records, is_among_best = _ranked(
        race.records, (is_kind[:, None] & is_rung[None]).ravel(), merit, _SHARE_FROM_RUNGS
    )
    has_bye = (race.challenger.kind == NEW_BRANCH) & is_rung[0]  # a branch has too few equals to compare with
    is_promoted = jnp.where(is_rung.any(), has_bye | (is_among_best & ~is_rung[-1]), race.is_promoted)
    return race._replace(records=records, is_promoted=is_promoted)


def without_records(race: Race) -> Race:
    """The race when the objective has changed, so that earlier merits mean nothing."""
    no_records = jax.tree.map(lambda table: jnp.full_like(table, huge()), (race.heat_records, race.records))
    return race._replace(
        heat_records=no_records[0], records=no_records[1], n_failed=jnp.zeros_like(race.n_failed)
    )


def for_new_incumbent(race: Race, is_elsewhere: jax.Array) -> Race:
    """The race with every move worth a new attempt, if the incumbent has gone elsewhere."""
    return race._replace(
        attempts=jnp.where(is_elsewhere, 0.0, race.attempts),
        n_failed=jnp.where(is_elsewhere, 0, race.n_failed),
        votes=jnp.where(is_elsewhere, 0, race.votes),
    )


def fatigue(race: Race) -> jax.Array:
    """How long the race has gone without a winner. Above 1, more of it is likely to be in vain."""
    return race.n_failed.astype(jnp.float32) / (_PATIENCE + _PATIENCE_PER_MOVE * race.attempts.size)


def after_vote(layout: Layout, study: Study, race: Race, end: Sample) -> Race:
    """The race once a challenger's solve has come to its `end`.

    A restart in the incumbent's categories votes for the incumbent if it ends beside it, and else against.
    """
    has_vote = (race.challenger.kind == RESTART) & jnp.all(end.categories == study.incumbent.categories)
    agrees = history.is_near(layout, study.box, history.repeated(end, 1), study.incumbent, SAME_BASIN)[0]
    votes = jnp.where(agrees, race.votes + 1, race.votes - 1)
    return race._replace(votes=jnp.where(has_vote, votes, race.votes))


def is_decided(layout: Layout, race: Race) -> jax.Array:
    """Whether restarts keep finding the incumbent, and all other categories have had time to beat it.

    The majority that is needed falls as the race tires, since it then holds few more votes.
    """
    n_combinations = math.prod(map(int, layout.sizes))
    n_solves = min(_SOLVES_PER_COMBINATION * n_combinations, LARGEST_COUNT)
    needed = _MAJORITY * (1 - fatigue(race) ** 2)
    return (race.votes.astype(jnp.float32) >= needed) & (race.n_failed >= n_solves)


def _ranked(records: Merit, is_row: jax.Array, merit: Merit, share: float) -> tuple[Merit, jax.Array]:
    """The records with a merit added to the row that a mask picks, and whether it is among the best there.

    An earlier challenger did better only if it had a lower value and no more violation: a low value that is
    not feasible yet is as promising as a high one that is.
    """
    is_record = is_row[:, None] & (records.violation < huge())
    did_better = is_record & (records.value < merit.value) & (records.violation <= merit.violation)
    field_size = is_record.sum(dtype=jnp.float32) + 1
    is_among_best = did_better.sum(dtype=jnp.float32) < share * field_size

    def with_newest(table: jax.Array, newest: jax.Array) -> jax.Array:
        shifted = jnp.concatenate([jnp.full((len(table), 1), newest), table[:, :-1]], axis=1)
        return jnp.where(is_row[:, None], shifted, table)

    return jax.tree.map(with_newest, records, merit), is_among_best & (merit.violation < huge())


def _next_move(race: Race, promises: Merit, is_eligible: jax.Array) -> jax.Array:
    """Of the eligible moves with the fewest attempts, the one of most promise."""
    attempts = jnp.where(is_eligible, race.attempts, jnp.inf)
    values, violations = promises
    return first_best(values, jnp.where(attempts == attempts.min(), violations, jnp.inf))


def _combinations(
    layout: Layout, study: Study, parent: Sample, index: jax.Array, coins: jax.Array, places: jax.Array
) -> jax.Array:
    """Rows of categories: the parent's after the move with this index, and then with random changes."""
    move = screening.move_at(layout, index)
    variables = np.arange(parent.numbers.size, layout.n_variables, dtype=np.int32)
    single = jnp.where(variables == move.variable, move.target, parent.categories)
    drawn = jax.vmap(lambda row: mutation.drawn_categories(layout, study.probabilities, row))(places)
    several = jnp.where(coins * layout.n_categorical < _CHANGES, drawn, parent.categories[None])
    return jnp.concatenate([single[None], several])


def _slots_of(layout: Layout, race: Race, categories: jax.Array) -> jax.Array:
    """For each row, its number among all combinations, modulo the slots. Inactive variables count as 0."""
    place_values = np.ones(layout.n_categorical, np.int32)
    for index, size in enumerate(layout.sizes[:-1]):
        place_values[index + 1] = place_values[index] * (size | 1) % _N_SLOTS  # odd, so that it is never 0
    active = layout.where_active(categories, categories, np.int32(0), "c")
    return jnp.sum(active * place_values[None], axis=1, dtype=jnp.int32) % race.visits.size
