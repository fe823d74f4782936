"""Experiments from configs: the `evojit` command, its results folder, statistics and plots.

Each part imports only from those before it: `text` and `cell`, which all share; results/; plots/; execution/;
config/; `report`; `cli`.
"""

from evojit.experiments.results.folder import load_results
from evojit.experiments.results.statistics import Yardstick, data_profile

__all__ = ["Yardstick", "data_profile", "load_results"]
