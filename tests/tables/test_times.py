"""Zones, and times of day."""

from datetime import datetime

import polars as pl
import pytest

from mmnl_cli.tables.scalar_cells import BadCell
from mmnl_cli.tables.time_cells import parse_clock_times, parse_times


def test_a_named_zone_is_an_offset():
    cells = pl.Series(["16-Mar-2026 02:05 PM EDT", "2026-03-16 14:05 CET", "2026-03-16 14:05 GMT"])
    assert parse_times(cells, None, local=False)[0].dt.hour().to_list() == [18, 13, 14]


def test_a_zone_with_its_offset_counts_once():
    cells = pl.Series(["16 Mar 2026 14:05 CET +01:00", "16 Mar 2026 14:05 IST+0530"])
    assert parse_times(cells, None, local=False)[0].dt.strftime("%H:%M").to_list() == ["13:05", "08:35"]


def test_a_short_year_among_iso_dates_is_not_the_first_century():
    times, _ = parse_times(pl.Series(["2026-03-30", "31-03-26"]), "dmy", local=False)
    assert times.to_list() == [datetime(2026, 3, 30), datetime(2026, 3, 31)]


def test_a_name_that_zones_share_gives_only_the_clock_time():
    cells = pl.Series(["2026-03-16 14:05 IST"])
    assert parse_times(cells, None, local=True)[0].to_list() == [datetime(2026, 3, 16, 14, 5)]
    with pytest.raises(BadCell):
        parse_times(cells, None, local=False)


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["2:35 pm", "12:05 a.m.", "14h35", "1899-12-30 09:00:02"], [52_500, 300, 52_500, 32_402]),
        (["1904-01-01 09:00:02"], [32_402]),
        (["14:00 AM", "14:00 PM"], [50_400, 50_400]),
        (["1435", "5", "1260"], [52_500, 300, None]),
        (["143502", "905", "240000"], [52_502, 545, 86_399]),
        (["9", "25", "-1"], [32_400, None, None]),
        (["0.5", "NA"], [43_200, None]),
        (["9:00", "noon", "9:75"], [32_400, None, None]),
    ],
)
def test_times_of_day(cells, seconds):
    assert parse_clock_times(pl.Series(cells)).dt.total_seconds().to_list() == seconds
