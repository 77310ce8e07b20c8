"""What a buyer needs to know of each item, to check a plan."""

import numpy as np
import polars as pl

from mmnl_cli.decisions.cautions import doubts
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.model.rows import positions


def item_labels(shop: Shop) -> pl.Series:
    """Each item's name, from the revenues table or else the model's attributes, or null."""
    labels = shop.catalogue.labels
    effects = shop.model.item_attributes
    if effects is None or effects.table.labels is None:
        return labels
    rows = positions(shop.catalogue.items, effects.table.ids)
    return labels.fill_null(effects.table.labels.cast(pl.String).extend_constant(None, 1).gather(rows))


def item_details(shop: Shop) -> pl.DataFrame:
    """A row for each of the catalogue's items: name, sales, last_sold and caution."""
    model = shop.model
    rows = model.items.find(shop.catalogue.items)
    sales = pl.Series(np.append(model.items.detail("chosen"), 0)[rows], nan_to_null=True)
    if (sales == sales.round()).all():  # weights can make them fractional
        sales = sales.cast(pl.Int64)
    last_sold = pl.Series(np.append(model.items.detail("last_sold"), np.nan)[rows], nan_to_null=True)
    if model.info.get("log", {}).get("dated"):
        last_sold = pl.from_epoch(last_sold.floor().cast(pl.Int64), "s").dt.date()

    causes = [
        pl.when(pl.Series(marked)).then(pl.lit(cause))
        for cause, marked in doubts(model, shop.catalogue).items()
    ]
    caution = pl.concat_str(causes, separator="; ", ignore_nulls=True).replace("", None)
    columns = {"name": item_labels(shop), "sales": sales, "last_sold": last_sold}
    return pl.DataFrame(columns).with_columns(caution=caution)
