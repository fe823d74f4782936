"""Markdown tables, as the measurements print them and renew.py reads them."""

from typing import Any

import numpy as np


def print_header(*headings: Any) -> None:
    """Print the first two lines of a table."""
    print_row(*headings)
    print("|---" * len(headings) + "|", flush=True)


def print_row(*cells: Any) -> None:
    """Print one row at once, since the next may take minutes to measure."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def mean_and_error(samples: Any, digits: int) -> str:
    """Return the mean of the samples ± its standard error, with so many decimals."""
    numbers = np.asarray(samples, float)
    error = numbers.std(ddof=1) / np.sqrt(numbers.size)
    return f"{numbers.mean():.{digits}f} ± {error:.{digits}f}"
