"""Every way of saving a table gives the clean file's cells, or an error that names the cause."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import zipfile

import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables import text_files
from mmnl_cli.tables.delimited import count_byte
from mmnl_cli.tables.reading import read_batches, read_table
from mmnl_cli.tables.table import TableOptions

ITEMS = ["Crème", "007", "a,b", 'a 5" nail']
REVENUES = [1299.5, 2.25, 3, 0.5]
FRAME = pl.DataFrame({"item": ITEMS, "revenue": REVENUES})
CSV = FRAME.write_csv()
BODY = CSV.partition("\n")[2]


def written(method):
    buffer = io.BytesIO()
    getattr(FRAME, method)(buffer)
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 1, row)
    return buffer.getvalue()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


SHEET = [FRAME.columns, *FRAME.rows()]
SAVED = {
    "csv": CSV,
    "tsv": FRAME.write_csv(separator="\t"),
    "bars": FRAME.write_csv(separator="|"),
    "german": FRAME.write_csv(separator=";", decimal_comma=True),
    "all quoted": FRAME.write_csv(quote_style="always"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "cr cr lf": CSV.replace("\n", "\r\r\n"),
    "no last newline": CSV.rstrip(),
    "ctrl-z": CSV + "\x1a",
    "sep line": "sep=:\n" + FRAME.write_csv(separator=":"),
    "title": "Prices, as of March\n\n" + CSV,
    "padded title": "Prices,\n,\n" + CSV,
    "blank rows": "\n\n" + CSV.replace("\n", "\n,\n \n"),
    "joined files": CSV.replace("007", "item,revenue\n007"),
    "header case": " ITEM ,Revenue\n" + BODY,
    "trailing separators": "item,revenue\n" + BODY.replace("\n", ",,\n"),
    "total row": FRAME.with_columns(note=pl.lit("x")).write_csv() + "Total,1305.25,\n",
    "row numbers": FRAME.with_row_index("").write_csv(),
    "typed by hand": 'revenue, item\n1299.5, Crème\n2.25, 007\n3, "a,b" \n.5, a 5" nail\n',
    "utf-8 mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "utf-16 unmarked, Cyrillic first": ("Цены\n" + CSV).encode("utf-16-le"),
    "utf-16 cr": CSV.replace("\n", "\r").encode("utf-16"),
    "utf-32": CSV.encode("utf-32"),
    "cp1252": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode("utf-16")),
    "bzip2": bz2.compress(CSV.encode(), 1),
    "xz": lzma.compress(CSV.encode()),
    "zstd": zstd(CSV.encode()),
    "zip": zipped({"a/b.csv": CSV, "__MACOSX/a/._b.csv": "x"}),
    "parquet": written("write_parquet"),
    "gzipped parquet": gzip.compress(written("write_parquet")),
    "arrow": written("write_ipc"),
    "arrow stream": written("write_ipc_stream"),
    "jsonl": FRAME.write_ndjson(),
    "json": json.dumps(FRAME.to_dicts(), indent=2),
    "xlsx": workbook(Notes=[["see", "next"], [1, 2]], Prices=[["Price list"], [], *SHEET, [], []]),
}


@pytest.fixture
def save(tmp_path):
    def write(content, name="table"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_reads_alike(save, way):
    table = read_table(save(SAVED[way]))
    assert table.ids("item").to_list() == ITEMS
    assert table.numbers("revenue").to_list() == REVENUES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("item,revenue\n", "header but no rows"),
        (written("write_parquet")[:-20], "cut off"),
        (b"PAR1" + bytes(50) + b"PAR1", "damaged"),
        (written("write_ipc")[:-20], "cut off"),
        (gzip.compress(CSV.encode())[:-9], "cut off"),
        (zstd(CSV.encode())[:-5], "cut off"),
        (SAVED["xlsx"][:-50], "cut off"),
        (CSV.encode("utf-16")[:-1], "cut off"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "holds 2 files"),
        ("item,revenue\na,1\nb,2,3\nc,4\n", "line 3: 3 cells, where the header has 2"),
        ('item,revenue\na,1\n"b,2\nc,4\n', "line 3: a quote is not closed"),
        ('{"item": "a"}\n{"item": }\n', "line 2: not valid JSON"),
        ('[{"item": "a"},', "line 1: not valid JSON"),
        (bytes(99), "zero byte in line 1"),
        ("item,revenue\nМолоко,1\n".encode("cp1251"), "line 2: .* --encoding"),
        ("item,revenue\né,1\n".encode() + b"\xe9,2\n", "line 3: .* --encoding"),
        (workbook(March=SHEET, April=SHEET), "March, April. Choose with --sheet"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_is_named(save, content, cause):
    with pytest.raises(DataError, match=cause):
        read_table(save(content))


def test_flags_settle_what_the_file_does_not(save):
    japanese = save("item:revenue\n緑茶:1\n".encode("shift_jis"))
    assert read_table(japanese, TableOptions(encoding="shift_jis", separator=":")).frame.row(0) == (
        "緑茶",
        "1",
    )
    assert len(read_table(save(workbook(March=SHEET, April=SHEET[:2])), TableOptions(sheet="april"))) == 1
    with pytest.raises(UsageError, match="--encoding"):
        read_table(save(CSV), TableOptions(encoding="klingon"))


def test_a_guessed_code_page_is_owned_up_to(save, caplog):
    read_table(save(SAVED["cp1252"]))
    assert "--encoding cp1252" in caplog.text


@pytest.mark.parametrize("item", ["£2", "€3", "Acme®", "é", "Pääsiäinen", "CONCEIÇÃO"])
def test_western_text_is_recognised_however_late_it_comes(save, monkeypatch, item):
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 100)
    text = "item,revenue\n" + "tea,1\n" * 50 + f"{item},2\n" * 50
    assert read_table(save(text.encode("cp1252"))).ids("item")[-1] == item


def test_a_missing_column_lists_the_others_and_a_repeated_one_is_refused(save):
    table = read_table(save("item,price,price\na,1,2\n"))
    with pytest.raises(DataError, match=r"no column 'revenue'. Its columns are: item, price"):
        table.column("revenue")
    with pytest.raises(DataError, match="2 columns named 'price'"):
        table.column("price")


def test_a_place_counts_titles_blank_rows_and_line_breaks(save):
    table = read_table(save('Title\n\nitem,revenue\n"two\nlines",1\n\nb,lots\n'))
    with pytest.raises(DataError, match=r"table, row 2 \(line 7\): 'revenue' is 'lots'"):
        table.numbers("revenue")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_are_never_cut_inside_a_cell(save, monkeypatch, encoding):
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 101)
    frame = pl.DataFrame({"item": [f'é"{i}\n' * (i % 7) + "x" for i in range(60)], "revenue": "1"})
    batches = list(read_batches(save(frame.write_csv().encode(encoding))))
    assert len(batches) > 5
    assert pl.concat(batch.frame for batch in batches).equals(frame)


def test_what_one_batch_settles_holds_for_the_rest_of_its_file(save, monkeypatch):
    monkeypatch.setattr(text_files, "BLOCK_LINES", 2)
    path = save("revenue\tday\tshelf\n2,5\t13/04/2026\ta;b\n" + "1,299\t03/04/2026\ta,b;c\n" * 4)
    rows = []
    for batch in read_batches(path):
        rows += zip(
            batch.numbers("revenue"), batch.times("day").dt.day(), batch.lists("shelf").sizes, strict=True
        )
    assert rows == [(2.5, 13, 2)] + [(1.299, 3, 2)] * 4
    assert batch.conventions.separators == {"shelf": ";"}
    assert batch.conventions.date_orders == {"day": "dmy"}


def test_an_endless_line_is_refused(save, monkeypatch):
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 100)
    monkeypatch.setattr(text_files, "MAX_LINE_BYTES", 1000)
    with pytest.raises(DataError, match="line 2: longer than the limit"):
        read_table(save("item,revenue\n" + "x" * 5000))


def test_json_keeps_long_codes_and_mixed_ids(save):
    rows = [
        {"item": 7, "code": 1234567890123456789},
        {"item": "x", "code": 12345678901234567890123},
        {"item": 8},
    ]
    table = read_table(save("\n".join(map(json.dumps, rows))))
    assert table.ids("item").to_list() == ["7", "x", "8"]
    assert table.ids("code").to_list() == ["1234567890123456789", "12345678901234567890123", None]


def test_a_folder_joins_files_that_differ_in_format_types_and_headers(save, tmp_path):
    save("Item,revenue\n007,1\n", "all/store=a%20b/1.csv")
    pl.DataFrame({"revenue": [2], "item": [7.0]}).write_parquet(save("", "all/store=c/2.parquet"))
    for clutter in ("_SUCCESS", ".2.parquet.crc", "README.txt", "notes.md"):
        save("x", f"all/{clutter}")
    table = read_table(tmp_path / "all")
    assert table.ids("item").to_list() == ["007", "7"]
    assert table.ids("store").to_list() == ["a b", "c"]
    assert table.place(1).endswith("2.parquet, row 1")


def test_a_column_that_one_file_lacks_is_not_taken_for_empty(save):
    table = read_table([save("item,revenue\na,1\n", "1.csv"), save("item,price\nb,2\n", "2.csv")])
    with pytest.raises(DataError, match=r"2\.csv has no column 'revenue'"):
        table.numbers("revenue", allow_missing=True)


def test_a_name_is_a_file_before_it_is_a_glob(save, tmp_path):
    save("item\nplain\n", "a1.csv")
    assert read_table(save("item\nodd\n", "a[1].csv")).ids("item").to_list() == ["odd"]
    assert read_table(tmp_path / "a*.csv").ids("item").to_list() == ["plain", "odd"]
    with pytest.raises(DataError, match="does not exist"):
        read_table(tmp_path / "b*.csv")


@pytest.mark.parametrize("block", [b"", b"a", b"\n", b"a,b\n" * 200_001], ids=len)
def test_bytes_are_counted_across_stretches(block):
    assert count_byte(block, b"\n") == block.count(b"\n")


def test_text_that_starts_as_bzip2_does_is_text(save):
    path = save("BZh code,item\n7,tea\n")
    assert read_table(path).frame.to_dicts() == [{"BZh code": "7", "item": "tea"}]


@pytest.mark.parametrize("seed", range(12))
def test_inch_marks_and_cells_of_several_lines_may_fall_anywhere_in_a_block(seed, tmp_path, monkeypatch):
    cells = ['a 12" box', '3" x 4"', '"ring\ntwice\n"', '"a,"', '""', '"say ""hi""\n,"', "plain", "plain"]
    draw = random.Random(seed)
    text = "item,note,more\n" + "".join(
        f"i{row},{draw.choice(cells)},{draw.choice(cells)}\n" for row in range(60)
    )
    (tmp_path / "a.csv").write_text(text)
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 100 + 20 * seed)
    rows = read_table(tmp_path / "a.csv").frame.fill_null("").rows()
    assert rows == list(map(tuple, csv.reader(io.StringIO(text))))[1:]


@pytest.mark.parametrize("indent", [None, 2])
def test_a_document_that_only_wraps_records_is_those_records(indent, tmp_path, monkeypatch):
    records = [{"item": f"i{row}]", "lines": [{"units": row}]} for row in range(40)]
    (tmp_path / "a.json").write_text(json.dumps({"orders": records}, indent=indent))
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 200)
    monkeypatch.setattr(text_files, "JSON_PIECE_BYTES", 200)
    assert read_table(tmp_path / "a.json").frame.to_dicts() == records
    assert [row for batch in read_batches(tmp_path / "a.json") for row in batch.frame.to_dicts()] == records
    (tmp_path / "b.jsonl").write_text(f"{json.dumps({'orders': records[:2]})}\n" * 2)
    assert read_table(tmp_path / "b.jsonl").frame.to_dicts() == [{"orders": records[:2]}] * 2


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ('{"a": 1}\n{"b": ' + "[" * 64 + "]" * 64 + "}", "line 2: the JSON is nested beyond the limit of 64"),
        ('[{"b": ' + '{"c": ' * 100_000 + "1" + "}" * 100_001 + "]", "line 1: the JSON is nested beyond"),
        ("".join(f'{{"units": {{"sku{row}": 1}}}}\n' for row in range(6000)), "line 5000: .* distinct keys"),
        (",".join(f"c{column}" for column in range(50_001)) + "\n1,2\n", "limit of 50,000 columns"),
    ],
    ids=["lists", "records", "keys", "columns"],
)
def test_a_file_beyond_a_limit_is_refused(text, fault, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(DataError, match=fault):
        read_table(tmp_path / "a")


def test_brackets_within_text_are_no_nesting(tmp_path):
    record = {"item": '"' + "[{" * 100, "deep": json.loads("[" * 63 + "1" + "]" * 63)}
    (tmp_path / "a").write_text(json.dumps(record))
    assert read_table(tmp_path / "a").frame.to_dicts() == [record]


def test_json_in_a_cell_has_the_same_limit():
    table = read_table(pl.DataFrame({"user": ['{"id": 1}', '{"id": ' * 1000 + "1" + "}" * 1000]}))
    with pytest.raises(DataError, match="row 2: 'user' is nested beyond the limit of 64"):
        table.column("user.id")
