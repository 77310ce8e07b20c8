"""Counts and lists of ids, as they read in a sentence."""

from collections.abc import Sequence
from typing import SupportsFloat

import polars as pl


def counted(count: SupportsFloat, noun: str) -> str:
    """Write a rounded count with its noun, whose plural must end in a plain s: `1 item`, `1,200 items`."""
    rounded = round(float(count))
    word = noun if rounded == 1 else f"{noun}s"
    return f"{rounded:,} {word}"


def listed(ids: Sequence[str] | pl.Series, most: int = 5) -> str:
    """Quote the first `most` ids, and count the rest: `'a', 'b' and 3 more`. There must be at least one."""
    names = [f"'{name}'" for name in ids[:most]]
    if len(ids) > most:
        names.append(f"{len(ids) - most:,} more")
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"
