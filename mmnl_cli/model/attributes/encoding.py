"""The terms that a fit makes of a table's attributes."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.attributes.attribute import Attribute, Level, Reading
from mmnl_cli.model.attributes.cells import Unit
from mmnl_cli.model.attributes.design import Centring, Design
from mmnl_cli.model.attributes.recognition import recognise
from mmnl_cli.model.attributes.slope import Slope
from mmnl_cli.model.attributes.table import AttributeTable

logger = logging.getLogger(__name__)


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
        """The encoding for the ids in the log. Raises DataError if no column is of any use."""
        _, cells = table.cells_of(ids)
        found = [recognise(cells[name], table.name) for name in table.attribute_names]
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
        """The design of these ids. Whatever the table lacks, an id or a column, is unknown."""
        rows, cells = table.cells_of(ids)
        return self._design(cells, rows, len(ids))

    def design_of_values(self, attribute: str, values: Sequence[str | None]) -> Design:
        """The design of ids of which only this attribute is known, one for each of its values.

        Times the terms' rows, it gives each value's whole part-worth: its level's and the slope's together.
        A value is a level's name or any number, as text, or None for a gap.
        """
        cells = pl.DataFrame({attribute: values}, schema={attribute: pl.String})
        return self._design(cells, np.arange(len(values)), len(values))

    def _design(self, cells: pl.DataFrame, rows: Integers, count: int) -> Design:
        """The design of `count` ids, of which those in `rows` have the cells."""
        values = [np.zeros(0)]
        places = [np.zeros(0, np.int64)]
        terms = [np.zeros(0, np.int64)]
        centrings: dict[bytes, Centring] = {}  # attributes that are known for the same ids share one
        owners = np.array([term.attribute for term in self.terms])
        for attribute in self.attributes:
            if attribute.name not in cells.columns:
                continue
            own_terms = np.flatnonzero(owners == attribute.name)
            entries = attribute.entries(cells[attribute.name])
            values.append(entries.values)
            places.append(rows[entries.rows])
            terms.append(own_terms[entries.terms])
            known = np.zeros(count, bool)
            known[rows] = entries.known
            if alike := centrings.get(known.tobytes()):
                own_terms = np.append(alike.terms, own_terms)
            centrings[known.tobytes()] = Centring(known, own_terms)
        means = np.array([term.level.share if term.level else 0.0 for term in self.terms])
        sparse = (np.concatenate(values), np.concatenate(places), np.concatenate(terms))
        return Design.of(sparse, count, means, list(centrings.values()))

    def to_records(self) -> list[dict[str, Any]]:
        """The attributes as plain data, for JSON."""
        return [dataclasses.asdict(attribute) for attribute in self.attributes]

    @classmethod
    def from_records(cls, records: list[dict[str, Any]]) -> Self:
        """The reverse of `to_records`. Raises KeyError or TypeError if they are damaged."""
        return cls(tuple(map(_attribute_from_record, records)))

    def _report(self, table: AttributeTable) -> None:
        """Tell the summary how each column was read, and warn of any that was asked for in vain."""
        logger.info("%s: %s.", table.name, "; ".join(map(_described, self.attributes)))
        used = [attribute.name for attribute in self.attributes]
        unused = [name for name in table.cells.columns if name not in [*used, table.label_column]]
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
        reading=Reading(**record["reading"] | {"unit": unit and Unit(**unit)}),
        levels=tuple(Level(**level) for level in record["levels"]),
        slope=record["slope"] and Slope(**record["slope"]),
    )
