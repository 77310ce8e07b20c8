"""Telling a table's views and clicks from its other events."""

from collections.abc import Sequence

from mmnl_cli.preparation.events.items.columns import own_choice_column, shown_column
from mmnl_cli.preparation.events.items.lists import has_marks, is_filled
from mmnl_cli.preparation.events.options import EventOptions
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import columns_called
from mmnl_cli.tables.table import Table

# Likeliest first. Where lists are viewed, a plain view is that of one item's page.
_SHOWN = (
    *("view_item_list", "Product List Viewed", "list_view", "product_list_view", "impression", "impressions"),
    *("product_impression", "item_impression", "shown", "show", "display", "view", "viewed"),
)
_CHOSEN = (
    *("select_item", "Product Clicked", "list_click", "product_click", "item_click", "click", "clicked"),
    *("chosen", "select", "add_to_cart", "Product Added", "cart", "purchase", "buy", "Order Completed"),
)


def holds_own_choices(table: Table, event_col: str | None, options: EventOptions) -> bool:
    """Whether the rows that show items also say which was chosen."""
    item_col = shown_column(table, options.item_col)
    if item_col is None:
        return False
    if options.choice_col or has_marks(table.column(item_col)):
        return True
    choice_col = own_choice_column(table, None, item_col)
    if choice_col is None or event_col is None:
        return choice_col is not None
    # Among events of several kinds, a view and the click that repeats its list are one assortment, not two.
    showing = table.filter(is_filled(table.column(item_col)))
    return showing.ids(event_col).n_unique() == 1 and is_filled(showing.column(choice_col)).any()


def flags_for(event_names: Sequence[str]) -> list[str]:
    """Return --shown and --chosen with the likeliest of these names, or nothing if either has none."""
    shown = columns_called(event_names, map(name_key, _SHOWN))
    chosen = columns_called(event_names, map(name_key, _CHOSEN))
    return ["--shown", shown[0], "--chosen", chosen[0]] if shown and chosen else []


def usual_event_names() -> list[str]:
    """The names that trackers give to views and clicks."""
    return [*_SHOWN, *_CHOSEN]
