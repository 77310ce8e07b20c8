"""The two ways in which a request can be at fault. A message names the place, the cause and the fix."""

import shlex
from collections.abc import Sequence


class MmnlError(Exception):
    """A fault in the request, as opposed to a bug.

    Where the fix is a command, the error has its parts, and the command line shows it whole, ready to paste.
    It does so too for one that is logged as a warning.

    Args:
        message: The place, the cause and the fix, in whole sentences.
        flags: The flags to add, as words: `["--item-col", "Lineitem sku"]`.
        command: The subcommand to run on the same files, if it is another: `["prepare", "long"]`.
    """

    def __init__(self, message: str, *, flags: Sequence[str] = (), command: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.message = message
        self.flags = tuple(flags)
        self.command = tuple(command)

    def __str__(self) -> str:
        if self.command:
            return f"{self.message} Run mmnl {shlex.join([*self.command, 'FILE', *self.flags])}"
        if self.flags:
            return f"{self.message} Add {shlex.join(self.flags)}"
        return self.message


class DataError(MmnlError):
    """A file cannot be read, written or used as it is. The command exits with 1."""


class MissingColumn(DataError):
    """Nothing in a table has a role that is needed, perhaps because the table has another layout."""


class UsageError(MmnlError):
    """The settings contradict each other or leave something out. The command exits with 2."""
