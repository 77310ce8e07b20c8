"""What-ifs against a plain calculation from the model's file."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli.model.features import FeatureColumn
from tests.decisions.whatif.model_files import ModelFile
from tests.model.shop_models import RandomShop

SHOPS = {
    "plain": RandomShop(by_category=False, history=False),
    "history": RandomShop(by_category=False),
    "categories": RandomShop(types=6, items=4),
}
item_id = pl.col("item")


@dataclass
class Case:
    model: mmnl_cli.Model
    file: ModelFile
    revenues: pl.DataFrame

    @classmethod
    def of(cls, model, folder):
        model.save(folder / "model.parquet")
        random = np.random.default_rng(0)
        items = model.items.ids.sort()
        terms = {"revenue": random.uniform(1, 5, len(items)), "price": random.uniform(0.4, 0.6, len(items))}
        return cls(model, ModelFile(folder / "model.parquet"), pl.DataFrame({"item": items} | terms))

    def whatif(self, **keywords):
        return mmnl_cli.whatif(self.model, **{"revenues": self.revenues} | keywords)

    def to_all(self, revenues, types=None):
        return self.file.visitors(types).join(revenues, how="cross")

    def planned(self, plan, visitors=None):
        visitors = self.file.visitors() if visitors is None else visitors
        key = "group" if "group" in visitors else "type"
        return plan.select(key, "item").join(visitors, on=key).join(self.revenues, on="item")

    def check(self, table, before, after):
        """The table has these offers' forecasts, for all the items that they differ in."""
        expected = {"before": self.file.forecast(before), "after": self.file.forecast(after)}
        items = table.drop_nulls("item")
        for item in (expected["before"].keys() | expected["after"].keys()) - set(items["item"]):
            np.testing.assert_allclose(expected["before"][item], expected["after"][item])
        for side, forecast in expected.items():
            figures = [forecast.get(item, [0, 0]) for item in items["item"]]
            np.testing.assert_allclose(
                items[f"share_{side}", f"revenue_{side}"], figures, rtol=1e-6, atol=1e-12
            )
            choices = table.partition_by("category") if "category" in table else [table]
            assert [choice[f"share_{side}"].sum() for choice in choices] == pytest.approx([1] * len(choices))


@pytest.fixture(scope="module", params=SHOPS)
def case(request, tmp_path_factory):
    return Case.of(SHOPS[request.param].model, tmp_path_factory.mktemp("whatif"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Case.of(SHOPS["plain"].model, tmp_path_factory.mktemp("whatif"))


def at_price(revenues, item, price):
    new = pl.when(item_id == item).then(price).otherwise("price")
    return revenues.with_columns(revenue=pl.col("revenue") + new - pl.col("price"), price=new)


def test_dropping_adding_and_repricing_at_once(case):
    table = case.whatif(drop=["c0-0"], add=["c0-1"], prices={"c0-2": 0.7})
    after = at_price(case.revenues, "c0-2", 0.7).filter(item_id != "c0-0")
    case.check(table, case.to_all(case.revenues.filter(item_id != "c0-1")), case.to_all(after))
    columns = ["item", "share_before", "share_after", "revenue_before", "revenue_after"]
    assert table.columns == ["category"] * (case.model.by_category) + columns
    assert table["item"].to_list() == [*case.revenues.filter(item_id.str.starts_with("c0"))["item"], None]


def test_a_plan_for_each_type_in_either_layout(case):
    plan = mmnl_cli.recommend(case.model, case.revenues, max_size=2)
    gone = plan["item"][0]
    added = next(item for item in case.revenues["item"] if item not in plan.filter(type="0000")["item"])
    table = case.whatif(plan=plan, drop=[gone], add=[added])
    later = pl.concat([plan["type", "item"], plan.select("type", item=pl.lit(added))]).unique()
    case.check(table, case.planned(plan), case.planned(later.filter(item_id != gone)))

    nested = mmnl_cli.recommend(case.model, case.revenues, max_size=2, nested=True)
    assert_frame_equal(case.whatif(plan=nested, drop=[gone], add=[added]), table)


def test_one_range_for_all_against_a_plan_for_each_type(case):
    shared = mmnl_cli.recommend(case.model, case.revenues, max_size=2, one_for_all=True)
    personal = mmnl_cli.recommend(case.model, case.revenues, max_size=3)
    table = case.whatif(plan=shared, after=personal)
    case.check(table, case.to_all(case.revenues.join(shared, on="item", how="semi")), case.planned(personal))
    assert_frame_equal(case.whatif(plan=shared.select("item"), after=personal), table)


def test_groups_count_by_their_own_weights(case):
    types = ["0000", "0001", "0002", "0000"]
    groups = pl.DataFrame({"type": types, "group": ["a", "a", "b", "b"], "weight": [0.1, 0.2, 0.3, 0.4]})
    plan = mmnl_cli.recommend(case.model, case.revenues, max_size=2, groups=groups)
    gone = plan["item"][0]
    before = case.planned(plan, groups)
    case.check(case.whatif(plan=plan, groups=groups, drop=[gone]), before, before.filter(item_id != gone))
    with pytest.raises(mmnl_cli.UsageError, match="Give --groups"):
        case.whatif(plan=plan, drop=[gone])


def test_a_second_revenues_table_with_terms_for_single_types(case, monkeypatch):
    monkeypatch.setattr("mmnl_cli.decisions.market.DENSE_BLOCK", 1)
    monkeypatch.setattr("mmnl_cli.decisions.market.FEWEST_IN_BLOCK", 2)
    before = case.revenues.filter(item_id != "c0-3")
    common = at_price(case.revenues, "c0-1", 0.3).filter(~item_id.is_in(["c0-0", "c0-2"])).reverse()
    own = pl.DataFrame(
        {"item": ["c0-1", "c0-2"], "revenue": [9.0, 8.0], "price": 0.45, "type": ["0003", "0001"]}
    )
    table = case.whatif(revenues=before, after=pl.concat([common, own], how="diagonal"), threads=2)
    offers = [own.join(case.file.visitors(), on="type"), case.to_all(common)]
    case.check(
        table, case.to_all(before), pl.concat(offers, how="diagonal").unique(["type", "item"], keep="first")
    )


def test_what_a_second_table_leaves_out_stays_as_it_was(plain):
    dearer = plain.whatif(prices={"c0-1": 0.7})
    assert_frame_equal(plain.whatif(after=pl.DataFrame({"item": ["c0-1"], "price": [0.7]})), dearer)

    table = plain.whatif(after=plain.revenues.select("item", pl.col("revenue") * 2))
    np.testing.assert_allclose(table["share_after"], table["share_before"])
    np.testing.assert_allclose(table["revenue_after"], 2 * table["revenue_before"])


def test_a_price_moves_from_the_latest_logged_one_if_the_table_has_none(plain):
    latest = pl.DataFrame({"item": plain.model.items.ids, "price": plain.model.items.details["latest"][:, 0]})
    revenues = plain.revenues.update(latest, on="item")
    expected = plain.whatif(revenues=revenues, prices={"c0-1": 0.7})
    assert_frame_equal(plain.whatif(revenues=revenues.drop("price"), prices={"c0-1": 0.7}), expected)


def test_the_logarithm_of_the_price_for_some_types(plain, tmp_path):
    column = FeatureColumn("log(price)", "price", "log")
    features = replace(plain.model.features, ids=pl.Series(column.ids))
    info = plain.model.info | {"feature_columns": [column.record()]}
    case = Case.of(replace(plain.model, features=features, info=info), tmp_path)
    types = ["0001", "0004"]
    table = case.whatif(prices={"c0-1": 0.7}, types=types)
    case.check(
        table, case.to_all(case.revenues, types), case.to_all(at_price(case.revenues, "c0-1", 0.7), types)
    )
    with pytest.raises(mmnl_cli.UsageError, match="above 0, since the model takes its logarithm"):
        case.whatif(prices={"c0-1": 0})


def test_a_model_of_purchases_only_agrees_with_recommend():
    model = RandomShop(no_purchase=False).model
    revenues = model.items.ids.to_frame("item").with_columns(revenue=2.0, price=0.5)
    plan = mmnl_cli.recommend(model, revenues, max_size=2, one_for_all=True, no_purchase_rate=0.4)
    table = mmnl_cli.whatif(model, revenues, after=plan, no_purchase_rate=0.4).join(plan, on="item")
    assert len(table) == len(plan)
    np.testing.assert_allclose(table["share_after"], table["probability"])


def test_the_summary_says_where_the_demand_goes(plain, caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    table = plain.whatif(drop=["c0-0"]).with_columns(gain=pl.col("share_after") - pl.col("share_before"))
    moved = table["share_before"][0]
    winner = table.drop_nulls("item").sort("gain").row(-1, named=True)
    assert f"To: '{winner['item']}' {winner['gain'] / moved:.0%}" in caplog.text
    assert f"lost to no purchase {table['gain'][-1] / moved:.0%}" in caplog.text
    assert f"({table['revenue_after'].sum() / table['revenue_before'].sum() - 1:+.1%})" in caplog.text


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "Nothing changes"),
        ({"drop": ["C0-1 "]}, "The nearest is 'c0-1'"),
        ({"add": ["c0-11"]}, "The nearest is 'c0-1'"),
        ({"prices": {"c0_1": 0.5}}, "The nearest is 'c0-1'"),
        ({"drop": ["c0-1"], "add": ["c0-1"]}, "both name 'c0-1'"),
        ({"drop": [f"c0-{item}" for item in range(5)]}, "leaves nothing on offer"),
        ({"plan": pl.DataFrame({"item": ["c0-1"]}), "add": ["c0-1"]}, "changes nothing"),
        ({"plan": pl.DataFrame({"item": ["c0-1"]}), "drop": ["c0-2"]}, "does not offer"),
        ({"plan": pl.DataFrame({"item": ["tea"]}), "add": ["c0-1"]}, "no revenue"),
        (
            {"plan": pl.DataFrame({"type": ["0000"], "item": ["c0-1"]}), "add": ["c0-2"], "types": ["0001"]},
            "--type",
        ),
        ({"prices": {"c0-1": -1}}, "must be 0 or more"),
        ({"prices": {"c0-1": 250}}, "Check the unit"),
        ({"drop": ["c0-1"], "interval": 90}, "give 0.9"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(plain, keywords, message, tmp_path):
    with pytest.raises(mmnl_cli.MmnlError, match=message):
        plain.whatif(output=tmp_path / "table.csv", **keywords)
    assert not list(tmp_path.iterdir())


def test_a_change_to_an_item_that_is_left_out_is_refused(plain):
    revenues = pl.concat([plain.revenues, plain.revenues[0].with_columns(item=pl.lit("tea"))])
    with pytest.raises(mmnl_cli.UsageError, match="'tea', which the model has not seen"):
        plain.whatif(revenues=revenues, drop=["c0-0", "tea"])
    revenues = plain.revenues.with_columns(category=pl.Series(list("aaabb")))
    with pytest.raises(mmnl_cli.UsageError, match="'c0-4', outside --category"):
        plain.whatif(revenues=revenues, drop=["c0-0", "c0-4"], categories=["a"])


def test_the_same_terms_again_change_nothing(case):
    for keywords in {"after": case.revenues.reverse()}, {"prices": {"c0-0": case.revenues["price"][0]}}:
        with pytest.raises(mmnl_cli.UsageError, match="changes nothing"):
            case.whatif(**keywords)


def test_a_price_far_from_the_logs_is_a_guess(plain, caplog):
    plain.whatif(prices={"c0-1": 0.7})
    assert not caplog.text
    plain.whatif(prices={"c0-1": 2 * plain.model.logged.features.max()})
    assert "far outside what the log saw" in caplog.text


def test_prices_need_a_price_feature(plain, caplog):
    model = replace(plain.model, features=replace(plain.model.features, ids=pl.Series(["sugar"])))
    with pytest.raises(mmnl_cli.UsageError, match="--feature price"):
        mmnl_cli.whatif(model, plain.revenues, prices={"c0-1": 0.7})
    mmnl_cli.whatif(model, plain.revenues, after=at_price(plain.revenues, "c0-1", 0.7))
    assert "neither cost nor win sales: 'c0-1'" in caplog.text


def test_the_command_takes_an_id_with_an_equals_sign_and_a_table_from_a_pipe(plain, mmnl, tmp_path):
    def renamed(ids):
        return ids.replace("c0-1", "size=$2$")

    items = replace(plain.model.items, ids=renamed(plain.model.items.ids))
    logged = replace(plain.model.logged, items=renamed(plain.model.logged.items))
    replace(plain.model, items=items, logged=logged).save(tmp_path / "model.parquet")
    revenues = plain.revenues.with_columns(renamed(item_id))
    revenues.write_csv(tmp_path / "revenues.csv")
    flags = "--after", "-", "--price", "size=$2$=0.7", "--plot", "change.png"
    done = mmnl(
        "whatif", "model.parquet", "--revenues", "revenues.csv", *flags, input=revenues[1:].write_csv()
    )
    expected = plain.whatif(drop=["c0-0"], prices={"c0-1": 0.7}).with_columns(renamed(item_id))
    assert_frame_equal(pl.read_csv(done.stdout), expected)
    assert not done.stderr
    assert (tmp_path / "change.png").exists()
