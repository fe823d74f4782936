"""Black-box optimisation over continuous, integer and categorical variables, in JAX."""

import typing

from evojit import problems
from evojit.running import Result, load, minimize, reassess, run, save, trace
from evojit.space import Categorical, Integer, Ordinal, Real, labels, space_like
from evojit.strategies.auto import auto
from evojit.strategies.base import Best, Strategy
from evojit.strategies.catcma import catcma
from evojit.strategies.catcmawm import catcmawm
from evojit.strategies.catmads import catmads
from evojit.strategies.icatcma import icatcma
from evojit.strategies.restarts import with_restarts

__version__ = "0.1.0"

__all__ = [
    "Best",
    "Categorical",
    "Integer",
    "Ordinal",
    "Real",
    "Result",
    "Strategy",
    "auto",
    "catcma",
    "catcmawm",
    "catmads",
    "icatcma",
    "labels",
    "load",
    "minimize",
    "plots",
    "problems",
    "reassess",
    "run",
    "save",
    "space_like",
    "trace",
    "with_restarts",
]

if typing.TYPE_CHECKING:
    from evojit.experiments import plots
else:

    def __getattr__(name):
        if name != "plots":
            raise AttributeError(f"module 'evojit' has no attribute {name!r}")
        from evojit.experiments import plots  # on first use, which keeps `import evojit` light

        return plots
