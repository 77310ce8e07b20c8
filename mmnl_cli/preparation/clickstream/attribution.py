"""From shown and chosen items to observations, in two steps: `match_clicks`, and then `to_observations`.

Items come as a row for each item that an event names, with these columns.

- `chosen`, which tells the two apart.
- `visitor`, a hash of what ties a choice to an assortment. That is the type, wherever choices have one.
- `type` and `item`.
- `time`, on the scale of an `EventClock`.
- `case`, a hash, or null for an event that has none.
- Any of the `LIST_KEYS`: hashes, or null, that say which list the item was shown in or chosen from.
- For shown items, their values: `position` and features. A null there is a gap.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import polars as pl

LIST_KEYS = ("list id", "list name")


@dataclass(frozen=True)
class MatchCounts:
    """What became of the events. A choice is one item of one chosen event."""

    observations: int = 0
    assortments: int = 0
    no_purchases: int = 0
    lone_items: int = 0  # assortments of one item
    incomplete: int = 0  # assortments left out for a gap in their values
    repeated_offers: int = 0
    choices: int = 0  # without exact duplicates
    repeated_choices: int = 0  # duplicates, and further choices of an item from one assortment
    unmatched_choices: int = 0
    late_choices: int = 0  # those of the unmatched whose item had been shown, but too long before

    def __add__(self, other: "MatchCounts") -> "MatchCounts":
        return MatchCounts(*map(sum, zip(astuple(self), astuple(other), strict=True)))


def match_clicks(
    rows: pl.DataFrame, values: Sequence[str], window: float | None
) -> tuple[pl.DataFrame, MatchCounts]:
    """Return a row for each offer, with a hash of its assortment as `number`, and whether it was `chosen`.

    `rows` must have all the rows of each pair of a visitor and an item that it has any of. A choice may come
    up to `window` after its item was shown. If that is None, only cases tie the two.
    """
    lists = [key for key in LIST_KEYS if key in rows]
    occasion = pl.when(pl.col("case").is_null()).then(pl.struct("time", *lists).hash()).alias("occasion")
    number = pl.struct("visitor", "type", "case", occasion).hash()
    impressions = rows.filter(~pl.col("chosen")).drop("chosen").with_columns(number=number)
    chosen = rows.filter("chosen").select("visitor", "case", "time", "item", *lists)
    clicks = chosen.unique()
    matched = _matched(clicks, impressions, lists, window)
    choices = matched.drop_nulls("number").select("number", "item", chosen=True).unique()
    offers = _first_impressions(impressions, values).join(choices, on=["number", "item"], how="left")

    unmatched = matched.filter(pl.col("number").is_null())
    counts = MatchCounts(
        repeated_offers=len(impressions) - len(offers),
        choices=len(clicks),
        repeated_choices=len(chosen) - len(unmatched) - len(choices),
        unmatched_choices=len(unmatched),
        late_choices=int(unmatched["late"].sum()),
    )
    return offers.drop("visitor", "case", *lists).with_columns(pl.col("chosen").fill_null(False)), counts


def to_observations(
    offers: pl.DataFrame, items: pl.Series, values: Sequence[str]
) -> tuple[pl.DataFrame, MatchCounts]:
    """Return the observations, in order of time: `type`, `choice`, `assortment`, `time` and the `values`.

    `offers`, from `match_clicks`, must be whole assortments. `items` has all that were ever shown, in the
    order in which to list those that have no position.
    """
    position = ["position"] if "position" in values else []
    in_order = offers.sort("number", *position, pl.col("item").cast(pl.Enum(items)))
    assortments = in_order.group_by("number", maintain_order=True).agg(
        pl.first("type"), pl.min("time"), *values, assortment="item"
    )
    with_gaps = offers.filter(pl.any_horizontal(False, *(pl.col(name).is_null() for name in values)))
    complete = assortments.join(with_gaps, on="number", how="anti")
    choices = offers.filter("chosen").select("number", choice="item")
    log = complete.join(choices, on="number", how="left").sort("time", "type", "number", "choice")
    counts = MatchCounts(
        observations=len(log),
        assortments=len(complete),
        no_purchases=log["choice"].null_count(),
        lone_items=int((complete["assortment"].list.len() == 1).sum()),
        incomplete=len(assortments) - len(complete),
    )
    return log.select("type", "choice", "assortment", "time", *values), counts


def _first_impressions(impressions: pl.DataFrame, values: Sequence[str]) -> pl.DataFrame:
    """Keep one row for each item of an assortment. The values break ties, so the events' order never does."""
    offer = pl.struct("number", "item").hash()
    is_repeated = impressions.select(offer.is_duplicated()).to_series()
    if not is_repeated.any():
        return impressions
    repeated = impressions.filter(is_repeated).sort("time", *values, nulls_last=True)
    return pl.concat([impressions.filter(~is_repeated), repeated.filter(offer.is_first_distinct())])


def _matched(
    clicks: pl.DataFrame, impressions: pl.DataFrame, lists: Sequence[str], window: float | None
) -> pl.DataFrame:
    """Give each click the `number` of its assortment, or null, and say whether it came too `late`."""
    clicked = impressions.select("visitor", "case", "item", "time", "number", *lists, shown_at="time")
    clicked = clicked.join(clicks, on=["visitor", "item"], how="semi").sort("time", "number")

    def joined(clicks: pl.DataFrame, views: pl.DataFrame, *keys: str) -> pl.DataFrame:
        # A click that names its case needs no guess, and may be stamped before it: views are often sent late.
        return clicks.sort("time").join_asof(
            views.drop_nulls(keys) if keys else views,
            on="time",
            by=["visitor", "item", *keys],
            strategy="nearest" if keys == ("case",) else "backward",
            check_sortedness=False,
            suffix=" shown",
        )

    candidates = joined(clicks, clicked, "case")
    if window is None:
        return candidates.with_columns(late=False)
    is_open = pl.col("number").is_null()
    for rank, keys in enumerate([*([key] for key in lists), []]):
        latest = joined(candidates.filter(is_open).select(clicks.columns), clicked, *keys)
        # A click from a list whose view was lost is no choice from another list.
        is_elsewhere = pl.coalesce(*(pl.col(key) != pl.col(f"{key} shown") for key in lists[:rank]), False)
        latest = latest.with_columns(pl.when(~is_elsewhere).then(pl.col("number", "shown_at")))
        candidates = pl.concat([candidates.filter(~is_open), latest], how="diagonal")
    late = ((pl.col("time") - pl.col("shown_at")).abs() > window).fill_null(False)
    return candidates.with_columns(number=pl.when(~late).then("number"), late=late)
