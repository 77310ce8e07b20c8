"""Files at URLs: S3, which moto serves on loopback, and fsspec's own file systems for the other stores."""

import gzip
import io
import json
import logging
import os
import re
import shlex
import subprocess
import sys
import uuid
from pathlib import Path

import fsspec
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli import DataError, UsageError
from mmnl_cli.commands.main import main
from mmnl_cli.tables.reading import read_batches, read_table
from tests.conftest import ROOT

pytestmark = pytest.mark.xdist_group("buckets")

SECRET = "made-up/secret+key"
LOG = pl.DataFrame({"type": ["ann", "bob", "cy"], "choice": ["tea", "jam", "tea"], "assortment": "tea|jam"})


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    """The URL of an empty bucket. No client is left any way to another server, or to real credentials."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
        "AWS_ALLOW_HTTP": "true",  # for deltalake
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    files = ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"]
    for name, value in (settings | dict.fromkeys(files, os.devnull)).items():
        monkeypatch.setenv(name, value)
    for protocol in list(fsspec.config.conf):
        monkeypatch.delitem(fsspec.config.conf, protocol)
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    url = f"s3://{uuid.uuid4().hex}"
    fsspec.filesystem("s3").mkdir(url)
    return url


@pytest.fixture(params=[pytest.param("s3", marks=pytest.mark.slow), "memory"])
def folder(request):
    return request.getfixturevalue("bucket") if request.param == "s3" else f"memory://{uuid.uuid4().hex}"


def put(url, content):
    """Write as another program would, of which the client that mmnl uses knows nothing."""
    store, path = fsspec.url_to_fs(url, use_listings_cache=False)
    store.pipe_file(path, content.encode() if isinstance(content, str) else content)


def get(url):
    store, path = fsspec.url_to_fs(url)
    return store.cat_file(path)


def listing(url):
    store, path = fsspec.url_to_fs(url)
    store.invalidate_cache()
    return [name.removeprefix(f"{path}/") for name in store.find(path)]


def as_bytes(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def deny(bucket, action, keys):
    name = bucket.removeprefix("s3://")
    rule = {"Effect": "Deny", "Principal": "*", "Action": action, "Resource": f"arn:aws:s3:::{name}/{keys}"}
    policy = json.dumps({"Version": "2012-10-17", "Statement": [rule]})
    fsspec.filesystem("s3").call_s3("put_bucket_policy", Bucket=name, Policy=policy)


def test_every_format_is_read(folder):
    contents = {
        "a.csv": LOG.write_csv(),
        "a.jsonl.gz": gzip.compress(LOG.write_ndjson().encode()),
        "a.parquet": as_bytes(LOG.write_parquet),
        "a.arrow": as_bytes(LOG.write_ipc),
        "a [1].xlsx": as_bytes(LOG.write_excel),
    }
    for name, content in contents.items():
        put(f"{folder}/{name}", content)
        assert_frame_equal(read_table(f"{folder}/{name}").frame, LOG)
    assert mmnl_cli.inspect(folder, keep=["overlap"])["observations"] == 15


def test_folders_and_globs_give_their_partitions_and_no_leftovers(folder):
    files = {
        "store=a b/_SUCCESS": "",
        "_temporary/0/part-00000.csv": "item\nfailed\n",
        "store=a b/part-00000.csv": "item\ntea\n",
        "store=a b/empty.csv": "",
        "store=c/part-00000.csv": "item\njam\n",
    }
    for name, text in files.items():
        put(f"{folder}/out[1]/{name}", text)
    put(f"{folder}/out[1].csv", "item\nbeside\n")
    for name in "", "/", "/*", "/**/*.csv", "/store=*/*":
        assert read_table(f"{folder}/out[1]{name}").frame.rows() == [("tea", "a b"), ("jam", "c")]
    put(f"{folder}/out[1]/store=d/part-00000.csv", "item\nbun\n")
    assert read_table(f"{folder}/out[1]").frame["item"].to_list() == ["tea", "jam", "bun"]


def test_outputs_are_written_and_nothing_else(folder):
    model = mmnl_cli.fit(LOG, method="pooled", output=f"{folder}/model.parquet", checkpoint_every=0)
    assert_frame_equal(mmnl_cli.Model.load(f"{folder}/model.parquet").to_frame(), model.to_frame())
    mmnl_cli.predict(f"{folder}/model.parquet", LOG, output=f"{folder}/new/p.csv.gz")
    assert_frame_equal(pl.read_csv(get(f"{folder}/new/p.csv.gz")), mmnl_cli.predict(model, LOG))
    mmnl_cli.inspect(LOG, plot=f"{folder}/log.svg")
    assert b"<svg" in get(f"{folder}/log.svg")
    assert listing(folder) == ["log.svg", "model.parquet", "new/p.csv.gz"]


@pytest.mark.parametrize("folder", ["memory"], indirect=True)
def test_an_output_may_not_be_among_the_inputs(folder):
    put(f"{folder}/log/a.csv", LOG.write_csv())
    for log, output in ("log/a.csv", "log/a.csv"), ("log", "log/b.parquet"), ("log/*.csv", "log/b.csv"):
        with pytest.raises(UsageError, match="among the inputs"):
            mmnl_cli.fit(f"{folder}/{log}", output=f"{folder}/{output}")


def test_an_output_replaces_an_object_but_may_not_hide_a_folder(folder):
    put(f"{folder}/log/a.csv", "old")
    with pytest.raises(DataError, match="it is a folder"):
        mmnl_cli.inspect(LOG, output=f"{folder}/log")
    mmnl_cli.inspect(LOG, output=f"{folder}/log/a.csv")
    assert pl.read_csv(get(f"{folder}/log/a.csv"))["observations"].item() == 3


def test_a_file_url_is_the_file_itself(tmp_path):
    LOG.write_csv(tmp_path / "a.csv")
    assert_frame_equal(read_table((tmp_path / "a.csv").as_uri()).frame, LOG)
    with pytest.raises(UsageError, match="among the inputs"):
        mmnl_cli.fit(tmp_path / "a.csv", output=(tmp_path / "a.csv").as_uri())


@pytest.mark.parametrize("folder", ["memory"], indirect=True)
def test_a_failed_run_leaves_the_old_object(folder):
    model = mmnl_cli.fit(LOG, method="pooled")
    put(f"{folder}/p.csv", "old")
    with pytest.raises(DataError, match="assortment"):
        mmnl_cli.predict(model, [LOG, LOG.drop("assortment")], output=f"{folder}/p.csv")
    assert get(f"{folder}/p.csv") == b"old"


@pytest.mark.parametrize("name", ["absent.csv", "absent/*.csv"])
def test_a_missing_object_is_named(folder, name):
    with pytest.raises(DataError, match=re.escape(f"{folder}/{name} does not exist")):
        mmnl_cli.fit(f"{folder}/{name}")


@pytest.mark.parametrize(("scheme", "package", "extra"), [("gs", "gcsfs", "gcs"), ("az", "adlfs", "azure")])
def test_a_missing_package_is_named(scheme, package, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(DataError, match=re.escape(f"pip install '.[{extra}]'")):
        mmnl_cli.fit(LOG, output=f"{scheme}://shop/model.parquet")


@pytest.mark.parametrize("url", [f"memory://me:{SECRET}@shop/a.csv", f"memory://shop/a.csv?sig={SECRET}"])
@pytest.mark.parametrize("flags", [[], ["log.csv", "-o"], ["log.csv", "--plot"], ["log.csv", "--rejects"]])
def test_a_secret_in_a_url_is_refused_and_not_repeated(url, flags, capfd):
    assert main(["inspect", *flags, url]) == 2
    assert "secret+key" not in capfd.readouterr().err


@pytest.mark.slow
def test_a_local_command_does_not_import_fsspec(tmp_path):
    LOG.write_csv(tmp_path / "a.csv")
    script = "import sys, mmnl_cli; mmnl_cli.split('.', train='../a', test='../b'); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True)
    assert b"fsspec" not in done.stdout


@pytest.mark.slow
def test_only_the_wanted_columns_of_a_large_object_are_fetched(bucket, monkeypatch):
    rows = 3_000_000
    table = pl.DataFrame({"item": np.arange(rows) // 1000, "noise": np.random.default_rng(0).random(rows)})
    content = as_bytes(lambda file: table.write_parquet(file, row_group_size=rows // 2))
    put(f"{bucket}/a.parquet", content)
    fetched = []
    file = sys.modules["s3fs"].S3File
    read = file.read
    monkeypatch.setattr(file, "read", lambda *given: fetched.append(read(*given)) or fetched[-1])
    batches = read_batches(f"{bucket}/a.parquet", expect=["item"], only=True)
    assert_frame_equal(pl.concat(batch.frame for batch in batches), table.select("item"))
    assert 0 < sum(map(len, fetched)) < len(content) / 3


@pytest.mark.slow
def test_a_delta_table_is_its_current_version(bucket, tmp_path):
    partitioned = {"partition_by": "store"}
    pl.DataFrame({"item": ["old"], "store": "a b"}).write_delta(tmp_path, delta_write_options=partitioned)
    pl.DataFrame({"item": ["tea"], "store": "a b"}).write_delta(tmp_path, mode="overwrite")
    for path in filter(Path.is_file, tmp_path.rglob("*")):
        put(f"{bucket}/t/{path.relative_to(tmp_path)}", path.read_bytes())
    for name in "/t", "/t/*/*.parquet", "":
        assert read_table(bucket + name).frame.rows() == [("tea", "a b")]


@pytest.mark.slow
def test_what_keeps_an_output_from_being_written_is_found_before_the_log_is_read(bucket):
    deny(bucket, "s3:PutObject", "*")
    with pytest.raises(DataError, match=rf"Cannot write {bucket}/m: .* permissions"):
        mmnl_cli.fit(LOG.drop("choice"), output=f"{bucket}/m")
    with pytest.raises(DataError, match="no such bucket"):
        mmnl_cli.fit(LOG.drop("choice"), output=f"{bucket}-not/m")


@pytest.mark.slow
def test_a_refused_upload_leaves_the_old_object(bucket):
    put(f"{bucket}/model.parquet", "old")
    deny(bucket, "s3:PutObject", "model.parquet")
    with pytest.raises(DataError, match="Cannot write"):
        mmnl_cli.fit(LOG, method="pooled").save(f"{bucket}/model.parquet")
    fsspec.filesystem("s3").call_s3("delete_bucket_policy", Bucket=bucket.removeprefix("s3://"))
    assert get(f"{bucket}/model.parquet") == b"old"


@pytest.mark.slow
def test_missing_access_is_not_taken_for_a_missing_object(bucket, monkeypatch):
    put(f"{bucket}/a.csv", LOG.write_csv())
    deny(bucket, "s3:GetObject", "*")
    with pytest.raises(DataError, match=r"Cannot read .*a\.csv: .* permissions"):
        mmnl_cli.fit(f"{bucket}/a.csv")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    with pytest.raises(DataError, match="Unable to locate credentials"):
        mmnl_cli.fit(f"{bucket}/a.csv")


def nightly_job(inputs, work, fit_flags=()):
    """Run the commands of the documented job for a first night and a second, with its files in folders."""
    page = (ROOT / "docs" / "production.md").read_text("utf-8").replace("\\\n", "")
    script = page.partition("```sh\n")[2].partition("```")[0].replace("sample_data/", "")
    prepare, split, refit, evaluate, fit, recommend = map(shlex.split, re.findall(r"mmnl ([^|\n]+)", script))

    def run(words):
        folders = {word: work for word in words if re.search(r"\.(csv|json|parquet)$", word)}
        folders["till_lines.csv"] = inputs
        return main([f"{folders[word]}/{word}" if word in folders else word for word in words])

    assert [run(words) for words in (prepare, split, fit, [*refit, *fit_flags], evaluate)] == [0] * 5
    store, path = fsspec.url_to_fs(work)
    store.mv(f"{path}/new.parquet", f"{path}/model.parquet")
    assert run(recommend) == 0
    return mmnl_cli.Model.load(f"{work}/model.parquet"), pl.read_csv(get(f"{work}/offers.csv"))


@pytest.fixture(scope="module")
def job_on_disk(tmp_path_factory):
    return nightly_job(str(ROOT / "sample_data"), str(tmp_path_factory.mktemp("job")))


@pytest.mark.slow
@pytest.mark.parametrize("fit_flags", [[], ["--scheduler", "local"]], ids=["locally", "on a cluster"])
def test_the_nightly_job_runs_from_a_bucket_to_a_bucket(job_on_disk, bucket, fit_flags, capfd):
    exports = f"{bucket}-exports"
    fsspec.filesystem("s3").mkdir(exports)
    put(f"{exports}/till_lines.csv", (ROOT / "sample_data" / "till_lines.csv").read_bytes())
    capfd.readouterr()
    model, plan = nightly_job(exports, bucket, fit_flags)
    assert capfd.readouterr() == ("", "")
    assert model.info["settings"]["warm_start"]
    assert SECRET not in json.dumps(model.info)
    assert_frame_equal(plan, job_on_disk[1], abs_tol=1e-2)
    files = "log.parquet model.parquet offers.csv report.json revenues.csv test.parquet train.parquet"
    assert listing(bucket) == files.split()
