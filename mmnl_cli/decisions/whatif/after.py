"""The table of `--after`, which may be a plan, a revenues table or a list of prices."""

import polars as pl

from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.inputs.checks import refuse_conflicts
from mmnl_cli.decisions.inputs.columns import item_column, type_column
from mmnl_cli.decisions.inputs.revenues import read_catalogue
from mmnl_cli.decisions.whatif.plan import Plan, is_nested, plan_in
from mmnl_cli.errors import DataError
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.prices import price_columns
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import sure_columns, usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions


def read_after(
    model: Model, source: TableInput, options: TableOptions
) -> Plan | Catalogue | dict[str, float]:
    """Tell by its columns what the table is, and read it as that."""
    features = [feature.column for feature in feature_columns(model)]
    expect = [*usual_names("item", "revenue", "price", "type", "category", "group"), "assortment", *features]
    table = read_table(source, options.for_side_tables(), expect=expect)
    if is_nested(table) or table.has("expected_revenue"):  # which `recommend` wrote
        return plan_in(table, model)
    if table.has("revenue") or sure_columns(table, "revenue"):
        return read_catalogue(model, table, None, options, unmodelled_prices(model))
    if prices := [*filter(table.has, price_columns(model)), *sure_columns(table, "price")]:
        return _prices(table, prices[0], model)
    if unused := [name for name in features if table.has(name)]:
        raise DataError(
            f"{table.name} sets '{unused[0]}', and has no column 'revenue'. Add one. If the table is a plan, "
            f"remove '{unused[0]}' instead."
        )
    return plan_in(table, model)


def unmodelled_prices(model: Model) -> list[str]:
    """The column to read beside the model's features, to see whether prices change unnoticed."""
    return [] if price_columns(model) else ["price"]


def _prices(table: Table, column: str, model: Model) -> dict[str, float]:
    item_col = item_column(table, model.items.ids)
    if type_column(table, model.types.ids, taken=[item_col, column]):
        raise DataError(
            f"{table.name} has prices for each type, and no column 'revenue'. Add one, as in --revenues."
        )
    items = table.ids(item_col, among=model.items.ids, allow_missing=False)
    rows = pl.DataFrame({"item": items, "price": table.numbers(column)})
    refuse_conflicts(table, rows, ["item"], ["price"])
    return dict(rows.iter_rows())
