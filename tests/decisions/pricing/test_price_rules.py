"""Endings, ratios and a floor on volume, against brute force over the prices that can be charged."""

import io
import itertools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.optimize import minimize
from scipy.special import softmax

import mmnl_cli
from mmnl_cli import DataError, UsageError
from tests.decisions.pricing.markets import market, two_segments
from tests.decisions.shops import nested_earnings
from tests.model.shop_models import RandomShop
from tests.truths import with_segments

RULE_COLUMNS = {"item": pl.String, "other": pl.String, "min_ratio": pl.Float64, "max_ratio": pl.Float64}
LIKED = np.zeros((1, 3))


def rules_of(*rows):
    return pl.DataFrame(rows, RULE_COLUMNS, orient="row")


def random_shop(seed, kind, items, types=3, width=0.3):
    """Return a shop whose limits are no round numbers, and its model."""
    random = np.random.default_rng(seed)
    shop = two_segments(seed, types, items)
    prices = random.uniform(1.5, 3, items).round(2)
    lowest, highest = prices + random.uniform(0.3, 1, (2, items)) * [[-width], [width]]
    costs = (prices * random.uniform(0.2, 0.8, items)).round(2)
    shop = replace(shop, prices=prices, costs=costs, lowest=lowest, highest=highest)
    if kind != "plain":
        shop = replace(shop, dissimilarity=0.4, level=-1.0, units=random.uniform(1, 3, items))
    return shop, with_segments(shop.model, 3, seed=seed) if kind == "segments" else shop.model


def random_rules(shop, seed, count):
    """Make bands around other prices within the limits, so that the present ones may break them."""
    random = np.random.default_rng(seed)
    prices = random.uniform(shop.lowest, shop.highest)
    chain = random.permutation(len(prices))[: count + 1]
    rows = []
    for place, item in enumerate(chain[1:]):
        other = chain[random.integers(place + 1)]
        least, most = (prices[item] / prices[other] * random.uniform([0.93, 1.01], [0.99, 1.07])).round(3)
        rows.append((f"i{item}", f"i{other}", *[(least, most), (least, None), (None, most)][place % 3]))
    return rules_of(*rows)


def outcomes(shop, model, lists):
    """Return the profit and the units of each of the (lists, items) prices."""
    prices = lists[:, None]
    utilities = shop.utilities + shop.of_price[:, None] * (prices - shop.prices)
    utilities += shop.of_log_price[:, None] * np.log(prices / shop.prices)
    units = np.ones(len(shop.prices)) if shop.units is None else shop.units
    values = np.array([(prices - shop.costs) * units, np.ones_like(prices) * units])
    if (segments := model and model.segments) is None:
        of_types = nested_earnings(utilities, values, shop.dissimilarity, shop.level)
    else:
        [scale], [levels], logits = segments.scales, segments.levels, segments.log_shares
        shares = softmax(logits.intercepts + model.types.factors @ logits.factors.T, 1)
        of_types = sum(
            share * nested_earnings(scale * utilities + offsets, values, shop.dissimilarity / scale, level)
            for share, offsets, level in zip(
                shares.T, model.items.details["offsets"].T, shop.level + levels, strict=True
            )
        )
    return np.average(of_types, axis=-1, weights=shop.visits)


def ladders(shop, endings=("",)):
    cents = [
        range(int(np.ceil(100 * low)), int(100 * high) + 1)
        for low, high in zip(shop.lowest, shop.highest, strict=True)
    ]
    return [
        sorted({price, *(cent / 100 for cent in span if str(cent).endswith(tuple(endings)))})
        for price, span in zip(shop.prices, cents, strict=True)
    ]


def keeps_ratios(lists, rules, ids=None):
    kept = np.ones(len(lists), bool)
    ids = ids or [f"i{item}" for item in range(lists.shape[1])]
    for item, other, least, most in [] if rules is None else rules.rows():
        ratios = lists[:, ids.index(item)] / lists[:, ids.index(other)]
        kept &= (ratios >= (least or 0) - 1e-9) & (ratios <= (most or np.inf) + 1e-9)
    return kept


def allowed_profits(shop, model, lists, min_volume=0, rules=None, endings=None):
    profits, units = outcomes(shop, model, lists)
    [[_], [today]] = outcomes(shop, model, shop.prices[None])
    return profits[keeps_ratios(lists, rules) & (units >= min_volume * today - 1e-11)]


def check_against_brute_force(shop, model, **flags):
    rungs = ladders(shop, flags.get("endings", [""]))
    lists = np.stack(np.meshgrid(*rungs), axis=-1).reshape(-1, len(rungs))
    profits = allowed_profits(shop, model, lists, **flags)
    if not len(profits):
        with pytest.raises((DataError, UsageError), match=r"no prices can|cannot be met"):
            mmnl_cli.reprice(model, shop.table(), **flags)
        return
    prices = mmnl_cli.reprice(model, shop.table(), **flags)["price"].to_numpy()
    assert all(price in ladder for price, ladder in zip(prices, rungs, strict=True))
    assert allowed_profits(shop, model, prices[None], **flags) == approx([profits.max()], rel=1e-10)


def flags_of(names, shop, seed, links):
    flags = {
        "endings": [["9"], ["49", "99"], ["5", "99"]][seed % 3],
        "min_volume": [1, 0.98][seed % 2],
        "rules": random_rules(shop, seed, links),
    }
    return {name: flags[name] for name in names.split()}


RULES = ["", "endings", "min_volume", "rules", "endings min_volume rules"]
KINDS = ["plain", "nested", "segments"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("names", RULES)
def test_small_shops_equal_brute_force(kind, names):
    for seed in range(3):
        items, width = (4, 0.8) if "endings" in names else (3, 0.15)
        shop, model = random_shop(seed, kind, items, width=width)
        check_against_brute_force(shop, model, **flags_of(names, shop, seed, items - 1))


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS * 2)))
def test_each_rule_holds_in_a_shop_too_large_for_brute_force(seed, kind):
    shop, model = random_shop(
        seed, kind, items=14, types=[5, 1500][seed % 2] if kind == "plain" else 6, width=1
    )
    flags = {"endings": ["9", "5"], "min_volume": 0.99, "rules": random_rules(shop, seed, 6)}
    prices = mmnl_cli.reprice(model, shop.table(), **flags)["price"].to_numpy()
    rungs = ladders(shop, flags["endings"])
    assert all(price in ladder for price, ladder in zip(prices, rungs, strict=True))
    [profit] = allowed_profits(shop, model, prices[None], **flags)
    moves = [np.where(np.arange(14) == item, rung, prices) for item in range(14) for rung in rungs[item]]
    assert profit >= 0.9999 * allowed_profits(shop, model, np.array(moves), **flags).max()


@pytest.mark.parametrize("types", [4, 40_000])
def test_cents_come_close_to_the_best_of_all_prices_within_the_rules(types):
    few, _ = random_shop(1, "nested", items=8, types=4)
    few = replace(few, lowest=np.full(8, 1.0), highest=np.full(8, 4.0))
    copies = {
        name: np.repeat(getattr(few, name), types // 4, axis=0)
        for name in ("utilities", "of_price", "of_log_price", "visits")
    }
    rules = rules_of(*[(f"i{item}", "i0", None, 0.9) for item in (1, 2, 3, 4)])
    flags = {"min_volume": 1, "rules": rules}
    prices = replace(few, **copies).reprice(**flags)["price"].to_numpy()

    def at(prices):
        return outcomes(few, None, prices[None])[:, 0]

    best = minimize(
        lambda prices: -at(prices)[0],
        few.prices,
        bounds=np.transpose([few.lowest, few.highest]),
        constraints={"type": "ineq", "fun": lambda p: [at(p)[1] - at(few.prices)[1], *0.9 * p[0] - p[1:5]]},
    )
    assert allowed_profits(few, None, prices[None], **flags) == approx([-best.fun], rel=2e-3)


def test_a_long_chain_keeps_its_order():
    shop, model = random_shop(0, "nested", items=40, width=0.8)
    order = [f"i{item}" for item in shop.prices.argsort()]
    rules = rules_of(*[(dearer, cheaper, 1, None) for cheaper, dearer in itertools.pairwise(order)])
    flags = {"rules": rules, "min_volume": 0.98, "endings": "9"}
    prices = mmnl_cli.reprice(model, shop.table(), **flags)["price"].to_numpy()
    after, before = allowed_profits(shop, model, np.array([prices, shop.prices]), **flags)
    assert after > 1.01 * before


def test_rules_link_categories_and_each_keeps_its_own_volume():
    shop = RandomShop(items=2)
    ids = shop.model.items.ids.sort().to_list()
    table = pl.DataFrame({"item": ids, "revenue": 1.0, "price": 1.5, "min_price": 1.2, "max_price": 1.7})
    rules = rules_of(("c0-0", "c1-0", 1.2, None), ("c1-0", "c2-1", 0.9, 0.95))
    result = mmnl_cli.reprice(shop.model, table, rules=rules, min_volume=0.97, endings=9, threads=2)

    lists = np.array(list(itertools.product([1.29, 1.39, 1.49, 1.5, 1.59, 1.69], repeat=6)))
    allowed, profits = keeps_ratios(lists, rules, ids), 0
    for pair in slice(0, 2), slice(2, 4), slice(4, 6):
        free, dear = (
            np.array([shop.utilities(who, ids[pair], [price] * 2) for who in shop.model.types.ids])
            for price in (0, 1)
        )
        slopes = (dear - free)[:, 0]
        truth = market(free + 1.5 * slopes[:, None], slopes, 0, shop.model.types.detail("visits"), 0.5, 1.5)
        earned, units = outcomes(truth, None, lists[:, pair])
        profits += earned
        allowed &= units >= 0.97 * outcomes(truth, None, truth.prices[None])[1]
    assert result["price"].to_list() == lists[allowed][profits[allowed].argmax()].tolist()


def eager(**changes):
    """A shop that would raise every price beyond the logged range."""
    return market(LIKED, **{"of_price": -0.05, "lowest": 2, "highest": 3} | changes)


def test_the_table_and_the_report_name_the_rule_that_holds_a_price(caplog):
    rules = rules_of(("i0", "i1", None, 0.9), ("i2", "i0", 0.5, 2))
    with caplog.at_level("INFO", "mmnl_cli"):
        table = eager().reprice(rules=rules, items=["i0", "i2"])
    assert table.select("price", "binding_limit").rows() == [
        (2.25, "max_ratio"),
        (2.5, None),
        (3, "logged_max"),
    ]
    assert "1 by a max_ratio" in caplog.text
    assert set(eager().reprice(min_volume=0.999)["binding_limit"]) == {"min_volume"}
    table = eager(highest=[3.1, 2.9, 2.5]).reprice(endings=["99"])
    assert table.select("price", "binding_limit").rows() == [
        (2.99, "logged_max"),
        (2.5, "ending"),
        (2.5, "logged_max"),
    ]
    assert market(LIKED, of_price=-1).reprice(endings=["9"], min_volume=0.1)["binding_limit"].is_null().all()


@pytest.mark.parametrize(
    ("prices", "endings", "expected"),
    [
        ([120, 250, 33], "9", [129, 269, 33]),
        ([1200, 2500, 15_000], ["80", "000"], [1280, 2680, 16_480]),
        ([12, 25, 40], ".99", [12.99, 26.99, 43.99]),
        ([2, 3, 5], [5], [2.15, 3.25, 5.45]),
        ([1.459, 1.519, 1.789], "9", [1.599, 1.669, 1.959]),
        ([2.49, 2.5, 2.53], "same", [2.69, 2.7, 2.78]),
    ],
)
def test_endings_count_in_the_smallest_coins_of_the_table(prices, endings, expected):
    shop = eager(prices=prices, of_price=-1e-6, lowest=1, highest=1e5)
    assert shop.reprice(endings=endings, max_change=0.1)["price"].to_list() == expected


def test_an_ending_that_no_price_can_reach_is_warned_of(caplog):
    assert eager(prices=20, lowest=15, highest=25).reprice(endings=99)["price"].to_list() == [20] * 3
    assert "for cents, write .99" in caplog.text


def test_a_price_that_cannot_move_sets_the_limits_of_a_chain_in_another_category():
    model = RandomShop(items=2).model
    table = (
        model.items.ids.sort()
        .to_frame("item")
        .with_columns(revenue=1.0, price=1.5, min_price=0.5, max_price=4)
    )
    rules = rules_of(("c0-0", "c1-0", 1.2, 1.2), ("c0-1", "c0-0", 1.5, 1.5))
    prices = mmnl_cli.reprice(model, table, rules=rules, categories=["c0"])["price"]
    assert prices.to_list() == [1.8, 2.7, 1.5, 1.5, 1.5, 1.5]
    with pytest.raises(DataError, match="'c0-0' keeps its price"):
        mmnl_cli.reprice(model, table, rules=rules, categories=["c2"])


def test_averages_and_odd_limits_give_prices_that_can_be_charged():
    shop = eager(prices=[1.12431818, 2.3333333, 2.6666667], lowest=1, highest=[1.23456, 2.3333333, 3])
    table = shop.reprice(shop.table(min_price=[None, None, 2.6666667], max_price=[None, None, 2.6666667]))
    assert table["price"].to_list() == [1.23, 2.33, 2.67]
    assert (table["price"] - table["revenue"]).to_list() == approx([1, 1, 1])
    assert shop.reprice(max_change=0.001)["price"].to_list() == [1.12, 2.33, 2.67]
    assert shop.reprice(items="i2", min_volume=1)["price"].to_list() == [1.12, 2.33, 2.67]


def test_rules_that_clash_are_named_and_others_are_not():
    shop = market(np.zeros((1, 5)), of_price=-1, lowest=2, highest=3)
    chain = [("i3", "i4", 0.5, 2), ("i0", "i1", 1.2, None), ("i1", "i4", 0.5, 2), ("i2", "i1", None, 0.9)]
    shop.reprice(rules=rules_of(*chain))
    with pytest.raises(DataError) as error:
        shop.reprice(rules=rules_of(*chain), max_change=0.1)
    for words in (
        "row 2",
        "'i0' at least 1.2 times 'i1'",
        "'i2' at most 0.9 times 'i1'",
        "2.75 (--max-change)",
    ):
        assert words in str(error.value)
    assert "i4" not in str(error.value)
    with pytest.raises(DataError, match=r"'i0' at least 1.2.*'i2' at least 1 times 'i0'.*'i2' at most 0.9"):
        shop.reprice(rules=rules_of(*chain, ("i2", "i0", 1, None)))
    with pytest.raises(DataError, match=r"'i0' at least 1.2 .*--ending of 99"):
        shop.reprice(rules=rules_of(("i0", "i1", 1.2, None)), endings="99")
    with pytest.raises(DataError, match=r"'i1' keeps its price of 2\.5"):
        shop.reprice(rules=rules_of(("i0", "i1", 1.3, None)), items="i0")


def test_limits_that_no_ending_or_volume_fits_are_refused():
    shop = eager(of_price=-1)
    table = shop.table(min_price=[2.8, None, None], max_price=[2.9, None, None])
    with pytest.raises(UsageError, match=r"'i0' may cost from 2.8 \(min_price\).*--ending of 99"):
        shop.reprice(table, endings="99")
    with pytest.raises(UsageError, match=r"--min-volume 0.99 cannot be met.*min_price.*97.6%"):
        shop.reprice(table, min_volume=0.99, items="i0")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("i0,i9,1,2", "row 2.*does not list 'i9'"),
        ("i0,i0,1,2", "row 2.*itself"),
        ("i0,,1,2", "row 2.*'other' is empty"),
        ("i0,i1,,", "row 2.*no ratio"),
        ("i0,i1,2,1", "row 2.*above max_ratio"),
        ("i0,i1,-0.2,", "row 2.*not above 0"),
        ("i0,i1,double,", "row 2.*'double'"),
    ],
)
def test_a_fault_in_the_rules_is_placed(row, message, tmp_path):
    (tmp_path / "rules.csv").write_text(f"item,other,min_ratio,max_ratio\ni1,i2,0.5,2\n{row}\n")
    with pytest.raises(DataError, match=f"rules.csv, {message}"):
        eager().reprice(rules=tmp_path / "rules.csv")


@pytest.mark.parametrize(
    ("keywords", "message"), [({"endings": ["9x"]}, "--ending is"), ({"min_volume": 98}, "give 0.98")]
)
def test_bad_flags(keywords, message):
    with pytest.raises(UsageError, match=message):
        eager().reprice(**keywords)


def test_the_command_takes_rules_as_a_spreadsheet_saves_them(mmnl, tmp_path):
    shop = eager()
    shop.model.save(tmp_path / "model.parquet")
    shop.table().write_csv(tmp_path / "list.csv")
    flags = ["--rules", "-", "--ending", 49, "--ending", 99, "--min-volume", 0.9]
    rules = "SKU;Other item;Max ratio;Note\ni0;i1;0,85;own brand\n"
    done = mmnl("reprice", "model.parquet", "--revenues", "list.csv", *flags, input=rules)
    assert done.stderr == ""
    assert pl.read_csv(io.BytesIO(done.stdout))["price"].to_list() == [2.5, 2.99, 2.99]
