"""Seven rugged, wide or combinatorial problems for small budgets, written from their sources' formulas.

As in Bounce (arXiv 2307.00618), each variable's categories are permuted and the reals are shifted, so that
neither the centre nor a point of equal categories is special.
"""

from evojit.problems.rugged.catalogue import ENTRIES, RECIPES

__all__ = ["ENTRIES", "RECIPES"]
