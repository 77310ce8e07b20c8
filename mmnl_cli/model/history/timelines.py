"""Events in order of key and time, and compiled searches for the last one before a moment.

A search gives -1 where there is no such event. An array with a value for each event therefore ends in an
extra 0, which that index reads.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.model.history.keys import pair_keys


@dataclass(frozen=True)
class Timelines:
    """For each key, counts at distinct times."""

    keys: Integers  # (keys,) rising
    starts: Integers  # (keys + 1,) where each one's events start
    times: Floats  # (events,) rising within a key
    totals: Floats  # (events + 1,) the key's counts up to and including each event

    @classmethod
    def of(cls, keys: Codes | Integers, times: pl.Series, counts: pl.Series) -> Self:
        """Index events that are in any order. Those of one key and time are added up."""
        events = pl.DataFrame({"key": keys.astype(np.int64), "time": times, "count": counts})
        events = events.group_by("key", "time").sum().sort("key", "time")
        distinct, starts = np.unique(events["key"].to_numpy(), return_index=True)
        totals = events.select(pl.col("count").cum_sum().over("key")).to_series()
        return cls(
            keys=distinct,
            starts=np.append(starts, len(events)),
            times=events["time"].to_numpy(writable=True),
            totals=np.append(totals, 0.0),
        )

    def event_keys(self) -> Integers:
        """The key of each event."""
        return self.keys.repeat(np.diff(self.starts))

    def decayed_totals(self, ticks: Integers, decay: float) -> Floats:
        """The (events + 1,) totals in which counts shrink by `decay` for each of the events' `ticks`."""
        decayed = np.zeros(len(self.totals))
        _decay(self.starts, self.totals, ticks, decay, decayed)
        return decayed

    def last_before(self, keys: Codes | Integers, times: Floats) -> Integers:
        """Each key's last event strictly before the time that goes with it."""
        events = np.empty(len(keys), np.int64)
        _search_keys(self.keys, self.starts, self.times, keys.astype(np.int64), times, events)
        return events

    def total_before(self, keys: Codes | Integers, times: Floats) -> Floats:
        """Each key's counts strictly before the time that goes with it."""
        return self.totals[self.last_before(keys, times)]

    def last_before_offers(self, types: Codes, times: Floats, offsets: Integers, items: Codes) -> Codes:
        """Do as `last_before` for each offer, where a key pairs a type and an item. Times are the rows'."""
        events = np.empty(len(items), np.int32)
        places = np.full(int(items.max(initial=-1)) + 1, -1, np.int32)
        order = np.argsort(types)
        first_keys = pair_keys(types, np.zeros_like(types))
        _search_offers(
            self.keys, self.starts, self.times, order, first_keys, times, offsets, items, places, events
        )
        return events


@kernel
def _decay(starts: Integers, totals: Floats, ticks: Integers, decay: float, decayed: Floats) -> None:
    for key in range(len(starts) - 1):
        decayed[starts[key]] = totals[starts[key]]
        for event in range(starts[key] + 1, starts[key + 1]):
            left = decayed[event - 1] * decay ** float(ticks[event] - ticks[event - 1])
            decayed[event] = left + (totals[event] - totals[event - 1])


@step
def _first_from(values: Floats | Integers, low: int, high: int, value: float) -> int:
    """The first index from `low` whose value is at least `value`, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@step
def _last_before(starts: Integers, event_times: Floats, place: int, time: float) -> int:
    later = _first_from(event_times, starts[place], starts[place + 1], time)
    return later - 1 if later > starts[place] else -1


@kernel
def _search_keys(
    keys: Integers, starts: Integers, event_times: Floats, sought: Integers, times: Floats, events: Integers
) -> None:
    place = 0
    for query, key in enumerate(sought):
        if query == 0 or key != sought[query - 1]:
            place = _first_from(keys, 0, len(keys), key)
        found = place < len(keys) and keys[place] == key
        events[query] = _last_before(starts, event_times, place, times[query]) if found else -1


@kernel
def _search_offers(
    keys: Integers,
    starts: Integers,
    event_times: Floats,
    order: Integers,
    first_keys: Integers,  # (rows,) that of the row's type and item 0
    times: Floats,
    offsets: Integers,
    items: Codes,
    places: Codes,
    events: Codes,
) -> None:
    """Go through the rows type by type, with `places` holding the place of each of the type's items' keys."""
    first = 0
    for position, row in enumerate(order):
        lowest = first_keys[row]
        if position == 0 or lowest != first_keys[order[position - 1]]:
            first = _first_from(keys, 0, len(keys), lowest)
            for place in range(first, _first_from(keys, first, len(keys), lowest + len(places))):
                places[keys[place] - lowest] = place
        for offer in range(offsets[row], offsets[row + 1]):
            place = places[items[offer]] if items[offer] >= 0 else -1
            bought = place >= first  # the places of earlier types are lower
            events[offer] = _last_before(starts, event_times, place, times[row]) if bought else -1
