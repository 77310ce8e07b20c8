"""What messages are made of: counts and lists of ids in a sentence, and word of progress."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, SupportsFloat

if TYPE_CHECKING:  # the commands import this module before they need Polars
    import polars as pl

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

progress_logger = logging.getLogger("mmnl_cli.progress")  # where a terminal can pick it up


def printable(text: str) -> str:
    """Spell out control characters, so that no id can act as an escape sequence."""
    return _CONTROL.sub(lambda match: ascii(match.group())[1:-1], text)


def counted(count: SupportsFloat, noun: str) -> str:
    """Write a rounded count with its regular noun: `1 item`, `1,200 items`, `3 categories`."""
    rounded = round(float(count))
    return f"{rounded:,} {noun if rounded == 1 else plural(noun)}"


def plural(noun: str) -> str:
    """Return the plural of a regular noun."""
    return re.sub("(?<=[^aeiou])y$", "ie", noun) + "s"


def listed(ids: "Sequence[str] | pl.Series", most: int = 5) -> str:
    """Quote the first `most` ids, and count the rest: `'a', 'b' and 3 more`. There must be at least one."""
    names = [f"'{name}'" for name in ids[:most]]
    if len(ids) > most:
        names.append(f"{len(ids) - most:,} more")
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def report_progress(status: str) -> None:
    """Say what is being done now, in a few words that replace the last."""
    progress_logger.debug("%s", status)


@contextmanager
def quietly(least: int = logging.ERROR) -> Iterator[None]:
    """Silence the messages below this level, as for work that is done twice."""
    library = logging.getLogger("mmnl_cli")
    level = library.level
    library.setLevel(max(least, library.getEffectiveLevel()))
    try:
        yield
    finally:
        library.setLevel(level)
