"""`split`"""

from collections.abc import Sequence
from typing import Literal, Unpack

import polars as pl

from mmnl_cli.api.calling import Path
from mmnl_cli.api.keywords import (
    ColumnKeywords,
    check_at_least,
    check_choice,
    check_keywords,
    reading_options,
)
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.logs.split.parts import split_log
from mmnl_cli.tables.output import Destination, saved_with
from mmnl_cli.tables.sources import TableInput, as_list


def split(
    log: TableInput | Sequence[TableInput],
    *,
    train: Path | Destination | None = None,
    test: Path | Destination | None = None,
    test_share: float = 0.2,
    by: Literal["random", "time"] = "random",
    seed: int = 0,
    **keywords: Unpack[ColumnKeywords],
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Divide a log into rows to fit on and rows to test on, as `mmnl split` does.

    If `train` and `test` name files, the two parts are written there in pieces, both or neither, and the
    frames that come back are empty.
    """
    check_keywords(keywords, ColumnKeywords)
    check_choice("by", by, ["random", "time"])
    check_at_least(0, seed=seed)
    if not 0 < test_share < 1:
        raise UsageError(f"test_share is {test_share}, and must lie between 0 and 1.")
    sources = as_list(log)
    places = [
        place if isinstance(place, Destination) else Destination(place)
        for place in (train, test)
        if place is not None
    ]
    if len(places) == 1:
        raise UsageError("Name both a train and a test file, or neither.")
    if places and places[0].is_same_place(places[1]):
        raise UsageError("--train and --test name the same file. Give each its own.")
    for place in places:
        place.check(sources, piped="parquet")

    options = reading_options(ReaderOptions, keywords)
    with split_log(sources, options, test_share=test_share, by=by, seed=seed) as parts:
        if not places:
            return pl.concat(parts.train()), pl.concat(parts.test())
        for_train, for_test = places
        with saved_with(parts.test(), for_test.path or "-", for_test.format or "parquet"):
            for_train.write(parts.train(), piped="parquet")
    return pl.DataFrame(), pl.DataFrame()
