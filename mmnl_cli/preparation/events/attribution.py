"""From shown and chosen items to observations, in two steps: `match`, and then `gather`.

Items come as a row for each item that an event names, with these columns.

- `chosen`, which tells the two apart.
- `visitor`, a hash of what ties a choice to an assortment. That is the type, wherever choices have one.
- `type` and `item`.
- `time`, on the scale of a `Clock`.
- `case`, a hash, or null for an event that has none.
- For shown items, their values: `position` and features. A null there is a gap.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import polars as pl


@dataclass(frozen=True)
class Outcome:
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

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(*map(sum, zip(astuple(self), astuple(other), strict=True)))


def match(rows: pl.DataFrame, values: Sequence[str], window: float | None) -> tuple[pl.DataFrame, Outcome]:
    """A row for each offer, with a hash of its assortment as `number`, and whether it was `chosen`.

    `rows` must have all the rows of each pair of a visitor and an item that it has any of. A choice may come
    up to `window` after its item was shown. If that is None, only cases tie the two.
    """
    moment = pl.when(pl.col("case").is_null()).then("time")
    number = pl.struct("visitor", "type", "case", moment).hash()
    showings = rows.filter(~pl.col("chosen")).drop("chosen").with_columns(number=number)
    chosen = rows.filter("chosen").select("visitor", "case", "time", "item")
    clicks = chosen.unique()
    matched = _matched(clicks, showings, window)
    choices = matched.drop_nulls("number").select("number", "item", chosen=True).unique()
    offers = _first_showings(showings, values).join(choices, on=["number", "item"], how="left")

    unmatched = matched.filter(pl.col("number").is_null())
    outcome = Outcome(
        repeated_offers=len(showings) - len(offers),
        choices=len(clicks),
        repeated_choices=len(chosen) - len(unmatched) - len(choices),
        unmatched_choices=len(unmatched),
        late_choices=int(unmatched["late"].sum()),
    )
    return offers.drop("visitor", "case").with_columns(pl.col("chosen").fill_null(False)), outcome


def gather(offers: pl.DataFrame, items: pl.Series, values: Sequence[str]) -> tuple[pl.DataFrame, Outcome]:
    """The observations, in order of time: `type`, `choice`, `assortment`, `time` and the `values`.

    `offers`, from `match`, must be whole assortments. `items` has all that were ever shown, in the order in
    which to list those that have no position.
    """
    position = ["position"] if "position" in values else []
    in_order = offers.sort("number", *position, pl.col("item").cast(pl.Enum(items)))
    assortments = in_order.group_by("number", maintain_order=True).agg(
        pl.first("type"),
        pl.min("time"),
        pl.col("item").alias("assortment"),
        *values,
    )
    with_gaps = offers.filter(pl.any_horizontal(False, *(pl.col(name).is_null() for name in values)))
    complete = assortments.join(with_gaps, on="number", how="anti")
    choices = offers.filter("chosen").select("number", choice="item")
    log = complete.join(choices, on="number", how="left").sort("time", "type", "number", "choice")
    outcome = Outcome(
        observations=len(log),
        assortments=len(complete),
        no_purchases=log["choice"].null_count(),
        lone_items=int((complete["assortment"].list.len() == 1).sum()),
        incomplete=len(assortments) - len(complete),
    )
    return log.select("type", "choice", "assortment", "time", *values), outcome


def _first_showings(showings: pl.DataFrame, values: Sequence[str]) -> pl.DataFrame:
    """Keep one row for each item of an assortment. The values break ties, so the events' order never does."""
    offer = pl.struct("number", "item").hash()
    is_repeated = showings.select(offer.is_duplicated()).to_series()
    if not is_repeated.any():
        return showings
    repeated = showings.filter(is_repeated).sort("time", *values, nulls_last=True)
    return pl.concat([showings.filter(~is_repeated), repeated.filter(offer.is_first_distinct())])


def _matched(clicks: pl.DataFrame, showings: pl.DataFrame, window: float | None) -> pl.DataFrame:
    """Give each click the `number` of its assortment, or null, and say whether it came too `late`."""
    clicked = showings.select("visitor", "case", "item", "time", "number", shown_at="time").join(
        clicks, on=["visitor", "item"], how="semi"
    )
    clicked = clicked.sort("time", "number")
    clicks = clicks.sort("time")

    # A click that names its case needs no guess, and may be stamped before it: views are often sent late.
    own_case = clicks.join_asof(
        clicked.drop_nulls("case"),
        on="time",
        by=["visitor", "case", "item"],
        strategy="nearest",
        check_sortedness=False,
    )
    if window is None:
        return own_case.with_columns(late=False)
    has_case = pl.col("number").is_not_null()
    latest = (
        own_case.filter(~has_case)
        .select(clicks.columns)
        .join_asof(clicked.drop("case"), on="time", by=["visitor", "item"], check_sortedness=False)
    )
    candidates = pl.concat([own_case.filter(has_case), latest])
    late = ((pl.col("time") - pl.col("shown_at")).abs() > window).fill_null(False)
    return candidates.with_columns(number=pl.when(~late).then("number"), late=late)
