"""The rule for every stored format: it has numbered versions, and a migration from each to the next.

Each format keeps its own list of migrations. Those of the checkpoint file and the journal are in
`evojit.storage.migrations`.
"""

from collections.abc import Callable, Sequence
from typing import Any

Migrations = Sequence[Callable[[Any], Any]]  # the first leads from version 1 to version 2


class NewerFormatError(ValueError):
    """The content was written in a format version that is newer than this release can read."""


def current_version(migrations: Migrations) -> int:
    """Return the version that this release writes, given a format's migrations."""
    return len(migrations) + 1


def upgraded(what: str, version: int, content: Any, migrations: Migrations) -> Any:
    """Return content that was stored in some version, migrated to the current one.

    `what` names the content in the error for a version that is too new.
    """
    if version > current_version(migrations):
        raise NewerFormatError(
            f"{what} has format version {version}, which is newer than the version "
            f"{current_version(migrations)} that this evojit reads; upgrade evojit"
        )
    for migrate in migrations[version - 1 :]:
        content = migrate(content)
    return content
