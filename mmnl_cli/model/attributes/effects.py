"""What a fit learned of the attributes of items, or of types."""

from dataclasses import dataclass

import polars as pl

from mmnl_cli.model.attributes.encoding import Encoding
from mmnl_cli.model.attributes.table import AttributeTable
from mmnl_cli.model.rows import Details, Rows


@dataclass(frozen=True)
class AttributeEffects:
    """An id with no part of its own has the row base + Z rows, where Z is its row of the design."""

    table: AttributeTable
    encoding: Encoding
    rows: Rows  # one for each of the encoding's terms
    base: Rows  # one

    def rows_for(self, table: AttributeTable, ids: pl.Series) -> Rows:
        """The rows that these ids have by their attributes in the table alone."""
        design = self.encoding.design(table, ids)
        details: Details = {}
        for name, times in ("pooled", design.times), ("variance", design.squared_times):
            if name in self.rows.details and name in self.base.details:
                details[name] = self.base.details[name] + times(self.rows.details[name])
        return Rows(
            ids=ids,
            intercepts=self.base.intercepts + design.times(self.rows.intercepts),
            factors=self.base.factors + design.times(self.rows.factors),
            details=details,
        )
