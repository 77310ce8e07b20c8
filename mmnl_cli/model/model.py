"""The fitted model, as the Python API and the rest of the library use it."""

import difflib
import os
from functools import cached_property
from typing import Self

import polars as pl

from mmnl_cli.errors import UsageError
from mmnl_cli.messages import listed
from mmnl_cli.model.contents import ModelContents
from mmnl_cli.model.member_vectors import MemberVectors
from mmnl_cli.model.model_file import decode_model, encode_model
from mmnl_cli.model.model_table import table_parts
from mmnl_cli.tables.output_files import atomic_output
from mmnl_cli.tables.sources import File


class Model(ModelContents):
    """A low-rank mixed logit model: what each type of customer prefers among the items."""

    @cached_property
    def member_vectors(self) -> MemberVectors[Self]:
        """The utilities with all of their terms, for offers of any categories."""
        return MemberVectors(self)

    def of_category(self, name: str) -> Self:
        """Return a *view*: a plain model of one category's items, with all types and the same utilities.

        A plain model is its own view, by the empty name. Raises KeyError if there is no such category.
        """
        place = self.categories.ids.index_of(name)
        if place is None:
            raise KeyError(name)
        return self.view(place)

    def view(self, place: int) -> Self:
        """Do as `of_category`, for the category at this place."""
        return self.member_vectors.view(place) if self.by_category or self.history else self

    def to_frame(self) -> pl.DataFrame:
        """Return the table that the model file holds."""
        return pl.concat(table_parts(self))

    def to_bytes(self) -> bytes:
        """Return the contents of the model file."""
        return encode_model(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, whole or not at all."""
        with atomic_output(path) as output:
            output.write(self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file; `-` is standard input. Raises DataError if it is not a sound model."""
        source = File(os.fspath(path))
        with source.open() as file:
            content = file.read()
        return decode_model(cls, content, source.name)


def require_categories(model: Model) -> None:
    """Raise UsageError unless the model's categories have names."""
    if not model.by_category:
        raise UsageError("This model has no categories. Fit it with --by-category.")


def find_category(model: Model, name: str) -> int:
    """Return the place of a category that the user named, or raise UsageError with the nearest name."""
    require_categories(model)
    ids = model.categories.ids
    place = ids.index_of(name)
    if place is None:
        nearest = difflib.get_close_matches(name, ids.to_list())
        hint = f"The nearest is '{nearest[0]}'." if nearest else f"It has {listed(ids, 3)}."
        raise UsageError(f"The model has no category '{name}'. {hint} --by-category lists them all.")
    return place
