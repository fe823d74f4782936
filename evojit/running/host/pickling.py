"""Pickling an objective, and its arguments, for a worker process that has imported nothing yet.

Cloudpickle sends what `__main__` defines by value, and all else by the name of its module. But some modules
cannot be found by their names, such as one that was loaded from a path. Those are sent by value too.
So is `python_trial`, which a worker could not import without the rest of evojit, and JAX.
"""

import contextlib
import functools
import io
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle

from evojit.running.stages import python_trial


def pickled_objective(objective: Callable[..., Any]) -> bytes:
    """Return two pickles in a row: the objective, and a dict of the definitions it uses from `__main__`."""
    file = io.BytesIO()
    try:
        with contextlib.ExitStack() as stack:
            pickler = _Pickler(file, stack)
            pickler.dump(objective)
            pickler.dump(dict(pickler.definitions))
    except Exception as error:
        raise TypeError(
            f"the objective cannot be sent to worker processes, since it cannot be pickled: {error}. "
            "Create files, locks and connections inside the objective, or pass an executor with threads"
        ) from error
    return file.getvalue()


def pickled_arguments(arguments: tuple[Any, ...]) -> bytes:
    """Pickle the arguments of one evaluation."""
    file = io.BytesIO()
    try:
        with contextlib.ExitStack() as stack:
            _Pickler(file, stack).dump(arguments)
    except Exception as error:
        raise TypeError(
            f"a point cannot be sent to a worker process, since a label in it cannot be pickled: {error}"
        ) from error
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """A pickler that sends unimportable modules by value, and notes the definitions of `__main__` it meets.

    Args:
        stack: undoes what this registers with cloudpickle.
    """

    def __init__(self, file: io.BytesIO, stack: contextlib.ExitStack) -> None:
        super().__init__(file)
        self._stack = stack
        self.definitions: dict[str, Any] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType | type):
            self._note(value)
        return super().reducer_override(value)

    def _note(self, definition: Any) -> None:
        """Note a function or a class of `__main__`, or have any other's module sent by value if it must."""
        name = definition.__module__
        module: Any = sys.modules.get(name)
        if module is None:
            return
        if name == "__main__":
            if vars(module).get(definition.__name__) is definition:
                self.definitions[definition.__name__] = definition
            return
        is_registered = name in cloudpickle.list_registry_pickle_by_value()
        goes_by_value = module is python_trial or not _can_be_imported(name.partition(".")[0])
        if goes_by_value and not is_registered:
            cloudpickle.register_pickle_by_value(module)
            self._stack.callback(cloudpickle.unregister_pickle_by_value, module)


@functools.cache
def _can_be_imported(package: str) -> bool:
    """Return whether a process with our `sys.path` would find a top-level module or package."""
    return any(finder.find_spec(package, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
