"""A logarithm that was taken beforehand is never read as money."""

from functools import partial

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import UsageError
from tests.conftest import ROOT

SAMPLE = ROOT / "sample_data"


def fitted(name, features):
    log = pl.read_csv(SAMPLE / "visits.csv", n_rows=300)
    prices = pl.col("price").str.split("|").cast(pl.List(pl.Float64))
    log = log.with_columns(prices, prices.list.eval(pl.element().log()).alias(name))
    revenues = pl.read_csv(SAMPLE / "revenues.csv").with_columns(pl.col("price").log().alias(name))
    return mmnl_cli.fit(log, features=features, method="pooled"), revenues


@pytest.mark.parametrize(
    "features", [["log_price"], ["lnPrice"], ["Price (log)"], ["log10_fare"], ["price", "log_price"]], ids=str
)
def test_what_needs_money_is_refused_and_the_rest_works(features):
    model, revenues = fitted(features[-1], features)
    for ask in (
        partial(mmnl_cli.whatif, model, revenues, prices={"espresso": 2.0}),
        partial(mmnl_cli.reprice, model, revenues),
        partial(mmnl_cli.inspect, model, elasticities=True),
        partial(mmnl_cli.inspect, model, willingness_to_pay=True),
    ):
        with pytest.raises(UsageError, match="column of logarithms"):
            ask()
    assert np.isclose(mmnl_cli.whatif(model, revenues, drop=["brownie"])["share_after"].sum(), 1)


def test_a_name_that_only_looks_like_a_logarithm_is_money():
    model, revenues = fitted("catalog_price", ["catalog_price"])
    assert len(mmnl_cli.inspect(model, elasticities=True, revenues=revenues))
