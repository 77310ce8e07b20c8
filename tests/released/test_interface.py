"""A program written against a release keeps working. Never regenerate a saved interface."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("interface_*.json"))


@pytest.fixture
def today():
    done = subprocess.run([sys.executable, HERE / "interface.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_all_that_was_released_still_holds(today):
    assert RELEASES
    for release in RELEASES:
        released = json.loads(release.read_text())
        for part in "flags", "python", "keys", "model_columns":
            assert [fact for fact in released[part] if fact not in today[part]] == [], release.name
        for table, columns in released["columns"].items():
            # New columns may follow the released ones.
            assert today["columns"][table][: len(columns)] == columns, f"{release.name}: {table}"
