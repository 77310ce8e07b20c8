"""`split`"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import polars as pl

from mmnl_cli.api.calling import Path, check_files, destination, takes
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.splitting import SplitOptions, split_log
from mmnl_cli.tables.output import Destination, saved_with
from mmnl_cli.tables.sources import TableInput, as_list


@dataclass(frozen=True)
class SplitRequest(SplitOptions):
    """The arguments of `split`."""

    log: TableInput | Sequence[TableInput]
    _: KW_ONLY
    train: Path | Destination | None = None
    test: Path | Destination | None = None


@takes(SplitRequest)
def split(request: SplitRequest) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Divide a log into rows to fit on and rows to test on, as `mmnl split` does.

    If `train` and `test` name files, the two parts are written there in pieces, both or neither, and the
    frames that come back are empty.
    """
    sources = as_list(request.log)
    if request.train is None and request.test is None:
        with split_log(sources, request) as parts:
            return pl.concat(parts.train()), pl.concat(parts.test())
    if request.train is None or request.test is None:
        raise UsageError("Name both a train and a test file, or neither.")

    train, test = destination(request.train), destination(request.test)
    check_files(train, sources, [test], piped="parquet")
    with (
        split_log(sources, request) as parts,
        saved_with(parts.test(), test.path or "-", test.format or "parquet"),
    ):
        train.write(parts.train(), piped="parquet")
    return pl.DataFrame(), pl.DataFrame()
