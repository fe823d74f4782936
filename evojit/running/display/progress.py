"""The progress bar of `minimize`."""

import contextlib
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

_DELAY = 0.5  # seconds; unasked, the bar leaves no trace of a call that is over at once


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, done: int, total: int, status: Callable[[], str]
) -> Iterator[Callable[[int], object]]:
    """Yields a function that moves the bar on by some evaluations. None shows it only where someone looks."""
    if not _is_shown(progress):
        yield lambda evaluations: None
        return
    delay = _DELAY if progress is None else 0.0
    with _bar(
        initial=done, total=total, unit=" evaluations", unit_scale=total >= 10_000, delay=delay, miniters=1
    ) as bar:

        def move(evaluations: int) -> None:
            bar.set_postfix_str(status(), refresh=False)
            bar.update(evaluations)

        yield move


def compiling(progress: bool | None) -> contextlib.AbstractContextManager[Any]:
    """A line that says what the wait is for, and goes when it is over."""
    if not _is_shown(progress):
        return contextlib.nullcontext()
    # It covers the main bar with blanks, since a notebook's text could not come back up from a second line.
    return _bar(bar_format="compiling...{bar}", leave=False, position=0)


def value_status(best: float) -> str:
    """What the bar says of one objective."""
    return f"best {best:.6g}" if math.isfinite(best) else ""


def front_status(size: int) -> str:
    """What it says of several. A hypervolume would jump about with an inferred reference point."""
    return f"{size:,} on the front"


def _bar(**options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, which is fine
        from tqdm.auto import tqdm

    return tqdm(**options)


def _is_shown(progress: bool | None) -> bool:
    return jax.process_index() == 0 and (_is_watched() if progress is None else progress)


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
