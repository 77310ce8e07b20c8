"""What is known of each item that was shown: its position, and the features that the user asks for."""

import logging

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.model.features import as_levels
from mmnl_cli.preparation.events.columns import last_part
from mmnl_cli.preparation.events.items.columns import position_column, value_column
from mmnl_cli.preparation.events.items.lists import Items, holds_lists, parallel_values
from mmnl_cli.preparation.events.options import EventOptions
from mmnl_cli.preparation.events.report import Findings
from mmnl_cli.preparation.feature_names import check_feature_names, feature_column, without_logarithm
from mmnl_cli.tables.cells.scalars import first, is_missing
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import NO_COLUMN
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

OFFSETS = "sampling_offset"


class OfferValues:
    """Reads the values of shown items alike in all batches. Features get the names of `feature_column`."""

    def __init__(self, options: EventOptions, findings: Findings, *, has_offsets: bool) -> None:
        self._findings = findings
        positions = [name for name in options.features if name_key(last_part(name)) == "position"]
        self._needs_position = bool(positions or options.position_col)
        self._position_col = options.position_col
        if positions and "." in positions[0]:
            self._position_col = self._position_col or positions[0]
        self._features = [without_logarithm(name) for name in options.features if name not in positions]
        check_feature_names([last_part(name) for name in self._features])
        if any(name_key(last_part(name)) == "time" for name in self._features):
            raise UsageError("The log would have two columns named 'time'. Rename the --feature.")
        self._are_numbers = {OFFSETS: True}
        if has_offsets and OFFSETS not in self._features:
            self._features.append(OFFSETS)
        self._has_positions = False
        self._positions_are_whole = True
        self._first_without_position: str | None = None

    def read(self, table: Table, item_col: str, items: Items) -> list[pl.Series]:
        """`position` and the features, each with a value for every item."""
        values = [self._positions(table, item_col, items).alias("position")]
        for index, feature in enumerate(self._features):
            column = value_column(table, feature, item_col, "--feature")
            values.append(self._feature(table, feature, column, items).alias(feature_column(index)))
        return values

    def conclude(self, table_name: str) -> dict[str, str]:
        """The log's name for each value that it gets. Raises DataError if positions are lacking."""
        if self._needs_position and not self._has_positions:
            raise DataError(
                f"{table_name} does not say where items stood. Name a column with --position-col."
            )
        names = {"position": "position"} if self._has_positions else {}
        if self._has_positions and self._first_without_position:
            fault = f"{self._first_without_position}: the item has no position, as others do"
            if not self._needs_position:
                logger.warning("%s, so the log gets none. Fill it in, or add --position-col ''.", fault)
                names = {}
            elif not self._findings.skips_bad_rows:
                raise DataError(f"{fault}. Fill it in, or leave such assortments out with --on-bad skip.")
        return names | {feature_column(index): last_part(name) for index, name in enumerate(self._features)}

    @property
    def position_type(self) -> pl.DataType:
        """The type that holds all the positions read."""
        return pl.Int64() if self._positions_are_whole else pl.Float64()

    def _positions(self, table: Table, item_col: str, items: Items) -> pl.Series:
        """Take an item's position from its column, and where that has none, from its place in its list."""
        positions = pl.repeat(None, len(items.ids), dtype=pl.Float64, eager=True)
        if self._position_col == NO_COLUMN:
            return positions
        name = position_column(table, self._position_col, item_col)
        in_lists = bool((items.sizes > 1).any())
        # One position for a whole list is the list's own, or that of a click.
        if name and (not in_lists or holds_lists(table.column(name), items)):
            self._findings.took(name, "position")
            positions = table.as_numbers(parallel_values(table, name, items), items.offsets)
        self._has_positions |= in_lists or positions.null_count() < len(positions)
        self._positions_are_whole &= (positions == positions.floor()).all()
        if items.are_lists:
            return positions.fill_null(pl.Series(items.places))
        gaps = positions.is_null() & items.ids.is_not_null()
        if gaps.any() and self._first_without_position is None:
            self._first_without_position = table.place(first(gaps))
        return positions

    def _feature(self, table: Table, feature: str, column: str, items: Items) -> pl.Series:
        """Return numbers, or text if most of the first values are none. A gap is a bad row."""
        cells = parallel_values(table, column, items)
        if feature not in self._are_numbers and (filled := int((~is_missing(cells)).sum())):
            self._are_numbers[feature] = 2 * table.as_numbers(cells, items.offsets).count() > filled
        if self._are_numbers.get(feature, True):
            values = table.as_numbers(cells, items.offsets)
            cause = f"an item has no number in '{column}'"
        else:
            values = as_levels(table, cells)
            cause = f"an item has no value in '{column}'"
        gaps = values.is_null() & items.ids.is_not_null()
        self._findings.screen(table, items.rows_with(gaps), cause)
        return values
