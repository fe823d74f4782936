"""Experiments, from Python or from a config: `compare`, the `evojit` command, results, statistics and plots.

An experiment runs several strategies on several problems. A *cell* is one strategy on one problem, with all
of its runs. A *config* is a TOML file that describes an experiment.

Each part imports only from those above it:

    text, cell      error messages and text tables; the records that all parts share
    results/        the results folder, statistics and tables
    plots/          the plots
    execution/      running cells
    config/         from a config, or the arguments of `compare`, to checked cells
    report          the tables and plots of a results folder
    comparing, cli  `compare`, and the `evojit` command with its `status` and `benchmark`
"""

from evojit.experiments.comparing import compare
from evojit.experiments.results.comparison import Comparison
from evojit.experiments.results.folder import load_results
from evojit.experiments.results.statistics import Yardstick, data_profile

__all__ = ["Comparison", "Yardstick", "compare", "data_profile", "load_results"]
