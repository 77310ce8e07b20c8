"""Standard error: warnings, summaries and progress.

The library reports through `logging`. Warnings always show, unless -q; summaries (INFO) show on a terminal or
with -v; details (DEBUG) show with -v on a terminal, or -vv.
"""

import logging
import os
import shutil
import sys
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import click

from mmnl_cli.commands.suggestion import explained
from mmnl_cli.errors import MmnlError
from mmnl_cli.messages import printable, progress_logger

logger = logging.getLogger("mmnl_cli")

_LEVELS = (logging.WARNING, logging.INFO, logging.DEBUG)

_spinner = ExitStack()  # holds the display while it runs


def set_verbosity(verbose: int, *, quiet: bool) -> None:
    """Send the library's messages to standard error, given the count of -v, and -q."""
    loudness = min(verbose + sys.stderr.isatty(), len(_LEVELS) - 1)
    logger.setLevel(logging.ERROR if quiet else _LEVELS[loudness])
    logger.handlers = [_Handler()]


def show_error(message: str) -> None:
    """Print the one message with which a failed command ends."""
    _show(message, "Error: ", "red")


def _show(message: str, label: str = "", colour: str | None = None) -> None:
    text = label + printable(message)
    if sys.stderr.isatty():
        width = shutil.get_terminal_size().columns
        wrap = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
        # An indented line is a table row or a command to paste, and stays whole.
        text = "\n".join(line if line.startswith(" ") else wrap.fill(line) for line in text.split("\n"))
        if label and _wants_colour():
            text = text.replace(label, click.style(label, fg=colour, bold=True), 1)
    print(text, file=sys.stderr)


def _wants_colour() -> bool:
    return not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(record.msg, MmnlError):  # a warning whose fix is a command
            root = click.get_current_context().find_root()
            _show(explained(record.msg, root.command, root.obj), "Warning: ", "yellow")
        elif record.levelno >= logging.WARNING:
            _show(record.getMessage(), "Warning: ", "yellow")
        else:
            _show(record.getMessage())


@contextmanager
def progress(text: str) -> Iterator[None]:
    """Show a spinner on a terminal, beside this text and then whatever the library reports."""
    if not (sys.stderr.isatty() and logger.isEnabledFor(logging.INFO)):
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(file=sys.stderr, soft_wrap=True)
    display = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = display.add_task(text, total=None)

    def show_instead(record: logging.LogRecord) -> bool:
        display.update(task, description=printable(record.getMessage()))
        return False

    _spinner.enter_context(display)
    progress_logger.setLevel(logging.DEBUG)
    progress_logger.addFilter(show_instead)
    try:
        yield
    finally:
        end_progress()


def end_progress() -> None:
    """Take the spinner away, if there is one, so that data can be shown."""
    _spinner.close()
