"""Write sample_data/clicks.csv: two simulated weeks of list views and clicks in an online shop for teas.

python sample_data/make_clicks.py
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

# Name, price, and how much it is liked. The shop tends to put the dear teas on top, and they are liked least.
TEAS = [
    ("Assam", 3.20, 0.9),
    ("Breakfast Blend", 2.40, 0.2),
    ("Earl Grey", 2.90, 1.2),
    ("Lapsang Souchong", 4.60, -0.9),
    ("Jasmine Green", 3.80, -0.4),
    ("Sencha", 4.90, -0.5),
    ("Camomile", 2.20, -0.3),
    ("Peppermint", 1.90, 0.0),
]
VISITORS, PAGES, PAGE_SIZE = 60, 900, 4
COST_OF_A_PLACE = 1.0  # the utility that an item loses for each place further down
OPENING = datetime(2026, 2, 2)


def clicks(seed: int = 0) -> pl.DataFrame:
    """A page gets at most one click. Some clicks are logged twice, and some come from a newsletter."""
    random = np.random.default_rng(seed)
    names, prices, liking = (np.array(column) for column in zip(*TEAS, strict=True))
    events = []
    for second in random.choice(14 * 86_400, PAGES, replace=False):
        visitor = f"V{random.integers(VISITORS) + 1:02}"
        time = OPENING + timedelta(seconds=int(second))
        stocked = random.choice(len(TEAS), PAGE_SIZE, replace=False)
        page = stocked[np.argsort(random.normal(-prices[stocked], 0.5))]
        events.append((time, visitor, "view_item_list", "|".join(names[page])))

        utilities = np.append(0.5 + liking[page] - COST_OF_A_PLACE * np.arange(PAGE_SIZE), 0)
        place = np.argmax(utilities + random.gumbel(size=len(utilities)))
        time += timedelta(seconds=int(random.integers(3, 90)))
        if place < PAGE_SIZE:
            events += [(time, visitor, "select_item", str(names[page[place]]))] * random.choice(
                [1, 2], p=[0.95, 0.05]
            )
        elif random.random() < 0.1:
            events.append((time + timedelta(hours=5), visitor, "select_item", str(random.choice(names))))
        elif random.random() < 0.2:
            events.append((time, visitor, "page_view", None))
    return pl.DataFrame(events, ["timestamp", "user_id", "event_name", "items"], orient="row").sort(
        "timestamp"
    )


if __name__ == "__main__":
    clicks().write_csv(Path(__file__).parent / "clicks.csv", datetime_format="%Y-%m-%d %H:%M:%S")
