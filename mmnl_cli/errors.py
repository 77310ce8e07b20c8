"""The two ways in which a request can be at fault. A message names the place, the cause and the fix."""


class MmnlError(Exception):
    """A fault in the request, as opposed to a bug."""


class DataError(MmnlError):
    """A file cannot be read, written or used as it is. The command exits with 1."""


class UsageError(MmnlError):
    """The settings contradict each other or leave something out. The command exits with 2."""
