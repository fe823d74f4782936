"""`--import`, which collects the problems and strategies of a user's modules under their public names."""

import functools
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from evojit import problems
from evojit.experiments.cell import TPE
from evojit.experiments.text import ExperimentError, folded, located
from evojit.strategies import registry
from evojit.strategies.base import Strategy

STRATEGY_NAMES = [*registry.FACTORIES, TPE]
PROBLEM_ADVICE = "for a Problem of your own, pass --import MODULE"
STRATEGY_ADVICE = "for a factory of your own, whose first parameter is `space`, pass --import MODULE"


class Imported(NamedTuple):
    """The problems and strategies found in a user's modules, by name."""

    problems: dict[str, problems.Problem]
    strategies: dict[str, Any]  # factories, and ready-made Strategies


def import_modules(modules: Sequence[str]) -> Imported:
    """Run each module, which is given by its name or by the path of its file, and collect what it offers."""
    imported = Imported({}, {})
    for module in dict.fromkeys(modules):
        with located(f"--import {module}"):
            _collect(_import_module(module), imported)
    return imported


def _collect(module: ModuleType, imported: Imported) -> None:
    """Add a module's public problems and strategies to `imported`."""
    public = dict(_public_values(module))
    own_problems = {name: value for name, value in public.items() if isinstance(value, problems.Problem)}
    own_strategies = {name: value for name, value in public.items() if _is_strategy(value)}
    if not own_problems and not own_strategies:
        raise ExperimentError(
            "it has no public Problem, Strategy, or factory whose first parameter is `space`"
        )
    _add_names(own_problems, imported.problems, problems.names(), "problem")
    _add_names(own_strategies, imported.strategies, STRATEGY_NAMES, "strategy")


def _add_names(new: dict[str, Any], known: dict[str, Any], built_in: list[str], noun: str) -> None:
    """Add `new` to `known`. Raise if a name is taken, ignoring letter case as a config does."""
    for name, value in new.items():
        if known.get(name) is value:  # one module has imported it from another
            continue
        if folded(name) in map(folded, [*built_in, *known]):
            raise ExperimentError(
                f"another {noun} has the name {name!r}; rename this one, or leave it out of `__all__`"
            )
        known[name] = value


def _public_values(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """Yield the names and values that `from module import *` would give."""
    without_underscore = [name for name in vars(module) if not name.startswith("_")]
    for name in getattr(module, "__all__", without_underscore):
        if not hasattr(module, name):
            raise ExperimentError(f"its `__all__` has {name!r}, which it does not define")
        yield name, getattr(module, name)


def _is_strategy(value: Any) -> bool:
    """Return whether a value is a `Strategy`, or a user's factory whose first parameter is `space`."""
    if isinstance(value, Strategy):
        return True
    if not isinstance(value, functools.partial):
        is_function = inspect.isfunction(value)
        if not is_function or (value.__module__ or "").partition(".")[0] == "evojit":
            return False  # such as `catcma` or `searchable`, which the module has imported for its own use
    try:
        return list(inspect.signature(value).parameters)[:1] == ["space"]
    except ValueError:  # a partial with arguments that its function does not take
        return False


def _import_module(module: str) -> ModuleType:
    """Import a module by name or path. Its folder joins `sys.path`, so it can import its neighbours."""
    is_path = module.endswith(".py") or Path(module).name != module
    path = Path(module if module.endswith(".py") else f"{module}.py").resolve()
    if is_path and not path.is_file():
        raise ExperimentError("no such file; give the path of a .py file, or the name of a module")
    folder = str(path.parent)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        return _import_file(path) if path.is_file() else importlib.import_module(module)
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise ExperimentError(_describe_failure(error, module)) from error


def _import_file(path: Path) -> ModuleType:
    """Import a file under its own name, or under a private name if that is taken, as for random.py."""
    spec = importlib.util.spec_from_file_location(f"_evojit_imported_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    if _origin_of(path.stem) == path:
        return importlib.import_module(path.stem)
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module  # defining a dataclass fails unless its module is listed here
    spec.loader.exec_module(module)
    return module


def _origin_of(name: str) -> Path | None:
    """Return the file that `import name` would load, or None."""
    spec = importlib.util.find_spec(name) if name.isidentifier() else None
    return None if spec is None or spec.origin is None else Path(spec.origin).resolve()


def _describe_failure(error: BaseException, module: str) -> str:
    """Return why an import failed, with the line of the module that raised."""
    if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
        return "no such module is installed or in the working directory"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"it raised {type(error).__name__}: {error}{place}"
