"""`auto` with models: four proposers over one table of trials, which share the budget by what they gain.

A *trial* is a point with its outputs, and the *incumbent* is the best trial so far. A *proposer* is a method
that suggests the next point. Each ask is the *turn* of one proposer, and the point that it suggests is its
*offer*. `trust_region.box` defines the *numbers* of a point, and the *width*, which is their unit of length.
An *order* is the value of a Permutation, which the layout holds as categorical variables, its *digits*.

docs/how/auto.md has a diagram. The modules are best read as they are listed here.

The loop:

- `trials` asks for one point and tells one result, and `kernel` makes a `Kernel` of that.
- `design` gives the first points. After those, `sharing` decides which proposer has each turn.

What all proposers read:

- `study` holds the incumbent and the budget, and also the following.
- `history` is the table of evaluated trials, and `under_way` that of the trials which are not yet told.
- `memory` knows which points have been asked for, and `scales` the usual sizes of the outputs.

The proposers:

- `bayesian` is Bayesian optimisation. It fits a Gaussian `process` to warped `targets`, and maximises an
  `acquisition` function. With a Choice, `branch_turns` divides its turns among the branches.
- `local` is local search, by the solves of the package `trust_region`. `refinement` decides when the
  incumbent gets a solve, `race` chooses the other starts, and `termination` decides when a solve is over.
- `screening` changes one variable of the incumbent at a time.
- `evolution` is a (1+1) evolution strategy. It shares the operators of `mutation` with `acquisition`.

Under `allowed=`:

- `redirection` takes the replacement of a forbidden point, and `refusals` keeps the Gaussian process from
  asking for such a point again.
"""

from evojit.strategies.portfolio.kernel import portfolio_kernel

__all__ = ["portfolio_kernel"]
