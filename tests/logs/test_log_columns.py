"""Logs under other names, as records, with no header, and in part."""

import json
import logging

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli import DataError
from mmnl_cli.logs.log_columns import ReaderOptions, report_unused_features
from mmnl_cli.logs.log_reader import LogReader, read_screened
from mmnl_cli.model.features import FeatureColumn
from tests.truths import Truth


@pytest.fixture(scope="module")
def log():
    truth = Truth.of(0, 4, 6, slopes=pl.Series([-1.0] * 4).to_numpy(), level=2, no_purchase=True)
    return truth.log(100).select("type", "choice", "assortment", "price")


def fitted(source, features=("price",), **settings):
    model = mmnl_cli.fit(source, method="pooled", features=features, **settings)
    return model.to_frame().select("kind", "intercept", "observations", "offered", "chosen")


def as_text(log):
    return log.with_columns(pl.col(pl.List).cast(pl.List(pl.String)).list.join("|"))


def as_records(log, id_field="sku"):
    pairs = log.select("assortment", "price").rows()
    return [[{"price": price, id_field: item} for item, price in zip(*pair, strict=True)] for pair in pairs]


def test_usual_names_need_no_flag(log, caplog):
    caplog.set_level(logging.INFO)
    renamed = log.rename({"type": "Customer ID", "choice": "Selected", "assortment": "Offers"})
    assert_frame_equal(fitted(renamed), fitted(log))
    assert caplog.text.count("Took 'Customer ID' for the type") == 1


def test_weights_under_another_name_are_named_and_not_used(log, caplog):
    weighted = log.with_columns(sample_weight=2)
    assert_frame_equal(fitted(weighted, weight_col=""), fitted(log))
    assert not caplog.text
    assert_frame_equal(fitted(weighted), fitted(log))
    assert "--weight-col sample_weight" in caplog.text


@pytest.mark.parametrize("as_json", [False, True])
def test_offers_can_be_records(log, tmp_path, as_json):
    offers = list(map(json.dumps, as_records(log))) if as_json else as_records(log)
    source = log.select("type", "choice", offers=pl.Series(offers))
    if as_json:
        source.write_csv(source := tmp_path / "log.csv")
    assert_frame_equal(fitted(source), fitted(log))
    assert_frame_equal(fitted(source, ["offers.price"], assortment_col="offers.sku"), fitted(log))
    assert_frame_equal(fitted(source, ["log(price)"]), fitted(log, ["log(price)"]))


def test_records_with_no_evident_id_are_refused(log):
    records = log.select("type", "choice", assortment=pl.Series(as_records(log, "ref")))
    with pytest.raises(DataError, match="fields 'price' and 'ref'"):
        fitted(records)
    assert_frame_equal(fitted(records, assortment_col="assortment.ref"), fitted(log))


def test_a_database_s_null_is_no_purchase(log):
    assert_frame_equal(
        fitted(log.with_columns(pl.col("choice").cast(pl.String).fill_null(r"\N"))), fitted(log)
    )


def test_columns_name_the_log_and_not_the_revenues(log, tmp_path):
    as_text(log).write_csv(tmp_path / "log.csv", include_header=False)
    (tmp_path / "revenues.csv").write_text("item,revenue\n" + "".join(f"{item},2\n" for item in range(6)))
    assert_frame_equal(fitted(tmp_path / "log.csv", columns=log.columns), fitted(log))
    model = mmnl_cli.fit(log, method="pooled")
    found = mmnl_cli.predict(model, tmp_path / "log.csv", tmp_path / "revenues.csv", columns=log.columns)
    assert_frame_equal(found, mmnl_cli.predict(model, log, tmp_path / "revenues.csv"))


@pytest.fixture
def towns(log):
    return log.with_columns(town=pl.Series(["Leeds"] * 250 + ["York", "Hull"] * 75))


def test_where_reads_only_such_rows_and_keeps_their_numbers(log, towns):
    york = towns.filter(town="York")
    where = {"town": "york"}
    assert_frame_equal(fitted(towns, where=where), fitted(york))
    model = mmnl_cli.fit(log, method="pooled")
    assert mmnl_cli.evaluate(model, towns, where=where) == mmnl_cli.evaluate(model, york)
    assert mmnl_cli.inspect(towns, where={"town": ["York", "Hull"]})["observations"] == 150
    numbers = mmnl_cli.predict(model, [towns[:200], towns[200:]], where=where)["observation"]
    assert numbers.unique(maintain_order=True).to_list() == list(range(251, 400, 2))


def test_where_passes_over_bad_rows_elsewhere_and_names_its_own(towns):
    broken = towns.with_columns(
        choice=pl.when(pl.int_range(400).is_in([3, 302])).then(77).otherwise("choice")
    )
    with pytest.raises(DataError, match=r"row 303: the choice '77'.* 1 bad row"):
        list(LogReader(broken, ReaderOptions(where=[("town", "York")]), batch_offers=100))


def test_where_finds_rows_that_were_read_twice(towns, tmp_path, caplog):
    towns[:380].write_parquet(tmp_path / "a.parquet")
    towns[260:].write_parquet(tmp_path / "b.parquet")
    where = {"town": ["Leeds", "York"]}
    assert_frame_equal(fitted(tmp_path, where=where), fitted(towns, where=where))


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"town": ["York", "Bath"]}, "never 'Bath'. Give --where one of: Hull, Leeds, York"),
        ({"town": "Leeds", "late": "true"}, "no row that meets every --where"),
        ({"city": "York"}, "no column 'city'"),
    ],
)
def test_a_where_that_finds_nothing_is_an_error(towns, where, message):
    with pytest.raises(DataError, match=message):
        fitted(towns.with_columns(late=pl.int_range(400) > 300), where=where)


@pytest.mark.parametrize("batch_offers", [40, 400, 10**6])
def test_the_kind_of_weights_does_not_depend_on_where_batches_end(log, batch_offers):
    """Each type's later rows all weigh the same, and only its early ones, which weigh 1, show counts."""
    counted = log.with_columns(weight=pl.when(pl.int_range(400) < 200).then(1).otherwise(pl.col("type") + 2))

    def read(_omissions):
        reader = LogReader(counted, batch_offers=batch_offers)
        return list(reader), reader.evidence

    assert read_screened(read, [counted], ReaderOptions()).weights == "counts"


def unused_features(log, caplog, features=(), level=logging.WARNING):
    """What is said of the log's columns, at this level."""
    caplog.set_level(logging.INFO)
    report_unused_features([log], ReaderOptions(), [FeatureColumn(name, name) for name in features])
    return [record.message for record in caplog.records if record.levelno == level]


def with_positions(log, name="position"):
    places = pl.int_ranges(pl.col("assortment").list.len()).list.sample(fraction=1, shuffle=True, seed=0)
    return log.with_columns(places.alias(name))


@pytest.mark.parametrize("name", ["position", "Slot", "on_display", "promo", "feat"])
@pytest.mark.parametrize("written", [lambda log: log, as_text])
def test_an_unused_position_or_promotion_gets_one_warning(log, caplog, name, written):
    [warning] = unused_features(written(with_positions(log, name)), caplog, ["price"])
    assert f"--feature {name}" in warning


def test_an_unused_field_of_the_offers_is_warned_of(log, caplog):
    rows = with_positions(log).select("assortment", "position").rows()
    offers = [[{"sku": item, "position": place} for item, place in zip(*row, strict=True)] for row in rows]
    [warning] = unused_features(log.with_columns(assortment=pl.Series(offers)), caplog)
    assert "--feature position" in warning


def test_columns_that_change_no_decision_get_no_warning(log, caplog):
    log = with_positions(log).with_columns(
        display_name="assortment",  # fixed for each item
        promotion=pl.col("price").list.eval(pl.element() * 0),
        promo_code=pl.int_range(pl.len()),  # of the visit
    )
    assert unused_features(log, caplog, ["position"]) == []


def test_an_unused_price_is_a_line_of_the_summary(log, caplog):
    [line] = unused_features(log, caplog, level=logging.INFO)
    assert "--feature price" in line
