"""The command that an error or a warning suggests, written out from the one that the user ran."""

import itertools
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import click

from mmnl_cli.errors import MmnlError

# Flags that mean the same to every command, as those that end in -col do.
_ABOUT_THE_FILES = {"encoding", "separator", "decimal", "date_order", "sheet", "columns", "where", "on_bad"}
_ABOUT_THE_FILES |= {"features", "no_purchase_id", "item_separator", "by_category"}


@dataclass(frozen=True)
class _Word:
    """A flag with its value, or a file."""

    text: list[str]
    option: click.Option | None = None
    name: str = ""  # of the option, as it was spelled


def explained(error: MmnlError, root: click.Command, arguments: Sequence[str]) -> str:
    """Return the error's message, and below it the whole of any command that it suggests."""
    if not (error.flags or error.command):
        return str(error)
    path, command = _subcommand(root, arguments)
    words = _words(command, arguments[len(path) :])
    files = [word.text[0] for word in words if word.option is None]
    flags = [word for word in words if word.option]
    output = []
    if error.command:
        single_files = sum(isinstance(part, click.Argument) and part.nargs == 1 for part in command.params)
        files = files[single_files:]  # a model comes before the logs
        flags = [word for word in flags if path[0] == error.command[0] or _is_about_the_files(word)]
        path, command = _subcommand(root, error.command)
        flags = [word for word in flags if word.name in _options(command)]
        if not any(word.option and word.option.name == "output" for word in flags):
            output = ["-o", _free_name()]
    files = [f"./{file}" if file.startswith("-") and file != "-" else file for file in files]
    kept = [text for word in flags if not _is_replaced(word, command, error.flags) for text in word.text]
    line = shlex.join(["mmnl", *path, *files, *kept, *error.flags, *output])
    return f"{error.message} Run:\n  {line}"


def _subcommand(root: click.Command, arguments: Sequence[str]) -> tuple[list[str], click.Command]:
    """Return the first arguments, which name a subcommand, and that subcommand."""
    path: list[str] = []
    command: click.Command | None = root
    while isinstance(command, click.Group):
        path.append(arguments[len(path)])
        command = command.get_command(click.Context(command), path[-1])
    return path, command or root


def _options(command: click.Command) -> dict[str, click.Option]:
    return {name: part for part in command.params if isinstance(part, click.Option) for name in part.opts}


def _words(command: click.Command, arguments: Sequence[str]) -> list[_Word]:
    """Split arguments that the command has accepted into its flags and its files."""
    options = _options(command)
    words = []
    rest = iter(arguments)
    for argument in rest:
        if argument == "--":
            words += [_Word([file]) for file in rest]
        elif argument == "-" or not argument.startswith("-"):
            words.append(_Word([argument]))
        else:
            name, has_value = _option(argument, options)
            words.append(_Word([argument] if has_value else [argument, next(rest)], options[name], name))
    return words


def _option(argument: str, options: dict[str, click.Option]) -> tuple[str, bool]:
    """Return the name of the option that an argument gives, and whether the argument is all of it."""
    if argument.startswith("--"):
        name, equals, _ = argument.partition("=")
        return name, bool(equals) or _is_switch(options[name])
    for place, letter in enumerate(argument[1:], start=2):  # as in -vv, -qo FILE and -oFILE
        name = f"-{letter}"
        if not _is_switch(options[name]):
            return name, place < len(argument)
    return name, True


def _is_switch(option: click.Option) -> bool:
    return option.is_flag or option.count


def _is_replaced(word: _Word, command: click.Command, flags: Sequence[str]) -> bool:
    """Say whether the `flags` give the same option again: with the same value, if it is repeatable."""
    option = _options(command)[word.name]
    if option.multiple:
        return word.text in map(list, itertools.pairwise(flags))
    return any(name in flags for name in option.opts)


def _is_about_the_files(word: _Word) -> bool:
    name = (word.option and word.option.name) or ""
    return name in _ABOUT_THE_FILES or name.endswith("_col")


def _free_name() -> str:
    """Return a name for the log that overwrites nothing."""
    name = "log.parquet"
    number = 1
    while Path(name).exists():
        number += 1
        name = f"log{number}.parquet"
    return name
