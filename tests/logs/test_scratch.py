"""What is spilled to disk comes back as it was."""

from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

from mmnl_cli import DataError
from mmnl_cli.logs.scratch import ScratchStore


class Pair(NamedTuple):
    numbers: np.ndarray
    nothing: np.ndarray


def test_spilled_arrays_come_back_and_leave_no_file(tmp_path):
    pairs = [Pair(np.arange(size).reshape(-1, 2), np.zeros((0, 3), np.float32)) for size in (10, 5000, 6)]
    with ScratchStore(budget=100, folder=tmp_path) as store:
        loaders = [store.keep_arrays(pair) for pair in pairs]
        assert (store.held, store.spilled) == (80, 8 * 5006)
        assert not list(tmp_path.iterdir())
        for pair, load in zip(pairs, loaders, strict=True):
            for before, after in zip(pair, load(), strict=True):
                np.testing.assert_array_equal(before, after, strict=True)


def test_frames_can_be_loaded_between_writes():
    frames = [pl.DataFrame({"id": [f"i{size}"] * size, "list": [[size]] * size}) for size in (1, 500, 3)]
    with ScratchStore(budget=0) as store:
        loaders = []
        for frame in frames:
            loaders.append(store.keep_frame(frame))
            assert loaders[0]().equals(frames[0])
        assert all(load().equals(frame) for load, frame in zip(loaders, frames, strict=True))


def test_a_folder_that_cannot_be_written_is_named_with_the_fix(tmp_path):
    with pytest.raises(DataError, match=r"scratch data to .*absent.* Try another\.$"):
        ScratchStore(0, tmp_path / "absent", fix="Try another.").keep_frame(pl.DataFrame({"x": [1]}))
