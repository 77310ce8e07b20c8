"""Items that a flag names, held against those that it may name."""

import difflib
from collections.abc import Iterable

import polars as pl

from mmnl_cli.errors import UsageError
from mmnl_cli.messages import listed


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
