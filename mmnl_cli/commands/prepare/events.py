"""mmnl prepare events"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags as options
from mmnl_cli.commands import terminal
from mmnl_cli.commands.flags import COLUMNS, Decorator, SectionedCommand, section
from mmnl_cli.commands.prepare.flags import export_options


def _column_option(role: str, text: str) -> Decorator:
    """--ROLE-col, for a column that is otherwise found by its name."""
    return click.option(f"--{role}-col", metavar="COL", help=text)


_NOTES = """
The items that a type is shown at one moment are an assortment. A chosen event belongs to the type's latest
assortment that showed the item. An assortment with no chosen event is no purchase. Rows that hold their own
choice, in a column or as marks such as 'N1-0 N2-1', need no --shown or --chosen.

As a column's name, a.b is a field inside a nested column.
"""


@click.command(cls=SectionedCommand, epilog=_NOTES, short_help="From views and clicks, or an impression log.")
@click.option("--shown", metavar="EVENT", multiple=True, help="An event that shows items. Repeatable.")
@click.option("--chosen", metavar="EVENT", multiple=True, help="An event that chooses one. Repeatable.")
@click.option(
    "--feature", "features", metavar="COL", multiple=True, help="Carry this value over. Repeatable."
)
@section(
    "Matching choices to views",
    click.option(
        "--choices",
        metavar="FILE",
        type=options.FILE,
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
    _column_option("type", "The customer or segment; without one, all rows are one type."),
    _column_option("time", "When the event happened."),
    _column_option("event", "The event's name."),
    click.option("--item-col", "--assortment-col", metavar="COL", help="The item, or a list of them."),
    click.option(
        "--choice-col", "--chosen-col", metavar="COL", help="The item chosen, if it has a column of its own."
    ),
    _column_option("position", "Where the item stood.  [default: position, or its place in the list]"),
    _column_option("case", "What the events of one assortment share.  [default: case, or their time]"),
    click.option(
        "--item-separator",
        metavar="TEXT",
        callback=options.as_character,
        help="What parts a list's items, if not detected.",
    ),
)
@export_options
def events(**flags: Any) -> None:
    """Make a log of a clickstream, in which some events show items and others choose them.

    Columns are found by their usual names.

    \b
    Example:
      mmnl prepare events events.jsonl --shown view_item_list \\
        --chosen select_item --feature price -o log.parquet
    """
    with terminal.progress("Preparing"):
        mmnl_cli.prepare("events", **flags)
