"""`auto` with models: a Gaussian process chooses where to look, and a trust region finishes each basin.

It goes round three phases, and every part sees what the others have evaluated:

1. *Draw* a start. The first draw is the starting point, a Latin hypercube, and then the process's advice.
   Later ones take that advice again, or redraw some or all variables of the best point.
2. *Solve* for the numbers from the draw's best point, with the categories fixed.
3. *Probe* by changing one variable at a time. A gain begins a new solve.

Under noise the first draw never ends. `phases` has the rules for turning from one to the next.
"""

from evojit.strategies.guided.kernel import guided_kernel

__all__ = ["guided_kernel"]
