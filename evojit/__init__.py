"""Black-box optimisation over continuous, integer and categorical variables, in JAX."""

from evojit import problems
from evojit.running import Result, load, minimize, run, save, trace
from evojit.space import Categorical, Integer, Ordinal, Real, labels, space_like
from evojit.strategies.auto import auto
from evojit.strategies.base import Best, Strategy
from evojit.strategies.catcma import catcma
from evojit.strategies.catcmawm import catcmawm
from evojit.strategies.icatcma import icatcma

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
    "icatcma",
    "labels",
    "load",
    "minimize",
    "problems",
    "run",
    "save",
    "space_like",
    "trace",
]
