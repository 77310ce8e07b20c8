"""Refusals that the tables of revenues, stock and groups have in common."""

from collections.abc import Sequence

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import listed
from mmnl_cli.tables.table import Table


def refuse_conflicts(table: Table, rows: pl.DataFrame, key: Sequence[str], columns: Sequence[str]) -> None:
    """Refuse a table in which two of its parsed `rows` agree on the key and differ in one of the columns."""
    if not rows.select(key).is_duplicated().any():
        return
    for column in columns:
        earlier = pl.col(column).drop_nulls().first().over(key)
        compared = rows.with_columns(earlier=earlier, differs=(pl.col(column) != earlier).fill_null(False))
        if not compared["differs"].any():
            continue
        row = compared.filter("differs").row(0, named=True)
        subject = " with ".join(f"{name} '{row[name]}'" for name in key if row[name] is not None)
        cause = f"{subject} is listed twice, with {column} {row['earlier']} and {row[column]}"
        table.refuse(compared["differs"], cause, "Keep one of the two.")


def require_common(ids: pl.Series, name: str, other_ids: pl.Series, other_name: str, noun: str) -> None:
    """Refuse two lists of ids that share none, as when they are spelled in different ways."""
    if not ids.is_in(other_ids.implode()).any():
        raise DataError(
            f"{name} and {other_name} have no {noun} in common: the first has {listed(ids[:1])}, "
            f"the second {listed(other_ids[:1])}. Spell the ids alike."
        )
