"""Named profiles in `whatif`, against the shares of the logit that answered the survey."""

import itertools

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

import mmnl_cli
from mmnl_cli.errors import DataError

DESIGN = pl.DataFrame(
    list(itertools.product(["Acme", "Bolt", "Cog"], ["no", "yes"], [2, 3, 4])),
    ["brand", "wifi", "price"],
    orient="row",
)
MARKET = pl.DataFrame(
    {"Name": ["Ours", "Rival", "Budget"], "Brand": ["Acme", "Bolt", "Cog"], "wifi": ["no", "yes", "no"]}
).with_columns(price=pl.Series([3, 4, 2]))


def utilities(profiles):
    brands = profiles["brand" if "brand" in profiles else "Brand"].replace_strict(
        {"Acme": 2.0, "Bolt": 1.5, "Cog": 1.0}
    )
    return (brands + (profiles["wifi"] == "yes") - 0.6 * profiles["price"]).to_numpy()


def survey(layout, *, none=True, shown_as="price"):
    random = np.random.default_rng(0)
    shown = random.random((8000, len(DESIGN))).argsort(axis=1)[:, :3]
    values = np.column_stack([utilities(DESIGN)[shown], np.full(len(shown), 0 if none else -np.inf)])
    chosen = (values + random.gumbel(size=values.shape)).argmax(axis=1)
    ids = shown if layout == "attributes" else np.tile([1, 2, 3], (len(shown), 1))
    log = pl.DataFrame({"type": "all", "assortment": ids.tolist(), "chosen": chosen})
    log = log.select("type", "assortment", choice=pl.col("assortment").list.get("chosen", null_on_oob=True))
    if layout == "attributes":
        return mmnl_cli.fit(
            log, method="pooled", item_attributes=DESIGN.with_columns(shown_as).with_row_index("item")
        )
    log = log.with_columns(pl.Series(one.name, one.to_numpy()[shown].tolist()) for one in DESIGN)
    return mmnl_cli.fit(log, method="pooled", features=DESIGN.columns)


@pytest.fixture(scope="module", params=["attributes", "features"])
def model(request):
    return survey(request.param)


def check(change, when, profiles, *, none=True):
    shares = softmax(np.append(utilities(profiles), 0 if none else -np.inf))
    expected = dict(zip([*profiles["Name"], None], shares, strict=True))
    found = dict(change.select("item", f"share_{when}").rows())
    assert found == pytest.approx(dict.fromkeys(found, 0) | expected, abs=0.025)
    assert change[f"revenue_{when}"].sum() == pytest.approx(
        shares[:-1] @ profiles["price"].to_numpy(), rel=0.03
    )


def test_a_profile_is_dropped_by_its_name(model, caplog):
    change = mmnl_cli.whatif(model, MARKET, drop=["Rival"], interval=0.9)
    check(change, "before", MARKET)
    check(change, "after", MARKET[[0, 2]])
    assert not caplog.text


@pytest.mark.parametrize("plan", [None, pl.DataFrame({"item": MARKET["Name"]})])
def test_a_profile_changes_under_the_same_name(model, plan):
    after = MARKET.with_columns(wifi=pl.Series(["yes", "yes", "no"]))
    change = mmnl_cli.whatif(model, MARKET, after=after, plan=plan)
    check(change, "before", MARKET)
    check(change, "after", after)


def test_a_table_of_some_cells_changes_only_those(model):
    change = mmnl_cli.whatif(model, MARKET, after=pl.DataFrame({"Name": ["Budget"], "wifi": ["yes"]}))
    check(change, "after", MARKET.with_columns(wifi=pl.Series(["no", "yes", "yes"])))


def test_a_profile_is_launched(model):
    check(mmnl_cli.whatif(model, MARKET[:2], after=MARKET), "after", MARKET)


@pytest.mark.parametrize(
    "how", [{"prices": {"Ours": 2}}, {"after": pl.DataFrame({"Name": ["Ours"], "new_price": [2]})}]
)
def test_a_profile_gets_another_price(model, how):
    check(mmnl_cli.whatif(model, MARKET, **how), "after", MARKET.with_columns(price=pl.Series([2, 4, 2])))


def test_a_price_may_be_written_as_the_survey_showed_it():
    in_words = pl.format("${} per day", "price").alias("price")
    model = survey("attributes", shown_as=in_words)
    change = mmnl_cli.whatif(model, MARKET.with_columns(in_words), prices={"Ours": 2})
    check(change, "after", MARKET.with_columns(price=pl.Series([2, 4, 2])))


@pytest.mark.parametrize("layout", ["attributes", "features"])
def test_a_forced_choice_gives_shares_of_preference(layout):
    change = mmnl_cli.whatif(survey(layout, none=False), MARKET, drop=["Rival"])
    check(change, "after", MARKET[[0, 2]], none=False)


def test_profiles_need_names(model):
    with pytest.raises(DataError, match="Add a column 'name'"):
        mmnl_cli.whatif(model, MARKET.drop("Name"), drop=["Acme"])
