"""The rule for every stored format: a numbered version, and one migration from each version to the next."""

from collections.abc import Callable, Sequence
from typing import Any

Migrations = Sequence[Callable[[Any], Any]]  # the first leads from version 1 to version 2


class NewerFormatError(ValueError):
    """A later release wrote it."""


def current_version(migrations: Migrations) -> int:
    """The version that this release writes."""
    return len(migrations) + 1


def upgraded(what: str, version: int, content: Any, migrations: Migrations) -> Any:
    """What was stored in some version, as the current version would hold it."""
    if version > current_version(migrations):
        raise NewerFormatError(
            f"{what} has format version {version}, which is newer than the version "
            f"{current_version(migrations)} that this evojit reads; upgrade evojit"
        )
    for migrate in migrations[version - 1 :]:
        content = migrate(content)
    return content
