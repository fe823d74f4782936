"""Experiments from configs: the `evojit` command, its results folder, statistics and plots."""

from evojit.experiments.folder import load_results
from evojit.experiments.profiles import Yardstick, data_profile

__all__ = ["Yardstick", "data_profile", "load_results"]
