"""Which items of a revenues table count as the range that the shop has now."""

import logging

import numpy as np
import polars as pl

import mmnl_cli
from tests.decisions.shops import model_of

DAY = 86_400


def test_a_listed_item_is_present_unless_its_silence_shows_it_gone(caplog):
    items = ["steady", "twice", "monthly", "unsold", "stopped"]
    model = model_of(
        [[0] * 5],
        items=items,
        of_items={
            "offered": [500] * 5,
            "chosen": [90, 2, 6, 0, 90],
            "first_offered": np.zeros(5),
            "last_sold": np.array([200, 150, 160, np.nan, 160]) * DAY,
        },
        log={"first_time": 0, "last_time": 200 * DAY, "dated": True},
    )
    caplog.set_level(logging.INFO, "mmnl_cli")
    mmnl_cli.recommend(model, pl.DataFrame({"item": items, "revenue": 1}), one_for_all=True)
    assert "present range of 4 items" in caplog.text
    assert "adds 1, highest earning first: 'stopped'" in caplog.text
