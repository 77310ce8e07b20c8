"""Refusals and warnings that name some ids, such as those of items."""

import difflib
import logging
from collections.abc import Iterable, Sequence

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed

logger = logging.getLogger(__name__)


def not_among(ids: Sequence[str] | pl.Series, others: pl.Series) -> pl.Series:
    """Return the distinct ids that the others lack, in their order."""
    ids = pl.Series(ids, dtype=pl.String)
    return ids.filter(~ids.is_in(others.implode())).unique(maintain_order=True)


def warn_of(ids: Sequence[str] | pl.Series, message: str, noun: str = "item", **values: object) -> None:
    """Warn if there are any ids. The message is formatted with their `count`, the `ids` and the values."""
    if len(ids):
        logger.warning(message.format(count=counted(len(ids), noun), ids=listed(ids), **values))


def require_among(names: Iterable[str], items: pl.Series, flag: str, fault: str, fix: str) -> None:
    """Raise UsageError, with the nearest of the items, if one of the names is not among them.

    `fault` completes "which ...", as in "the plan does not offer".
    """
    known = set(items)
    absent = [name for name in names if name not in known]
    if not absent:
        return
    by_lower_case = {item.lower(): item for item in items}
    nearest = difflib.get_close_matches(absent[0].strip().lower(), by_lower_case, n=1)
    subject = "The nearest" if len(absent) == 1 else "The nearest to the first"
    hint = f" {subject} is '{by_lower_case[nearest[0]]}'." if nearest else ""
    raise UsageError(f"{flag} names {listed(absent)}, which {fault}.{hint} {fix}")


def require_common(ids: pl.Series, name: str, other_ids: pl.Series, other_name: str, noun: str) -> None:
    """Refuse two lists of ids that share none, as when they are spelled in different ways."""
    if not ids.is_in(other_ids.implode()).any():
        raise DataError(
            f"{name} and {other_name} have no {noun} in common: the first has {listed(ids[:1])}, "
            f"the second {listed(other_ids[:1])}. Spell the ids alike."
        )
