"""mmnl recommend"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal
from mmnl_cli.commands.flags import FILE, OUTPUT, SectionedCommand, section


def _caps(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> dict[str, int]:
    caps: dict[str, int] = {}
    for value in values:
        category, _, count = value.rpartition("=")
        if not (category and count.strip().isdecimal()):
            raise click.BadParameter(f"{value!r} is not CATEGORY=K, as in snacks=2.")
        if caps.setdefault(category, int(count)) != int(count):
            raise click.BadParameter(f"{category!r} has two caps, {caps[category]} and {count}. Keep one.")
    return caps


_NOTES = """
Each type gets the exact optimum within all the rules given. With --max-size and no revenues, it is the
assortment that makes a purchase likeliest. With a model by category, each type gets one in each category.

\b
More examples:
  mmnl recommend model.parquet --revenues revenues.csv --cap snacks=2
  mmnl recommend model.parquet --revenues revenues.csv --groups stores.csv
  mmnl recommend shop.parquet --revenues revenues.csv --one-for-all \\
    --total-size 500 --skip-doubtful --details
  mmnl recommend shop.parquet --revenues revenues.csv --by-store \\
    --max-changes 20 --keep-best-sellers 0.5
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@flags.model_argument
@click.option(
    "--revenues",
    metavar="FILE",
    type=FILE,
    help="What is for sale: item, revenue, and optionally type, category and features such as price.",
)
@flags.max_size_option
@click.option("--one-for-all", is_flag=True, help="One assortment for all types, as on a shop's shelves.")
@flags.no_purchase_rate_option
@section(
    "Rules",
    flags.min_size_option,
    click.option(
        "--total-size",
        metavar="N",
        type=int,
        help="At most N items in all categories together.",
    ),
    click.option(
        "--space", metavar="LIMIT", type=float, help="At most this sum of the revenues table's column space."
    ),
    click.option(
        "--max-changes",
        metavar="N",
        type=int,
        help="At most N additions and removals from the present range.",
    ),
    click.option(
        "--keep-best-sellers",
        metavar="SHARE",
        type=float,
        help="Keep the present best sellers that make up this share of each category's units.",
    ),
    click.option(
        "--plan", metavar="FILE", type=FILE, help="The present range.  [default: what the log ended with]"
    ),
    click.option(
        "--category", "categories", metavar="NAME", multiple=True, help="Plan only this category. Repeatable."
    ),
    click.option("--include", metavar="ITEM", multiple=True, help="Always offer this item. Repeatable."),
    click.option("--exclude", metavar="ITEM", multiple=True, help="Never offer this item. Repeatable."),
    click.option(
        "--cap",
        "caps",
        metavar="CATEGORY=K",
        multiple=True,
        callback=_caps,
        help="At most K items of this category. Repeatable.",
    ),
    click.option(
        "--stock",
        metavar="FILE",
        type=FILE,
        help="What is in stock: item, and optionally type, group or store.",
    ),
    click.option("--skip-bought", is_flag=True, help="Leave out what a type has bought before."),
    click.option("--skip-doubtful", is_flag=True, help="Leave out items with few sales, or no recent one."),
)
@section(
    "For whom",
    click.option(
        "--type", "types", metavar="ID", multiple=True, help="Recommend for this type only. Repeatable."
    ),
    click.option(
        "--groups",
        metavar="FILE",
        type=FILE,
        help="Give each group one assortment. Columns: type, group, optionally weight.",
    ),
    click.option("--by-store", is_flag=True, help="Give each of the model's stores one assortment."),
    click.option(
        "--exact/--no-exact",
        default=None,
        help="Try to prove each group's assortment the best.  [default: for small groups]",
    ),
)
@section(
    "Uncertainty",
    click.option(
        "--interval",
        metavar="LEVEL",
        type=float,
        help="Add an interval for the expected revenue, such as 0.9.",
    ),
    click.option(
        "--explore", is_flag=True, help="Also try what might sell, and unseen items, to keep learning."
    ),
    click.option(
        "--seed",
        metavar="S",
        type=int,
        default=0,
        show_default=True,
        help="Random seed for --interval and --explore.",
    ),
)
@flags.forecast_options
@flags.new_id_options
@section(
    OUTPUT,
    click.option(
        "--nested", is_flag=True, help="Write one row for each type, as in a log, to pipe into predict."
    ),
    click.option("--details", is_flag=True, help="Add each item's name, sales, last sale and any caution."),
)
@section(
    "Speed",
    flags.threads_option,
)
@flags.table_options
@flags.output_options
def recommend(types: tuple[str, ...], **arguments: Any) -> None:
    """Find the assortment that earns most from each type.

    \b
    Example:
      mmnl recommend model.parquet --revenues revenues.csv --max-size 5
    """
    with terminal.progress("Recommending"):
        mmnl_cli.recommend(types=types or None, **arguments)
