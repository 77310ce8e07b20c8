"""The regression of a model's rows on attributes: its terms, its design matrix, and the fitted effects."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, Reals
from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.attribute_cells import Unit
from mmnl_cli.model.attribute_table import AttributeTable
from mmnl_cli.model.attributes import Attribute, CellFormat, Level, Slope, attribute_of
from mmnl_cli.model.rows import Details, Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

logger = logging.getLogger(__name__)


class _Product:
    """A matrix that is kept as the product of two sparse ones."""

    def __init__(self, left: "csr_array", right: "csr_array") -> None:
        self._exact = (left, right)
        self._factors: dict[tuple[np.dtype, bool], tuple[csr_array, csr_array]] = {}

    def times(self, matrix: Reals, *, transposed: bool = False) -> Reals:
        key = (matrix.dtype, transposed)
        if key not in self._factors:  # SciPy would convert and transpose them at every call
            left, right = (factor.astype(matrix.dtype, copy=False) for factor in self._exact)
            self._factors[key] = (right.T, left.T) if transposed else (left, right)
        left, right = self._factors[key]
        return np.asarray(left @ (right @ matrix))


@dataclass(frozen=True)
class Design:
    """The centred design matrix Z, with a row for each id and a column for each term.

    Z = X − K M, where X has the ids' terms, each column of K marks the ids for which some attributes are
    known, and that row of M has the means of those attributes' terms. Centring would fill Z, so it is kept as
    [X K] times [I; −M]. The products take a float32 or float64 matrix or vector, and give the same.
    """

    shape: tuple[int, int]  # ids, terms
    _plain: _Product
    _squared: _Product

    @classmethod
    def of(cls, terms: "csr_array", means: Floats, known: Flags, patterns: Integers) -> Self:
        """Make the design from X, the (terms,) means, K, and the (terms,) column of K that goes with each."""
        from scipy.sparse import csr_array, eye_array, hstack, vstack

        has_term = patterns == np.arange(known.shape[1])[:, None]

        def product(of_entries: Floats, of_means: Floats) -> _Product:
            entries = csr_array((of_entries, terms.indices, terms.indptr), terms.shape)
            left = hstack([entries, csr_array(known).astype(float)], format="csr")
            right = vstack([eye_array(len(means)), csr_array(has_term * of_means)], format="csr")
            return _Product(left, right)

        # (x − m)² = x (x − 2 m) + m²
        squares = terms.data * (terms.data - 2 * means[terms.indices])
        return cls(terms.shape, product(terms.data, -means), product(squares, means**2))

    def times(self, of_terms: Reals) -> Reals:
        """Z B: from (terms, k) to (ids, k)."""
        return self._plain.times(of_terms)

    def transposed_times(self, of_ids: Reals) -> Reals:
        """Zᵀ G: from (ids, k) to (terms, k)."""
        return self._plain.times(of_ids, transposed=True)

    def squared_times(self, of_terms: Reals) -> Reals:
        """(Z ∘ Z) B, where ∘ multiplies element by element."""
        return self._squared.times(of_terms)

    def squared_transposed_times(self, of_ids: Reals) -> Reals:
        """(Z ∘ Z)ᵀ G."""
        return self._squared.times(of_ids, transposed=True)


@dataclass(frozen=True)
class Term:
    """A column of the design: a level, a tag, a flag or a slope."""

    id: str  # brand=canon, or price
    attribute: str
    level: Level | None  # None for the slope


@dataclass(frozen=True)
class Encoding:
    """The attributes that tell the log's ids apart."""

    attributes: tuple[Attribute, ...]

    @classmethod
    def of(cls, table: AttributeTable, ids: pl.Series) -> Self:
        """Find the encoding for the ids in the log. Raises DataError if no column is of any use."""
        _, cells = table.cells_of(ids)
        found = [attribute_of(cells[name], table.name) for name in table.attribute_names]
        encoding = cls(tuple(attribute for attribute in found if attribute))
        if not encoding.attributes:
            raise DataError(
                f"{table.name} has no usable attribute: in {listed(table.cells.columns)}, the log's "
                f"{table.kind}s either all have one value, or each has its own. Add a column that says what "
                f"they have in common, or leave out --{table.kind}-attributes."
            )
        encoding._report(table)
        return encoding

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """Attribute by attribute, the levels' terms and then the slope."""
        terms = []
        for attribute in self.attributes:
            name = attribute.name
            terms += [Term(f"{name}={level.name}", name, level) for level in attribute.levels_with_terms]
            if attribute.slope:
                terms.append(Term(f"log({name})" if attribute.slope.logarithm else name, name, None))
        return tuple(_with_distinct_ids(terms))

    @property
    def ids(self) -> pl.Series:
        """(terms,) the terms' ids."""
        return pl.Series("id", [term.id for term in self.terms], dtype=pl.String)

    @property
    def groups(self) -> Integers:
        """(terms,) numbers from 0, alike for terms that share a prior variance: an attribute's levels."""
        numbers: dict[tuple[str, bool], int] = {}
        kinds = [(term.attribute, term.level is None) for term in self.terms]
        return np.array([numbers.setdefault(kind, len(numbers)) for kind in kinds], np.int64)

    def design(self, table: AttributeTable, ids: pl.Series) -> Design:
        """Return the design of these ids. Whatever the table lacks, an id or a column, is unknown."""
        rows, cells = table.cells_of(ids)
        return self._design(cells, rows, len(ids))

    def design_of_values(self, attribute: str, values: Sequence[str | None]) -> Design:
        """Return the design of ids of which only this attribute is known, one for each of its values.

        Times the terms' rows, it gives each value's whole part-worth: its level's and the slope's together.
        A value is a level's name or any number, as text, or None for a gap.
        """
        cells = pl.DataFrame({attribute: values}, schema={attribute: pl.String})
        return self._design(cells, np.arange(len(values)), len(values))

    def _design(self, cells: pl.DataFrame, rows: Integers, count: int) -> Design:
        """Make the design of `count` ids, of which those in `rows` have the cells."""
        from scipy.sparse import csr_array, hstack

        blocks = []
        patterns = []
        known_ids: dict[bytes, int] = {}  # attributes that are known for the same ids share a column of K
        for attribute in self.attributes:
            column = cells.get_column(attribute.name, default=pl.Series(dtype=pl.String))
            entries = attribute.entries(column)
            width = len(attribute.levels_with_terms) + bool(attribute.slope)
            places = rows[entries.rows].astype(np.int32), entries.terms.astype(np.int32)
            blocks.append(csr_array((entries.values, places), (count, width)))
            is_known = np.zeros(count, bool)
            is_known[rows[entries.known]] = True
            patterns += [known_ids.setdefault(is_known.tobytes(), len(known_ids))] * width
        means = np.array([term.level.share if term.level else 0.0 for term in self.terms])
        known = np.column_stack([np.frombuffer(marks, bool) for marks in known_ids])
        return Design.of(hstack(blocks, format="csr"), means, known, np.array(patterns))

    def to_records(self) -> list[dict[str, Any]]:
        """Return the attributes as plain data, for JSON."""
        return [dataclasses.asdict(attribute) for attribute in self.attributes]

    @classmethod
    def from_records(cls, records: list[dict[str, Any]]) -> Self:
        """Undo `to_records`. Raises KeyError or TypeError if they are damaged."""
        return cls(tuple(map(_attribute_from_record, records)))

    def _report(self, table: AttributeTable) -> None:
        """Tell the summary how each column was read, and warn of any that was asked for in vain."""
        logger.info("%s: %s.", table.name, "; ".join(map(_described, self.attributes)))
        used = [attribute.name for attribute in self.attributes]
        unused = [
            name for name in table.named or table.cells.columns if name not in [*used, table.label_column]
        ]
        if unused:
            logger.log(
                logging.WARNING if table.named else logging.INFO,
                "%s: no use is made of %s, in which the log's %ss all have one value, or each has its own.",
                table.name,
                listed(unused),
                table.kind,
            )


def _with_distinct_ids(terms: list[Term]) -> Iterator[Term]:
    """Mark an id that is taken, as when a column `price` has a logarithm and another is `log(price)`."""
    taken = set()
    for term in terms:
        distinct = term.id
        while distinct in taken:
            distinct += "'"
        taken.add(distinct)
        yield dataclasses.replace(term, id=distinct)


def _described(attribute: Attribute) -> str:
    count = len(attribute.levels_with_terms)
    if attribute.reading.kind == "flag":
        return f"'{attribute.name}' is a flag"
    if attribute.reading.kind == "tags":
        return f"'{attribute.name}' has {counted(count, 'tag')}"
    parts = [counted(len(attribute.levels), "level")] if count else []
    if attribute.slope:
        parts.append("a slope on its logarithm" if attribute.slope.logarithm else "a slope")
    return f"'{attribute.name}' has {' and '.join(parts)}"


def _attribute_from_record(record: dict[str, Any]) -> Attribute:
    unit = record["reading"]["unit"]
    return Attribute(
        name=record["name"],
        reading=CellFormat(**record["reading"] | {"unit": unit and Unit(**unit)}),
        levels=tuple(Level(**level) for level in record["levels"]),
        slope=record["slope"] and Slope(**record["slope"]),
    )


@dataclass(frozen=True)
class AttributeEffects:
    """What a fit learned of the attributes of items, or of types.

    An id's parameters are base + Z rows, where Z is its row of the design, plus a residual if it was logged.
    """

    table: AttributeTable
    encoding: Encoding
    rows: Rows  # one for each of the encoding's terms
    base: Rows  # one

    def rows_for(self, table: AttributeTable, ids: pl.Series) -> Rows:
        """Return the rows that these ids have by their attributes in the table alone."""
        design = self.encoding.design(table, ids)
        details: Details = {}
        for name, times in (
            ("pooled", design.times),
            ("offsets", design.times),
            ("variance", design.squared_times),
        ):
            if name in self.rows.details and name in self.base.details:
                details[name] = self.base.details[name] + times(self.rows.details[name])
        return Rows(
            ids=ids,
            intercepts=self.base.intercepts + design.times(self.rows.intercepts),
            factors=self.base.factors + design.times(self.rows.factors),
            details=details,
        )
