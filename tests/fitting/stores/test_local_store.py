import numpy as np
import pytest

import mmnl_cli
from mmnl_cli import DataError
from mmnl_cli.fitting.stores import planning
from mmnl_cli.logs.scratch import ScratchStore
from tests.fitting.oracle import simulated, utilities

TIGHT = planning.BASELINE + 2e6


@pytest.fixture(scope="module")
def log():
    return simulated(50, 40, 2, 10_000, prices=True, no_purchase_rate=0.2)[1]


@pytest.mark.parametrize("method", ["auto", "nuclear"])
def test_a_fit_from_disk_equals_the_fit_in_memory(monkeypatch, log, method):
    spilled = set()
    keep = ScratchStore.keep_arrays

    def watched(store, arrays):
        load = keep(store, arrays)
        if store.spilled:
            spilled.add(type(arrays).__name__)
        return load

    monkeypatch.setattr(planning, "SHARD_OFFERS", 20_000)
    monkeypatch.setattr(ScratchStore, "keep_arrays", watched)
    in_memory = mmnl_cli.fit(log, method=method, features=["price"])
    assert not spilled
    on_disk = mmnl_cli.fit(log, method=method, features=["price"], memory_limit=TIGHT)
    assert spilled == {"Bucketed", "TypeShard"}
    np.testing.assert_array_equal(utilities(on_disk), utilities(in_memory))


def test_factors_that_cannot_fit_are_refused():
    with pytest.raises(DataError, match=r"needs 0\.\d+ GB besides the log.*--memory-limit"):
        mmnl_cli.fit(simulated(5000, 500, 1, 20_000)[1], memory_limit=planning.BASELINE + 1e6)
