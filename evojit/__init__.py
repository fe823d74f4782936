"""Black-box optimisation over continuous, integer and categorical variables, in JAX."""

import importlib
import typing

from evojit import _former_names, extend, problems
from evojit.running import (
    Optimizer,
    Outcome,
    Result,
    Staged,
    load,
    minimize,
    read_trials,
    reassess,
    run,
    save,
    trace,
)
from evojit.space import Categorical, Choice, Integer, Ordinal, Permutation, Real, Simplex, labels, space_like
from evojit.strategies.auto import auto
from evojit.strategies.base import Best, Strategy
from evojit.strategies.catmads import catmads
from evojit.strategies.cma.catcma import catcma
from evojit.strategies.cma.catcmawm import catcmawm
from evojit.strategies.cma.icatcma import icatcma
from evojit.strategies.fronts import Front
from evojit.strategies.pareto.como import como_catcmawm
from evojit.strategies.restarts.wrapper import with_restarts

__version__ = "0.1.0"

__all__ = [
    "Best",
    "Categorical",
    "Choice",
    "Front",
    "Integer",
    "Optimizer",
    "Ordinal",
    "Outcome",
    "Permutation",
    "Real",
    "Result",
    "Simplex",
    "Staged",
    "Strategy",
    "auto",
    "catcma",
    "catcmawm",
    "catmads",
    "como_catcmawm",
    "experiments",
    "extend",
    "icatcma",
    "labels",
    "load",
    "minimize",
    "plots",
    "problems",
    "read_trials",
    "reassess",
    "run",
    "save",
    "space_like",
    "trace",
    "with_restarts",
]

_former_names.restore()

# These load on first use, which keeps `import evojit` light.
_LAZY = {
    "experiments": "evojit.experiments",
    "integrations": "evojit.integrations",
    "plots": "evojit.experiments.plots",
}

if typing.TYPE_CHECKING:
    from evojit import experiments
    from evojit.experiments import plots
else:

    def __getattr__(name):
        if name not in _LAZY:
            raise AttributeError(f"module 'evojit' has no attribute {name!r}")
        return importlib.import_module(_LAZY[name])
