import pytest
from click.shell_completion import ShellComplete

from mmnl_cli.commands import main


def complete(line):
    *words, last = line.split(" ")
    return ShellComplete(main.mmnl, {}, "mmnl", "_MMNL_COMPLETE").get_completions(words, last)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("rec", ["recommend"]),
        ("recommend m --max", ["--max-size", "--max-changes"]),
        ("evaluate m --format js", ["json", "jsonl"]),
    ],
)
def test_commands_flags_and_choices_complete(line, expected):
    assert [item.value for item in complete(line)] == expected


@pytest.mark.parametrize(
    "line",
    ["recommend ", "recommend m --stock ", "predict m ", "evaluate m log --against ", "inspect m --plot "],
)
def test_files_complete_as_files(line):
    assert [item.type for item in complete(line)] == ["file"]


def test_the_command_gives_a_script_and_answers_it(mmnl):
    assert (
        b"complete -o nosort -F _mmnl_completion mmnl" in mmnl(env={"_MMNL_COMPLETE": "bash_source"}).stdout
    )
    asked = {"_MMNL_COMPLETE": "bash_complete", "COMP_WORDS": "mmnl ins", "COMP_CWORD": "1"}
    assert mmnl(env=asked).stdout == b"plain,inspect\n"
