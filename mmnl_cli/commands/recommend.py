"""mmnl recommend"""

import logging
from typing import Any

import click

from mmnl_cli.commands import model_options, options, terminal
from mmnl_cli.commands.model_options import FILE
from mmnl_cli.commands.output import Output
from mmnl_cli.tables.options import TableOptions


def _caps(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> dict[str, int]:
    caps: dict[str, int] = {}
    for value in values:
        category, _, count = value.rpartition("=")
        if not (category and count.strip().isdecimal()):
            raise click.BadParameter(f"{value!r} is not CATEGORY=K, as in snacks=2.")
        if caps.setdefault(category, int(count)) != int(count):
            raise click.BadParameter(f"{category!r} has two caps, {caps[category]} and {count}. Keep one.")
    return caps


@click.command()
@model_options.model_argument
@click.option(
    "--revenues",
    metavar="FILE",
    type=FILE,
    help="What is for sale: item, revenue, and optionally type, category and features such as price.",
)
@model_options.max_size_option
@model_options.min_size_option
@model_options.no_purchase_rate_option
@click.option(
    "--type", "types", metavar="ID", multiple=True, help="Recommend for this type only. Repeatable."
)
@click.option("--include", metavar="ITEM", multiple=True, help="Always offer this item. Repeatable.")
@click.option("--exclude", metavar="ITEM", multiple=True, help="Never offer this item. Repeatable.")
@click.option(
    "--cap",
    "caps",
    metavar="CATEGORY=K",
    multiple=True,
    callback=_caps,
    help="At most K items of this category. Repeatable.",
)
@click.option("--stock", metavar="FILE", type=FILE, help="What each type can have: type, item.")
@click.option(
    "--groups",
    metavar="FILE",
    type=FILE,
    help="One assortment for each group: type, group, optionally weight.",
)
@click.option(
    "--exact/--no-exact",
    default=None,
    help="Search on for a proof for each group.  [default: where they are small]",
)
@click.option("--nested", is_flag=True, help="A row for each type, as in a log, to pipe into predict.")
@model_options.threads_option
@options.output_options
@options.table_options
@terminal.verbosity_options
def recommend(
    model_path: str,
    revenues: str | None,
    types: tuple[str, ...],
    output: Output,
    table_options: TableOptions,
    **settings: Any,
) -> None:
    """Find the assortment that earns most from each type.

    The result is the exact optimum within all the rules given. With --max-size and no revenues, it is the
    assortment that makes a purchase likeliest.

    \b
    Examples:
      mmnl recommend model.parquet --revenues revenues.csv --max-size 5
      mmnl recommend model.parquet --revenues revenues.csv --cap snacks=2
      mmnl recommend model.parquet --revenues revenues.csv --groups stores.csv
    """
    from mmnl_cli.assortment.recommend import recommend as find_assortments
    from mmnl_cli.assortment.rules import Rules
    from mmnl_cli.model import Model

    inputs = model_path, revenues, settings["stock"], settings["groups"]
    model_options.check_files(output, inputs)
    rules = Rules(**{name: settings.pop(name) for name in Rules.__dataclass_fields__})
    model = Model.load(model_path)
    found = find_assortments(model, revenues, rules, types=types or None, options=table_options, **settings)
    model_options.write_to_the_end(output, found)
    if terminal.logger.isEnabledFor(logging.INFO):
        terminal.logger.info("%s", found.summary.text())
