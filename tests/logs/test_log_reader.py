"""LogReader against plain Python lists of what each file means."""

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.logs.choice_log import NO_PURCHASE
from mmnl_cli.logs.feature_kinds import detect_features
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.tables import text_files
from mmnl_cli.tables.sources import File

HEADER = "type,choice,assortment"


def observations(source, options=None, **settings):
    """Return each observation as (type, choice, assortment), in labels."""
    reader = LogReader([source], ReaderOptions(**options or {}), **settings)
    found = []
    for log in reader:
        types = reader.type_ids.to_list()
        items = reader.item_ids.to_list()
        assortments = np.split(log.items, log.offsets[1:-1])
        for type, choice, assortment in zip(log.types, log.choices, assortments, strict=True):
            chosen = None if choice == NO_PURCHASE else items[choice]
            found.append((types[type], chosen, [items[item] for item in assortment]))
    return found


@pytest.fixture
def csv(tmp_path):
    def write(*rows, header=HEADER):
        path = tmp_path / "log.csv"
        path.write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize("separator", ["|", ";", ",", " ", " / ", "+", "\t"])
def test_the_choices_show_the_separator(separator):
    items = ["tea", "jam", "bun,iced" if separator == ";" else "bun;iced" if separator == "," else "bun"]
    cells = {"assortment": separator.join(items), "price": separator.join("123")}
    log = pl.DataFrame({"type": "a", "choice": ["tea", "jam", None], **cells})
    assert observations(log) == [("a", choice, items) for choice in log["choice"]]
    [batch] = LogReader(log, features=["price"])
    assert batch.features.tolist() == [[1, 2, 3] * 3]


def test_ids_with_spaces_are_no_lists(csv):
    log = csv("a,green tea,green tea", "a,,black tea", "a,tea,tea")
    assert [assortment for *_, assortment in observations(log)] == [["green tea"], ["black tea"], ["tea"]]


@pytest.mark.parametrize("features", [[], ["price"]])
@pytest.mark.parametrize(
    "row",
    [
        "b,x,x|y,1|2,soon",
        "#N/A,x,x|y,1|2,2026-03-02",
        "b,#REF!,x|y,1|2,2026-03-02",
        "b,x,x|#N/A,1|2,2026-03-02",
        "b,x|#N/A,x|y,1|2,2026-03-02",
    ],
)
def test_a_cell_that_cannot_be_read_can_be_skipped(csv, row, features, caplog):
    log = csv(*["a,y,x|y,1|2,1970-01-02"] * 30, row, header=f"{HEADER},price,time")
    [batch] = LogReader([log], ReaderOptions(on_bad="skip"), features=features)
    assert batch.times.tolist() == [86_400] * 30
    assert "Skipped 1 bad row" in caplog.text
    assert "row 31" in caplog.text


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("store", "york", "#N/A"),
        ("units", "1.5", '"2,5"'),
        ("price", "1.5|2.5", '"1,5|2.5"'),
        ("price", "1|2", "#REF!|2"),
        ("display", "end|aisle", "#N/A|end"),
    ],
)
def test_an_unreadable_cell_of_any_column_skips_its_row(csv, column, good, bad, caplog):
    log = csv(*[f"a,y,x|y,{good}"] * 30, f"b,x,x|y,{bad}", header=f"{HEADER},{column}")
    options = ReaderOptions(on_bad="skip")
    features = detect_features([log], options, [column] if "|" in good else [])
    assert [len(batch) for batch in LogReader([log], options, features=features)] == [30]
    assert "Skipped 1 bad row" in caplog.text
    assert "row 31" in caplog.text


@pytest.mark.parametrize("before", [0, 2500])
def test_broken_json_is_named_or_skipped(before, tmp_path):
    good = '[{"sku": "x", "price": 1}, {"sku": "y", "price": 2}]'
    offers = [*[good] * before, good[:30], *[good] * 10]
    log = pl.DataFrame({"type": "a", "choice": "x", "assortment": offers})
    with pytest.raises(DataError, match=f"row {before + 1}: .* not valid JSON"):
        list(LogReader(log))
    [batch] = LogReader(log, ReaderOptions(rejects=tmp_path / "bad.csv"), features=["price"])
    assert batch.features.tolist() == [[1, 2] * (before + 10)]
    rejected = pl.read_csv(tmp_path / "bad.csv").select("assortment", "rejected_because")
    assert rejected.rows() == [(good[:30], "'assortment' cannot be read")]


def test_ragged_assortments_and_no_purchase(csv):
    log = csv("a,x,x|y", "a,z,x|y|z", "b,,y")
    assert observations(log) == [("a", "x", ["x", "y"]), ("a", "z", ["x", "y", "z"]), ("b", None, ["y"])]


@pytest.mark.parametrize(
    "cell",
    [
        "x y|z",
        "x y | z",
        "x y;z",
        "x y, z",
        "['x y', 'z']",
        "['x y' 'z']",
        "['x y'\n 'z']",
        '["x y","z"]',
        '{"x y",z}',
        "{x y,z}",
        "[x y, z]",
        "('x y', 'z')",
        'c("x y", "z")',
        "[np.str_('x y'), np.str_('z')]",
    ],
)
def test_every_spelling_of_a_list(csv, cell):
    quoted = cell.replace('"', '""')
    assert observations(csv(f'a,z,"{quoted}"')) == [("a", "z", ["x y", "z"])]


@pytest.mark.parametrize("row", ["7.0,1.0,1|2", '7,1,"[1, 2]"', "7,1,[1 2]", "7,1.0,[1. 2.]", "7,1,1.0|2.0"])
def test_numbers_printed_by_pandas_are_the_same_ids(csv, row):
    assert observations(csv(row)) == [("7", "1", ["1", "2"])]


def test_lists_in_brackets_may_stand_among_others(csv):
    assert observations(csv('a,,"[1, 2]"', "a,1,1|2", "a,,[1]")) == [
        ("a", None, ["1", "2"]),
        ("a", "1", ["1", "2"]),
        ("a", None, ["1"]),
    ]


def test_narrow_integers_are_ids_too():
    frame = pl.DataFrame({"type": [1], "choice": [2], "assortment": [[2, 3]]})
    narrow = frame.cast({"type": pl.UInt8, "choice": pl.Int8, "assortment": pl.List(pl.Int16)})
    assert observations(narrow) == [("1", "2", ["2", "3"])]


def test_an_unclear_separator_names_the_flag(csv):
    log = csv('a,,"x,y;z"')
    with pytest.raises(DataError, match="--item-separator"):
        observations(log)
    assert observations(log, {"item_separator": ";"}) == [("a", None, ["x,y", "z"])]
    assert observations(csv('a,"x,y","x,y;z"')) == [("a", "x,y", ["x,y", "z"])]
    assert observations(csv("a,[red],[red]")) == [("a", "[red]", ["[red]"])]


def test_awkward_ids_stay_as_they_are(tmp_path):
    ids = [
        "0",
        "-1",
        "NA",
        "none",
        "007",
        "7",
        "7.0",
        "A1",
        "[red]",
        "a,b",
        "=1+1",
        "緑茶",
        "1234567890123456789",
    ]
    rows = [("7", "7", ["7", "0"])] * 100 + [
        (id, id, [id, *(other for other in ids if other != id)]) for id in ids
    ]
    frame = pl.DataFrame(rows, HEADER.split(","), orient="row")
    frame.with_columns(pl.col("assortment").list.join("|")).write_csv(tmp_path / "log.csv")
    assert observations(tmp_path / "log.csv") == observations(frame) == rows


def test_files_that_differ_in_their_types_share_ids(tmp_path):
    frame = pl.DataFrame({"type": [1, 5_000_000_000], "choice": [7, None], "assortment": [[7, 8], [8]]})
    for index, kind in enumerate([pl.Int64, pl.Float64, pl.String, pl.Categorical]):
        base = frame.cast({"type": pl.String, "choice": pl.String, "assortment": pl.List(pl.String)})
        typed = base.cast({"type": kind, "choice": kind, "assortment": pl.List(kind)})
        typed.write_parquet(tmp_path / f"{index}.parquet")
    assert observations(tmp_path) == [("1", "7", ["7", "8"]), ("5000000000", None, ["8"])] * 4


def test_several_choices_are_an_observation_each(csv):
    expected = [("a", "x", ["x", "y"]), ("a", "y", ["x", "y"]), ("b", None, ["x"]), ("c", "x", ["x"])]
    frame = pl.DataFrame(
        {"type": list("abc"), "choice": [["x", "y"], [], ["x"]], "assortment": ["x|y", "x", "x"]}
    )
    assert observations(frame) == expected
    assert observations(csv("a,x|y,x|y", "b,,x", "c,x,x")) == expected
    assert observations(csv("a,\"['x', 'y']\",x|y", "b,[],x", "c,['x'],x")) == expected


def test_an_id_can_stand_for_no_purchase(csv):
    log = csv("a,NA,x|y", "a,x,x|NA")
    with pytest.raises(DataError, match="--no-purchase-id=NA"):
        observations(log)
    assert observations(log, {"no_purchase_id": "NA"}) == [("a", None, ["x", "y"]), ("a", "x", ["x"])]


def test_an_item_listed_twice_counts_once_with_one_warning(csv, caplog):
    (log,) = LogReader([csv("a,x,x|y|x,1|2|1", "a,y,y|y|x,4|4|6", header=f"{HEADER},p")], features=["p"])
    assert (log.items.tolist(), log.features.tolist()) == ([0, 1, 1, 0], [[1, 2, 4, 6]])
    assert len(caplog.records) == 1
    assert "2 assortments" in caplog.text


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,z,x|w,1,1|2", r"the choice 'z' is not in the assortment 'x\|w'"),
        ("b,,,1,", "the assortment is empty"),
        (",w,w,1,1", "the type is empty"),
        ("b,w,w,-1,1", "the weight is '-1'"),
        ("b,w,w,,1", "the weight is empty"),
        ("b,w,x|w,1,1", "'price' has 1 values for an assortment of 2"),
        ("b,w,x|w,1,1|", "'price' has a value that is missing"),
        ("b,w,x|w,1,1|inf", "'price' has the value 'inf', which is not a finite"),
        ("b,w,x|w|x,1,1|2|3", "'x' is listed twice with different values of 'price'"),
    ],
)
def test_a_bad_row_is_named_or_skipped_without_trace(csv, tmp_path, caplog, row, cause):
    log = csv("a,x,x|y,1,1|2", row, "a,y,y,1,3", row, header=f"{HEADER},weight,price")
    with pytest.raises(DataError, match=rf"log.csv, row 2 \(line 3\): {cause}.*2 bad rows"):
        list(LogReader([log], features=["price"]))

    reader = LogReader([log], ReaderOptions(rejects=str(tmp_path / "bad.csv")), features=["price"])
    (batch,) = reader
    assert (reader.type_ids.to_list(), reader.item_ids.to_list()) == (["a"], ["x", "y"])
    assert (reader.rows.tolist(), batch.features.tolist()) == ([1, 3], [[1, 2, 3]])
    assert "Skipped 2 bad rows" in caplog.text
    rejected = (tmp_path / "bad.csv").read_text().splitlines()[1:]
    assert len(rejected) == 2
    assert all(line.startswith(row) for line in rejected)


def test_ids_that_only_look_alike_stay_apart_with_a_warning(csv, caplog):
    assert observations(csv("a,,é|x y|z"))
    assert not caplog.records
    assert observations(csv("a,,x y|x\xa0y")) == [("a", None, ["x y", "x\xa0y"])]
    assert r"'x\xa0y' and 'x y' look alike" in caplog.text


def test_weight_zero_is_ignored(csv):
    reader = LogReader([csv("a,x,x|y,3", "b,z,z,0", header=f"{HEADER},weight")])
    assert [log.weights.tolist() for log in reader] == [[3]]
    assert reader.item_ids.to_list() == ["x", "y"]
    with pytest.raises(DataError, match="no usable row"):
        observations(csv("b,z,z,0", header=f"{HEADER},weight"))


@pytest.mark.slow
def test_too_many_offers_are_refused():
    log = pl.DataFrame({"type": "a", "choice": 0, "size": [1_000_000, 1_000_001]})
    with pytest.raises(DataError, match=r"row 2.*limit.* 1 bad row"):
        list(LogReader(log.with_columns(assortment=pl.int_ranges("size"))))


def test_a_row_is_known_by_its_first_fault_and_the_log_by_its_first_bad_row(csv, tmp_path):
    log = csv("a,x,x,-1", ",z,x,1", "a,z,x,-1", ",x,x,0", "a,x,x,1", header=f"{HEADER},weight")
    with pytest.raises(
        DataError, match=r"row 1 .*the weight is '-1'.*3 bad rows \(1 where the type is empty; 1"
    ):
        observations(log)
    observations(log, {"rejects": tmp_path / "bad.csv"})
    causes = pl.read_csv(tmp_path / "bad.csv")["rejected_because"]
    assert [cause.split()[1] for cause in causes] == ["weight", "type", "choice"]


def test_choices_are_optional(csv):
    log = csv('a,x|y,"1,5|2",13/01/2026', 'a,x,"2,5",02/02/2026', header="type,assortment,price,time")
    (batch,) = LogReader([log], features=["price"], need_choice=False)
    assert batch.features.tolist() == [[1.5, 2, 2.5]]
    assert batch.choices.tolist() == [NO_PURCHASE] * 2


def test_times_are_seconds_since_1970(csv):
    (batch,) = LogReader(
        [csv("a,x,x|y,13/01/1970", "a,x,x,02/01/1970", header="type,choice,assortment,time")]
    )
    assert batch.times.tolist() == [12 * 86_400, 86_400]


@pytest.mark.parametrize(
    ("header", "advice"),
    [
        ("date,sku,qty,customer", "till lines.* prepare transactions FILE$"),
        ("kind,id,intercept,factors", "is a model"),
        ("who,choice,assortment,x", "no column 'type'. Its columns are: who, .*--type-col"),
    ],
)
def test_another_layout_gets_its_command(csv, header, advice):
    with pytest.raises(DataError, match=advice):
        observations(csv("1,2,3,4", header=header))


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    offered = [
        [f"i{i}" for i in random.choice(50, random.integers(1, 9), replace=False)] for _ in range(2000)
    ]
    return [
        (f"t{random.integers(700)}", items[0] if random.random() < 0.8 else None, items) for items in offered
    ]


@pytest.mark.parametrize("dictionary", [True, False])
def test_streamed_parquet_and_ranges_of_its_rows(tmp_path, rows, dictionary):
    folder = tmp_path / "day=1"
    folder.mkdir()
    path = folder / "a.parquet"
    frame = pl.DataFrame(rows, HEADER.split(","), orient="row")
    pq.write_table(frame.to_arrow(), path, row_group_size=900, use_dictionary=dictionary)
    assert observations(path, batch_offers=500) == rows
    assert max(len(log.items) for log in LogReader([path], batch_offers=500)) < 800
    part = File(str(path), {"day": "1"}, range(850, 1850))
    assert observations(part, {"type_col": "day"}, batch_offers=500) == [
        ("1", *row[1:]) for row in rows[850:1850]
    ]
    assert observations(File(str(path), rows=range(5, 5))) == []


def test_codes_and_row_numbers_do_not_depend_on_batches(csv, monkeypatch, rows):
    lines = [f"{type},{choice or ''},{'|'.join(items)}" for type, choice, items in rows]
    (whole,) = LogReader([csv(*lines)])
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 5000)
    reader = LogReader([csv(*lines)], batch_offers=300)
    types, items, numbers = zip(*((log.types, log.items, reader.rows) for log in reader), strict=True)
    assert np.array_equal(np.concatenate(types), whole.types)
    assert np.array_equal(np.concatenate(items), whole.items)
    assert np.concatenate(numbers).tolist() == list(range(1, 2001))
    with pytest.raises(DataError, match=r"row 1001 \(line 1002\).*2 bad rows"):
        observations(csv(*lines[:1000], "a,z,x", *lines[1000:], "a,z,x"))


def shelves(rows=60):
    """Rows that meet four shelves in turn. Two differ only in the order of their prices."""
    prices = [[1.0, 2, 2, 1], [2.0, 1, 1, 2], [1.0, 2, 2, 1], [3.0, 4]]
    offers = [list("wxyz"), list("wxyz"), list("wxzy"), list("xy")]
    log = pl.DataFrame({"assortment": offers, "price": prices})[np.arange(rows) % 4]
    return log.with_columns(type=pl.int_range(rows) % 7, choice=pl.Series(["x", "y", None] * (rows // 3)))


@pytest.mark.parametrize("as_text", [False, True])
def test_a_shelf_that_many_rows_meet_is_held_once(as_text):
    log = source = shelves()
    if as_text:
        source = log.with_columns(pl.col("assortment", "price").cast(pl.List(pl.String)).list.join("|"))
    (shared,) = LogReader([source], features=["price"]).shared()
    assert len(shared.items) == 14
    assert shared.unshared().features[0].tolist() == log["price"].explode().to_list()
    assert observations(source) == [(str(t), c, a) for t, c, a in log["type", "choice", "assortment"].rows()]


def test_the_fault_of_a_shared_shelf_is_that_of_all_its_rows(tmp_path):
    log = shelves().with_row_index("row")
    broken = log.with_columns(
        price=pl.when(pl.col("row") % 4 == 2).then(pl.col("price").list.head(3)).otherwise("price"),
        choice=pl.when(pl.col("row") == 7).then(pl.lit("w")).otherwise("choice"),
    )
    with pytest.raises(DataError, match="row 3: 'price' has 3 values for an assortment of 4"):
        list(LogReader([broken], features=["price"]))
    reader = LogReader([broken], ReaderOptions(rejects=str(tmp_path / "bad.csv")), features=["price"])
    (kept,) = reader
    assert pl.read_csv(tmp_path / "bad.csv")["row"].to_list() == sorted([7, *range(2, 60, 4)])
    assert kept.features[0].tolist() == log[reader.rows - 1]["price"].explode().to_list()
