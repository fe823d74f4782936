"""`auto` with models: four proposers over one table of trials, which share the budget by what they gain.

docs/how/auto.md has the diagram. The modules, in the order in which to read them:

- `kernel` asks and tells. `sharing` is its rule for whose turn it is.
- `study` is what all proposers read: the incumbent, the `history` of trials, the trials `under_way`, the
  `scales` of the outputs, and the `memory` of what has been asked for.
- `design` gives the first points.
- `bayesian` proposes by a Gaussian `process` on warped `targets`, and climbs its `acquisition`.
- `local` proposes by a quadratic solve, from the incumbent or from a challenger in the `race`.
- `screening` proposes the incumbent with one variable changed.
- `evolution` proposes a random `mutation` of the incumbent.
"""

from evojit.strategies.portfolio.kernel import portfolio_kernel

__all__ = ["portfolio_kernel"]
