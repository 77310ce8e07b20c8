"""Counts and lists of ids, as they read in a sentence."""

from collections.abc import Sequence

import polars as pl


def counted(count: float, noun: str) -> str:
    """`1 item`, `1,200 items`."""
    return f"{count:,.0f} {noun}{'' if round(count) == 1 else 's'}"


def listed(ids: Sequence[str] | pl.Series, most: int = 5) -> str:
    """`'a', 'b' and 3 more`."""
    names = [f"'{name}'" for name in ids[:most]]
    if len(ids) > most:
        names.append(f"{len(ids) - most:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
