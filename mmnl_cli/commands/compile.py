"""mmnl compile"""

import click

import mmnl_cli
from mmnl_cli.commands import flags as options
from mmnl_cli.commands import terminal
from mmnl_cli.commands.flags import SectionedCommand


@click.command(cls=SectionedCommand)
@options.message_options
def compile() -> None:
    """Compile now what first runs would, as for an image.

    No other command needs this: each compiles what it lacks. The code is for this processor, or the one that
    NUMBA_CPU_NAME names.

    \b
    Example:
      mmnl compile
    """
    with terminal.progress("Compiling"):
        compiled = mmnl_cli.compile()
    click.echo("{kernels} kernels for the processor {processor} are under {folder}".format_map(compiled))
