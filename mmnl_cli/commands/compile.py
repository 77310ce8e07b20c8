"""`mmnl compile`: flags and output."""

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal


@click.command(cls=flags.SectionedCommand)
@flags.message_options
def compile() -> None:
    """Compile ahead of time, as when building a container image.

    This is optional: on its first run, each command compiles the code that it needs. The code is for this
    processor, or for the one that NUMBA_CPU_NAME names.

    \b
    Example:
      mmnl compile
    """
    with terminal.progress("Compiling"):
        compiled = mmnl_cli.compile()
    click.echo("{kernels} kernels for the processor {processor} are under {folder}".format_map(compiled))
