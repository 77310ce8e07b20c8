"""The `mmnl` command: its subcommands, its exit statuses, and the set-up of its process."""

import gc
import importlib
import io
import os
import signal
import sys
from contextlib import suppress
from types import FrameType
from typing import Any, NoReturn, TextIO

import click

from mmnl_cli import __version__
from mmnl_cli.commands import suggestion, terminal
from mmnl_cli.errors import DataError, MmnlError, UsageError
from mmnl_cli.tables.output_files import StreamWriter

SUBCOMMANDS = (
    "review",
    "prepare",
    "split",
    "simulate",
    "fit",
    "evaluate",
    "recommend",
    "delist",
    "whatif",
    "reprice",
    "experiment",
    "predict",
    "inspect",
    "compile",
)

_NOTES = """
A log has a row for each observation: the `type` (who chose: a customer, a kind of customer or a store), the
`assortment` on offer (a|b|c) and the `choice` (empty for no purchase). A file name of - is standard input.
"""


class _Subcommands(click.Group):
    """A group that lists its subcommands in the order of their use, and imports only the one that runs."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SUBCOMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in SUBCOMMANDS:
            return None
        command: click.Command = getattr(importlib.import_module(f"{__package__}.{cmd_name}"), cmd_name)
        return command

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Put the subcommands before --version and --help, so that they are on the first screen."""
        self.format_commands(ctx, formatter)
        click.Command.format_options(self, ctx, formatter)

    def invoke(self, ctx: click.Context) -> Any:
        """Report a broken pipe, which Click would hide. Outputs handle theirs, so this one is a failure."""
        try:
            return super().invoke(ctx)
        except BrokenPipeError as error:
            raise DataError(f"A connection broke before the work was done ({error}). Run it again.") from None


@click.group(cls=_Subcommands, epilog=_NOTES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="mmnl")
def mmnl() -> None:
    """Learn what each customer type prefers, and which assortment earns most.

    \b
    Example:
      mmnl fit visits.csv -o model.parquet

    If your file is not a log yet, `fit` gives the command that makes one.
    """


def main(arguments: list[str]) -> int:
    """Run a command line and return its exit status."""
    try:
        status = mmnl.main(arguments, prog_name="mmnl", standalone_mode=False, obj=arguments)
        sys.stdout.flush()
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        return 130
    except SystemExit as stop:
        return int(stop.code or 0)
    except MmnlError as error:
        terminal.show_error(suggestion.explained(error, mmnl, arguments))
        return 2 if isinstance(error, UsageError) else 1
    except OSError as error:
        terminal.show_error(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1
    except MemoryError:
        terminal.show_error("Out of memory. For `fit`, set a lower --memory-limit or --rank.")
        return 1
    return status if isinstance(status, int) else 0


def run() -> NoReturn:
    """Run as the installed command, which owns the process: its streams, its signals and its exit."""
    _secure_standard_streams()
    # The matrices that reach BLAS are thin, and its idle threads would spin on the kernels' processors.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # importing Numba and Polars makes many objects and no garbage
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _stop)
    status = main(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    # Every file is closed by now, and unloading the libraries would add a fifth to a short run.
    os._exit(status)


def _stop(number: int, _frame: FrameType | None) -> NoReturn:
    """Unwind as Ctrl-C does, so that temporary files are removed."""
    raise SystemExit(128 + number)


class _StandardError(StreamWriter):
    """A writer that drops what it cannot deliver, since a lost message is no reason to give up the work."""

    def write(self, data: Any) -> int:
        with suppress(OSError):
            super().write(data)
        return len(data)


def _secure_standard_streams() -> None:
    """Make the standard streams safe to use, even if the parent closed them or their readers leave."""
    # A closed stream's number would go to the next file to be opened, which would get any stray output.
    # Standard output is reopened for reading, so that writing data there still fails.
    for descriptor, mode in (0, os.O_RDONLY), (1, os.O_RDONLY), (2, os.O_WRONLY):
        try:
            os.fstat(descriptor)
        except OSError:
            filler = os.open(os.devnull, mode)  # takes the lowest free number, which is this one
            os.set_inheritable(filler, True)
    if sys.platform != "win32":  # whose console needs Python's own streams
        sys.stdout = _as_text(StreamWriter(1), like=sys.stdout)
        sys.stderr = _as_text(_StandardError(2), like=sys.stderr)


def _as_text(writer: StreamWriter, like: TextIO | None) -> TextIO:
    encoding = like.encoding if like else "utf-8"
    return io.TextIOWrapper(io.BufferedWriter(writer), encoding, "backslashreplace", line_buffering=True)
