"""`auto` with models: four proposers over one table of trials, which share the budget by what they gain.

docs/how/auto.md has the diagram. The modules, in the order in which to read them:

- `trials` asks for one point and tells one outcome, and `kernel` makes a strategy of that. `sharing` is the
  rule for whose turn it is.
- `study` is what all proposers read: the incumbent, the `history` of trials, the trials `under_way`, the
  `scales` of the outputs, and the `memory` of what has been asked for.
- `design` gives the first points.
- `bayesian` proposes by a Gaussian `process` on warped `targets`, and climbs its `acquisition`. It gives
  turns to the `rivals` among the branches of a Choice.
- `local` proposes by a quadratic solve, from the incumbent or from a challenger in the `race`. The
  solve itself is the package `trust_region`, and `endings` says when one is over. `champion` says when the
  incumbent is owed one, and how close.
- `screening` proposes the incumbent with one variable changed.
- `evolution` proposes a random `mutation` of the incumbent or, where there are orders, of a `walk`.
- `redirection` takes the replacement for a point that `allowed=` forbids, and notes it among the `refusals`.
"""

from evojit.strategies.portfolio.kernel import portfolio_kernel

__all__ = ["portfolio_kernel"]
