"""Word of how far long work has come. It goes through `logging`, where a terminal can pick it up."""

import logging

logger = logging.getLogger(__name__)


def report_progress(status: str) -> None:
    """Say what is being done now, in a few words that replace the last."""
    logger.debug("%s", status)
