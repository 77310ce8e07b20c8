import mmap
from typing import NamedTuple

import numpy as np
import pytest

import mmnl_cli
from mmnl_cli import DataError
from mmnl_cli.fitting.likelihood.kernel import SCRATCH_ROWS, sweep
from mmnl_cli.fitting.stores import buckets, local, memory
from mmnl_cli.fitting.stores.spilling import SpillingStore
from tests.fitting.oracle import likelihood_of, rows_log, simulated, utilities


class Pair(NamedTuple):
    numbers: np.ndarray
    nothing: np.ndarray


def test_spilled_arrays_come_back_and_leave_no_file(tmp_path):
    store = SpillingStore(budget=100, folder=tmp_path)
    pairs = [Pair(np.arange(size).reshape(-1, 2), np.zeros((0, 3), np.float32)) for size in (10, 5000, 6)]
    loaders = [store.keep(pair) for pair in pairs]
    assert (store.held, store.spilled) == (80, 8 * 5006)
    assert not list(tmp_path.iterdir())
    for pair, load in zip(pairs, loaders, strict=True):
        for before, after in zip(pair, load(), strict=True):
            np.testing.assert_array_equal(before, after, strict=True)
    store.close()


@pytest.mark.parametrize("method", ["auto", "nuclear"])
def test_a_fit_from_disk_equals_the_fit_in_memory(monkeypatch, method):
    log = simulated(50, 40, 2, 10_000, prices=True, no_purchase_rate=0.2)[1]
    stores = []

    class Watched(SpillingStore):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.has_spilled = False
            stores.append(self)

        def keep(self, arrays):
            load = super().keep(arrays)
            self.has_spilled |= self.spilled > 0
            return load

    monkeypatch.setattr(buckets, "SHARD_OFFERS", 20_000)
    monkeypatch.setattr(local, "SpillingStore", Watched)
    in_memory, on_disk = (
        mmnl_cli.fit(log, method=method, features=["price"], memory_limit=limit)
        for limit in (None, memory.BASELINE + 2e6)
    )
    assert [store.has_spilled for store in stores] == [False, False, True, True]
    np.testing.assert_array_equal(utilities(on_disk), utilities(in_memory))


def test_factors_that_cannot_fit_are_refused():
    with pytest.raises(DataError, match=r"needs 0\.\d+ GB besides the log.*--memory-limit"):
        mmnl_cli.fit(simulated(5000, 500, 1, 20_000)[1], memory_limit=memory.BASELINE + 1e6)


def test_the_kernel_reads_offers_past_two_to_the_32(tmp_path):
    """A sparse file stands in for four billion earlier offers."""
    with likelihood_of(rows_log("a,x,x|y a,z,y|z|x"), method="pooled") as likelihood:
        shard = likelihood.shards.shards[0].load()
    with (tmp_path / "slots").open("w+b") as file:
        file.truncate(4 * (2**32 + len(shard.slots)))
        slots = np.frombuffer(mmap.mmap(file.fileno(), 0), np.uint32)
    slots[2**32 :] = shard.slots
    far = shard._replace(slots=slots, offer_offsets=shard.offer_offsets + 2**32)
    u, v, totals = np.zeros((1, 8), np.float32), np.zeros((3, 8), np.float32), np.zeros(1)
    sweep(
        far, 0, 1, 0, False, u, v, u, v, u.copy(), v.copy(), totals, np.zeros((SCRATCH_ROWS, 16), np.float32)
    )
    assert totals[0] == pytest.approx(np.log(2 * 3))
