"""A config, checked as a whole and laid out as cells. It is data: reading it runs none of its content."""

from collections.abc import Sequence
from pathlib import Path

from evojit.experiments.cell import Experiment
from evojit.experiments.config import cells, sweeps, values
from evojit.experiments.config.importing import import_modules
from evojit.experiments.config.reading import parse_toml, read_text
from evojit.experiments.execution import assembly
from evojit.experiments.text import located


def read_config(path: Path, modules: Sequence[str] = ()) -> Experiment:
    """The experiment of a config file, which may name the problems and strategies of the user's modules."""
    with located(str(path)):
        text = read_text(path)
        document = values.with_known_keys(parse_toml(text), cells.TOP_LEVEL_KEYS)
        shared = cells.shared_settings(document)
    with assembly.precision(shared["precision"]):
        imported = import_modules(modules)  # only now, so that their arrays have the config's precision
        with located(str(path)):
            problems = sweeps.variants(document.get("problems"), cells.problem_catalogue(imported))
            strategies = sweeps.variants(document.get("strategies"), cells.strategy_catalogue(imported))
            return Experiment(text, cells.cells_of(problems, strategies, shared))
