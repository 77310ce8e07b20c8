"""Word of how far long work has come. It goes through `logging`, where a terminal can pick it up."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__)


def report_progress(status: str) -> None:
    """Say what is being done now, in a few words that replace the last."""
    logger.debug("%s", status)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of work that is done twice, such as reading a log."""
    library = logging.getLogger("mmnl_cli")
    level = library.level
    library.setLevel(logging.ERROR)
    try:
        yield
    finally:
        library.setLevel(level)
