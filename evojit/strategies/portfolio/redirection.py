"""How the portfolio takes the replacement of a point that `allowed=` forbids.

The replacement counts as a trial of whichever proposer offered the forbidden point. The Gaussian process
learns from the `refusals` where not to ask, and a local solve keeps its next steps within the tangent planes
of the `edges` that it has met.
"""

import functools

import jax
import jax.numpy as jnp

from evojit._jax.batching import select
from evojit.space import Point
from evojit.space.rules import Replacement
from evojit.strategies.base import Redirection, with_member
from evojit.strategies.portfolio import history, local, refusals
from evojit.strategies.portfolio.sharing import LOCAL
from evojit.strategies.portfolio.study import Settings
from evojit.strategies.portfolio.trials import Portfolio, as_asked
from evojit.strategies.trust_region.box import sample_at
from evojit.strategies.trust_region.edges import no_edges, with_plane


def redirection_of(settings: Settings) -> Redirection:
    """Return the `Redirection` of a portfolio with these settings."""

    def are_new(state: Portfolio, points: Point) -> jax.Array:
        return ~settings.memory.holds(state.study.seen, jax.vmap(settings.memory.tag)(points))

    return Redirection(functools.partial(_redirect, settings), _prepare, are_new)


def _prepare(state: Portfolio) -> Portfolio:
    """Add the empty tables of refusals and of edges, which a search without a rule does not carry."""
    start = state.study.incumbent
    return state._replace(
        study=state.study._replace(refusals=refusals.no_refusals(start)),
        local=None if state.local is None else local.with_edges(state.local, no_edges(start.numbers)),
    )


def _redirect(settings: Settings, state: Portfolio, member: jax.Array, new: Replacement) -> Portfolio:
    """Put a replacement in the place of one member of the last ask, and learn from it about the rule."""
    layout = settings.layout
    study = state.study
    forbidden = history.sample_in(state.pending, member)
    replacement = as_asked(layout, study, sample_at(layout, new.point, forbidden.outputs))

    # The trial under way keeps the tag of the forbidden point, by which its proposer knows it.
    samples, origins = study.under_way
    is_row = origins.tag == settings.tag_of(forbidden)
    later_study = study._replace(
        under_way=study.under_way._replace(samples=history.with_sample(samples, is_row, replacement)),
        seen=settings.memory.add(study.seen, settings.tag_of(replacement)),
    )
    redirected = state._replace(study=later_study, pending=with_member(state.pending, member, replacement))
    if study.refusals is None:  # as under `with_restarts`, which skips `prepare`
        return redirected

    normal = jnp.pad(new.normal, (0, layout.n_integer))
    later_refusals = refusals.with_refusal(study.box, study.refusals, forbidden, replacement, normal)
    refused = redirected._replace(study=later_study._replace(refusals=later_refusals))
    if state.local is None or state.local.solve.region.edges is None:
        return refused

    is_from_local_search = (is_row & (origins.proposer == LOCAL)).any()
    has_normal = (normal != 0).any()
    has_met_edge = is_from_local_search & has_normal
    edges = with_plane(state.local.solve.region.edges, study.box.width, replacement.numbers, normal)
    return refused._replace(local=select(has_met_edge, local.with_edges(state.local, edges), state.local))
