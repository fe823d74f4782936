"""CatMADS: mesh adaptive direct search for categorical, integer and continuous variables.

The modules use the words of the paper (Audet, Diouane, Hallé-Hannan, Le Digabel, Tribes 2025). A point has
*quantitative* variables q, which are the continuous and integer ones, and *labels* c, which are the values of
its categorical variables. Its outputs are the objective f and the constraints g <= 0. The other
strategies call the first two *numbers* and *categories*.

Two words mean something else outside this package. Here a *rung* is a frame size (see `mesh`), and the
*sweep* is a part of the categorical poll (see `polls`).

`assembly` makes the strategy. It calls `schedule` for the next point to evaluate, which calls `iteration` to
plan each iteration. The other modules hold one part of the method each.
"""

from evojit.strategies.catmads.assembly import catmads

__all__ = ["catmads"]
