import os

import pytest

from mmnl_cli.fitting.checkpoints import Checkpoints
from mmnl_cli.model import Model
from tests.conftest import ROOT


def model():
    return Model.load(ROOT / "tests" / "released" / "model_v1.parquet")


def test_failed_saves_are_one_warning_and_later_ones_are_tried(tmp_path, caplog):
    path = tmp_path / "volume" / "checkpoint"
    checkpoints = Checkpoints(str(path), seconds=0)
    checkpoints.offer(model)
    checkpoints.offer(model)
    path.parent.mkdir()
    checkpoints.offer(model)
    (warning,) = caplog.messages
    assert "checkpoint was not saved" in warning
    assert "there is no folder" in warning
    assert Model.load(path).rank == model().rank


def test_a_pipe_is_not_read_to_see_if_it_holds_a_checkpoint(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(Model, "load", lambda _: pytest.fail("this would wait for ever"))
    Checkpoints(str(tmp_path / "pipe"), seconds=0).discard(keep=None)
