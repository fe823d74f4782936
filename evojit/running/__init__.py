"""Running a strategy: `run`, `minimize`, devices, checkpoints and Python objectives."""

from evojit.running.driver import minimize
from evojit.running.host.optimizer import Optimizer
from evojit.running.noise import reassess
from evojit.running.outcome import Outcome
from evojit.running.result import Result
from evojit.running.single import run, trace
from evojit.running.stages.training import Staged
from evojit.storage.reading import read_trials
from evojit.storage.states import load, save

__all__ = [
    "Optimizer",
    "Outcome",
    "Result",
    "Staged",
    "load",
    "minimize",
    "read_trials",
    "reassess",
    "run",
    "save",
    "trace",
]
