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

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", ROOT / "sample_data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIGURES_OF_BENCHMARKS = {"exploration.png"}  # which no command of the page draws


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


def transcript(page):
    """Each command of the page's console blocks, with the output that is shown under it."""
    for block in blocks(page, "console"):
        for step in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            command, _, shown = step.partition("\n")
            yield command, shown


def as_on_a_terminal(command):
    """The command, with the flags that make it print to a pipe what it prints to a terminal."""
    if not command.startswith("mmnl "):
        return command
    writes_files = " -o " in command or command.startswith("mmnl split")
    flags = "-v" if writes_files else "-v --format table"
    return f"{command} {flags} 2>&1"


def words(output):
    """The words and numbers of an output, without its layout or what depends on the machine."""
    output = re.sub(r"Compiling for this processor.*|\d+ passes", "", output)
    return re.findall(r"\.\.\.|-?\d+(?:\.\d+)?|[^\W\d]+", output)


def agree(shown, printed):
    """Words must be equal. Numbers may differ by 1%, by 0.005, or by one in the last decimal shown."""
    if not (shown[-1].isdigit() and printed[-1].isdigit()):
        return shown == printed
    decimals = len(shown.partition(".")[2])
    rounding = 1.5 * 10**-decimals if decimals else 0
    return float(printed) == pytest.approx(float(shown), rel=0.01, abs=max(0.005, rounding))


def matches(shown, printed):
    """Whether `printed` is what a page shows, where `...` stands for any text."""
    found = words(printed)
    places = {0}  # where in `found` the next word may be
    for word in words(shown):
        if word == "...":
            places = set(range(min(places), len(found) + 1))
        else:
            places = {place + 1 for place in places if place < len(found) and agree(word, found[place])}
        if not places:
            return False
    return len(found) in places


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("tea 1.6150\n...", True),
        ("...\ncocoa -0.2", True),
        ("tea 1.6542\n...", False),
        ("...\ncocoa 0.1", False),
        ("coffee 1.6142\n...", False),
        ("tea 1.6142", False),
    ],
)
def test_shown_output_may_differ_only_slightly(shown, expected):
    assert matches(shown, "tea   1.6142\ncocoa   -0.1\n") == expected


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        "docs/whole-shop.md",
        "docs/recommending.md",
        "docs/evaluating.md",
        "docs/inspecting.md",
        "docs/decisions.md",
        "docs/attributes.md",
        "docs/pricing.md",
        "docs/uncertainty.md",
    ],
)
def test_the_commands_print_what_the_page_shows(page, tmp_path):
    steps = list(transcript(page))
    assert steps
    for command, shown in steps:
        printed = shell(as_on_a_terminal(command), tmp_path)
        assert matches(shown, printed), f"{command}\n{printed}"

    drawn = {plot.name for plot in tmp_path.glob("*.png")}
    figures = set(re.findall(r"\(figures/(.*?)\)", (ROOT / page).read_text()))
    assert drawn == figures - FIGURES_OF_BENCHMARKS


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


def test_a_whole_shops_nightly_recipe_starts_from_yesterdays_model(tmp_path):
    (script,) = blocks("docs/whole-shop.md", "sh")
    for _ in range(2):
        shell(script, tmp_path)
    assert mmnl_cli.Model.load(tmp_path / "shop.parquet").info["settings"]["warm_start"]
    assert (tmp_path / "plan.csv").read_text().startswith("group,category,position,item")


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
