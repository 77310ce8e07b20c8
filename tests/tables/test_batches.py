"""Using batches on a second thread."""

import time

import pytest

from mmnl_cli.tables.batches import one_behind


@pytest.mark.parametrize("threads", [1, 2])
def test_batches_are_used_in_order_and_the_maker_is_never_far_ahead(threads):
    used = []

    def use(batch):
        time.sleep(0.002)
        used.append(batch)

    with one_behind(use, threads=threads) as hand_over:
        for batch in range(10):
            hand_over(batch)
            assert len(used) >= batch
    assert used == list(range(10))


@pytest.mark.parametrize("bad", [0, 2])
def test_a_failure_on_any_batch_reaches_the_maker(bad):
    with pytest.raises(ZeroDivisionError), one_behind(lambda n: 1 / (n - bad), threads=2) as hand_over:
        for batch in range(3):
            hand_over(batch)
