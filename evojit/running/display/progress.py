"""The progress bar of `minimize`."""

import contextlib
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

# Unless the user asked for the bar, it appears only after this many seconds, so a quick call prints nothing.
_DELAY = 0.5
_ABBREVIATED_TOTAL = 10_000  # From this many evaluations on, counts are shown in the form "12.3k".


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, done: int, total: int, status: Callable[[], str]
) -> Iterator[Callable[[int], object]]:
    """Show a progress bar, and yield a function that moves it on by a number of evaluations.

    Args:
        progress: whether to show the bar. With None, it is shown only in a terminal or a notebook.
        done, total: the evaluations that are already done, and those of the whole call.
        status: a function that returns the text to show beside the bar.
    """
    if not _is_shown(progress):
        yield lambda evaluations: None
        return
    delay = _DELAY if progress is None else 0.0
    is_long = total >= _ABBREVIATED_TOTAL
    bar = _bar(initial=done, total=total, unit=" evaluations", unit_scale=is_long, delay=delay, miniters=1)
    with bar:

        def move(evaluations: int) -> None:
            bar.set_postfix_str(status(), refresh=False)
            bar.update(evaluations)

        yield move


def compiling(progress: bool | None) -> contextlib.AbstractContextManager[Any]:
    """Return a context that shows the line "compiling..." until it ends."""
    if not _is_shown(progress):
        return contextlib.nullcontext()
    # The line overwrites the main bar, since a notebook's output cannot move back up from a second line.
    return _bar(bar_format="compiling...{bar}", leave=False, position=0)


def value_status(best: float) -> str:
    """Return the text beside the bar for one objective."""
    return f"best {best:.6g}" if math.isfinite(best) else ""


def front_status(size: int) -> str:
    """Return the text beside the bar for several objectives.

    It gives the size of the front, since a hypervolume would jump about with an inferred reference point.
    """
    return f"{size:,} on the front"


def _bar(**options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A notebook without widgets gets the text bar, which is fine.
        from tqdm.auto import tqdm

    return tqdm(**options)


def _is_shown(progress: bool | None) -> bool:
    return jax.process_index() == 0 and (_is_watched() if progress is None else progress)


def _is_watched() -> bool:
    """Return whether the output goes to a notebook or a terminal, and not to a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    is_notebook = hasattr(shell, "kernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
