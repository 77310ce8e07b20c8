"""What `inspect` says of a log, beside what a fit of it then finds."""

import polars as pl
import pytest

import mmnl_cli
from tests.fitting.oracle import utilities
from tests.truths import Truth


def log_of(*rows):
    return pl.DataFrame([row.split(",") for row in rows], ["type", "choice", "assortment"], orient="row")


def supported_rank(log):
    return mmnl_cli.inspect(log)["supported_rank"]


def test_a_log_s_counts_are_weighted():
    log = log_of("a,x,x|y", "a,,x|y|z", "b,y,x|y").with_columns(weight=pl.Series([1, 2, 5]))
    figures = mmnl_cli.inspect(log)
    counts = {"observations": 8, "offers": 18, "types": 2, "items": 3, "no_purchase_share": 0.25}
    assert {name: figures[name] for name in counts} == counts
    assert figures["never_chosen"] == ["z"]
    assert figures["offers_per_item"] == {"min": 2, "p10": 2, "median": 8, "p90": 8, "max": 8}
    assert figures["assortment_size"]["median"] == 2
    assert "too little data" in figures["findings"][0]


def test_items_never_offered_together_are_found_across_batches():
    apart = [log_of(row) for row in ("a,p,p|q", "a,r,r|s", "a,x,x|y", "a,s,s|q", "a,y,y|z")]
    figures = mmnl_cli.inspect(apart)  # each table is a batch
    assert figures["disconnected_groups"] == 2
    assert "(those of 'p' and 'x'). Utilities cannot be compared" in figures["findings"][1]
    assert mmnl_cli.inspect([*apart, log_of("a,z,z|r")])["disconnected_groups"] == 1


@pytest.mark.parametrize(("types", "items", "visits"), [(800, 5, 3), (400, 8, 6), (300, 100, 12)])
def test_tastes_that_a_fit_finds_are_not_denied(types, items, visits):
    log = Truth.of(0, types, items, tastes=2.5, rank=1).log(visits)
    assert mmnl_cli.fit(log).rank
    assert supported_rank(log) != 0


@pytest.mark.parametrize("visits", [40, 150])
def test_tastes_of_a_rank_that_is_promised_are_told_more_than_guessed(visits):
    rank = supported_rank(Truth.of(1, 60, 30, size=6).log(visits))
    truth = Truth.of(1, 60, 30, size=6, tastes=1, rank=rank)
    errors = utilities(mmnl_cli.fit(truth.log(visits))) - truth.utilities
    assert errors.std(axis=1).mean() < 0.6


@pytest.mark.parametrize(
    "log",
    [
        Truth.of(2, 80, 25, level=-8, no_purchase=True).log(300),
        Truth.of(3, 5000, 6).log(1),
        Truth.of(4, 60, 10).log([20_000] + [1] * 59),
        Truth.of(5, 100, 30).log(2).with_columns(weight=1500.5),
    ],
    ids=["few purchases", "one row each", "one busy type", "survey weights"],
)
def test_nothing_is_promised_where_types_have_too_little(log):
    assert not supported_rank(log)
