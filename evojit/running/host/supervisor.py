"""The small process that stands between the main process and one worker, and ends all that it started.

    main process -> supervisor -> worker -> a simulator, and its children

Neither of the other two can do this job: the main process may be killed, and the worker may crash, or hang
in compiled code. The supervisor runs no code of the user's. When the worker dies, or the main process dies
or asks for it, the supervisor kills the worker and its descendants, and reports the worker's exit code.

The file is run by its path, and must not import evojit, which would bring JAX into every supervisor.
"""

import contextlib
import ctypes
import multiprocessing.connection
import os
import runpy
import signal
import sys
import time
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

import psutil
from loky.backend.process import LokyProcess  # not by the context's name, which joblib's copy takes over

RUN_NAME = "__evojit_supervisor__"
# Descendants inherit this environment variable, by which they are found after their parents have died.
_TAG_VARIABLE = "EVOJIT_WORKER"
# A forked child keeps the pipes of its parent open. So a death may not show in them, and must be polled for.
_POLL_SECONDS = 0.1
# The wait for killed processes is limited, since one can be stuck in a driver, or on a file server.
_KILL_WAIT_SECONDS = 5.0
_KILL_POLL_SECONDS = 0.005
_PR_SET_CHILD_SUBREAPER = 36  # from <linux/prctl.h>


def start_script(
    path: str, run_name: str, arguments: dict[str, Any], environment: dict[str, str], is_daemon: bool
) -> BaseProcess:
    """Run a file in a new interpreter. Loky neither forks this process nor runs its main script again."""
    process = LokyProcess(
        target=runpy.run_path,
        args=(path, {"arguments": arguments}, run_name),
        env=environment,
        daemon=is_daemon,
    )
    process.start()
    return process


def kill_descendants(tag: str, ancestor: psutil.Process | None = None) -> None:
    """Kill the processes that have a worker's tag or descend from `ancestor`, and wait until they end."""
    deadline = time.monotonic() + _KILL_WAIT_SECONDS
    while time.monotonic() < deadline:  # again and again, since one may have started another meanwhile
        descendants = [] if ancestor is None else ancestor.children(recursive=True)
        tagged = [process for process in _all_processes() if _has_tag(process, tag)]
        killed = [process for process in descendants + tagged if _kill(process)]
        if not killed:
            return
        time.sleep(_KILL_POLL_SECONDS)


def _all_processes() -> list[psutil.Process]:
    """List all processes. Unlike `psutil.process_iter`, this keeps no cache that threads would share."""
    processes = []
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error):
            processes.append(psutil.Process(pid))
    return processes


def _has_tag(process: psutil.Process, tag: str) -> bool:
    try:
        return process.environ().get(_TAG_VARIABLE) == tag
    except (psutil.Error, OSError):
        return False


def _kill(process: psutil.Process) -> bool:
    """Kill a process, and say whether it was still running."""
    try:
        was_running = process.status() != psutil.STATUS_ZOMBIE
        process.kill()
    except psutil.Error:
        return False
    return was_running


def supervise(
    worker_path: str, worker_run_name: str, trials: Connection, control: Connection, tag: str, main_pid: int
) -> None:
    """Start a worker that answers on `trials`, and end it when any message comes on `control`.

    The worker's exit code is sent back on `control`, once it and all its descendants are gone.
    """
    _leave_the_terminal()
    _adopt_orphans()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    multiprocessing.current_process().daemon = False  # or it could not start a process
    if control.poll():  # the end was asked for before there was a worker
        return
    try:
        arguments = {"connection": trials}
        worker = start_script(worker_path, worker_run_name, arguments, {_TAG_VARIABLE: tag}, is_daemon=False)
        trials.close()
        _wait_for_the_end(worker, control, main_pid)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        kill_descendants(tag, psutil.Process())
    worker.join()
    _reap_orphans(worker)
    with contextlib.suppress(OSError):
        control.send(worker.exitcode)


def _leave_the_terminal() -> None:
    """Get out of the reach of Ctrl-C, which is the main process's to handle.

    That started this process with SIGINT blocked, so that none could arrive before now.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # which also discards one that is pending
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)  # children inherit that it is ignored
    else:
        os.setsid()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def _adopt_orphans() -> None:
    """On Linux, become the parent of each descendant whose own parent dies, so that none can get away."""
    if sys.platform == "linux":
        is_on = ctypes.c_ulong(1)
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, is_on)


def _reap_orphans(worker: BaseProcess) -> None:
    """Collect the adopted processes that have ended, which would otherwise stay as zombies."""
    if sys.platform == "linux":
        with contextlib.suppress(ChildProcessError):
            while ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                if ended.si_pid == worker.pid:
                    worker.join()  # which keeps its exit code
                else:
                    os.waitpid(ended.si_pid, 0)


def _wait_for_the_end(worker: BaseProcess, control: Connection, main_pid: int) -> None:
    """Wait until the worker dies, or the main process dies or asks for the end."""
    while not multiprocessing.connection.wait([control, worker.sentinel], _POLL_SECONDS):
        _reap_orphans(worker)
        has_main_died = sys.platform != "win32" and os.getppid() != main_pid
        if has_main_died or not worker.is_alive():
            return


if __name__ == RUN_NAME:
    supervise(**globals()["arguments"])
