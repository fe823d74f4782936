"""The engine of `auto` for small budgets: an iterated local search on quadratic models, one point at a time.

It holds a *centre*, and cycles through three phases. A feasible point beats any infeasible one.

1. **Draw** a few points and make the best of them the centre. The first draw is a Latin hypercube, led by
   the user's mean if there is one. Later ones redraw one variable of the best point so far, or all its
   numbers, or everything, and favour the categories that have had the fewest solves.
2. **Solve** for the numbers with the categories fixed, by a trust region on quadratic models of the
   objective and of each constraint. The region is an ellipsoid that learns the curvature, and so follows
   narrow valleys and kinks. Steps land exactly on bounds, and inside the constraints by a margin that
   follows the models' error. An integer takes part until the region is narrower than its grid. The solve
   pauses once it has roughly converged, and is dropped once the objective varies too little over the
   region to catch up with the best point.
3. **Probe** the centre by changing one variable at a time: another category, a neighbouring or distant
   integer, a real anywhere in its range. A gain starts a new solve. Otherwise a paused solve goes on for
   as long as it pays, and then the next draw begins.

When a quarter of the budget is left, the best point is solved to the precision of the floats, and whatever
that leaves goes to more cycles. A table of recent points keeps the search from repeating itself.

`solver` is the second phase alone, for other kernels to call. It is built from `region`, `model` and
`subproblem`. `moves` makes the points of the other two phases, and `phases` decides whose turn it is.

The linear algebra of one evaluation is cubic in the number of real and integer variables.
"""

from evojit.strategies.trust_region.kernel import trust_region_kernel

__all__ = ["trust_region_kernel"]
