"""Units in a sale, and figures for a period."""

import logging
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

import mmnl_cli
from mmnl_cli.errors import UsageError
from tests.decisions.uncertain_shops import with_posterior
from tests.model.shop_models import RandomShop
from tests.truths import Truth, with_two_steps

TRAFFIC = np.arange(1.0, 9)


def busy(**shop):
    """A model with units and traffic, its revenues table, and the units as a table."""
    model, revenues = with_posterior(RandomShop(**shop))
    if model.no_purchase:
        model = with_two_steps(model, 0.6)
    units = np.linspace(0.3, 6, len(model.items))
    model = replace(
        model,
        items=replace(model.items, details=model.items.details | {"units": units}),
        types=replace(model.types, details=model.types.details | {"traffic": TRAFFIC}),
    )
    return (
        model,
        revenues.with_columns(pl.col("revenue").round(2)),
        pl.DataFrame({"item": model.items.ids, "each": units}),
    )


MODEL, REVENUES, UNITS = busy()


@pytest.mark.parametrize("flags", [{}, {"one_for_all": True}])
def test_a_plan_values_a_sale_at_its_units_and_echoes_the_revenue_of_one(flags):
    details = {name: values for name, values in MODEL.items.details.items() if name != "units"}
    by_the_sale = REVENUES.join(UNITS, "item").select(
        "item", "price", revenue=pl.col("revenue") * pl.col("each")
    )
    without_units = replace(MODEL, items=replace(MODEL.items, details=details))
    expected = mmnl_cli.recommend(without_units, by_the_sale, max_size=2, **flags)
    plan = mmnl_cli.recommend(MODEL, REVENUES, max_size=2, **flags)
    assert_frame_equal(plan.drop("revenue"), expected.drop("revenue"))
    assert len(plan.join(REVENUES, ["item", "revenue"])) == len(plan)


def test_a_new_price_moves_every_unit_and_an_unseen_item_has_its_categorys_units():
    new = pl.DataFrame({"item": ["new"], "revenue": 2.0, "price": 0.5, "category": "c1"})
    revenues = pl.concat([REVENUES, new], how="diagonal")
    table = mmnl_cli.whatif(MODEL, revenues, add="new", prices={"c1-0": 0.6})
    of_sales = dict(table.select("item", pl.col("revenue_after") / pl.col("share_after")).iter_rows())
    assert of_sales["new"] == approx(2 * UNITS.filter(pl.col("item").str.starts_with("c1"))["each"].mean())
    [(revenue, units)] = REVENUES.join(UNITS, "item").filter(item="c1-0").select("revenue", "each").rows()
    assert of_sales["c1-0"] == approx((revenue + 0.1) * units)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [None, 0.6])
def test_all_commands_agree_on_a_weeks_units_and_money(rate, caplog):
    model, revenues, units = busy(no_purchase=rate is None)
    flags = {"per": "week", "no_purchase_rate": rate}
    nested = mmnl_cli.recommend(model, revenues, min_size=5, nested=True, **flags)
    predicted = mmnl_cli.predict(model, nested, revenues, **flags).drop_nulls("item")
    assert predicted.columns[-2:] == ["expected_revenue", "units"]
    totals = predicted.select("units", money=pl.col("units") * pl.col("revenue")).sum().row(0)
    if rate is None:
        of_type = predicted.filter(type="0002").join(units, "item")
        assert of_type["units"].to_numpy() == approx(
            7 * 3 * (of_type["probability"] * of_type["each"]).to_numpy()
        )

    groups = pl.DataFrame({"type": [*model.types.ids, "0000"], "group": list("aaabbbbbb")})
    fixed = revenues.with_columns(min_price=0.5, max_price=0.5)
    with caplog.at_level(logging.INFO, "mmnl_cli"):
        tables = [
            nested,
            mmnl_cli.recommend(model, revenues, min_size=5, details=True, **flags),
            mmnl_cli.recommend(model, revenues, min_size=5, one_for_all=True, **flags),
            mmnl_cli.recommend(model, revenues, min_size=5, groups=groups, nested=True, **flags),
            mmnl_cli.reprice(model, fixed, **flags),
        ]
        change = mmnl_cli.whatif(model, revenues, drop=["c0-0", "c1-0", "c2-0"], interval=0.9, **flags)
    for table in tables:
        assert table.columns[-2:] == ["units", "money"]
        assert table.select("units", "money").sum().row(0) == approx(totals)
    assert change.select("units_before", "money_before").sum().row(0) == approx(totals)
    gain = change["money_after"].sum() - change["money_before"].sum()
    assert change["money_change_low"][0] < gain < change["money_change_high"][0]
    assert caplog.text.count(f"{totals[1]:,.2f}") >= 3
    assert "per visit" not in caplog.text


def test_a_type_counts_alone_and_an_unseen_one_has_no_traffic():
    whole = mmnl_cli.recommend(MODEL, REVENUES, max_size=2, per="day")
    some = mmnl_cli.recommend(MODEL, REVENUES, max_size=2, per="year", types=["0003", "stranger"])
    assert some.filter(type="0003")["units"].sum() == approx(
        365.25 * whole.filter(type="0003")["units"].sum()
    )
    assert some.filter(type="stranger")["units"].is_null().all()


@pytest.mark.parametrize("no_purchase", [True, False])
def test_a_model_without_traffic_forecasts_a_day_of_its_log(no_purchase):
    log = Truth.of(0, 4, 4, level=-1.5, no_purchase=no_purchase).log(300)
    log = log.with_columns(
        time=pl.Series([date(2025, 1, 6) + timedelta(row % 10) for row in range(len(log))])
    )
    model = mmnl_cli.fit(log, method="pooled")
    details = {name: values for name, values in model.types.details.items() if name != "traffic"}
    model = replace(model, types=replace(model.types, details=details))
    predicted = mmnl_cli.predict(model, log.unique("type"), per="day")
    assert predicted["units"].sum() == approx(log["choice"].count() / 10, rel=0.01)

    revenues = pl.DataFrame({"item": range(4), "revenue": 1.0})
    rate = None if no_purchase else 0.7
    table = mmnl_cli.whatif(model, revenues, drop="0", per="day", no_purchase_rate=rate)
    assert table["units_before"].sum() == approx(log["choice"].count() / 10, rel=0.01)

    with pytest.raises(UsageError, match=r"--per needs.*dates"):
        mmnl_cli.predict(mmnl_cli.fit(log.drop("time"), method="pooled"), log, per="day")


def test_the_summary_of_a_model_of_weekly_totals_is_for_a_week(caplog):
    model = replace(MODEL, info=MODEL.info | {"log": {"dated": True, "period_days": 7}})
    with caplog.at_level(logging.INFO, "mmnl_cli"):
        table = mmnl_cli.whatif(model, REVENUES, drop="c0-0")
    assert "Predicted money for a week" in caplog.text
    assert_frame_equal(table, mmnl_cli.whatif(MODEL, REVENUES, drop="c0-0"))
