"""The cache of machine code, after failed writes and damage."""

import errno
import importlib.util
import sys
import tempfile
from pathlib import Path

import numba
import pytest

from mmnl_cli.compiled import jit

SOURCE = "from mmnl_cli.compiled.jit import kernel\n\n@kernel\ndef scaled(x):\n    return x * {}\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Load a kernel afresh, as a new run would. Returns its factor, and whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "CACHES", [])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(factor):
        path = tmp_path / "scaling.py"
        path.write_text(SOURCE.format(factor))
        spec = importlib.util.spec_from_file_location("scaling", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "scaling", module)
        spec.loader.exec_module(module)
        return module.scaled(1), bool(module.scaled.stats.cache_hits)

    return load


def test_a_failed_write_after_an_upgrade_does_not_bring_back_the_old_code(run, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert [run(2), run(2)] == [(2, False), (2, True)]
    with monkeypatch.context() as full_disk:
        full_disk.setattr(Path, "write_bytes", fail)
        assert run(30) == (30, False)
    assert [run(30), run(30)] == [(30, False), (30, True)]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize("kept", [0, 40])
def test_a_file_that_was_cut_short_is_mended(run, tmp_path, kept):
    run(2)
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:kept])
    assert [run(2), run(2)] == [(2, False), (2, True)]


def test_altered_machine_code_is_not_run(run, tmp_path):
    run(0x1234567)
    (file,) = tmp_path.rglob("*.nbc")
    content = file.read_bytes()
    if b"\x67\x45\x23\x01" not in content:
        pytest.skip("this processor's code does not hold the constant whole")
    file.write_bytes(content.replace(b"\x67\x45\x23\x01", b"\x68\x45\x23\x01"))
    assert run(0x1234567) == (0x1234567, False)


def test_a_folder_that_cannot_be_written_to_is_read_and_new_code_goes_to_the_next(run, tmp_path, monkeypatch):
    """Permissions do not bind root, so the folder is only said to be read-only."""
    temporary_file = tempfile.TemporaryFile

    def refuse(dir):
        if "cache" in dir.parts:
            raise PermissionError(dir)
        return temporary_file(dir=dir)

    run(2)
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert [run(2), run(30), run(30)] == [(2, True), (30, False), (30, True)]
    assert sorted(file.relative_to(tmp_path).parts[0] for file in tmp_path.rglob("*.nbc")) == [
        "__pycache__",
        "cache",
    ]


def test_code_under_the_name_of_other_code_is_not_run(run, tmp_path):
    run(2)
    (old,) = tmp_path.rglob("*.nbc")
    content = old.read_bytes()
    run(30)
    (new,) = tmp_path.rglob("*.nbc")
    new.write_bytes(content)
    assert run(30) == (30, False)
