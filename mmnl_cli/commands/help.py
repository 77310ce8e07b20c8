"""Help in sections: the few flags that matter first, and those for reading files last.

A command's docstring, with one example, and its first section fit on a screen of 24 lines. Whatever else
there is to say goes in its `epilog`.
"""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_FIRST = "Options"
OUTPUT = "Output"
COLUMNS = "Columns"
READING = "Reading"
_LAST = (OUTPUT, COLUMNS, READING)


class SectionedCommand(click.Command):
    """Lists its flags under the headings that `section` gave them, and then its epilog as notes."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", _FIRST), []).append(record)
        for title in sorted(sections, key=_place):
            with formatter.section(title):
                formatter.write_dl(sections[title])

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.epilog:
            with formatter.section("Notes"):
                formatter.write_text(self.epilog.strip("\n"))


def section(title: str, *flags: Decorator) -> Decorator:
    """Add these flags to a command, under a heading of their own."""

    def decorate(command: Any) -> Any:
        before = len(getattr(command, "__click_params__", ()))
        command = together(*flags)(command)
        for parameter in command.__click_params__[before:]:
            parameter.section = title
        return command

    return decorate


def together(*flags: Decorator) -> Decorator:
    """One decorator that adds all these flags, in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def _place(title: str) -> int:
    """A command's own sections keep their order, between the first and the shared ones."""
    if title == _FIRST:
        return -1
    return _LAST.index(title) + 1 if title in _LAST else 0
