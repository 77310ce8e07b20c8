"""Which of several columns with a fitting name has the item, and which the customer, told by their values.

`Item #` may number an order's lines, `item_id` may be the row's key, and `customer_id` may be new for each
order. A SKU may be missing on some lines, a title may change, and a size may stand in a column of its own.
"""

import contextlib
import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import (
    bare_key,
    candidate_columns,
    guess_column,
    report_column,
    sure_columns,
    vendor_columns,
    warn_of_unused,
)
from mmnl_cli.tables.scalar_cells import BadCell, is_among, is_missing, trimmed

logger = logging.getLogger(__name__)

LINES_JUDGED = 200_000  # the first lines, by whose values a column's meaning is told
NAMES_AN_ITEM = 1.5  # on average; a column with more names something else, such as the customer

_ORDER = ""  # the working name of what an order's lines share, which no header can be
_FEWEST = 20  # lines or orders; among fewer, it can be chance that no id recurs
_COUNTS_UP = 0.75  # of the lines; the others may follow one that was taken out of the export
_SURELY_COUNTS_UP = 0.95
_MOST_TITLES = 2  # for each code, on average; a code with more is a filler, or a whole range's
_BARCODES = ("upc", "ean", "gtin", "barcode", "plu", "asin")  # one product may have several
_PLAIN_VARIANTS = ("regular", "default", "default title", "(not set)")


@dataclass(frozen=True)
class ItemColumns:
    """The columns that together say which item a line has."""

    id: str
    stand_in: str | None = None  # for the lines that have no id
    variant: str | None = None
    title: str | None = None  # which may show that a line is a tip or a fee


def find_item(table: CodedTable, finder: ColumnFinder, features: Iterable[str]) -> ItemColumns:
    """Find the columns of the item. One that the user has named is taken as it is."""
    sample = finder.sample
    is_named = "item" in finder.named
    candidates = [finder.required("item")] if is_named else sure_columns(sample, "item", finder.taken)
    titles = sure_columns(sample, "item name", [*finder.taken, *vendor_columns(sample, "basket")])
    variants = candidate_columns(sample, "variant", taken=[*finder.taken, *features])
    lines = _first_lines(table, finder, [*candidates, *titles, *variants])
    if not candidates or candidates[0] not in lines:  # the reading will say what is wrong
        return ItemColumns(finder.required("item"))

    titles = [name for name in titles if name in lines and not _may_be_customers(lines, name)]
    fitting = [] if is_named else _columns_of_items(lines, candidates, titles)
    item = _best_of_items(lines, fitting, titles) if fitting else candidates[0]
    finder.taken.append(item)
    if not is_named and name_key(item) != "item":
        report_column(item, "item")
    is_suspect = not is_named and not fitting and len(lines) >= _FEWEST and sure_columns(sample, "basket")
    if is_suspect and lines[item].n_unique() > 1 and _share_counting(lines, item) > _SURELY_COUNTS_UP:
        logger.warning(
            "%s: '%s' is taken for the item, but counts up within each order. Name the products with "
            "--item-col.",
            *[table.name, item],
        )

    titles = [
        name
        for name in titles
        if name != item and (name in candidates or _values_each(lines, item, name) <= NAMES_AN_ITEM)
    ]
    spares = [name for name in dict.fromkeys([*titles, *fitting]) if name != item and not is_named]
    stand_in = _best_of_items(lines.filter(pl.col(item).is_null()), spares, titles) if spares else None
    variant = finder.optional("variant") if "variant" in finder.named else None
    splitting = [name for name in variants if name in lines and _splits(lines, item, stand_in, name)]
    if splitting and "variant" not in finder.named:
        if is_named or splitting[0] not in sure_columns(sample, "variant"):
            warn_of_unused(sample, splitting[0], "variant", "--variant-col")
        else:
            variant = report_column(splitting[0], "variant")
    return ItemColumns(item, stand_in, variant, next(iter(titles), None))


def find_customer(table: CodedTable, finder: ColumnFinder) -> str | None:
    """Find the column of types. One whose ids never recur gives way to one whose ids do."""
    sample = finder.sample
    candidates = sure_columns(sample, "type", finder.taken)
    if len(candidates) > 1 and not (finder.by_hand or "type" in finder.named or candidates[0] == "type"):
        lines = _first_lines(table, finder, candidates)
        orders = {name: lines.select(_ORDER, name).drop_nulls().unique()[name] for name in lines.columns[1:]}
        first = orders.get(candidates[0], pl.Series())
        recurring = [
            name
            for name, ids in orders.items()
            # One id that recurs may be that of all guests, and a "user" beside a customer is the cashier.
            if ids.filter(ids.is_duplicated()).n_unique() > 1 and not bare_key(name).startswith("user")
        ]
        if recurring and len(first) >= _FEWEST and first.is_unique().all():
            finder.named["type"] = report_column(recurring[0], "type")
    return finder.optional("type")


def with_whole_items(table: CodedTable, columns: ItemColumns) -> CodedTable:
    """Return the table with an id for each line's very item in the column `columns.id`.

    A line with no id gets the one that its stand-in has on other lines, or else the stand-in itself. An item
    that has several variants, and no SKU to tell them apart, becomes several, such as Rice (Half).
    """
    given = _without_gaps(table.entries(columns.id))
    stand_in = columns.stand_in if given.is_null().gather(table.codes(columns.id)).any() else None
    if not stand_in and not columns.variant:
        return table
    names = {"id": columns.id, "stand_in": stand_in, "variant": columns.variant}
    lines = pl.DataFrame({part: table.codes(name) for part, name in names.items() if name})
    kinds = lines.unique(maintain_order=True).with_row_index("code")
    text = pl.select(
        table.entries(name).gather(kinds[part]).alias(part)
        if name
        else pl.Series(part, dtype=pl.String).clear(len(kinds))
        for part, name in names.items()
    )
    if stand_in:
        text = text.with_columns(id=given.gather(kinds["id"]))
        known = pl.col("id").filter(pl.col("stand_in").is_not_null()).drop_nulls()
        elsewhere = pl.when(known.n_unique() == 1).then(known.first()).over("stand_in", "variant")
        text = text.with_columns(pl.col("id").fill_null(elsewhere))
    is_plain = is_missing(text["variant"]) | is_among(text["variant"], _PLAIN_VARIANTS)
    if _is_sku(columns.id):
        is_plain |= text["id"].is_not_null()
    text = text.select(item=pl.coalesce("id", "stand_in"), variant=pl.when(~is_plain).then("variant"))
    suffix = pl.when(pl.col("variant").n_unique().over("item") > 1).then(pl.format(" ({})", "variant"))
    items = text.select(pl.col("item") + suffix.fill_null("")).to_series()

    header = table.codes(columns.id).name
    codes = lines.join(kinds, on=lines.columns, how="left", maintain_order="left")["code"]
    rows = table.rows.with_frame(table.rows.frame.with_columns(codes.alias(header)))
    return replace(table, rows=rows, dictionaries=table.dictionaries | {header: items})


def _first_lines(table: CodedTable, finder: ColumnFinder, names: Iterable[str]) -> pl.DataFrame:
    """Return the first lines' `_ORDER`, which is their basket or else their time, and these columns as text.

    A column that cannot be read is left out. Its fault is reported if it is used.
    """
    head = table.head(LINES_JUDGED)

    def text(name: str) -> pl.Series | None:
        with contextlib.suppress(DataError, BadCell):
            return head.parse(name, lambda cells, name: _without_gaps(trimmed(cells.column(name))))
        return None

    of_roles = ([finder.named.get(role), *sure_columns(finder.sample, role)] for role in ("basket", "time"))
    keys = (text(name) for names in of_roles for name in names if name)
    order = next((key for key in keys if key is not None), pl.int_range(len(head), eager=True))
    columns = {name: cells for name in dict.fromkeys(names) if (cells := text(name)) is not None}
    return pl.DataFrame({_ORDER: order.forward_fill(), **columns})


def _columns_of_items(lines: pl.DataFrame, candidates: list[str], titles: list[str]) -> list[str]:
    """Return the candidates whose values may be items, or failing those the titles."""
    candidates = [name for name in candidates if name in lines]

    def may_be_items(name: str) -> bool:
        ids = lines.select(_ORDER, name).drop_nulls(name).unique()[name]  # files may overlap
        others = [other for other in (*candidates, *titles) if other != name]
        splits_skus = any(_is_sku(other) and _values_each(lines, other, name) > 1 for other in others)
        if ids.is_unique().all() and (len(ids) >= _FEWEST or splits_skus):  # the row's key
            return False
        return _share_counting(lines, name) < _COUNTS_UP or any(
            _values_each(lines, name, other) == 1 for other in others
        )

    return list(filter(may_be_items, candidates)) or list(filter(may_be_items, titles))


def _may_be_customers(lines: pl.DataFrame, name: str) -> bool:
    """Say whether the column is a mere `name` that never differs within an order."""
    return bare_key(name) == "name" and _values_each(lines, _ORDER, name) <= 1


def _share_counting(lines: pl.DataFrame, name: str) -> float:
    """Return the share of the lines on which the column counts its order's: from 0, from 1 or in tens."""
    numbers = pl.col(name).cast(pl.Float64, strict=False)
    start = lines.select(numbers.min()).item()
    if start not in (0, 1, 10):
        return 0
    place = numbers.rank("ordinal").over(_ORDER) - 1
    return float(lines.select((numbers == start + max(start, 1) * place).fill_null(False).mean()).item())


def _best_of_items(lines: pl.DataFrame, names: list[str], titles: list[str]) -> str:
    """Return the first column that is mostly filled, unless a code tells the items apart better.

    A SKU beats the id of a product that has several, and any code a title that changes. The very name `item`
    is the user's word.
    """
    most = max(lines[name].count() for name in names)
    filled = [name for name in names if 2 * lines[name].count() > most] or names
    best = filled[0]
    codes = [name for name in names if name not in (best, *titles) and bare_key(name) not in _BARCODES]
    if best == "item" or not codes:
        return best
    is_title = best in titles and 2 * lines[best].str.contains(r"\p{L}{3}").sum() > lines[best].count()
    for code in sorted(codes, key=_is_sku, reverse=True):
        pairs = lines.filter(pl.struct(best, code).is_duplicated() | (len(lines) < _FEWEST))  # less any typos
        splits = _values_each(pairs, best, code) > 1
        merged = _values_each(pairs, code, best)
        is_better = (splits and _is_sku(code)) or (is_title and code in filled and (splits or merged > 1))
        if is_better and merged <= _MOST_TITLES:
            return code
    return best


def _is_sku(name: str) -> bool:
    return guess_column([name], "sku") is not None


def _without_gaps(ids: pl.Series) -> pl.Series:
    """Return a column's ids, with null for N/A and the like, and for the variant 0 of a plain product."""
    is_gap = is_missing(ids) | ((ids == "0") & bare_key(ids.name).startswith("varia"))
    return ids.set(is_gap, None)


def _splits(lines: pl.DataFrame, item: str, stand_in: str | None, variant: str) -> bool:
    """Say whether an item has several variants. A SKU has only one, whatever it is called."""
    if _is_sku(item):
        if stand_in is None or not lines[item].has_nulls():
            return False
        item = stand_in
    return _values_each(lines.with_columns(pl.col(variant).fill_null("")), item, variant) > 1


def _values_each(lines: pl.DataFrame, key: str, name: str) -> float:
    """Return the mean number of distinct values in the column `name` for each value of `key`."""
    pairs = lines.select(key, name).drop_nulls().unique()
    return len(pairs) / max(pairs[key].n_unique(), 1)
