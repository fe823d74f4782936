"""`EvojitSampler` searches an Optuna study, and `to_study` copies a search's trials into one.

Both need the `optuna` extra. In this package a "trial" is one of Optuna's, and a trial's "number" is its
position in the study, from 0.
"""

try:
    import optuna  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "optuna":
        raise
    raise ModuleNotFoundError(
        "evojit.integrations.optuna needs Optuna: pip install 'optuna>=4.2', or install evojit[optuna]",
        name="optuna",
    ) from None

from evojit.integrations.optuna.export import to_study
from evojit.integrations.optuna.sampler import EvojitSampler

__all__ = ["EvojitSampler", "to_study"]
