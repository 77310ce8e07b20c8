"""A record of calls of the API: the commands that would do the same, and what they said."""

import logging
import os
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import polars as pl

from mmnl_cli.tables.output import save_frames

logger = logging.getLogger("mmnl_cli")

_FLAGS = {
    "joins": "--join",
    "features": "--feature",
    "categories": "--category",
    "guests": "--guest",
    "endings": "--ending",
    "output": "-o",
}


class Transcript:
    """Makes calls whose files are in one `folder`, which is not named unless it `is_kept`.

    A warning is passed on the first time that it is given, and a summary is only noted.
    """

    def __init__(self, folder: Path, *, is_kept: bool) -> None:
        self.folder = folder
        self.commands: list[str] = []
        self.remarks: list[str] = []
        self.warnings: list[str] = []
        self._hidden = "" if is_kept else f"{folder}{os.sep}"

    def run(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call the function, without those keywords that say nothing, and note its summary."""
        with self._listening(logging.INFO):
            result = function(*arguments, **spoken(keywords))
        self._note(function, arguments, keywords)
        return result

    def save(
        self, function: Callable[..., pl.DataFrame], file: str, *arguments: Any, **keywords: Any
    ) -> pl.DataFrame:
        """Like `run`, for a table that is both saved and returned. Its summary is not worked out."""
        with self._listening(logging.WARNING):
            table = function(*arguments, **spoken(keywords))
        save_frames([table], self.folder / file)
        self._note(function, arguments, keywords | {"output": self.folder / file})
        return table

    def _note(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> None:
        words = ["mmnl", function.__name__, *(word for argument in arguments for word in _words(argument))]
        for name, value in spoken(keywords).items():
            flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
            values = [",".join(value)] if name == "columns" else _words(value)
            words += [flag] if value is True else [part for word in values for part in (flag, word)]
        self.commands.append(shlex.join(word.removeprefix(self._hidden) for word in words))

    @contextmanager
    def _listening(self, level: int) -> Iterator[None]:
        heard = BufferingHandler(capacity=2**31)
        before = logger.level, logger.handlers, logger.propagate
        logger.setLevel(level)
        logger.handlers, logger.propagate = [heard], False
        try:
            yield
        finally:
            logger.setLevel(before[0])
            logger.handlers, logger.propagate = before[1:]
        for record in heard.buffer:
            message = record.getMessage().replace(self._hidden, "")
            if record.levelno == logging.INFO:
                self.remarks += message.splitlines()
            elif record.levelno > logging.INFO and message not in self.warnings:
                self.warnings.append(message)
                logger.warning(record.msg if isinstance(record.msg, Exception) else message)


def spoken(keywords: dict[str, Any]) -> dict[str, Any]:
    """Keep those keywords that a command would have a flag for."""
    return {name: value for name, value in keywords.items() if value is True or _words(value)}


def _words(value: Any) -> list[str]:
    """Write a value as a command takes it. A frame or a model in memory has no name."""
    if value is None or isinstance(value, bool):
        return []
    if isinstance(value, list | tuple):
        return ["=".join(one) if isinstance(one, tuple) else _words(one)[0] for one in value]
    return [str(value) if isinstance(value, str | int | float | os.PathLike) else "FILE"]
