"""Plots of results, which users reach as `evojit.plots`.

They need matplotlib, which is imported when the first plot is drawn. Each function draws on the axes given as
`ax`, or else on a new figure, and returns the axes.
"""

from evojit.experiments.plots.panels import convergence, data_profile, front, hypervolume, inside, success
from evojit.experiments.plots.trials import progress, slices
from evojit.experiments.results.statistics import Yardstick

__all__ = [
    "Yardstick",
    "convergence",
    "data_profile",
    "front",
    "hypervolume",
    "inside",
    "progress",
    "slices",
    "success",
]
