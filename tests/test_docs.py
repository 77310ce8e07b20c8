"""The manual's commands are run, and its generated page is current."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mmnl_cli
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "sample_data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def shell(script, folder):
    shutil.copytree(ROOT / "sample_data", folder / "sample_data", dirs_exist_ok=True)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", ["docs/fitting.md", "docs/recipes.md"])
def test_the_shell_blocks_run(page, tmp_path):
    assert "log_loss" in (printed := shell("\n".join(blocks(page, "sh")), tmp_path)) or "rmse" in printed


def test_the_readmes_commands_print_what_it_shows(tmp_path):
    for block in blocks("README.md", "console"):
        commands = re.findall(r"^\$ (.*)", block, re.MULTILINE)
        printed = shell("\n".join([*commands[:-1], f"{commands[-1]} --format table"]), tmp_path)
        shown = re.findall(r"^ ?(\w[\w ]*?) +(\d) +(\w[\w ]*?) +\d+\.\d+ ", block, re.MULTILINE)
        assert shown
        for row in shown:
            assert re.search(" +".join(row), printed)


def test_make_demo_fits_evaluates_and_recommends(tmp_path):
    """With this environment in place of the one that make would set up."""
    for name in "Makefile", "pyproject.toml":
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / ".venv").mkdir()
    printed = shell(f"make demo --old-file .venv/installed BIN={Path(sys.executable).parent}", tmp_path)
    assert "log_loss" in printed
    assert "expected_revenue" in printed


def test_the_nightly_recipe_promotes_a_model_and_keeps_it_going(tmp_path):
    (script,) = blocks("docs/production.md", "sh")
    for _ in range(2):
        shell(script, tmp_path)
    assert mmnl_cli.Model.load(tmp_path / "model.parquet").info["settings"]["warm_start"]
    assert (tmp_path / "offers.csv").read_text().startswith("type,position,item")


def test_the_python_example_runs(tmp_path):
    (tmp_path / "example.py").write_text(*blocks("docs/python.md", "python"))
    assert "Tastes differ" in shell("python example.py", tmp_path)
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in mmnl_cli.__all__)


def test_the_command_reference_is_current(tmp_path):
    expected = shell(f"python {ROOT / 'docs' / 'make_reference.py'}", tmp_path)
    assert (ROOT / "docs" / "commands.md").read_text() == expected, "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]
