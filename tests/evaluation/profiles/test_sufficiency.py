"""What `inspect` says of a log, beside what a fit of it then finds."""

import pytest

import mmnl_cli
from mmnl_cli.evaluation.profiles.log_profile import LogProfile
from tests.fitting.oracle import utilities
from tests.truths import Truth


def supported_rank(log):
    return LogProfile.of(log).figures()["supported_rank"]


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
