"""Whatever the command can be told, the function can."""

import inspect
from typing import get_args, get_type_hints

import pytest

import mmnl_cli
from mmnl_cli.api.prepare import KEYWORDS
from tests.released.interface import commands

# What is said on standard error is for a Python caller's own `logging` to decide.
MESSAGE_FLAGS = {"verbose", "quiet"}

COMMANDS = {path: command for path, command in commands() if not hasattr(command, "list_commands")}


def keywords_of(name, layout=None):
    function = getattr(mmnl_cli, name)
    named = set(inspect.signature(function).parameters) - {"keywords"}
    if layout:
        return named | set(get_type_hints(KEYWORDS[layout]))
    others = get_args(get_type_hints(function).get("keywords"))
    return named.union(*map(get_type_hints, others))


@pytest.mark.parametrize("path", COMMANDS)
def test_every_flag_has_a_keyword(path):
    flags = {parameter.name for parameter in COMMANDS[path].params} - MESSAGE_FLAGS
    assert flags - keywords_of(*path.split()[1:]) == set()


def test_a_misspelled_keyword_is_refused():
    with pytest.raises(TypeError, match="no keyword 'type_column'"):
        mmnl_cli.fit("log.csv", type_column="card")


def test_a_word_that_is_no_choice_is_refused():
    with pytest.raises(mmnl_cli.UsageError, match="error, skip"):
        mmnl_cli.fit("log.csv", on_bad="ignore")
