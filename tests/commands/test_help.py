"""The first screen of every help is enough to start with."""

import re

import pytest

from mmnl_cli.commands.main import SUBCOMMANDS, main
from mmnl_cli.commands.prepare import prepare

SCREEN_LINES = 24
SCREEN_COLUMNS = 80
GROUPS = ("", "prepare", "experiment")
COMMANDS = ["", *SUBCOMMANDS, *(f"prepare {layout}" for layout in prepare.commands)]
COMMANDS += ["experiment design", "experiment read"]


@pytest.fixture
def help_of(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", str(SCREEN_COLUMNS))

    def run(command):
        assert main([*command.split(), "--help"]) == 0
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("command", COMMANDS)
def test_one_example_and_the_first_list_fit_on_a_screen(command, help_of):
    text = help_of(command)
    opening = re.match(r".*?^(Options|Commands):\n(  [^\n]*\n)+", text, re.DOTALL | re.MULTILINE)[0]
    assert opening.count("Example:") == 1
    assert len(opening.splitlines()) <= SCREEN_LINES
    assert max(map(len, text.splitlines())) <= SCREEN_COLUMNS


@pytest.mark.parametrize("command", [command for command in COMMANDS if command not in GROUPS])
def test_the_flags_of_the_first_example_are_in_the_first_list(command, help_of):
    text = help_of(command)
    example = text.partition("Example:")[2].partition("\n\n")[0]
    first_list = text.partition("\nOptions:")[2].partition("\n\n")[0]
    assert set(re.findall(r"--[\w-]+", example)) <= set(re.findall(r"--[\w-]+", first_list))
