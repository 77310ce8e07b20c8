"""The layouts in which shops and analytics tools export events. All values are made up."""

import json
import logging
import random
from datetime import datetime, timedelta

import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError, UsageError

NINE = datetime(2026, 3, 2, 9)
PAGES = [  # who, when, what at which prices, and the click
    ("ann", NINE, {"tea": 3.5, "jam": 2.0}, "jam"),
    ("bob", NINE + timedelta(minutes=1), {"jam": 2.5, "bun": 1.0, "tea": 3.0}, None),
    ("ann", NINE + timedelta(minutes=2), {"bun": 1.0, "tea": 3.5}, "tea"),
]
LOG = [(user, click, list(page), time, list(page.values())) for user, time, page, click in PAGES]
VIEW_AND_CLICK = {"shown": "view", "chosen": "click"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def prepare(tmp_path):
    def run(text, choices=None, **keywords):
        (tmp_path / "events.txt").write_text(text)
        if choices:
            (tmp_path / "clicks.txt").write_text(choices)
            keywords["choices"] = "clicks.txt"
        return mmnl_cli.prepare("events", "events.txt", **keywords)

    return run


def json_lines(view, click, other):
    records = [other]
    for user, time, page, clicked in PAGES:
        records.append(view(user, time, page))
        records += [click(user, time + timedelta(seconds=9), clicked)] if clicked else []
    return "\n".join(map(json.dumps, records))


def google_analytics():
    def event(name, user, time, items):
        return {
            "event_date": "20260302",
            "event_timestamp": str(int((time - datetime(1970, 1, 1)).total_seconds()) * 10**6),
            "event_name": name,
            "event_params": [{"key": "ga_session_id", "value": {"int_value": "7"}}],
            "user_id": None,
            "user_pseudo_id": user,
            "user_first_touch_timestamp": "1700000000000000",
            "items": items,
        }

    def item(name, index, price=None):
        return {"item_id": name, "item_name": name.title(), "item_list_index": str(index), "price": price}

    def view(user, time, page):
        items = [item(name, index, page[name]) for index, name in enumerate(page, 1)]
        return event("view_item_list", user, time, items[::-1])

    def click(user, time, name):
        return event("select_item", user, time, [item(name, "(not set)")])

    return json_lines(view, click, event("page_view", "ann", NINE, []))


def segment():
    def event(name, user, time, properties):
        stamp = f"{time + timedelta(hours=len(name) % 3):%FT%T}.000+0{len(name) % 3}:00"
        ids = {"userId": "7" if user == "bob" else None, "anonymousId": user}
        return {"type": "track", "event": name, **ids, "timestamp": stamp, "properties": properties}

    def view(user, time, page):
        products = [{"product_id": name, "sku": name.upper(), "price": page[name]} for name in page]
        return event("Product List Viewed", user, time, {"list_id": "deals", "products": products})

    def click(user, time, name):
        return event("Product Clicked", user, time, {"product_id": name, "price": 9.0, "position": 2})

    return json_lines(
        view, click, {"type": "page", "anonymousId": "ann", "timestamp": "2026-03-02T08:00:00Z"}
    )


def snowplow():
    def event(action, user, time, products):
        return {
            "event": "unstruct",
            "event_name": "snowplow_ecommerce_action",
            "collector_tstamp": "2026-03-02 12:00:00",
            "derived_tstamp": str(time),
            "domain_userid": user,
            "contexts_com_snowplowanalytics_snowplow_web_page_1": [{"id": "f81d"}],
            "unstruct_event_com_snowplowanalytics_snowplow_ecommerce_action_1": {"type": action},
            "contexts_com_snowplowanalytics_snowplow_ecommerce_product_1": products,
        }

    def view(user, time, page):
        products = [{"id": name, "price": page[name], "position": at} for at, name in enumerate(page, 1)]
        return event("list_view", user, time, products)

    def click(user, time, name):
        return event("list_click", user, time, [{"id": name}])

    return json_lines(
        view, click, {"event": "page_ping", "domain_userid": "ann", "derived_tstamp": str(NINE)}
    )


@pytest.mark.parametrize("form", ["jsonl", "parquet", "csv"])
@pytest.mark.parametrize("export", [google_analytics, segment, snowplow])
def test_nested_exports_need_only_the_flags_that_are_suggested(export, form, tmp_path, caplog):
    path = tmp_path / f"events.{form}"
    frame = pl.read_ndjson(export().encode())
    if form == "jsonl":
        path.write_text(export())
    elif form == "parquet":
        frame.write_parquet(path)
    else:
        nested = [column for column in frame if column.dtype.is_nested()]
        texts = [
            pl.Series(cells.name, [(cell and json.dumps(cell)) or None for cell in cells.to_list()])
            for cells in nested
        ]
        frame.with_columns(texts).write_csv(path)
    with pytest.raises(DataError) as refusal:
        mmnl_cli.prepare("events", path)
    _, shown, _, chosen = refusal.value.flags
    log = mmnl_cli.prepare("events", path, shown=shown, chosen=chosen, features=["price"])
    assert log.drop("position").rows() == LOG
    assert log["position"].to_list() == [[1, 2], [1, 2, 3], [1, 2]]
    assert not caplog.records


def listed(second, name, *items, user="ann", **fields):
    """A GA4 event whose items all have these fields."""
    records = [{"item_id": item, **fields} for item in items]
    return {
        "event_timestamp": (1_772_442_000 + second) * 10**6,
        "event_name": name,
        "user_pseudo_id": user,
        "items": records,
    }


def as_lines(*events):
    return "\n".join(map(json.dumps, events))


@pytest.mark.parametrize("later", [0, 3], ids=["sent together", "sent apart"])
@pytest.mark.parametrize(
    ("fields", "assortment"),
    [
        ({"item_list_id": "top"}, ["tea", "jam"]),
        ({"item_list_id": "(not set)", "item_list_name": "Top | Today"}, ["tea", "jam"]),
        ({"item_list_id": "also", "item_list_name": "Auch"}, ["jam", "bun"]),
        ({"item_list_id": "lost"}, None),
    ],
)
def test_a_click_belongs_to_the_list_that_it_names(prepare, later, fields, assortment):
    text = as_lines(
        listed(0, "view", "tea", "jam", item_list_id="top", item_list_name="Top | Today"),
        listed(later, "view", "jam", "bun", item_list_id="also", item_list_name="Also"),
        listed(5, "click", "jam", **fields),
    )
    log = prepare(text, **VIEW_AND_CLICK)
    assert sorted(log["assortment"].to_list()) == [["jam", "bun"], ["tea", "jam"]]
    assert log.drop_nulls("choice")["assortment"].to_list() == ([assortment] if assortment else [])


def test_metaranks_clicks_name_their_ranking(prepare):
    def event(name, number, **fields):
        return {"event": name, "id": f"e{number}", "timestamp": str(1_772_442_000_000 + number), **fields}

    text = as_lines(
        event(
            "item", 0, item="jam", fields=[{"name": "tags", "value": ["red"]}, {"name": "size", "value": 2}]
        ),
        event("ranking", 1, user="ann", items=[{"id": "tea"}, {"id": "jam"}]),
        event("ranking", 2, user="ann", items=[{"id": "jam"}, {"id": "bun"}]),
        event("interaction", 3, user="ann", ranking="e1", type="click", item="jam"),
        event("interaction", 4, user="ann", type="like", item="bun"),
    )
    log = prepare(text, shown="ranking", chosen="interaction")
    assert log.select("type", "choice", "assortment").rows() == [
        ("ann", "jam", ["tea", "jam"]),
        ("ann", "bun", ["jam", "bun"]),
    ]


@pytest.mark.parametrize(
    ("indexes", "positions"),
    [
        ([[0, 1], ["(not set)", 1]], [[0, 1], [0, 1]]),
        ([[0, 1], ["(not set)", "(not set)"]], [[0, 1], [0, 1]]),
        ([[1, 2], ["(not set)", "(not set)"]], [[1, 2], [1, 2]]),
        ([[0, 1], [20, "(not set)"]], [[0, 1], [20, 21]]),
    ],
)
def test_a_missing_index_is_filled_on_the_scale_of_the_others(prepare, indexes, positions):
    views = [listed(second, "view", "tea", "jam") for second in range(2)]
    for view, of_view in zip(views, indexes, strict=True):
        for item, index in zip(view["items"], of_view, strict=True):
            item["item_list_index"] = str(index)
    assert (
        prepare(as_lines(*views, listed(9, "click", "jam")), **VIEW_AND_CLICK)["position"].to_list()
        == positions
    )


@pytest.mark.parametrize("unix", [False, True])
@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("time", "Invalid Date"),
        ("time", "0"),
        ("user", "#N/A"),
        ("price", "1"),
        ("price", "1|2|3"),
        ("price", "1|x"),
    ],
)
def test_an_event_that_cannot_be_used_is_named_or_skipped(prepare, unix, column, cell):
    times = [1_772_442_000 + 60 * n if unix else NINE + timedelta(minutes=n) for n in range(40)]
    views = pl.DataFrame(
        {"time": times, "user": "ann", "impressions": "tea|jam", "price": "1|2", "clicked": "jam"}
    )
    views = views.cast(pl.String)
    spoiled = views.with_columns(views[column].clone().scatter(6, cell)).write_csv()
    with pytest.raises(DataError, match=r"row 7 .*--on-bad skip"):
        prepare(spoiled, features=["price"])
    others = views.filter(pl.int_range(40) != 6).write_csv()
    assert prepare(spoiled, features=["price"], on_bad="skip").equals(prepare(others, features=["price"]))


@pytest.mark.parametrize("item_col", ["items", "items.item_id"])
def test_fields_can_be_named(prepare, item_col):
    columns = {"item_col": item_col, "position_col": "items.item_list_index", "type_col": "user_pseudo_id"}
    events = {"shown": "view_item_list", "chosen": "select_item"}
    log = prepare(google_analytics(), features=["items.price", "position"], **events, **columns)
    assert log.select("type", "choice", "assortment", "time", "price").rows() == LOG


def test_each_kind_of_event_may_keep_its_items_elsewhere(prepare):
    order = {"type": "track", "event": "Order Completed", "anonymousId": "bob"}
    order |= {"timestamp": "2026-03-02T09:20:00Z", "properties": {"products": [{"product_id": "bun"}]}}
    events = {"shown": "Product List Viewed", "chosen": ["Product Clicked", "Order Completed"]}
    assert prepare(f"{segment()}\n{json.dumps(order)}", **events)["choice"].to_list() == ["jam", "bun", "tea"]


@pytest.mark.parametrize("cell", ["b|a", "b;a", '"b,a"', "b a", '''"[""b"", ""a""]"''', '''"['b', 'a']"'''])
def test_a_list_of_items_in_any_spelling(prepare, cell):
    log = prepare(f"type,time,event,item\nann,1,view,{cell}\nann,2,click,a\n", **VIEW_AND_CLICK)
    assert log.rows() == [("ann", "a", ["b", "a"], 1, [1, 2])]


def test_punctuation_within_an_id_parts_nothing(prepare):
    text = 'type,time,event,item\nann,1,view,"Tea, green"\nann,1,view,Jam | 1 kg\nann,2,click,"Tea, green"\n'
    assert prepare(text, **VIEW_AND_CLICK).rows() == [("ann", "Tea, green", ["Jam | 1 kg", "Tea, green"], 1)]


def test_two_tables_with_their_own_names_and_time_zones(prepare):
    views = "ann,2026-03-02T09:00:00Z,7\nann,2026-03-02T09:00:00Z,10\n"
    clicks = "user_id,clicked_at,product_id\nann,2026-03-02T10:05:00+01:00,10.0\n"
    log = prepare(views, clicks, columns=["type", "time", "item"])
    assert log.rows() == [("ann", "10", ["7", "10"], NINE)]


def test_clicks_with_nothing_but_a_case_and_an_item(prepare):
    views = "user,request_id,items\nann,r1,a|b\nbob,r2,b|a\nann,r3,a|c\n"
    with pytest.raises(DataError, match="Add --case-col request_id"):
        prepare(views, "request_id,item\nr2,a\n")
    log = prepare(views, "request_id,item\nr2,a\nr3,c\n", case_col="request_id")
    assert set(log.select("type", "choice").rows()) == {("ann", None), ("ann", "c"), ("bob", "a")}


def test_marks_in_a_file_with_no_header(prepare):
    text = (
        "1\tU1\t11/13/2019 9:05:58 AM\tN7 N8\tN1-0 N2-1 N3-1\n"
        "2\tU2\t11/13/2019 1:11:30 PM\t\tN2-0 N1-0\n"
        "3\tU2\t11/13/2019 1:11:30 PM\t\tN4-1 N1-0\n"
    )
    for name in "impressions", "anything":
        log = prepare(text, columns=["id", "user", "time", "history", name])
        assert sorted(log.select("type", "choice", "assortment").rows(), key=repr) == [
            ("U1", "N2", ["N1", "N2", "N3"]),
            ("U1", "N3", ["N1", "N2", "N3"]),
            ("U2", "N4", ["N4", "N1"]),
            ("U2", None, ["N2", "N1"]),
        ]
    with pytest.raises(DataError, match="Name its 5 columns with --columns"):
        prepare(text)
    with pytest.raises(DataError, match=r"row 3 .*no mark"):
        prepare(text.replace("N4-1", "N4"), columns=["id", "user", "time", "history", "impressions"])


def test_ids_that_end_like_marks_are_kept_if_choices_end_so_too(prepare):
    log = prepare("user,impressions,clicked\nann,tea-0|tea-1,tea-0\n")
    assert log.rows() == [("ann", "tea-0", ["tea-0", "tea-1"], [1, 2])]


CLICKOUTS = """user_id,session_id,timestamp,step,action_type,reference,city,impressions,prices
ann,s1,1772442000,1,search for destination,"Porto, Portugal","Porto, Portugal",,
ann,s1,1772442010,2,clickout item,52,"Porto, Portugal",51|52|53,80|95|70
ann,s1,1772442010,3,clickout item,52,"Porto, Portugal",51|52|53,80|95|70
ann,s1,1772442020,4,interaction item image,53,"Porto, Portugal",,
bob,s2,1772442030,1,clickout item,53,"Porto, Portugal",53|51,72|81
"""


@pytest.mark.parametrize(
    "events", [{}, {"chosen": "clickout item"}, {"shown": "clickout item", "chosen": "clickout item"}]
)
def test_rows_with_parallel_lists_and_their_own_choice(prepare, events, caplog):
    assert prepare(CLICKOUTS, features=["price"], **events).drop("time").rows() == [
        ("ann", "52", ["51", "52", "53"], [1, 2, 3], [80, 95, 70]),
        ("bob", "53", ["53", "51"], [1, 2], [72, 81]),
    ]
    assert not caplog.records


def test_such_rows_take_other_events_as_choices_too(prepare):
    log = prepare(CLICKOUTS, shown="clickout item", chosen=["clickout item", "interaction item image"])
    assert log["choice"].to_list() == ["52", "53", "53"]


@pytest.mark.parametrize(
    "text",
    ["user,time,items,clicks\nann,1,a|b,0|1\n", "user,time,item,rank,clicked\nann,1,b,2,yes\nann,1,a,1,no\n"],
)
def test_a_yes_or_no_for_each_item(prepare, text):
    assert prepare(text).rows() == [("ann", "b", ["a", "b"], 1, [1, 2])]


def test_equal_rows_with_no_instant_are_separate_visits_unless_files_overlap(tmp_path, caplog):
    rng = random.Random(0)
    rows = [f"u{rng.randrange(9)},2026-03-02,a-0 {rng.choice('bcd')}-1\n" for _ in range(150)]
    for name, part in ("1.csv", rows[:100]), ("2.csv", rows[50:]):
        (tmp_path / name).write_text("user,date,impressions\n" + "".join(part))
    assert len(mmnl_cli.prepare("events", ["1.csv", "2.csv"], keep=["overlap"])) == 200
    assert len(mmnl_cli.prepare("events", ["1.csv", "2.csv"])) == 150
    assert "2.csv repeats 50 rows" in caplog.text


@pytest.mark.parametrize(
    ("view", "click", "enough", "too_short"),
    [
        ("2026-03-02 09:00", "2026-03-02 10:30", "1h30m", "89 min"),
        ("2026-03-02 09:00", "2026-03-04 09:00", timedelta(days=2), "1.5d"),
        (1772442000, 1772442090, 90, "1m"),
        (1772442000000, 1772442090000, "90s", 89_999),
        (40_000, 40_120, "2m", "119"),
    ],
)
def test_the_window_in_any_unit(prepare, view, click, enough, too_short):
    text = f"type,time,event,item\nann,{view},view,a|b\nann,{click},click,a\n"
    assert prepare(text, within=enough, **VIEW_AND_CLICK)["choice"].to_list() == ["a"]
    assert prepare(text, within=too_short, **VIEW_AND_CLICK)["choice"].to_list() == [None]


def test_a_date_beside_a_time_of_day(prepare):
    text = "user,date,time,event,item\nann,2026-03-02,23:59,view,a|b\nann,2026-03-03,00:01,click,b\n"
    assert prepare(text, **VIEW_AND_CLICK).row(0)[:4] == (
        "ann",
        "b",
        ["a", "b"],
        datetime(2026, 3, 2, 23, 59),
    )


FLAT = """type,time,event,item,position,price,badge,page
ann,2026-03-02 09:00,view,a,1,2.5,new,home
ann,2026-03-02 09:00,view,b,2,3.5,none,home
ann,2026-03-02 09:01,click,b,,,,home
bob,2026-03-02 09:02,view,b,1,4.5,sale,search
bob,2026-03-02 09:02,view,c,2,5.5,new,search
"""


def test_features_of_text_and_a_choice_of_rows(prepare):
    log = prepare(FLAT, features=["badge"], where={"page": "home"}, **VIEW_AND_CLICK)
    assert log.select("choice", "badge").rows() == [("b", ["new", "none"])]


@pytest.mark.parametrize("gap", [("c,2,5.5", "c,2,"), ("c,2,5.5", "c,,5.5")])
def test_a_gap_is_refused_or_takes_its_whole_assortment_out(prepare, gap):
    with pytest.raises(DataError, match=r"row 5 .*--on-bad skip"):
        prepare(FLAT.replace(*gap), features=["price", "position"], **VIEW_AND_CLICK)
    log = prepare(FLAT.replace(*gap), features=["price", "position"], on_bad="skip", **VIEW_AND_CLICK)
    assert log["type"].to_list() == ["ann"]


@pytest.mark.parametrize(
    ("text", "keywords", "error", "message"),
    [
        (FLAT, {"chosen": "clik"}, DataError, "never 'clik'. Give --chosen one of: click, view"),
        (FLAT, {"within": "soon"}, UsageError, "no length of time"),
        (FLAT, {"within": "30"}, UsageError, "give --within a unit"),
        (FLAT, {"chosen": []}, DataError, "does not say which of the items"),
        (FLAT, {"features": ["cost"]}, DataError, "no column 'cost'"),
        (FLAT.replace("2026-03-02 09:01", ""), {}, DataError, "row 3 .*'time' is empty"),
        (FLAT.replace("time", "x"), {}, DataError, "no column 'time'"),
        (FLAT.replace("item", "x"), {}, DataError, "--item-col"),
        (
            CLICKOUTS.replace("72|81", "72"),
            {"shown": [], "chosen": [], "features": "prices"},
            DataError,
            "row 5",
        ),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(prepare, tmp_path, text, keywords, error, message):
    with pytest.raises(error, match=message):
        prepare(text, output="log.parquet", **VIEW_AND_CLICK | keywords)
    assert [path.name for path in tmp_path.iterdir()] == ["events.txt"]


def test_positions_with_gaps_are_dropped_with_a_warning_if_nobody_asked_for_them(prepare, caplog):
    log = prepare(FLAT.replace("c,2,5.5", "c,,5.5"), **VIEW_AND_CLICK)
    assert log.drop("time").rows() == [("ann", "b", ["a", "b"]), ("bob", None, ["b", "c"])]
    assert "row 5" in caplog.text


def test_items_that_are_stamped_apart_get_a_warning_that_names_the_case(prepare, caplog):
    text = "type,time,event,item,request_id\nann,1.001,view,a,r\nann,1.002,view,b,r\nann,3,click,b,r\n"
    prepare(text, **VIEW_AND_CLICK)
    assert [record.levelno for record in caplog.records] == [logging.WARNING]
    assert "--case-col request_id" in caplog.text


def test_a_rare_id_in_brackets_is_no_list(prepare):
    text = "type,time,event,item\nann,1,view,[NEW]\nann,1,view,a\nann,1,view,b\n"
    text += "ann,2,click,[NEW]\nann,3,click,a\nann,4,click,b\n"
    assert prepare(text, **VIEW_AND_CLICK)["choice"].sort().to_list() == ["[NEW]", "a", "b"]


def test_a_logarithm_is_left_to_the_fit(prepare):
    log = prepare(CLICKOUTS, features=["log(price)"])
    assert log["price"].to_list() == [[80, 95, 70], [72, 81]]


def test_excels_times_count_days(prepare):
    rows = ["u,45352.4166667,view,a|b", "u,45352.4173611,click,b", "v,45352.5,view,a|b", "v,45355.5,click,a"]
    log = prepare("\n".join(["type,time,event,item", *rows]), **VIEW_AND_CLICK)
    assert log["choice"].to_list() == ["b", None]
    assert log["time"].to_list() == [datetime(2024, 3, 1, 10), datetime(2024, 3, 1, 12)]


def test_whole_numbers_that_may_be_excels_days_get_a_warning(prepare, caplog):
    prepare("type,time,event,item\nu,45352,view,a|b\nu,45355,click,b", **VIEW_AND_CLICK)
    assert "a spreadsheet's days" in caplog.text


def test_views_show_the_order_of_the_clicks_dates(prepare):
    rows = ["u,01/03/2024 23:59,view,a|b", "u,02/03/2024 00:01,click,b", "v,13/03/2024 10:00,view,a|b"]
    log = prepare("\n".join(["type,time,event,item", *rows]), **VIEW_AND_CLICK)
    assert log["choice"].to_list() == ["b", None]


def test_sampling_offsets_are_carried(prepare):
    text = "type,time,event,item,sampling_offset\nu,1,view,b,1.5\nu,1,view,a,0.5\nu,2,click,b,"
    log = prepare(text, **VIEW_AND_CLICK)
    assert log.select("assortment", "sampling_offset").rows() == [(["a", "b"], [0.5, 1.5])]


@pytest.mark.parametrize("clicks", ["b,c", "b, c", "b;c", "b c", "0,1,1", "0 1 1"])
def test_a_row_may_part_its_clicks_in_any_way(prepare, clicks):
    log = prepare(f'type,impressions,clicked\nu,a|b|c,"{clicks}"\nv,a|b,\n')
    assert log.select("type", "choice").rows() == [("u", "b"), ("u", "c"), ("v", None)]


def test_an_impression_logs_weights_get_a_warning(prepare, caplog):
    prepare("type,impressions,clicked,weight\nu,a|b,a,5\n")
    assert "'weight' is not used" in caplog.text


def test_a_click_that_looks_like_a_shown_item_gets_a_warning(prepare, caplog):
    prepare("distinct_id,time,event,item\nu,1,view,A1|B2\nu,2,click,b2", **VIEW_AND_CLICK)
    assert "'b2' and 'B2' look alike" in caplog.text
    assert "no type column" not in caplog.text
