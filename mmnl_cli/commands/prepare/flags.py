"""The flags that all layouts share."""

import click

from mmnl_cli.commands import flags as options
from mmnl_cli.commands.flags import READING, column_option, section, together

export_options = together(
    click.argument("export", metavar="FILE...", nargs=-1, required=True),
    section(
        READING,
        options.where_option,
        options.columns_option,
        options.on_bad_option,
        options.keep_option("overlap"),
    ),
    options.table_options,
    options.output_options,
)
type_option = column_option(
    "type", "The customer or segment; without it, all rows are one type.", required=False
)
weight_option = column_option("weight", "How many observations a case stands for.", required=False)
time_option = column_option("time", "When the choice was made.", required=False)
