"""The answer "none of these", which a survey lists as though it were an item."""

import logging
from collections.abc import Callable

import polars as pl

from mmnl_cli.tables.cells.scalars import is_among
from mmnl_cli.tables.header import name_key

logger = logging.getLogger(__name__)

_USUAL_IDS = (
    "none",
    "noneofthese",
    "noneofthem",
    "noneoftheabove",
    "noneoption",
    "neither",
    "nothing",
    "nopurchase",
    "nobuy",
    "nochoice",
    "optout",
    "outside",
    "outsidegood",
    "outsideoption",
)


def reads_as_none(word: str) -> bool:
    """Whether the word is a usual name for no purchase."""
    return name_key(word).strip("().") in _USUAL_IDS


def warn_of_absent_id(named: str, table_name: str) -> None:
    """Say that the id which the user gave for no purchase had no effect."""
    logger.warning("%s never has the --no-purchase-id '%s'. Check its spelling.", table_name, named)


def find_no_purchase(
    ids: pl.Series, named: str | None, has_no_features: Callable[[str], bool], table_name: str
) -> list[str]:
    """Those of the distinct `ids` that mean no purchase.

    They are the spellings of the id that the user `named`. If none was named, it is an id that both reads as
    "none" and `has_no_features` where the items have some. A name alone only earns a warning.
    """
    if named is not None:
        return [named] if named in ids else ids.filter(is_among(ids, [named])).to_list()
    found = []
    for candidate in (item for item in ids if reads_as_none(item)):
        if has_no_features(candidate):
            logger.info("'%s' has no features, and is taken for no purchase.", candidate)
            found.append(candidate)
        else:
            logger.warning(
                "%s: '%s' counts as an item. If it means no purchase, add --no-purchase-id '%s'.",
                table_name,
                candidate,
                candidate,
            )
    return found
