"""Exports of orders, which give what holds for a whole order on its first line only."""

import polars as pl

from mmnl_cli.preparation.till.parts import in_parts

_BASKET = pl.col("basket")


def starts_order(baskets: pl.Series, files: pl.Series) -> pl.Series:
    """Mark the lines that do not go on with the basket of the line before."""
    return ((baskets != baskets.shift()) | (files != files.shift())).fill_null(True)


def filled_down(values: pl.Series, starts: pl.Series) -> pl.Series:
    """Fill each gap from the line above, but never from before the start of its order."""
    if not values.has_nulls():
        return values
    row = pl.int_range(len(values), dtype=pl.UInt32)
    source = pl.select(pl.when(starts | values.is_not_null()).then(row).forward_fill()).to_series()
    return values.gather(source)


def for_whole_order(values: pl.Series, starts: pl.Series) -> pl.Series:
    """Fill the gaps of a column that no order has on any line but its first. Others stay as they are."""
    return values if (values.is_not_null() & ~starts).any() else filled_down(values, starts)


def with_baskets_filled(lines: pl.DataFrame, files: pl.Series) -> pl.DataFrame:
    """Give a line with an item, but no basket, time or type, the basket of the line above."""
    goes_on = pl.all_horizontal(pl.col("basket", "time").is_null(), pl.col("item").is_not_null())
    goes_on &= pl.col("type").is_null() | (pl.col("type").n_unique() == 1)
    if not lines["time"].has_nulls():
        return lines
    starts = ~lines.select(goes_on).to_series() | (files != files.shift()).fill_null(True)
    return lines.with_columns(filled_down(lines["basket"], starts))


def with_times_and_stores_filled(lines: pl.DataFrame, starts: pl.Series) -> pl.DataFrame:
    """Give lines the time and store of their order: from above, or else if its other lines all agree."""
    for name in ("time", "store"):
        lines = lines.with_columns(filled_down(lines[name], starts))
        gaps = lines[name].is_null() & lines["basket"].is_not_null()
        if gaps.any():
            known = lines.select("basket", name).filter(_BASKET.is_in(lines["basket"].filter(gaps).implode()))
            agreed = known.drop_nulls().unique().filter(_BASKET.is_unique())
            if len(agreed):
                of_basket = _BASKET.replace_strict(agreed["basket"], agreed[name], default=None)
                lines = lines.with_columns(pl.col(name).fill_null(of_basket))
    return lines


def with_types_filled(lines: pl.DataFrame, starts: pl.Series) -> pl.DataFrame:
    """Give lines the type of their order. An order with none on any line is a guest's, and stays so.

    Tills number their receipts afresh, so lines are one order only if they follow each other in one store on
    one day, or have the very same store and time.
    """
    if not lines["type"].has_nulls():
        return lines
    elsewhere = (pl.col("day") != pl.col("day").shift()) | (pl.col("store") != pl.col("store").shift())
    starts = starts | lines.select(elsewhere.fill_null(True)).to_series()
    lines = lines.with_columns(filled_down(lines["type"], starts))
    order = ["basket", "store", "time"]
    found = []
    for part in in_parts(lines.select("row", "type", "day", *order), "day"):
        guests = part.filter(pl.col("type").is_null())
        known = part.drop_nulls("type").join(guests, on=order, how="semi").select("type", *order).unique()
        found.append(guests.drop("type").join(known.filter(pl.struct(order).is_unique()), on=order))
    filled = pl.concat(found)
    return lines.with_columns(lines["type"].scatter(filled["row"], filled["type"])) if len(filled) else lines
