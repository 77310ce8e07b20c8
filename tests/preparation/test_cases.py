"""What surveys write besides one tick a task: counts, "none", levels, several ticks and offsets."""

import io

import numpy as np
import polars as pl
import pytest

from mmnl_cli import prepare
from mmnl_cli.errors import DataError
from mmnl_cli.preparation import cases, export

TASKS = pl.DataFrame({"case": [1, 1, 1, 2, 2, 2], "item": ["oat", "rye", "spelt"] * 2})
WITH_NONE = TASKS.with_columns(pl.col("item").replace("spelt", "None"), price=pl.Series([1, 2, None] * 2))


def long(table=TASKS, keywords=None, **columns):
    table = table.with_columns(pl.Series(name, values) for name, values in columns.items())
    return prepare("long", table, **(keywords or {}))


def wide(text, **keywords):
    return prepare("wide", pl.read_csv(io.StringIO(text), separator="\t", infer_schema=False), **keywords)


@pytest.mark.parametrize(
    ("columns", "keywords"),
    [
        ({"chosen": [4, 0, 11, None, 1, 0]}, {}),
        ({"chosen": [1, 0, 1, 0, 1, 0], "weight": [4, 0, 11, None, 1, 0]}, {}),
        ({"chosen": [1, 0, 1, 0, 1, 0], "n": [4, 0, 11, 0, 1, 0]}, {"weight_col": "n"}),
        ({"n": [4, 0, 11, 0, 1, 0]}, {"chosen_col": "n", "weight_col": "n"}),
        ({"n": [4, 0, 11, 0, 1, 0]}, {"weight_col": "n"}),
        ({"chosen": [8, 0, 22, 0, 4, 0], "weight": [0.5] * 3 + [0.25] * 3}, {}),
    ],
)
def test_counts_of_buyers_become_weights(columns, keywords):
    log = long(keywords=keywords, **columns)
    assert log.select("choice", "weight").rows() == [("oat", 4), ("spelt", 11), ("rye", 1)]
    assert log["assortment"].to_list() == [["oat", "rye", "spelt"]] * 3


def test_counts_include_those_who_bought_nothing_only_if_a_row_says_so(caplog):
    log = long(WITH_NONE, {"no_purchase_id": "none"}, chosen=[5, 0, 30, 0, 0, 0])
    assert log.select("choice", "weight").rows() == [(None, 30), ("oat", 5)]
    assert "Left out 1 case in which no offer has a buyer" in caplog.text


@pytest.mark.parametrize(
    ("chosen", "fix"),
    [
        ([2, 1, 3, 1, 3, 2], "--rank-col chosen"),
        ([1, 2, 2, 2, 1, 2], "2 is no"),
        ([2, 2, 2, 3, 3, 3], "no item's id"),
        ([1, 0, -1, 0, 1, -1], "Write 1"),
        ([1, 0, 0, 99, 0, 0], "no answer"),
        ([2.5, 0, 0, 0, 3.5, 0], "no count"),
    ],
)
def test_other_numbers_are_not_taken_for_counts(chosen, fix):
    with pytest.raises(DataError, match=fix):
        long(chosen=chosen)


NUMBERED = TASKS.with_columns(item=pl.Series([1, 2, 3] * 2))


@pytest.mark.parametrize(
    ("table", "chosen", "choices"),
    [
        (NUMBERED, [3, 0, 0, 1, 0, 0], ["3", "1"]),
        (NUMBERED, [3, None, None, 2, None, None], ["3", "2"]),
        (NUMBERED, [0, 0, 3, 0, 2, 0], ["3", "2"]),
        (NUMBERED, [4, 0, 0, 2, 0, 0], [None, "2"]),
        (NUMBERED, [4, 4, 4, 2, 2, 2], [None, "2"]),
        (NUMBERED, [0, 0, 0, 2, 2, 2], [None, "2"]),
        (TASKS, [3, 0, 0, 2, 0, 0], ["spelt", "rye"]),
        (TASKS, [0, 0, 3, 1, 0, 0], ["spelt", "oat"]),
        (TASKS, [4, 0, 0, 2, 0, 0], [None, "rye"]),
        (TASKS, ["rye", None, None, "spelt", None, None], ["rye", "spelt"]),
        (TASKS.with_columns(item=pl.Series([7, 3, 9, 2, 8, 5])), [3, 0, 0, 3, 0, 0], ["9", "5"]),
        (pl.DataFrame({"case": [1, 1, 2, 2], "item": [0, 1] * 2}), [1, 1, 0, 0], ["1", "0"]),
        (pl.DataFrame({"case": [1, 1, 2, 2], "item": [0, 1] * 2}), [1, 0, 0, 1], ["0", "1"]),
        (pl.DataFrame({"case": [1, 1, 2, 2], "item": [0, 1] * 2}), [1, 0, 1, 0], ["0", "0"]),
    ],
)
def test_the_number_of_the_chosen_alternative_is_no_count(table, chosen, choices):
    log = long(table, chosen=chosen)
    assert log["choice"].to_list() == choices
    assert "weight" not in log.columns


def test_the_units_of_the_one_item_that_was_bought_are_counts():
    assert long(NUMBERED, chosen=[0, 3, 0, 0, 0, 2]).select("choice", "weight").rows() == [("2", 3), ("3", 2)]


@pytest.mark.parametrize(
    ("shares", "keywords", "weights"),
    [
        ([0.1, 0.2, 0.1, 0.5, 0, 0.25], {}, [0.6, 0.1, 0.2, 0.1, 0.25, 0.5, 0.25]),
        ([10, 20, 10, 50, 0, 25], {}, [60, 10, 20, 10, 25, 50, 25]),
        (["10%", "20%", "10%", "50%", "0%", "25%"], {}, [0.6, 0.1, 0.2, 0.1, 0.25, 0.5, 0.25]),
        ([0.1, 0.2, 0.1, 0.5, 0, 0.25], {"weight_col": "size"}, [6, 1, 2, 1, 5, 10, 5]),
        ([0.33, 0.33, 0.33, 0.5, 0, 0.5], {}, [0.33, 0.33, 0.33, 0.5, 0.5]),
        ([0.1, 0.2, 0.1, 0.5, 0, 0.25], {"no_purchase_id": "spelt"}, [0.1, 0.1, 0.2, 0.25, 0.5]),
    ],
)
def test_shares_leave_the_rest_to_no_purchase(shares, keywords, weights):
    log = long(keywords={"chosen_col": "share", **keywords}, share=shares, size=[10] * 3 + [20] * 3)
    assert log["weight"].to_list() == pytest.approx(weights)
    assert log["choice"].null_count() == (0 if len(weights) == 5 and not keywords else 2)


@pytest.mark.parametrize(
    "columns",
    [
        {"item": [1, 2, 3] * 2, "no_choice": [0, 0, 1] * 2},
        {"item": [1, 2, None] * 2, "Opt out": ["no", "no", "yes"] * 2},
        {"item": ["1", "2", "none"] * 2},
    ],
)
def test_a_none_row_that_costs_nothing_is_no_free_product(columns, caplog):
    log = long(keywords={"features": ["price"]}, chosen=[0, 0, 1, 0, 1, 0], price=[4, 5, 0] * 2, **columns)
    assert log.drop("type").rows() == [(None, ["1", "2"], [4, 5]), ("2", ["1", "2"], [4, 5])]
    assert not caplog.text


def test_a_numbered_row_of_zeros_is_pointed_out(caplog):
    long(NUMBERED, {"features": ["price"]}, chosen=[0, 0, 1, 0, 1, 0], price=[4, 5, 0] * 2)
    assert "--no-purchase-id 3" in caplog.text


@pytest.mark.parametrize(
    ("layout", "column", "cell"),
    [
        *(("long", column, "oops") for column in ("chosen", "available", "weight", "time", "price")),
        *(("wide", column, "oops") for column in ("choice", "av_oat", "weight", "time", "price_oat")),
        *((layout, "weight", cell) for layout in ("long", "wide") for cell in ("-1", None)),
        *((layout, "type", "#N/A") for layout in ("long", "wide")),
        ("long", "chosen", "99"),
        ("long", "item", "#REF!"),
    ],
)
def test_a_cell_that_cannot_be_used_is_named_or_costs_its_case(layout, column, cell, caplog):
    keys = pl.select(case=pl.int_range(60)).with_columns(
        type="case", weight=pl.col("case") + 1, time=pl.date(2026, 3, 1 + pl.col("case") % 28)
    )
    if layout == "long":
        rows = pl.DataFrame({"item": ["oat", "rye"], "chosen": [0, 1], "available": 1, "price": [2, 3]})
        options = {"features": ["price"]}
    else:
        rows = pl.DataFrame({"choice": "rye", "av_oat": 1, "price_oat": 2, "price_rye": 3})
        options = {"features": ["price"], "available_col": "av"}
    table = keys.join(rows, how="cross", maintain_order="left_right").cast(pl.String)
    row = 7 * len(rows)
    spoiled = table.with_columns(table[column].clone().scatter(row, cell))
    with pytest.raises(DataError, match=rf"row ({row + 1}|{row + 2})\b.*--on-bad skip"):
        prepare(layout, spoiled, **options)
    log = prepare(layout, spoiled, on_bad="skip", **options)
    assert log.equals(prepare(layout, table, **options).filter(pl.col("type") != "7"))
    assert "Skipped" in caplog.text


def test_what_items_weigh_is_left_out_with_a_warning(caplog):
    assert "weight" not in long(chosen=[1, 0, 0, 0, 1, 0], weight=[500, 750, 400] * 2).columns
    assert "--feature weight" in caplog.text


@pytest.mark.parametrize("keywords", [{}, {"no_purchase_id": "NONE"}])
def test_a_none_row_is_no_purchase_and_needs_no_price(keywords, caplog):
    log = long(WITH_NONE, {"features": ["price"], **keywords}, chosen=[0, 0, 1, 0, 1, 0])
    assert log.drop("type").rows() == [(None, ["oat", "rye"], [1, 2]), ("rye", ["oat", "rye"], [1, 2])]
    assert not caplog.text


def test_a_none_row_in_doubt_is_pointed_out(caplog):
    assert long(WITH_NONE, chosen=[0, 0, 1, 0, 1, 0])["choice"].to_list() == ["None", "rye"]
    assert "--no-purchase-id 'None'" in caplog.text
    with pytest.raises(DataError, match="--no-purchase-id '3'"):
        long(WITH_NONE, {"features": ["price"]}, item=[1, 2, 3] * 2, chosen=[0, 0, 1, 0, 1, 0])


def test_none_may_stand_in_the_chosen_column_alone(caplog):
    assert long(chosen=["rye"] * 3 + ["Neither"] * 3)["choice"].to_list() == ["rye", None]
    assert long(keywords={"no_purchase_id": "0"}, chosen=["rye"] * 3 + ["0"] * 3)["choice"][1] is None
    assert not caplog.text
    long(keywords={"no_purchase_id": "0"}, chosen=["rye"] * 6)
    assert "never has the --no-purchase-id '0'" in caplog.text


def test_a_skipped_task_is_not_no_purchase(caplog):
    log = long(WITH_NONE, {"features": ["price"]}, chosen=[0, 0, 1, 0, 0, 0])
    assert len(log) == 1
    assert "not even no purchase" in caplog.text


def test_levels_are_carried_as_text_and_a_logarithm_as_its_column():
    keywords = {"features": ["bag", "log(price)", "price"]}
    bags = ["paper", "None", " Cloth", "paper", "paper", "None"]
    log = long(keywords=keywords, chosen=[1, 0, 0, 0, 1, 0], bag=bags, price=["$1", "2", "3"] * 2)
    assert log.select("bag", "price").row(0) == (["paper", "None", "Cloth"], [1, 2, 3])
    with pytest.raises(DataError, match="row 2: 'price' is 'tow'"):
        long(keywords={"features": ["price"]}, chosen=[1, 0, 0] * 2, price=["1", "tow", "3"] * 2)


def test_a_word_among_numbers_can_be_skipped_but_is_never_filled_in():
    text = "choice\tprice_oat\tprice_rye\noat\ttow\t2\nrye\t3\t4\n"
    assert wide(text, features=["price"], on_bad="skip")["price"].to_list() == [[3, 4]]
    assert wide(text, features=["price"], on_bad="skip", fill=0)["price"].to_list() == [[3, 4]]


def test_wide_levels_and_logarithms():
    text = "choice\tbag_oat\tbag_rye\tprice_oat\tprice_rye\noat\tYes\t\t1\t2\n"
    log = wide(text, features=["bag", "log(price)"], fill=0)
    assert log.select("bag", "price").row(0) == (["Yes", "0"], [1, 2])


def test_several_ticks_in_a_cell():
    assert long(chosen=["oat, spelt"] * 3 + [None] * 3)["choice"].to_list() == ["oat", "spelt", None]
    with pytest.raises(DataError, match="row 4: 'chosen' names an item that this case does not offer"):
        long(TASKS[:5], chosen=["oat"] * 3 + ["rye,spelt"] * 2)

    items = ["oat", "rye, dark", "spelt"]
    log = wide("choice\nspelt, rye, dark\noat;spelt;\nrye, dark\n", items=items)
    assert log["choice"].to_list() == ["rye, dark", "spelt", "oat", "spelt", "rye, dark"]
    log = wide("choice\n1,2\n0\n", codes={"1": "oat", "2": "rye", "0": ""})
    assert log["choice"].to_list() == ["oat", "rye", None]
    with pytest.raises(DataError, match="'oat,corn' is none of the items"):
        wide("choice\noat,corn\n", items=items)


def test_wide_none_answer():
    text = "choice\tprice_oat\tprice_rye\nNone of these\t1\t2\nskip\t1\t2\n"
    assert wide(text, features=["price"], on_bad="skip")["choice"].to_list() == [None]
    assert wide(text.replace("None of these", "oat"), features=["price"], no_purchase_id="skip")[
        "choice"
    ].to_list() == ["oat", None]


def test_a_case_column_that_numbers_the_rows(caplog):
    long(case=range(6), chosen=[1, 0, 0, 0, 1, 0])
    assert "'case' seems to number the rows" in caplog.text


def test_one_item_at_two_prices():
    items = ["oat", "oat", "rye", "oat", "rye", "spelt"]
    with pytest.raises(DataError, match=r"row 2: .* second time, with another 'price'.*an id of its own"):
        long(keywords={"features": ["price"]}, item=items, chosen=[0, 1, 0] * 2, price=range(6))
    log = long(
        keywords={"features": ["price"], "on_bad": "skip"}, item=items, chosen=[0, 1, 0] * 2, price=range(6)
    )
    assert log.select("choice", "price").rows() == [("rye", [3, 4, 5])]


def test_offsets_of_offers_are_relative_to_no_purchase_and_those_of_cases_are_numbers():
    chosen = [1, 0, 0, 0, 0, 1]
    log = long(WITH_NONE, {"no_purchase_id": "None"}, chosen=chosen, sampling_offset=[1, 2, None, 1, 2, 3])
    assert log["sampling_offset"].to_list() == [[1, 2], [-2, -1]]
    log = long(keywords={"offset_col": "kept"}, chosen=chosen, kept=[1, 1, 1, 2, 2, 2])
    assert log["sampling_offset"].to_list() == [1, 2]
    log = wide("choice\tq_b\tq_a\na\t1\t2\n", offset_col="q_{item}")
    assert log.select("assortment", "sampling_offset").row(0) == (["a", "b"], [2, 1])


def test_a_table_read_and_written_in_pieces_gives_the_log_that_it_was_made_from(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "BATCH_VALUES", 500)
    monkeypatch.setattr(cases, "PIECE_OFFERS", 1000)
    rng = np.random.default_rng(0)
    size = 3000
    log = pl.DataFrame(
        {
            "type": rng.choice(["ann", "bob"], size),
            "choice": rng.choice(["a", "b"], size),
            "assortment": [["a", "b"]] * size,
            "time": pl.select(pl.datetime(2026, 3, 1 + pl.int_range(size) // 240)).to_series(),
            "price": rng.integers(1, 9, (size, 2)).astype(float).tolist(),
        }
    )
    # Only the last rows show that the day comes first, and each case's rows lie far apart.
    offers = log.with_row_index("case").explode("assortment", "price").rename({"assortment": "item"})
    offers = offers.with_columns(pl.col("time").dt.strftime("%d/%m/%Y"), chosen="choice").drop("choice")
    offers.sort("item", "case").write_csv(tmp_path / "offers.csv")

    prepare("long", tmp_path / "offers.csv", features=["price"], output=tmp_path / "log.parquet")
    assert pl.read_parquet(tmp_path / "log.parquet").equals(log)


def test_counts_with_a_thousands_mark_ask_for_the_decimal_mark():
    counts = ["1,200", "0", "30", "0", "45", "0"]
    with pytest.raises(DataError, match="--decimal point"):
        long(chosen=counts)
    assert long(keywords={"decimal": "."}, chosen=counts)["weight"].to_list() == [1200, 30, 45]
