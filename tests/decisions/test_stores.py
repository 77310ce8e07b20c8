"""A chain whose stores stock different items, against a forecast that is worked out visit by visit."""

import itertools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize_scalar

import mmnl_cli
from mmnl_cli.errors import DataError
from mmnl_cli.model import Model
from mmnl_cli.model.store_ranges import StoreRanges
from tests.decisions.shops import items_of, labels, model_of, nested, nested_earnings

TYPES, STORES, ITEMS = 4, 3, 6
PRICE = 2.05


class Chain:
    """Types visit several stores. Each item is in at least one store, and the last is in all."""

    def __init__(self, seed, dissimilarity):
        random = np.random.default_rng(seed)
        self.dissimilarity = dissimilarity
        self.utilities = random.normal(size=(TYPES, ITEMS)) + 1
        self.margins = random.uniform(0.3, 1.8, ITEMS)
        self.visits = random.permuted(np.tile([9.0, 4, 0], (TYPES, 1)), axis=1)
        self.visits[:STORES] += 3 * np.eye(STORES)
        self.stocked = random.random((STORES, ITEMS)) < 0.4
        self.stocked[random.integers(STORES, size=ITEMS), np.arange(ITEMS)] = True
        self.stocked[:, -1] = True

        ends = {"lowest": np.full((ITEMS, 1), 1.0), "highest": np.full((ITEMS, 1), 5.0)}
        model = model_of(
            self.utilities + PRICE,
            sensitivities=[-1] * TYPES,
            of_types={"observations": self.visits.sum(axis=1)},
            of_items=ends,
        )
        visits = [(f"t{t}", f"s{s}", self.visits[t, s]) for t, s in np.argwhere(self.visits)]
        stock = [(f"s{s}", f"i{i}") for s, i in np.argwhere(self.stocked[:, :-1])]
        stores = StoreRanges(
            pl.DataFrame(visits, ["type", "store", "count"], orient="row"),
            pl.DataFrame(stock, ["store", "item"], orient="row"),
        )
        self.model = replace(nested(model, dissimilarity), stores=stores)
        self.revenues = pl.DataFrame({"item": labels("i", ITEMS), "revenue": self.margins, "price": PRICE})

    def earns(self, items, visits=None, rises=0.0):
        visits = self.visits if visits is None else visits
        total = 0.0
        for store, stocked in enumerate(self.stocked):
            offered = [item for item in items if stocked[item]]
            utilities, margins = (self.utilities - rises)[:, offered], (self.margins + rises)[offered]
            total += visits[:, store] @ nested_earnings(utilities, margins, self.dissimilarity, 0)
        return total / visits.sum()

    def best(self, size, visits=None):
        sets = (one for count in range(size + 1) for one in itertools.combinations(range(ITEMS), count))
        return max(self.earns(one, visits) for one in sets)


@pytest.fixture(params=[(0, 1.0), (1, 0.4), (2, 0.1), (3, 1.0)], ids=str)
def chain(request):
    return Chain(*request.param)


@pytest.mark.parametrize("limit", [{"max_size": 2}, {"max_size": 6}, {"total_size": 3}])
def test_a_chains_plan_is_the_best_of_what_its_stores_stock(chain, limit):
    plan = mmnl_cli.recommend(chain.model, chain.revenues, one_for_all=True, **limit)
    assert plan["expected_revenue"][0] == pytest.approx(chain.best(*limit.values()))
    assert plan["expected_revenue"][0] == pytest.approx(chain.earns(items_of(plan, group="all")))
    assert plan["gap"][0] == 0


def test_a_bound_holds_where_a_store_lacks_an_included_item(chain):
    rules = {"include": ["i0"], "min_size": 4, "max_size": 4}
    plan = mmnl_cli.recommend(chain.model, chain.revenues, one_for_all=True, exact=False, **rules)
    best = max(chain.earns((0, *others)) for others in itertools.combinations(range(1, ITEMS), 3))
    assert plan["expected_revenue"][0] / (1 - plan["gap"][0]) >= best * (1 - 1e-9)


def test_a_stores_plan_has_only_what_it_stocks_and_needs_no_table_to_be_read_back(chain):
    plan = mmnl_cli.recommend(chain.model, chain.revenues, groups=chain.model.stores.as_groups(), max_size=2)
    earnings = []
    for store in range(STORES):
        assert chain.stocked[store, list(items_of(plan, group=f"s{store}"))].all()
        earnings.append(chain.best(2, chain.visits * (np.arange(STORES) == store)))
        assert plan.filter(group=f"s{store}")["expected_revenue"][0] == pytest.approx(earnings[-1])
    change = mmnl_cli.whatif(chain.model, chain.revenues, after=plan)
    assert change["revenue_before"].sum() == pytest.approx(chain.earns(range(ITEMS)))
    assert change["revenue_after"].sum() == pytest.approx(np.average(earnings, weights=chain.visits.sum(0)))


def test_a_type_is_planned_for_in_its_main_store(chain):
    plan = mmnl_cli.recommend(chain.model, chain.revenues, max_size=3)
    for row, store in enumerate(chain.visits.argmax(axis=1)):
        visits = np.zeros_like(chain.visits)
        visits[row, store] = 1
        assert plan.filter(type=f"t{row}")["expected_revenue"][0] == pytest.approx(chain.best(3, visits))


def test_a_change_reaches_only_the_stores_that_stock_the_item(chain):
    change = mmnl_cli.whatif(chain.model, chain.revenues, drop=["i0"], prices={"i1": PRICE + 0.5})
    assert change["revenue_before"].sum() == pytest.approx(chain.earns(range(ITEMS)))
    rises = 0.5 * (np.arange(ITEMS) == 1)
    assert change["revenue_after"].sum() == pytest.approx(chain.earns(range(1, ITEMS), rises=rises))


def test_a_price_is_set_for_the_stores_that_stock_the_item(chain):
    def loss(price):
        return -chain.earns(range(ITEMS), rises=(price - PRICE) * (np.arange(ITEMS) == 0))

    prices = mmnl_cli.reprice(chain.model, chain.revenues, items=["i0"])
    assert prices["price"][0] == pytest.approx(minimize_scalar(loss, bounds=(1, 5)).x, abs=0.011)


def test_a_table_of_stock_by_store_overrules_the_model(chain):
    chain.stocked = ~chain.stocked
    stock = pl.DataFrame([{"Branch": f"s{s}", "SKU": f"i{i}"} for s, i in np.argwhere(chain.stocked)])
    plan = mmnl_cli.recommend(chain.model, chain.revenues, one_for_all=True, stock=stock)
    assert plan["expected_revenue"][0] == pytest.approx(chain.best(ITEMS))


@pytest.mark.parametrize("header", ["group", "Region", "Store"])
def test_stock_by_group_binds_each_group(header):
    chain = Chain(0, 1.0)
    model = replace(chain.model, stores=None)
    groups = pl.DataFrame({"type": ["t0", "t1", "t1", "t2"], "group": ["north", "north", "south", "south"]})
    stock = pl.DataFrame({header: ["north"] * 3 + ["south"] * 2, "item": ["i0", "i1", "i2", "i2", "i3"]})
    plan = mmnl_cli.recommend(
        model, chain.revenues, groups=groups, stock=stock.with_columns(qty=pl.Series([1, 4, 0, 2, 2]))
    )
    for group, types, items in ("north", [0, 1], [0, 1]), ("south", [1, 2], [2, 3]):
        chain.stocked[:] = np.isin(np.arange(ITEMS), items)
        visits = np.isin(np.arange(TYPES), types)[:, None] * np.ones(STORES)
        assert plan.filter(group=group)["expected_revenue"][0] == pytest.approx(chain.best(2, visits))
    if header != "Store":
        with pytest.raises(DataError, match="Give --groups"):
            mmnl_cli.recommend(model, chain.revenues, stock=stock)


def test_a_fit_records_the_ranges_and_forecasts_what_the_chain_sold(tmp_path):
    random = np.random.default_rng(0)
    rows = []
    for visit in range(6000):
        store, day = visit % 4, visit // 60
        items = ["milk", f"local {store}"] + ["ended"] * (store == 0 or day < 30)
        items += ["sold out"] * (store < 2 and day < 95)
        choice = random.choice(len(items) + 6)
        rows.append(
            (f"t{visit % 6}", f"s{store}", day, items, items[choice] if choice < len(items) else None)
        )
    log = pl.DataFrame(rows, ["type", "store", "time", "assortment", "choice"], orient="row")
    mmnl_cli.fit(log, segments=1).save(tmp_path / "model.parquet")
    model = Model.load(tmp_path / "model.parquet")

    stock = {(f"s{store}", f"local {store}") for store in range(4)}
    assert set(model.stores.stock.rows()) == stock | {("s0", "ended"), ("s0", "sold out"), ("s1", "sold out")}
    change = mmnl_cli.whatif(model, model.items.ids.to_frame("item").with_columns(revenue=1), drop=["milk"])
    lately = log.filter(pl.col("time") >= 30)["choice"]
    assert change["revenue_before"].sum() == pytest.approx(lately.is_not_null().mean(), rel=0.05)
    assert mmnl_cli.fit(log, method="pooled").stores is None


def test_a_nested_plan_has_one_row_for_each_type():
    chain = Chain(1, 0.4)
    plan = mmnl_cli.recommend(chain.model, chain.revenues, one_for_all=True, nested=True)
    assert plan["type"].to_list() == labels("t", TYPES)
    for items, store in zip(plan["assortment"], chain.visits.argmax(axis=1), strict=True):
        assert chain.stocked[store, [int(item[1:]) for item in items]].all()
