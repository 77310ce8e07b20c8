import json

import pytest

from tests.decisions.shops import model_of

LOG = "type,choice,assortment\na,x,x|y\na,p,p|q\n"


@pytest.fixture
def model():
    return model_of([[1, 0, 2], [0, 3, 1]], items=["[red]", "\x1b[2J", "tea"], finding="By hand.").to_bytes()


def test_a_log_and_a_model_are_told_apart_in_a_pipe(mmnl, model):
    assert json.loads(mmnl("inspect", "-", "--format", "json", input=LOG).stdout)["disconnected_groups"] == 2
    assert json.loads(mmnl("inspect", "-", "--format", "json", input=model).stdout)["rank"] == 2


def test_a_log_s_report_says_what_cannot_be_compared(mmnl, tmp_path):
    report = mmnl("inspect", "-", "--format", "table", "--plot", "log.png", input=LOG).stdout.decode()
    assert "cannot be compared" in " ".join(report.split())
    assert b"cannot be compared" in mmnl("inspect", "-", input=LOG).stdout
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_s_report_shows_ids_as_text(mmnl, model):
    report = mmnl("inspect", "-", "--format", "table", input=model).stdout.decode()
    assert report.startswith("By hand.")
    assert "[red]" in report
    assert "\x1b" not in report


@pytest.mark.parametrize(
    ("flags", "lines"),
    [
        (["--type", "t0", "--top", 1], ["type,item,utility,above_average", "t0,tea,2.0,0.5"]),
        (["--utilities", "--type", "t1"], ["type,item,utility", "t1,[red],0.0"]),
        (["--similar-items", "tea"], ["item,correlation,distance", "[red],1.0,0.0"]),
    ],
)
def test_each_view_is_a_table(mmnl, model, flags, lines):
    assert mmnl("inspect", "-", *flags, input=model).stdout.decode().splitlines()[:2] == lines


def test_views_need_a_model_and_come_one_at_a_time(mmnl, model):
    assert "looks into a model" in mmnl("inspect", "-", "--type", "a", input=LOG, status=2).stderr
    assert "one at a time" in mmnl("inspect", "-", "--utilities", "--similar-types", "t0", status=2).stderr
    assert "cut off" in mmnl("inspect", "-", input=model[:-20], status=1).stderr
