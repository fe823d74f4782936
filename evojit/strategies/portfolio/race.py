"""The race for a better basin: where the local search starts once the incumbent is solved, and for how long.

A *challenger* is the start of a short solve that tries to beat the incumbent. There are four kinds:

- NEW_BRANCH is a branch of a `Choice` that has had no solve, with its variables at their best known values.
  These come before all others, since a branch cannot be judged until its own variables are tuned.
- OTHER_CATEGORIES has the incumbent's numbers, as a warm start. Its categories are those of the next move of
  the `screening`, or a random combination that has had fewer visits.
- MOVED_NUMBER is the incumbent after a step of one integer, or after a jump of one number. A moved integer is
  held during the solve.
- RESTART has random numbers.

Challengers race by asynchronous successive halving (Li et al. 2020). At each stage a challenger is compared
with the latest others that got so far, and the best few are *promoted*. The stages are these:

- On their first visit, other categories must *qualify* with one trial. They are ranked by their *promise*,
  which is the merit that a solve from there could reach at once (`promise_of`). The best get a solve now,
  and the others only on a later visit.
- The *rungs* are lengths of a solve, each twice the last. A promoted challenger may go on to the next rung
  for as long as its pace could catch the incumbent up. Any other must also have models that say so; see
  `termination`.

The race also tells when a search may stop: restarts *vote* on whether the incumbent is the only optimum.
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
from evojit.strategies.portfolio import branch_turns, history, mutation, screening
from evojit.strategies.portfolio.study import LARGEST_COUNT, Stream, Study
from evojit.strategies.portfolio.termination import SAME_BASIN
from evojit.strategies.trust_region import solver
from evojit.strategies.trust_region.box import Sample, huge, is_integer

_N_KINDS = 4
OTHER_CATEGORIES, MOVED_NUMBER, RESTART, NEW_BRANCH = (np.int32(kind) for kind in range(_N_KINDS))

# The choice of a challenger; see `_drawn_kind`.
_CATEGORY_ODDS = 40.0  # high, because unvisited categories cost only their qualifying trial
_ODDS_POWER = 3.5
_NUMBER_ODDS = 2.0
_SAME_CATEGORIES = 0.5  # the chance that a restart keeps the incumbent's categories
_N_COMBINATIONS = 15  # random combinations of categories, which compete with the next single change
_CHANGES = 2.5  # the variables that such a combination draws afresh, on average
_N_SLOTS = 1024  # in which the visits are counted, by a hash of their categories

# The first radius of a solve, in widths. A warm start draws one between these two, log-uniformly.
_NARROWEST, _WIDEST = 0.02, 0.12
_COLD_RADIUS = 0.3  # of a restart, and of a new branch
_NUDGE = 0.01  # of the way to a random point: enough to make a start new, and too little to leave its basin

# A solve begins at the best of a few starting trials. The best of many would always lie in the widest basin.
_TRIALS_PER_NUMBER = 0.5  # of a restart, which has one more besides
_TRIALS_OF_A_JUMP = 3

# Successive halving.
_N_RUNGS = 3  # nobody is promoted from the last
_FIRST_STEPS = 3  # the first rung lies so many steps past the n that a slope in n numbers takes
_N_RECORDS = 16  # the latest challengers that a stage remembers
_QUALIFYING_SHARE = 0.1
_PROMOTED_SHARE = 0.15  # at a rung

# So many challengers may fail in a row, and some more for each move, before the race loses its turns.
_PATIENCE = 32
_PATIENCE_PER_MOVE = 4
_MAJORITY = 6  # of the votes for the incumbent, after which more restarts are pointless
_SOLVES_PER_COMBINATION = 2  # of categories, before the vote counts


class Challenger(NamedTuple):
    """Where a solve is to begin, and how."""

    kind: jax.Array
    categories: jax.Array
    slot: jax.Array  # of those categories in `Race.visits`
    move: jax.Array  # for a MOVED_NUMBER, the index of its move among those of the screening
    n_trials: jax.Array  # the starting trials that are still to be asked for
    radius: jax.Array  # the first radius of the solve
    is_free: jax.Array  # (n,) which numbers the solve may change


class Race(NamedTuple):
    """The state of the race."""

    challenger: Challenger  # the latest
    attempts: jax.Array  # (n_moves,) how often each move has been considered for this incumbent
    visits: jax.Array  # (_N_SLOTS,) the challengers plus the solves of each combination of categories
    is_branch_new: jax.Array  # for each branch but the trunk, whether it has had no solve
    heat_records: Merit  # (1, _N_RECORDS) the promises of the latest qualifying trials
    records: Merit  # (_N_KINDS * _N_RUNGS, _N_RECORDS) the latest merits for each kind and rung
    is_promoted: jax.Array  # whether the latest challenger is promoted, or has yet to reach its first rung
    n_failed: jax.Array  # the solves of challengers since the incumbent last went elsewhere
    votes: jax.Array  # those for the incumbent, less those against it; see `after_vote`


class _OtherCategories(NamedTuple):
    """The combinations of categories among which a challenger chooses."""

    combinations: jax.Array  # (1 + _N_COMBINATIONS, n_categorical)
    slots: jax.Array  # of each in `Race.visits`
    visits: jax.Array  # of each; +inf for one that has the incumbent's slot
    incumbent_slot: jax.Array


def first_race(layout: Layout, start: Sample) -> Race:
    """Return the race before its first challenger."""
    zero = jnp.zeros((), jnp.int32)
    is_free = jnp.ones(start.numbers.size, bool)
    no_records = jnp.full((_N_KINDS * _N_RUNGS, _N_RECORDS), huge(), float_dtype())
    placeholder = Challenger(
        kind=zero,
        categories=start.categories,
        slot=zero,
        move=zero,
        n_trials=zero,
        radius=jnp.zeros((), float_dtype()),
        is_free=is_free,
    )
    return Race(
        challenger=placeholder,
        attempts=jnp.zeros(len(screening.moves_of(layout).kind), float_dtype()),
        visits=jnp.zeros(_N_SLOTS if layout.n_categorical else 1, float_dtype()),
        is_branch_new=branch_turns.no_turns(layout) == 0,
        heat_records=Merit(no_records[:1], no_records[:1]),
        records=Merit(no_records, no_records),
        is_promoted=jnp.asarray(False),
        n_failed=zero,
        votes=zero,
    )


def with_next_challenger(
    layout: Layout, study: Study, parent: Sample, promises: Merit, key: jax.Array, race: Race
) -> Race:
    """Return the race with a new challenger: the likeliest new branch if there is one, or else a random kind.

    `parent` is the incumbent, and `promises` has an entry for each move of the screening.
    """
    with_drawn = _with_drawn_challenger(layout, study, parent, promises, key, race)
    if layout.branches is None:
        return with_drawn
    branch = jax.lax.argmax(_new_branch_probabilities(layout, study, race), 0, jnp.int32)
    needed_categories = row_of(jnp.asarray(layout.branches.needs[1:]), branch)
    categories = jnp.where(needed_categories == ANY, parent.categories, needed_categories)
    in_branch = Challenger(
        kind=jnp.asarray(NEW_BRANCH),
        categories=categories,
        slot=_slots_of(layout, race, categories[None])[0],
        move=race.challenger.move,
        n_trials=jnp.ones_like(race.challenger.n_trials),
        radius=jnp.full_like(race.challenger.radius, _COLD_RADIUS),
        is_free=jnp.ones_like(race.challenger.is_free),
    )
    return select(has_new_branch(layout, study, race), race._replace(challenger=in_branch), with_drawn)


def has_new_branch(layout: Layout, study: Study, race: Race) -> jax.Array:
    """Return whether some branch of a Choice still awaits its solve."""
    if layout.branches is None:
        return jnp.asarray(False)
    return _new_branch_probabilities(layout, study, race).max() > 0


def _new_branch_probabilities(layout: Layout, study: Study, race: Race) -> jax.Array:
    """Return the start's probability of each branch that has had no solve, and 0 for the others."""
    return jnp.where(race.is_branch_new, branch_turns.prior_probabilities(layout, study), 0.0)


def _with_drawn_challenger(
    layout: Layout, study: Study, parent: Sample, promises: Merit, key: jax.Array, race: Race
) -> Race:
    """Return the race with a challenger of the kind OTHER_CATEGORIES, MOVED_NUMBER or RESTART."""
    n_numbers = parent.numbers.size
    shape = _N_COMBINATIONS, layout.n_categorical
    for_kind, for_keeping, for_radius, coins, fractions = random.uniforms(
        key, (), (), (), shape, shape, stream=Stream.RACE
    )
    is_possible = screening.are_possible(layout, study)
    is_of_category = screening.moves_of(layout).kind == screening.CATEGORY
    category_move = _next_move(race, promises, is_possible & is_of_category)
    number_move = _next_move(race, promises, is_possible & ~is_of_category)

    combinations = _combinations(layout, study, parent, category_move, coins, fractions)
    others = _with_visits(layout, race, parent, combinations)
    least_visited = jax.lax.argmin(others.visits, 0, jnp.int32)

    kind = _drawn_kind(race, others, number_move, is_possible, is_of_category, for_kind)
    is_restart = kind == RESTART
    changes_categories = (kind == OTHER_CATEGORIES) | (is_restart & (for_keeping > _SAME_CATEGORIES))

    move = screening.move_at(layout, number_move)
    is_moved = (kind == MOVED_NUMBER) & (np.arange(n_numbers, dtype=np.int32) == move.variable)
    n_warm_trials = jnp.where(is_moved.any() & (move.kind == screening.JUMP), _TRIALS_OF_A_JUMP, 1)
    warm_radius = _NARROWEST * (_WIDEST / _NARROWEST) ** for_radius
    categories = jnp.where(changes_categories, row_of(others.combinations, least_visited), parent.categories)
    slot = jnp.where(changes_categories, row_of(others.slots, least_visited), others.incumbent_slot)
    n_restart_trials = 1 + jnp.int32(_TRIALS_PER_NUMBER * n_numbers)
    challenger = Challenger(
        kind=kind,
        categories=categories,
        slot=slot,
        move=number_move,
        n_trials=jnp.where(is_restart, n_restart_trials, jnp.int32(n_warm_trials)),
        radius=jnp.where(is_restart, _COLD_RADIUS, warm_radius),
        is_free=~(is_moved & is_integer(layout)),  # or the solve would take the integer straight back
    )

    considered_move = jnp.where(kind == MOVED_NUMBER, number_move, category_move)
    is_attempt = ~is_restart & (np.arange(race.attempts.size, dtype=np.int32) == considered_move)
    is_visit = np.arange(race.visits.size, dtype=np.int32) == challenger.slot
    return race._replace(
        challenger=challenger,
        attempts=race.attempts + is_attempt.astype(float_dtype()),
        visits=race.visits + is_visit.astype(float_dtype()),
    )


def _drawn_kind(
    race: Race,
    others: _OtherCategories,
    number_move: jax.Array,
    is_possible: jax.Array,
    is_of_category: np.ndarray,
    uniform: jax.Array,
) -> jax.Array:
    """Draw the kind of a challenger. The odds of a kind fall as it runs out of things to try:

        OTHER_CATEGORIES    _CATEGORY_ODDS / (1 + the fewest visits of a combination) ^ _ODDS_POWER
        MOVED_NUMBER        _NUMBER_ODDS / (1 + the attempts of its next move), or 0 if it has no move
        RESTART             1

    `is_possible` and `is_of_category` have an entry for each move of the screening.
    """
    category_odds = _CATEGORY_ODDS / (1 + others.visits.min()) ** _ODDS_POWER
    number_odds = _NUMBER_ODDS / (1 + row_of(race.attempts, number_move))
    has_number_move = jnp.any(is_possible & ~is_of_category)
    odds = jnp.stack([category_odds, jnp.where(has_number_move, number_odds, 0.0), 1.0])
    return choose(odds, uniform)


def _next_move(race: Race, promises: Merit, is_eligible: jax.Array) -> jax.Array:
    """Return the index of the most promising move, among the eligible ones with the fewest attempts."""
    attempts = jnp.where(is_eligible, race.attempts, jnp.inf)
    has_fewest = attempts == attempts.min()
    return first_best(promises.value, jnp.where(has_fewest, promises.violation, jnp.inf))


def _combinations(
    layout: Layout, study: Study, parent: Sample, index: jax.Array, coins: jax.Array, fractions: jax.Array
) -> jax.Array:
    """Return rows of categories: the parent's after the move with this index, then with random changes."""
    move = screening.move_at(layout, index)
    variables = np.arange(parent.numbers.size, layout.n_variables, dtype=np.int32)
    after_move = jnp.where(variables == move.variable, move.target, parent.categories)
    drawn = jax.vmap(lambda row: mutation.drawn_categories(layout, study.probabilities, row))(fractions)
    is_redrawn = coins * layout.n_categorical < _CHANGES
    after_changes = jnp.where(is_redrawn, drawn, parent.categories[None])
    return jnp.concatenate([after_move[None], after_changes])


def _with_visits(layout: Layout, race: Race, parent: Sample, combinations: jax.Array) -> _OtherCategories:
    """Look up how many visits each of the combinations has had."""
    all_slots = _slots_of(layout, race, jnp.concatenate([parent.categories[None], combinations]))
    incumbent_slot = all_slots[0]
    slots = all_slots[1:]
    visits = jnp.where(slots == incumbent_slot, jnp.inf, race.visits[slots])
    return _OtherCategories(combinations, slots, visits, incumbent_slot)


def _slots_of(layout: Layout, race: Race, categories: jax.Array) -> jax.Array:
    """Hash each row of categories to a slot of `Race.visits`.

    The row is read as a number in mixed radix, modulo the slots, and inactive variables count as 0. Each
    radix is made odd, so that no place value is 0 modulo a power of two.
    """
    place_values = np.ones(layout.n_categorical, np.int32)
    for index, size in enumerate(layout.sizes[:-1]):
        place_values[index + 1] = place_values[index] * (size | 1) % _N_SLOTS
    active = layout.where_active(categories, categories, np.int32(0), "c")
    return jnp.sum(active * place_values[None], axis=1, dtype=jnp.int32) % race.visits.size


def starting_trial(
    layout: Layout,
    study: Study,
    parent: Sample,
    challenger: Challenger,
    random_point: Sample,
    uniform: jax.Array,
) -> Sample:
    """Return a point at which the challenger's solve may begin. `uniform` decides where a jump lands."""
    nudge = jnp.where(is_integer(layout), 0.0, _NUDGE * (random_point.numbers - parent.numbers))
    nudged = parent._replace(numbers=parent.numbers + nudge)
    moved = screening.moved(layout, study, nudged, challenger.move, uniform)
    warm_start = select(challenger.kind == MOVED_NUMBER, moved, nudged)
    start = select(challenger.kind == RESTART, random_point, warm_start)
    return start._replace(categories=challenger.categories)


def promise_of(study: Study, prices: jax.Array, outputs: jax.Array) -> Merit:
    """Return the merit that a solve would make of a warm start with these outputs, to first order.

    A constraint that binds at the incumbent can be met again by moving the numbers, at its price, which is
    its Lagrange multiplier. So the value is the Lagrangian f + sum_j price_j g_j, and only the constraints
    without a price count as violated.
    """
    value = outputs[0]
    constraints = outputs[1:]
    lagrangian = jnp.clip(value + jnp.sum(prices * constraints), -huge(), huge())
    priced_value = jnp.where((value < huge()) & ~jnp.isnan(lagrangian), lagrangian, value)
    priced_outputs = jnp.append(priced_value, jnp.where(prices > 0, 0.0, constraints))
    return solver.merit_of(study.incumbent._replace(outputs=priced_outputs), study.sizes)


def after_qualifying(race: Race, promise: Merit, is_due: jax.Array) -> tuple[Race, jax.Array]:
    """Rank the challenger by the promise of its start. Return the race, and whether it gets a solve.

    Only other categories on their first visit have to qualify, and all other challengers get a solve. A solve
    counts as a second visit, so the categories that did not qualify come first once all have been visited.
    If `is_due` is false, the race stays as it is, and there is no solve.
    """
    challenger = race.challenger
    is_first_visit = row_of(race.visits, challenger.slot) <= 1  # this visit has been counted already
    must_qualify = is_due & (challenger.kind == OTHER_CATEGORIES) & is_first_visit
    records, is_among_best = _ranked(race.heat_records, must_qualify[None], promise, _QUALIFYING_SHARE)
    gets_solve = is_due & (is_among_best | ~must_qualify)
    is_visit = gets_solve & (np.arange(race.visits.size, dtype=np.int32) == challenger.slot)
    later = race._replace(
        heat_records=records,
        visits=race.visits + is_visit.astype(float_dtype()),
        is_promoted=race.is_promoted | gets_solve,
    )
    return later, gets_solve


def at_rung(race: Race, merit: Merit, n_steps: jax.Array, n_free: jax.Array) -> Race:
    """Rank the challenger among those of its kind, if its solve of `n_free` numbers has reached a rung.

    Rung k = 0, 1, ... lies at (n_free + _FIRST_STEPS) 2^k steps. After any other number, nothing changes.
    """
    is_rung = n_steps == (n_free + _FIRST_STEPS) * 2 ** np.arange(_N_RUNGS, dtype=np.int32)
    is_kind = race.challenger.kind == np.arange(_N_KINDS, dtype=np.int32)
    is_row = (is_kind[:, None] & is_rung[None]).ravel()
    records, is_among_best = _ranked(race.records, is_row, merit, _PROMOTED_SHARE)
    # A new branch always passes the first rung, since there are too few of its kind to compare it with.
    is_exempt = (race.challenger.kind == NEW_BRANCH) & is_rung[0]
    is_promoted = jnp.where(is_rung.any(), is_exempt | (is_among_best & ~is_rung[-1]), race.is_promoted)
    return race._replace(records=records, is_promoted=is_promoted)


def _ranked(records: Merit, is_row: jax.Array, merit: Merit, share: float) -> tuple[Merit, jax.Array]:
    """Add a merit to the row of records that a mask picks. Also return whether it ranks in the best `share`.

    An earlier challenger did better only if it had a lower value and no more violation: a low value that is
    not feasible yet is as promising as a high one that is. A failure is never among the best.
    """
    is_record = is_row[:, None] & (records.violation < huge())
    did_better = is_record & (records.value < merit.value) & (records.violation <= merit.violation)
    n_compared = is_record.sum(dtype=jnp.float32) + 1
    is_among_best = did_better.sum(dtype=jnp.float32) < share * n_compared

    def with_newest(table: jax.Array, newest: jax.Array) -> jax.Array:
        shifted = jnp.concatenate([jnp.full((len(table), 1), newest), table[:, :-1]], axis=1)
        return jnp.where(is_row[:, None], shifted, table)

    return jax.tree.map(with_newest, records, merit), is_among_best & (merit.violation < huge())


def after_solve_in(layout: Layout, race: Race, categories: jax.Array, was_challenge: jax.Array) -> Race:
    """Record that a solve has ended in these categories, whose branches are then no longer new.

    A solve that is still a challenge when it ends has not overtaken the incumbent, and counts as failed.
    """
    counted = race._replace(n_failed=race.n_failed + jnp.int32(was_challenge))
    if layout.branches is None:
        return counted
    return counted._replace(is_branch_new=race.is_branch_new & ~layout.branches.taken(categories)[1:])


def after_vote(layout: Layout, study: Study, race: Race, end: Sample) -> Race:
    """Count the vote of a challenger whose solve has ended at `end`.

    Only a restart in the incumbent's categories has a vote. It votes for the incumbent if it has ended in the
    incumbent's basin, and otherwise against it.
    """
    has_vote = (race.challenger.kind == RESTART) & jnp.all(end.categories == study.incumbent.categories)
    is_in_favour = history.are_close(layout, study.box, end, study.incumbent, SAME_BASIN)
    votes = jnp.where(is_in_favour, race.votes + 1, race.votes - 1)
    return race._replace(votes=jnp.where(has_vote, votes, race.votes))


def without_records(race: Race) -> Race:
    """Forget the merits and the failures of earlier challengers, because the objective has changed."""

    def cleared(records: Merit) -> Merit:
        return jax.tree.map(lambda table: jnp.full_like(table, huge()), records)

    return race._replace(
        heat_records=cleared(race.heat_records),
        records=cleared(race.records),
        n_failed=jnp.zeros_like(race.n_failed),
    )


def for_new_incumbent(race: Race, is_elsewhere: jax.Array) -> Race:
    """Reset the attempts, the failures and the votes, if the incumbent has gone elsewhere."""
    return race._replace(
        attempts=jnp.where(is_elsewhere, 0.0, race.attempts),
        n_failed=jnp.where(is_elsewhere, 0, race.n_failed),
        votes=jnp.where(is_elsewhere, 0, race.votes),
    )


def stagnation(race: Race) -> jax.Array:
    """Return the failed challengers as a share of the race's patience. Above 1, more are likely to fail."""
    return race.n_failed.astype(jnp.float32) / (_PATIENCE + _PATIENCE_PER_MOVE * race.attempts.size)


def is_decided(layout: Layout, race: Race) -> jax.Array:
    """Return whether restarts keep finding the incumbent, and all other categories have had time to beat it.

    The needed majority is _MAJORITY (1 - stagnation^2), since a stagnant race gets few more turns to vote in.
    """
    n_combinations = math.prod(map(int, layout.sizes))
    needed_solves = min(_SOLVES_PER_COMBINATION * n_combinations, LARGEST_COUNT)
    needed_votes = _MAJORITY * (1 - stagnation(race) ** 2)
    return (race.votes.astype(jnp.float32) >= needed_votes) & (race.n_failed >= needed_solves)
