"""What a user can name as a table: files, folders, globs, Delta tables, standard input and frames."""

from mmnl_cli.tables.sources.files import (
    STANDARD_INPUT,
    File,
    TableInput,
    as_list,
    describe,
    expand,
    read_bytes,
    reads_from,
)

__all__ = [
    "STANDARD_INPUT",
    "File",
    "TableInput",
    "as_list",
    "describe",
    "expand",
    "read_bytes",
    "reads_from",
]
