"""Telling the user of types that a model has not seen."""

import logging

import polars as pl

from mmnl_cli.messages import counted, listed

logger = logging.getLogger(__name__)


def report_unseen_types(ids: pl.Series, level: int = logging.WARNING) -> None:
    """Say that these types are new to the model, if there are any."""
    if len(ids):
        message = "The model has not seen %s, and assumes the population's tastes: %s."
        logger.log(level, message, counted(len(ids), "type"), listed(ids))
