"""A sampler for Optuna, and a search's trials as an Optuna study. Both need the `optuna` extra."""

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
