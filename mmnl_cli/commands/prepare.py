"""mmnl prepare, with a subcommand for each layout."""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal
from mmnl_cli.commands.flags import COLUMNS, READING, SectionedCommand, as_pairs, column_option, section


def reading_options(*suspects: str) -> flags.Decorator:
    """Declare how to read an export, with the kinds of suspect row that its layout looks for."""
    keep_option = flags.keep_option("overlap", *suspects)
    return flags.together(
        section(READING, flags.where_option, flags.columns_option, flags.on_bad_option, keep_option),
        flags.table_options,
    )


def _export_options(*suspects: str) -> flags.Decorator:
    files = click.argument("export", metavar="FILE...", nargs=-1, required=True)
    return flags.together(files, reading_options(*suspects), flags.output_options)


def _feature_option(metavar: str, text: str) -> flags.Decorator:
    return click.option("--feature", "features", metavar=metavar, multiple=True, help=f"{text} Repeatable.")


def _run(layout: Any, arguments: dict[str, Any]) -> None:
    with terminal.progress("Preparing"):
        mmnl_cli.prepare(layout, **arguments)


_type_option = column_option(
    "type", "The customer, or group of customers; without it, all rows are one type.", required=False
)
_weight_option = column_option("weight", "How many observations a case stands for.", required=False)
_time_option = column_option("time", "When the choice was made.", required=False)
_fill_option = click.option(
    "--fill", type=float, metavar="NUMBER", help="A feature's value where an item has none."
)
join_options = flags.together(
    click.option(
        "--join",
        "joins",
        metavar="FILE",
        multiple=True,
        help="Add the columns of a table of products, orders or promotions. Repeatable.",
    ),
    _feature_option("COL", "Give every offer this column's value, such as display."),
)
_shop_options = flags.together(
    click.option("--by-category", is_flag=True, help="Make each category a choice of its own."),
    click.option(
        "--revenues", metavar="FILE", help="Also write current items' regular prices, for `recommend`."
    ),
)
_cost_options = flags.together(
    column_option("cost", "What the shop paid, so that --revenues gives margins.", required=False),
    click.option(
        "--cost-per",
        type=click.Choice(["unit", "line"]),
        help="Whether that cost is for one unit or the whole line.  [default: as the values show]",
    ),
)
category_option = click.option(
    "--category", "categories", metavar="NAME", multiple=True, help="Keep this category. Repeatable."
)
stock_options = flags.together(
    click.option("--availability", metavar="FILE", help="A table of the offers: store, item, start, end."),
    click.option("--pool-stores", is_flag=True, help="Take all stores to have the same items and prices."),
)
exclusion_options = flags.together(
    click.option(
        "--exclude", metavar="ITEM", multiple=True, help="Leave out this item, such as a bag. Repeatable."
    ),
    click.option(
        "--guest",
        "guests",
        metavar="ID",
        multiple=True,
        help="A customer id that all guests share, such as 0. Repeatable.",
    ),
)
till_column_options = section(
    COLUMNS,
    column_option("item", "The item sold."),
    click.option("--time-col", metavar="COL", help="When it was sold.  [default: time, or date]"),
    click.option("--clock-col", metavar="COL", help="The time of day, if --time-col has only dates."),
    column_option("store", "Where it was sold.", required=False),
    click.option(
        "--basket-col", "--case-col", metavar="COL", help="The receipt.  [default: basket, if present]"
    ),
    column_option("category", "The item's category.", required=False),
    column_option("quantity", "Units sold; 0 or less is a return.", required=False),
    column_option("amount", "What was paid for the whole line.", required=False),
    column_option("price", "What was paid for one unit, if there is no amount.", required=False),
    _cost_options,
    column_option("status", "Says whether a line is void or cancelled.", required=False),
    column_option("variant", "The size or other variant, which makes an item of its own.", required=False),
    column_option("discount", "What comes off a line's price or amount.", required=False),
)


@click.group(short_help="Make a log of till lines, weekly sales, clicks or a survey.")
def prepare() -> None:
    """Make a log of a long table, a wide table, till lines, weekly sales or a clickstream.

    If you are not sure which yours is, give it to `mmnl fit`, which prints the command to run. The log goes
    to -o or to a pipe, as Parquet unless a suffix or --format says otherwise.

    \b
    Example:
      mmnl prepare transactions till.csv --revenues revenues.csv -o log.parquet
    """


_LONG_NOTES = """
A case with several chosen rows gives an observation for each. A case with none is no purchase. Counts of
buyers become weights, and a ranking becomes a run of choices among what is left.
"""


@prepare.command(cls=SectionedCommand, epilog=_LONG_NOTES, short_help="From a row for each offer.")
@_type_option
@column_option("case", "The choice situation: an id that the rows of one choice share.")
@column_option("item", "The item on offer; '' numbers the rows of each case.")
@column_option("chosen", "Whether it was chosen (1/0, yes/no), which was, or by how many or what share.")
@_feature_option("[NAME=]COL", "Copy this column, such as price, to the log.")
@click.option("--no-purchase-id", metavar="ID", help='The item that stands for "none of these".')
@_fill_option
@section(
    COLUMNS,
    click.option(
        "--rank-col",
        metavar="COL",
        help="Each offer's rank, in place of --chosen-col: 1 is best, and 0 or empty is unranked.",
    ),
    column_option("available", "Whether the item was really on offer.", required=False),
    _weight_option,
    _time_option,
    click.option(
        "--offset-col",
        metavar="COL",
        help="The correction for sampled offers.  [default: sampling_offset, if present]",
    ),
)
@_export_options()
def long(**arguments: Any) -> None:
    """Make a log of a table with a row for each offer.

    \b
    Example:
      mmnl prepare long offers.csv --type-col person --case-col task \\
        --item-col brand --chosen-col picked --feature price -o log.parquet
    """
    _run("long", arguments)


_WIDE_NOTES = """
\b
With coded choices, and items that were not always on offer:
  mmnl prepare wide trips.csv --available-col '{item}_ok' \\
    --code 1=bus --code 2=car -o log.parquet
"""


@prepare.command(
    cls=SectionedCommand,
    epilog=_WIDE_NOTES,
    short_help="From a row for each observation, with columns for each item.",
)
@_type_option
@column_option("choice", "The items chosen, or their codes; empty for no purchase.")
@_feature_option("[NAME=]PATTERN", "Copy these columns into the log, such as 'price.{item}'.")
@section(
    "Items",
    click.option(
        "--available-col",
        "--available",
        metavar="PATTERN",
        help="Whether each item was on offer, such as '{item}_AV'.",
    ),
    click.option(
        "--code",
        "codes",
        metavar="CODE=ITEM",
        multiple=True,
        callback=as_pairs,
        help="What a coded choice means; CODE= is no purchase. Repeatable.",
    ),
    click.option(
        "--no-purchase-id", metavar="ID", help='The item or choice that stands for "none of these".'
    ),
    click.option(
        "--item-col", metavar="PATTERN", help="Columns that name the items, and are not copied into the log."
    ),
    click.option(
        "--item",
        "items",
        metavar="ITEM",
        multiple=True,
        help="An item, if the patterns do not find the right ones. Repeatable.",
    ),
    _fill_option,
)
@section(
    COLUMNS,
    click.option(
        "--rank-col", metavar="PATTERN", help="Ranks in place of a choice, such as 'rank.{item}'; 1 is best."
    ),
    _weight_option,
    _time_option,
    click.option(
        "--offset-col",
        metavar="COL",
        help="The correction for sampling: a column or a pattern.  [default: sampling_offset, if present]",
    ),
)
@_export_options()
def wide(**arguments: Any) -> None:
    """Make a log of a table with columns for each item.

    A row is an observation. A pattern stands for a column for each item: 'price.{item}' finds price.bus and
    price.car.

    \b
    Example:
      mmnl prepare wide trips.csv --type-col person --choice-col mode \\
        --feature 'price.{item}' -o log.parquet
    """
    _run("wide", arguments)


_TRANSACTIONS_NOTES = """
Each item in a basket is one observation, with its units. Where lines have an amount or a price, the log gets
a `price` for every offer: the item's shelf price in that store and period. With --by-category, a slow seller
stays on offer between its sales.

An empty name, as in --store-col '', says that there is no such column.
"""


@prepare.command(cls=SectionedCommand, epilog=_TRANSACTIONS_NOTES, short_help="From till lines or orders.")
@_type_option
@category_option
@click.option("--no-purchase", is_flag=True, help="Count a basket with none of the items as no purchase.")
@_shop_options
@join_options
@section(
    "What to leave out",
    click.option("--top", metavar="N", type=int, help="Keep the N items sold most often."),
    exclusion_options,
)
@section(
    "The size of the log",
    click.option(
        "--no-purchase-sample",
        metavar="N",
        type=int,
        help="Like --no-purchase, but keep only about N such rows for each purchase.",
    ),
    click.option("--seed", metavar="S", type=int, default=0, show_default=True, help="Seed of that sample."),
    click.option(
        "--max-offers",
        metavar="N",
        type=int,
        default=1_000_000_000,
        show_default=True,
        help="Refuse to write a log with more offers.",
    ),
)
@section(
    "What was on offer",
    click.option(
        "--period",
        type=click.Choice(["day", "week", "month"]),
        help="Take a store to offer what it sold in the same period.  [default: week]",
    ),
    click.option(
        "--window",
        metavar="DAYS",
        type=int,
        help="Or what it sold within this many days, before or after.",
    ),
    stock_options,
    click.option(
        "--drop-own-sales",
        is_flag=True,
        help="Leave out a purchase if no other sale shows that its item was on offer.",
    ),
)
@till_column_options
@_export_options("outliers")
def transactions(**arguments: Any) -> None:
    """Make a log of till lines, which show what sold but not what was on offer.

    Columns are found by their usual names, such as SKU, Qty or Customer ID.

    \b
    Example:
      mmnl prepare transactions till.csv --type-col card \\
        --category Tea --no-purchase --revenues revenues.csv -o log.parquet
    """
    _run("transactions", arguments)


_SALES_NOTES = """
Stores are the types, and every offer has a `price`. `fit` learns how the total moves with the prices and the
range, so no command needs --no-purchase-rate.
"""


@prepare.command(cls=SectionedCommand, epilog=_SALES_NOTES, short_help="From units by store, week and item.")
@_shop_options
@join_options
@section(
    COLUMNS,
    column_option("item", "The item sold."),
    click.option("--time-col", metavar="COL", help="The day, week or month: a date, a number or 2026-W05."),
    click.option("--store-col", "--type-col", metavar="COL", help="Where.  [default: store, if present]"),
    click.option("--units-col", "--quantity-col", metavar="COL", help="Units sold.  [default: units]"),
    column_option("price", "The price of one unit.", required=False),
    column_option("amount", "What all the units took, if there is no price.", required=False),
    column_option("category", "The item's category.", required=False),
    column_option("visits", "The store's visits in the period.", required=False),
    _cost_options,
)
@_export_options("outliers")
def sales(**arguments: Any) -> None:
    """Make a log of each item's units in each store and day, week or month.

    Columns are found by their usual names, such as SKU, Week ending or Units sold.

    \b
    Example:
      mmnl prepare sales weekly.csv --join promotions.csv --feature display \\
        --revenues revenues.csv -o log.parquet
    """
    _run("sales", arguments)


_EVENTS_NOTES = """
The items that a type is shown at one moment are an assortment. A chosen event belongs to the type's latest
assortment that showed the item. An assortment with no chosen event is no purchase. Rows that hold their own
choice, in a column or as marks such as 'N1-0 N2-1', need no --shown or --chosen.

As a column's name, a.b is a field inside a nested column.
"""


@prepare.command(
    cls=SectionedCommand, epilog=_EVENTS_NOTES, short_help="From views and clicks, or an impression log."
)
@click.option("--shown", metavar="EVENT", multiple=True, help="An event that shows items. Repeatable.")
@click.option("--chosen", metavar="EVENT", multiple=True, help="An event that chooses one. Repeatable.")
@_feature_option("COL", "Copy this column, such as price, to the log.")
@section(
    "Matching choices to views",
    click.option(
        "--choices",
        metavar="FILE",
        type=flags.FILE,
        multiple=True,
        help="A table of the chosen events; FILE... are then all shown. Repeatable.",
    ),
    click.option(
        "--within",
        metavar="TIME",
        default="30m",
        show_default=True,
        help="How long after an item was shown a choice of it counts, such as 90s, 2h or 7d.",
    ),
)
@section(
    COLUMNS,
    click.option("--type-col", metavar="COL", help="The visitor; without one, all rows are one type."),
    click.option("--time-col", metavar="COL", help="When the event happened."),
    click.option("--event-col", metavar="COL", help="The event's name."),
    click.option("--item-col", "--assortment-col", metavar="COL", help="The item, or a list of them."),
    click.option(
        "--choice-col", "--chosen-col", metavar="COL", help="The item chosen, if it has a column of its own."
    ),
    click.option(
        "--position-col",
        metavar="COL",
        help="Where the item stood.  [default: position, or its place in the list]",
    ),
    click.option(
        "--case-col",
        metavar="COL",
        help="An id that the events of one assortment share.  [default: case, or their time]",
    ),
    flags.item_separator_option,
)
@_export_options()
def events(**arguments: Any) -> None:
    """Make a log of a clickstream, in which some events show items and others choose them.

    Columns are found by their usual names.

    \b
    Example:
      mmnl prepare events events.jsonl --shown view_item_list \\
        --chosen select_item --feature price -o log.parquet
    """
    _run("events", arguments)
