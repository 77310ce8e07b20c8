"""The manual's commands print what it shows, its links lead somewhere, and its generated page is current.

In a page, a `console` block is a transcript and an `sh` block is a script. Both run here, in order, beside
sample_data/. Blocks of `bash` need the public data sets and run with the tests of `prepare`.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mmnl_cli
from mmnl_cli.commands.main import main
from tests.conftest import ROOT

DOCS = sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))
PAGES = ["README.md", "sample_data/README.md", "benchmarks/README.md", *DOCS]


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def transcript(page):
    """Yield each command of the page's console blocks, with the output that is shown under it."""
    for block in blocks(page, "console"):
        for step in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            command, _, shown = step.partition("\n")
            yield command, shown


def shell(script):
    """Run a script in Bash, with this environment's `mmnl`, and return what it printed."""
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-euo", "pipefail", "-c", script], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """Work in a folder that has the sample data, as the top of a clone does."""
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def sample_fits():
    """What each fit of the sample shop wrote and printed, by its command line, for pages to share."""
    return {}


@pytest.fixture
def terminal(clone, capfd, monkeypatch, sample_fits):
    """Run a command line, `mmnl` within this process, and return what a terminal would show."""

    def run_mmnl(arguments):
        writes_files = "-o" in arguments or arguments[0] == "split"
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", sys.stdout)  # to keep the order of the two
            status = main([*arguments, "-v", *([] if writes_files else ["--format", "table"])])
        printed = capfd.readouterr().out
        assert status == 0, printed
        return printed

    def run(command):
        program, *arguments = shlex.split(command)
        if program != "mmnl":
            return shell(command)
        if not command.startswith("mmnl fit sample_data/"):
            return run_mmnl(arguments)
        model = Path(arguments[arguments.index("-o") + 1])
        if command not in sample_fits:
            sample_fits[command] = run_mmnl(arguments), model.read_bytes()
        printed, content = sample_fits[command]
        model.write_bytes(content)
        return printed

    return run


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


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")])
def test_the_commands_print_what_the_page_shows(page, terminal, clone):
    results = [(command, shown, terminal(command)) for command, shown in transcript(page)]
    wrong = [f"$ {command}\n{printed}" for command, shown, printed in results if not matches(shown, printed)]
    assert not wrong, "\n".join(wrong)

    drawn = {plot.name for plot in clone.glob("*.png")}
    assert drawn == set(re.findall(r"\(figures/(.*?)\)", text_of(page)))


@pytest.mark.slow
def test_a_simulated_log_pipes_through_fit_and_evaluate(clone):
    assert "rmse" in shell("".join(blocks("docs/fitting.md", "sh")))


@pytest.mark.slow
def test_a_web_shops_orders_become_a_plan(clone):
    shell("".join(blocks("docs/preparing.md", "sh")))
    assert (clone / "coffee_offers.csv").read_text().startswith("type,position,item")


@pytest.mark.slow
def test_the_nightly_job_promotes_a_model(clone):
    [script] = blocks("docs/production.md", "sh")
    for _ in range(2):
        shell(script)
    assert mmnl_cli.Model.load("model.parquet").info["settings"]["warm_start"]
    assert (clone / "offers.csv").read_text().startswith("type,position,item")


@pytest.mark.slow
def test_a_whole_shops_refit_starts_from_yesterdays_model(terminal, clone):
    *to_model, to_plan = (command for command, _ in transcript("docs/whole-shop.md"))
    [refit] = blocks("docs/whole-shop.md", "sh")
    for command in *to_model, *refit.splitlines(), to_plan:
        terminal(command)
    assert mmnl_cli.Model.load("shop.parquet").info["settings"]["warm_start"]
    assert (clone / "plan.csv").read_text().startswith("group,category,position,item")


@pytest.mark.slow
def test_make_demo_fits_evaluates_recommends_and_reviews(clone):
    """This environment stands in for the one that make would set up."""
    for name in "Makefile", "pyproject.toml":
        shutil.copy(ROOT / name, clone)
    (clone / ".venv").mkdir()
    printed = shell(f"make demo --old-file .venv/installed BIN={Path(sys.executable).parent}")
    assert "log_loss" in printed
    assert "expected_revenue" in printed
    assert "Items to drop" in (clone / "review.html").read_text()


@pytest.mark.slow
def test_the_readmes_four_commands_run(terminal):
    printed = [terminal(command) for command in blocks("README.md", "sh")[1].splitlines()]
    assert "rmse" in printed[2]


@pytest.mark.slow
def test_the_python_example_runs(clone, capsys):
    [example] = blocks("docs/python.md", "python")
    exec(example, {})
    assert "Tastes differ" in capsys.readouterr().out


def test_every_exported_name_is_documented():
    assert all(f"`{name}" in text_of("docs/python.md") for name in mmnl_cli.__all__)


def test_the_command_reference_is_current(capsys):
    runpy.run_path(str(ROOT / "docs" / "make_reference.py"), run_name="__main__")
    assert text_of("docs/commands.md") == capsys.readouterr().out, "run `make docs`"


def test_the_pages_name_only_flags_that_exist():
    others = {"--long", "--quick", "--compile-bytecode"}  # of zstd, the benchmarks and uv
    flags = {page: set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text_of(page))) for page in PAGES}
    assert set().union(*flags.values()) - others == flags["docs/commands.md"] - others


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_the_code_names_only_pages_that_exist():
    modules = [path for folder in ("mmnl_cli", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    named = {(page, path.name) for path in modules for page in re.findall(r"docs/[\w-]+\.md", text_of(path))}
    assert not {(page, module) for page, module in named if page not in DOCS}
