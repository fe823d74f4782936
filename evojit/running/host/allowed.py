"""`allowed=` around a Python objective: the steps of `strategies/allowed.py`, with the rule on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojit._jax.packing import Packing, Rows
from evojit._jax.precision import on_cpu
from evojit._jax.random import fold_in
from evojit.running.allowed import Allowed
from evojit.running.call import Call
from evojit.running.generation import key_of
from evojit.running.host.programs import Belief, Programs
from evojit.space import Point, rules
from evojit.space.rules import Footholds, Replacement
from evojit.strategies.base import Strategy


def programs_of(call: Call, n_earlier: int, bits: int) -> Programs:
    """`Programs.of` a call, which may have a rule."""
    if call.allowed is None or call.footholds is None:
        return Programs.of(call, n_earlier, bits)
    programs = RuledPrograms.of(call, n_earlier, bits)
    programs.set_rule(call.allowed, call.footholds)
    return programs


class RuledPrograms(Programs):
    """Programs whose `ask` gives only allowed points. The strategy's kernel has a `redirection`."""

    def set_rule(self, allowed: Allowed, footholds: Footholds) -> None:
        """Take the rule. This comes before the first ask."""
        self._allowed = allowed
        first: Footholds = jax.tree.map(lambda table: table[: rules.N_FOOTHOLDS], footholds)
        self._footholds = first._replace(
            points=first.points._replace(x=first.points.x.astype(f"float{self.bits}"))
        )
        known = Point(*(part[footholds.are_allowed] for part in footholds.points))
        self.known_allowed = self._encoded(known)
        if rules.is_listed(self.codec.layout):
            self.n_points = len(self.known_allowed)

    def allows(self, points: list[bytes]) -> np.ndarray:
        """Whether each point is allowed."""
        return self._allowed.of_leaves(self.codec.leaves(b"".join(points)))

    def prepare(self, count: int, holds: bool) -> None:
        """Begin on the programs of a generation."""
        if _asked_flat in self._programs:
            return
        with on_cpu(self.bits):
            self._program(_asked_flat, (np.zeros(2, np.uint32), np.uint32(0), self._packing.shapes()))
            self._prepare_telling(holds)

    def ask(
        self, key: np.ndarray, count: int, state: Rows, knows: Callable[[bytes], bool]
    ) -> tuple[list[bytes], Rows]:
        """The population after so many earlier asks. Replacements avoid what the caller `knows`."""
        layout = self.codec.layout
        with on_cpu(self.bits):
            *found, later = self._call(_asked_flat, key, np.uint32(count), state)
        wanted, best, widths = jax.device_get(found)
        points = self._encoded(wanted)

        def are_new(others: Point) -> np.ndarray:
            return np.array([not knows(other) and other not in points for other in self._encoded(others)])

        oracle = rules.Oracle(self._allowed.of_points, are_new, np)
        random = np.random.default_rng([*key, count])
        forbidden = np.flatnonzero(~self.allows(points))
        for member in forbidden:
            own = Point(*(part[member] for part in wanted))
            dice = rules.Dice(*(random.random(shape, widths.dtype) for shape in rules.dice_shapes(layout)))
            with on_cpu(self.bits):
                new = rules.nearest_allowed(layout, widths, oracle, own, best, self._footholds, dice)
                later = self._call(_redirected, later, np.int32(member), new)
            (points[member],) = self._encoded(Point(*(part[None] for part in new.point)))
        if forbidden.size and not self.allows(points).all():
            raise RuntimeError(
                "allowed is false for a point that it passed before; it must depend on the point alone"
            )
        return points, later

    def best(self, state: Rows) -> Belief:
        """Until an evaluation succeeds, a strategy gives its start, which may be forbidden."""
        belief = super().best(state)
        return belief if belief.value < np.inf else belief._replace(point=self.known_allowed[0])

    def _encoded(self, points: Point) -> list[bytes]:
        params = self.codec.layout.treedef.unflatten(self._allowed.leaves_of(points))
        return self.codec.encode(params, len(points.x))


# The functions that are compiled, as in `programs`.


def _asked_flat(strategy: Strategy, packing: Packing, key: jax.Array, count: jax.Array, rows: Rows) -> Any:
    """The flat points of an ask, the best point, the widths of the reals, and the later state."""
    kernel = strategy.kernel
    state = packing.unpack(rows)
    points, search = kernel.ask(fold_in(key_of(key), count), state.search)
    later = state.with_changes(state.changes(search), asked=np.True_)
    return points, kernel.best(search).point, rules.widths_of(kernel.layout), packing.pack(later)


def _redirected(
    strategy: Strategy, packing: Packing, rows: Rows, member: jax.Array, new: Replacement
) -> Rows:
    redirection = strategy.kernel.redirection
    assert redirection is not None
    state = packing.unpack(rows)
    search = redirection.redirect(state.search, member, new)
    return packing.pack(state.with_changes(state.changes(search), state.asked))
