"""Experiments, from Python or a config: `compare`, the `evojit` command, results, statistics and plots.

Each part imports only from those before it: `text` and `cell`, which all share; results/; plots/; execution/;
config/; `report`; `comparing` and `cli`.
"""

from evojit.experiments.comparing import compare
from evojit.experiments.results.comparison import Comparison
from evojit.experiments.results.folder import load_results
from evojit.experiments.results.statistics import Yardstick, data_profile

__all__ = ["Comparison", "Yardstick", "compare", "data_profile", "load_results"]
