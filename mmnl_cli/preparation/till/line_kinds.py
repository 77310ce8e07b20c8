"""Marking the lines that are no sales: by a status, a kind of line or event, a title, or a vendor's rule."""

import polars as pl

from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import NO_COLUMN, bare_key, guess_column, sure_columns, vendor_of
from mmnl_cli.tables.scalar_cells import flags_or_null, is_among, is_missing
from mmnl_cli.tables.table import Table

_KINDS_OF_LINE = ("sale", "order", "return", "refund", "void", "payment", "adjustment", "transfer")
_RETURN = ("return", "refund", "credit note", "credit memo")  # as a kind of line, whatever its units' sign
_STARTS_LIKE_A_DATE = r"^[1-9]\d{0,3}[-/.]\d\d?[-/.]\d|^0\d[-/.]\d"
_VOID = r"""(?ix) ^ (?: wc- )?
    (?: void(?:ed)? | cancell?ed (?: \b.* )? | failed | declined | rejected | abandoned | trash | deleted
      | (?: checkout- | auto- )? draft | quote
    ) \.? $"""
_NO_PRODUCT = r"""(?ix)
      ^ (?: tips? | gratuity | fees? | surcharge | rounding | (?: sales \s )? tax | custom [\s_] amount
          | (?: (?: standard | express | flat \s rate ) \s )? (?: shipping | delivery | postage | carriage )
            (?: \s (?: and | & ) \s \w+ | \s costs? | \s protection )?
          | (?: service | delivery | shipping | handling | card | processing | bank )
            [\s_] (?: fee | charge ) s?
        ) $
    | \b e? gift [\s_-]? (?: card | certificate | voucher ) s? (?: \s+ [^\p{L}\s] .* )? $"""
_VOIDED_TITLE = r"(?i)\(void(ed)?\)$"
_BROWSING = r"(?i)^(view|select|add|remove|begin|page)_|^(view|pageview|click|cart|addtocart|product viewed)$"
_PURCHASE = r"(?i)purchase|^(order.completed|order|transaction|buy|sale|payment)$"


def type_is_kind_of_line(sample: Table) -> bool:
    """Say whether there is a column called `type` that tells sales from refunds and the like."""
    if not sample.has("type") or "type" in map(name_key, sample.faults):
        return False
    cells = sample.column("type")
    return cells.dtype == pl.String and is_among(cells.drop_nulls(), _KINDS_OF_LINE).all()


def status_columns(finder: ColumnFinder, options: TransactionOptions) -> list[str]:
    """Find the columns that may say that a line is no sale. One that `--where` names is left to that."""
    if options.status_col is not None:
        return list(filter(None, [finder.optional("status")]))
    sample = finder.sample
    in_use = [*finder.taken, *(column for column, _ in options.where)]
    statuses = [*sure_columns(sample, "status", in_use), *sure_columns(sample, "event", in_use)]
    if "type" in finder.named and "type" not in map(name_key, in_use) and type_is_kind_of_line(sample):
        statuses.append(sample.column("type").name)
    return [name for name in statuses if not sample.frame[name].dtype.is_nested()]


def no_sale_marks(
    table: CodedTable, statuses: list[str], item_cols: list[str | None], options: TransactionOptions
) -> list[tuple[str, pl.Series]]:
    """Return each column that calls some lines no sales, with its marks. An empty status has a null.

    `item_cols` are the columns of ids and titles, which may name a tip or a fee.
    """
    if options.status_col == NO_COLUMN:
        return []
    marks = [(name, table.parse(name, _status_marks)) for name in statuses]
    for name, pattern in vendor_of(table.rows.columns_found).no_sales.items():
        if table.rows.has(name) and name_key(name) not in [name_key(column) for column, _ in options.where]:
            marks.append((name, _matches(table, name, f"(?i)^(?:{pattern})$")))
    for name in filter(None, dict.fromkeys(item_cols)):
        marks.append((name, _matches(table, name, _VOIDED_TITLE)))
        charges = _matches(table, name, _NO_PRODUCT)
        if 2 * charges.sum() < len(charges):  # or else they are what the shop sells
            marks.append((name, charges))
    return [(name, marked) for name, marked in marks if marked.any()]


def cancelled_units(table: CodedTable, sample: Table, quantity: str | None) -> list[tuple[str, pl.Series]]:
    """Return any column of cancelled units, with marks on the lines that have none left."""
    names = sure_columns(sample, "cancelled units")
    if not names or quantity is None:
        return []
    return [(names[0], (table.numbers(names[0]) >= table.numbers(quantity)).fill_null(False))]


def _matches(table: CodedTable, name: str, pattern: str) -> pl.Series:
    text = table.screened(skip=True).entries(name)  # a title may hold anything
    return text.str.contains(pattern).fill_null(False).gather(table.codes(name))


def _status_marks(cells: Table, name: str) -> pl.Series:
    """Mark the cells that call a line no sale: by a status, a yes, or the date on which it was cancelled.

    A column of the kinds of line may also call it a return or a fee, and one of events a view.
    """
    text = cells.ids(name)
    key = bare_key(name)
    void = text.str.contains(_VOID)
    if guess_column([name], "event"):
        void |= is_among(text, _RETURN) | (~text.str.contains(_PURCHASE) & text.str.contains(_BROWSING).any())
    elif key.endswith("type"):
        if "line" in key or "item" in key:  # a sale's type may be Delivery, and a beer's Draft
            void = (void & ~is_among(text, ["draft"])) | text.str.contains(_NO_PRODUCT)
        void |= is_among(text, _RETURN)
    elif "status" not in key:
        void |= flags_or_null(text).fill_null(False) | text.str.contains(_STARTS_LIKE_A_DATE)
    return void.set(is_missing(text), None)
