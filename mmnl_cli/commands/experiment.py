"""mmnl experiment design, and mmnl experiment read"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal
from mmnl_cli.commands.flags import FILE, SectionedCommand, section
from mmnl_cli.commands.prepare import exclusion_options, reading_options, till_column_options

_sales_options = flags.together(
    click.argument("sales", metavar="SALES...", nargs=-1, required=True, type=FILE),
    section(
        "What to measure",
        click.option(
            "--unit-col", metavar="COL", help="What is assigned, such as customer.  [default: the store]"
        ),
        click.option(
            "--category", "categories", metavar="NAME", multiple=True, help="Count only this one. Repeatable."
        ),
        click.option(
            "--metric",
            type=click.Choice(["takings", "units", "margin"]),
            help="The one that decides.  [default: takings]",
        ),
        click.option(
            "--interval", metavar="LEVEL", type=float, default=0.9, show_default=True, help="Of confidence."
        ),
        click.option(
            "--join",
            "joins",
            metavar="FILE",
            multiple=True,
            help="Add a table of products or orders. Repeatable.",
        ),
        exclusion_options,
    ),
    section(flags.COLUMNS, flags.column_option("type", "The customer.", required=False)),
    till_column_options,
    reading_options("outliers"),
    flags.output_options,
)


@click.group(short_help="Design a test in stores, and read its result.")
def experiment() -> None:
    """Try a change in some stores, or on some customers, and measure the lift.

    Both steps read till lines or weekly sales, and need no model.

    \b
    Example:
      mmnl experiment design sales.csv --weeks 8 -o arms.csv
    """


@experiment.command(
    cls=SectionedCommand, short_help="Assign stores to the arms, and say what can be detected."
)
@click.option("--weeks", metavar="N", type=int, required=True, help="The length of the test.")
@click.option("--treated", metavar="N", type=int, help="How many get the change.  [default: half]")
@click.option("--lift", metavar="SHARE", type=float, help="Say what it takes to detect this, such as 0.03.")
@click.option("--seed", metavar="S", type=int, default=0, show_default=True, help="Seed of the draw.")
@_sales_options
def design(**arguments: Any) -> None:
    """Assign stores to a treated and a control arm, at random and balanced on their past sales.

    Placebo tests on those sales show what lift the test can detect.

    \b
    Example:
      mmnl experiment design sales.csv --weeks 8 --lift 0.03 -o arms.csv
    """
    with terminal.progress("Reading"):
        mmnl_cli.experiment("design", **arguments)


@experiment.command(
    cls=SectionedCommand,
    epilog="With -o FILE.html, the result is a page. At best, give a year of sales before the start.",
    short_help="Measure the lift in takings, units and margin.",
)
@click.option("--assignment", metavar="FILE", type=FILE, required=True, help="Each store and its arm.")
@click.option("--start", metavar="DATE", required=True, help="The test's first day.")
@click.option("--end", metavar="DATE", help="Its last day.  [default: that of the sales]")
@click.option("--forecast", metavar="SHARE", type=float, help="Say whether this lift held, such as 0.03.")
@flags.plot_option
@_sales_options
def read(**arguments: Any) -> None:
    """Measure a test's lift in takings, units and margin, with an interval.

    \b
    Example:
      mmnl experiment read sales.csv --assignment arms.csv \\
        --start 2026-03-02 -o result.html
    """
    with terminal.progress("Reading"):
        mmnl_cli.experiment("read", **arguments)
