"""What runs inside a worker process: it loads the objective once, and then evaluates it on request.

The file is run by its path, and must not import evojit, which would bring JAX into every worker.
For the same reason its messages are plain pairs of a kind and a content:

    worker                          main process
                                    the pickled objective
    "ready", or "unloadable"
                                    the pickled arguments of a trial
    "started", or "unloadable"
    "returned", or "raised"
"""

import contextlib
import io
import multiprocessing
import pickle
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

RUN_NAME = "__evojit_worker__"


def serve(connection: Connection) -> None:
    """Evaluate trials until the main process has gone."""
    multiprocessing.set_start_method(None, force=True)  # an objective expects the default, and not loky's
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # a worker ends by a kill, which flushes nothing
    with contextlib.suppress(EOFError, OSError):
        pickled_objective = connection.recv_bytes()
        try:
            objective = _load_objective(pickled_objective)
        except BaseException as error:
            connection.send(("unloadable", _described(error)))
            return
        del pickled_objective  # it can be as large as a data set
        connection.send(("ready", None))
        while True:
            _run_trial(objective, connection)


def _load_objective(pickled: bytes) -> Callable[..., Any]:
    """Load the objective, and put what it uses from `__main__` where pickle will look for it.

    An objective can then hand a function of its script to a pool of forked processes.
    """
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    objective = unpickler.load()
    definitions = unpickler.load()
    vars(sys.modules["__main__"]).update(definitions)
    return objective


def _run_trial(objective: Callable[..., Any], connection: Connection) -> None:
    pickled_arguments = connection.recv_bytes()
    try:
        arguments = pickle.loads(pickled_arguments)
    except BaseException as error:
        connection.send(("unloadable", _described(error)))
        return
    connection.send(("started", None))
    try:
        reply = ("returned", _pickled_value(objective(*arguments)))
    except BaseException as error:
        reply = ("raised", _described(error))
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    connection.send(reply)


def _pickled_value(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(
            f"the objective returned a {type(value).__name__} that cannot be pickled: {error}"
        ) from error


def _described(error: BaseException) -> Any:
    """Describe an exception by its summary, its traceback, and its pickle, which is empty if that fails."""
    try:
        pickled = cloudpickle.dumps(error)
    except Exception:
        pickled = b""
    return {
        "pickled": pickled,
        "summary": "".join(traceback.format_exception_only(error)).strip(),
        "traceback": "".join(traceback.format_exception(error)).strip(),
    }


if __name__ == RUN_NAME:
    serve(**globals()["arguments"])
