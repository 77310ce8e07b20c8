import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"real_data", "mmnl"} & set(item.fixturenames):  # public data, or the command as a process
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def plain_logger():
    """Undo what a command that ran within the test's process did to the library's logger."""
    yield
    logger = logging.getLogger("mmnl_cli")
    logger.setLevel(logging.NOTSET)
    logger.handlers = []


@pytest.fixture
def mmnl(tmp_path):
    """Run the real command in the test's folder, and check its exit status."""

    def run(*arguments, input=None, status=0, env=None):
        done = subprocess.run(
            [sys.executable, "-m", "mmnl_cli", *map(str, arguments)],
            input=input.encode() if isinstance(input, str) else input or b"",
            capture_output=True,
            cwd=tmp_path,
            env=os.environ | (env or {}),
            check=False,
        )
        done.stderr = done.stderr.decode()
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def real_data():
    """The folder of public logs and exports, which are not ours to ship."""
    folder = Path(os.environ.get("MMNL_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "logs").is_dir():
        pytest.skip("the public data sets are absent; set MMNL_DATA to their folder")
    return folder.resolve()
