"""Print commands.md from the commands' own --help."""

from collections.abc import Iterator

import click

from mmnl_cli.commands.main import mmnl

INTRODUCTION = """# Commands

`make docs` generates this page from `--help`.

| exit status | meaning |
|--:|---|
| 0 | done, or the reader of a pipe left early |
| 1 | bad data, or a file that cannot be read or written |
| 2 | wrong usage |
| 3 | `evaluate --against` found the model worse |
| 130, 143 | stopped by Ctrl-C, by SIGTERM |

Data goes to standard output or `-o`, in the form that `--format` or the file's suffix names. Otherwise a
terminal gets a table, and a pipe gets CSV, or Parquet for logs and models. Progress and summaries go to
standard error, and only on a terminal or with `-v`, so a cron job with nothing to warn of is silent.

For shell completion, add `eval "$(_MMNL_COMPLETE=bash_source mmnl)"` to `~/.bashrc`, or the same with
`zsh_source` to `~/.zshrc`. In fish, use `_MMNL_COMPLETE=fish_source mmnl | source`.
"""


def sections(command: click.Command, name: str, parent: click.Context | None = None) -> Iterator[str]:
    context = click.Context(command, parent, name, terminal_width=100, **command.context_settings)
    yield f"## {context.command_path}\n\n```text\n{command.get_help(context)}\n```\n"
    if isinstance(command, click.Group):
        for child in command.list_commands(context):
            yield from sections(command.get_command(context, child), child, context)


if __name__ == "__main__":
    print("\n".join([INTRODUCTION, *sections(mmnl, "mmnl")]), end="")
