"""Whatever the command can be told, the function can."""

import inspect

import pytest

import mmnl_cli
from mmnl_cli.api import experiment, prepare
from tests.released.interface import commands

# What is said on standard error is for a Python caller's own `logging` to decide.
MESSAGE_FLAGS = {"verbose", "quiet"}

COMMANDS = {path: command for path, command in commands() if not hasattr(command, "list_commands")}


@pytest.mark.parametrize("path", COMMANDS)
def test_every_flag_is_a_keyword_with_the_same_default(path):
    _, name, *layout = path.split()
    function = (prepare.REQUESTS | experiment.REQUESTS)[layout[0]] if layout else getattr(mmnl_cli, name)
    keywords = inspect.signature(function).parameters
    for flag in COMMANDS[path].params:
        if flag.name in MESSAGE_FLAGS:
            continue
        assert flag.name in keywords
        if type(flag.default) in (int, float, str):
            assert flag.default == keywords[flag.name].default, flag.name


def test_a_misspelled_keyword_is_refused():
    with pytest.raises(TypeError, match="'type_column'"):
        mmnl_cli.fit("log.csv", type_column="card")


def test_a_word_that_is_no_choice_is_refused():
    with pytest.raises(mmnl_cli.UsageError, match="error, skip"):
        mmnl_cli.fit("log.csv", on_bad="ignore")


def test_a_format_for_terminals_is_refused_before_any_work():
    with pytest.raises(mmnl_cli.UsageError, match="one of: csv"):
        mmnl_cli.fit("absent.csv", output="model.txt", format="table")
