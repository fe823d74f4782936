"""Running a strategy: `run`, `minimize`, devices, checkpoints and Python objectives.

- `single` has `run`, which makes one run as a pure function from the steps of `generation`.
- `driver` has `minimize`. Its `arguments` are checked into a `Call`, which goes to `batches/` for a traced
  objective and to `host/` for a Python one. `Optimizer` is the second way into `host/`.
- `stages/` stops poor trainings early, for all of these.
- `reporting` makes every `Result`, and `display/` shows it.
- `tables/` reads and writes the user's tables of trials.
"""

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
