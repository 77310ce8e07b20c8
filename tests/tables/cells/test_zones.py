"""Times whose zone is given by name."""

from datetime import datetime

import polars as pl
import pytest

from mmnl_cli.tables.cells.scalars import BadCell
from mmnl_cli.tables.cells.times import parse_times


def test_a_named_zone_is_an_offset():
    cells = pl.Series(["16-Mar-2026 02:05 PM EDT", "2026-03-16 14:05 CET", "2026-03-16 14:05 GMT"])
    assert parse_times(cells, None, local=False)[0].dt.hour().to_list() == [18, 13, 14]


def test_a_name_that_zones_share_gives_only_the_clock_time():
    cells = pl.Series(["2026-03-16 14:05 IST"])
    assert parse_times(cells, None, local=True)[0].to_list() == [datetime(2026, 3, 16, 14, 5)]
    with pytest.raises(BadCell):
        parse_times(cells, None, local=False)
