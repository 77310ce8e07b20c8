"""Files that a release wrote must open in every later one. Never regenerate those in tests/released."""

import io
import json
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli import DataError, Model

HERE = Path(__file__).parents[1] / "released"
MODEL = HERE / "model_v1.parquet"


def test_a_version_1_model_opens_whole(tmp_path):
    Model.load(MODEL).save(tmp_path / "again.parquet")
    assert_frame_equal(pl.read_parquet(tmp_path / "again.parquet"), pl.read_parquet(MODEL))
    assert Model.load(MODEL).info == json.loads(pl.read_parquet_metadata(MODEL)["mmnl"])


@pytest.mark.parametrize("log", ["log_v1.parquet", "log_v1.csv"])
def test_a_version_1_model_scores_its_version_1_log_as_it_did(log):
    model = Model.load(MODEL)
    scores, recorded = mmnl_cli.evaluate(model, HERE / log), model.info["statistics"]
    assert scores["observations"] == recorded["observations"]
    assert scores["log_likelihood"] == pytest.approx(recorded["log_likelihood"], rel=1e-6)


def test_a_version_1_model_starts_a_refit():
    model = mmnl_cli.fit(HERE / "log_v1.parquet", init=Model.load(MODEL))
    assert model.info["statistics"]["log_loss"] == pytest.approx(
        Model.load(MODEL).info["statistics"]["log_loss"], rel=2e-3
    )


def rewritten(path, frame=None, **changes):
    info = json.loads(pl.read_parquet_metadata(MODEL)["mmnl"]) | changes
    (pl.read_parquet(MODEL) if frame is None else frame).write_parquet(
        path, metadata={"mmnl": json.dumps(info)}
    )
    return path


def test_a_newer_version_is_refused_by_name(tmp_path):
    with pytest.raises(DataError, match=r"format version 4.*Upgrade"):
        Model.load(rewritten(tmp_path / "model", format_version=4))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda frame: frame.drop("factors"), "no column factors"),
        (lambda frame: frame.filter(kind="item"), "at least one type"),
        (lambda frame: pl.concat([frame, frame[:1]]), "listed twice"),
        (lambda frame: frame.with_columns(intercept=float("nan")), "missing or infinite"),
        (
            lambda frame: pl.concat([frame[:1].with_columns(factors=[1.0] * 9), frame[1:]]),
            "number of factors",
        ),
    ],
)
def test_an_edited_model_that_makes_no_sense_is_refused(tmp_path, damage, cause):
    with pytest.raises(DataError, match=cause):
        Model.load(rewritten(tmp_path / "model", damage(pl.read_parquet(MODEL))))


@pytest.mark.parametrize(
    ("source", "end", "cause"),
    [
        ("model_v1.parquet", 0, "empty"),
        ("model_v1.parquet", -9, "cut off"),
        ("log_v1.parquet", None, "mmnl fit"),
    ],
)
def test_other_files_are_refused_with_the_cause(tmp_path, source, end, cause):
    (tmp_path / "model").write_bytes((HERE / source).read_bytes()[:end])
    with pytest.raises(DataError, match=cause):
        Model.load(tmp_path / "model")


@pytest.mark.slow
def test_no_flipped_bit_changes_a_prediction_in_silence(tmp_path):
    model = mmnl_cli.fit(HERE / "log_v1.parquet", init=Model.load(MODEL))
    content = model.to_bytes()
    expected = Model.load(saved(tmp_path, content)).vectors()
    logged = content.index(model.logged.to_text().encode())
    refused = 0
    for place in [*range(4, logged, 3), *range(logged, len(content), 97)]:
        damaged = content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :]
        try:
            loaded = Model.load(saved(tmp_path, damaged))
        except DataError:
            refused += 1
            continue
        assert loaded.no_purchase == model.no_purchase, place
        for found, wanted in zip(loaded.vectors()[:3], expected[:3], strict=True):
            assert np.array_equal(found, wanted), place
    assert refused > 100


@pytest.mark.parametrize(
    ("text", "damaged"),
    [
        (b'"no_purchase": true', b'"no_purchasd": true'),
        (b"pooled", b"qooled"),
        (b"\x15\x0a%\x02\x18\x06visits", b"\x15\x08%\x02\x18\x06visits"),  # its type, from double to float
        (b"mmnl.logged", b"mmnl.loggee"),
    ],
)
def test_damage_to_the_footer_is_noticed(tmp_path, text, damaged):
    content = Model.load(HERE / "model_v2.parquet").to_bytes()
    assert text in content
    with pytest.raises(DataError, match="is damaged"):
        Model.load(saved(tmp_path, content.replace(text, damaged)))


@pytest.mark.parametrize("name", ["model_v1_attributes.parquet", "model_v2.parquet"])
@pytest.mark.parametrize("anew", [False, True], ids=["as released", "written anew"])
def test_damage_to_a_page_is_noticed(tmp_path, name, anew):
    content = Model.load(HERE / name).to_bytes() if anew else (HERE / name).read_bytes()
    footer = pq.ParquetFile(io.BytesIO(content)).metadata
    column = footer.row_group(footer.num_row_groups - 1).column(2)
    damaged = bytearray(content)
    damaged[
        (column.dictionary_page_offset or column.data_page_offset) + column.total_compressed_size - 1
    ] ^= 1
    with pytest.raises(DataError, match="is damaged"):
        Model.load(saved(tmp_path, damaged))


def test_a_copy_that_another_program_has_edited_opens(tmp_path):
    path = saved(tmp_path, Model.load(MODEL).to_bytes())
    metadata = {key: text for key, text in pl.read_parquet_metadata(path).items() if key.startswith("mmnl")}
    pl.read_parquet(path).with_columns(note=pl.lit("x")).write_parquet(path, metadata=metadata)
    assert Model.load(path).info == Model.load(MODEL).info


def saved(folder, content):
    (folder / "model").write_bytes(content)
    return folder / "model"
