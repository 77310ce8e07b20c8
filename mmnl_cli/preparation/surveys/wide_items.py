"""A wide table's items, and which of them each cell of its choice column names."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from mmnl_cli.errors import UsageError
from mmnl_cli.preparation.surveys.patterns import ItemColumns
from mmnl_cli.preparation.surveys.reading import SurveyOptions
from mmnl_cli.preparation.surveys.ticks import split_ticks
from mmnl_cli.tables.header import name_key


@dataclass(frozen=True, kw_only=True)
class WideOptions(SurveyOptions):
    """The columns of a wide table. A feature is a pattern, NAME=PATTERN, or the start or end of names."""

    choice_col: str = "choice"
    item_col: str | None = None  # a pattern that only names the items
    items: Sequence[str] = ()  # if not all that the patterns find
    codes: Sequence[tuple[str, str]] = ()  # (code in the choice column, item); an empty item is no purchase
    fill: float | None = None  # for a feature that has no column, or no value, for an item


def find_items(options: WideOptions, found: list[ItemColumns], cells: Sequence[str]) -> list[str]:
    """The items: those that the user named, or else those of the codes and the columns found."""
    if options.items:
        return list(dict.fromkeys(options.items))
    coded = [item for _, item in options.codes if item]
    if not (found or coded):
        raise UsageError(
            "Nothing says what the items are. Give a pattern such as 'price.{item}' to --feature, "
            "--available-col or --item-col, or name each with --item."
        )
    # An id is spelled as the cells or the codes spell it, since a header's case means nothing.
    ticked = sorted({part.strip() for cell in cells for part in re.split("[,;|]", cell)})
    spelling = {name_key(item): item for item in [*ticked, *sorted(cells), *coded]}
    items = list(coded)
    for columns in found:
        spellings_of = Counter(name_key(item) for item in columns.by_item)
        for item in columns.by_item:
            key = name_key(item)
            if spellings_of[key] == 1:
                items.append(spelling.setdefault(key, item))
            else:  # items such as a and A, which only their spelling tells apart
                items.append(item)
    return list(dict.fromkeys(items))


def implied_codes(cells: Sequence[str], choice_col: str, items: Sequence[str]) -> list[tuple[str, str]]:
    """(cell, item) for the cells that put the column's name before an item, as R's choice1 does."""
    meanings = {name_key(choice_col + item): item for item in items}
    others = [cell for cell in cells if cell not in items]
    return [(cell, meanings[name_key(cell)]) for cell in others if name_key(cell) in meanings]


def decode_choices(
    cells: Sequence[str], codes: Sequence[tuple[str, str]], items: Sequence[str], no_purchase: Sequence[str]
) -> dict[str, set[str]]:
    """The items that each of the distinct cells names, itself or by codes: none for no purchase.

    A cell that cannot be read is left out.
    """
    coded: dict[str, str | None] = {}
    by_key = {name_key(item): item for item in items}
    for code, item in codes:
        meaning = item if item in items else by_key.get(name_key(item), item or None)
        if coded.setdefault(code, meaning) != meaning:
            raise UsageError(f"--code {code} is given two meanings. Keep one.")
    meanings: dict[str, str | None] = {item: item for item in [*items, *no_purchase]} | coded
    known = {word for word, item in meanings.items() if item is None or item in items or item in no_purchase}
    ticks = split_ticks(cells, known)
    return {cell: {meanings[word] or "" for word in words} & set(items) for cell, words in ticks.items()}
