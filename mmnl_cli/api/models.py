"""Loading the models that a request names. This is apart from `calling`, since models need Numba."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mmnl_cli.api.calling import AttributeOptions, OutputOptions, Path, check_files
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_table import read_attribute_tables
from mmnl_cli.model.cold_start import with_new_ids
from mmnl_cli.report.blocks import Report
from mmnl_cli.report.text import log_report
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import TableOptions

ModelOrPath = Model | Path


@dataclass(frozen=True)
class ModelRequest(AttributeOptions, OutputOptions, TableOptions):
    """A request that applies one model."""

    model: ModelOrPath

    def checked_model(self, *inputs: TableInput | None, also_written: Path | None = None) -> Model:
        """Check all the request's files, and then load its model with rows for any new ids."""
        attributes = self.item_attributes, self.type_attributes
        check_files(self.destination, [self.model, *inputs, *attributes], [also_written])
        [model] = loaded_with_new_ids([self.model], *attributes, self)
        return model

    @property
    def is_for_people(self) -> bool:
        """Whether the result is laid out as a table to read, whose columns no program relies on."""
        return self.destination is not None and self.destination.resolve() == "table"

    def log_report(self, make_report: Callable[[], Report]) -> None:
        """Log the report, unless the output's reader has left before the end."""
        if not (self.destination and self.destination.reader_left):
            log_report(make_report)


def loaded(model: ModelOrPath) -> Model:
    """Return the model, read from its file if need be."""
    return model if isinstance(model, Model) else Model.load(model)


def loaded_with_new_ids(
    models: Sequence[ModelOrPath],
    item_attributes: TableInput | None,
    type_attributes: TableInput | None,
    options: TableOptions,
) -> list[Model]:
    """Load the models, with rows for the tables' new ids. Each table must be of use to at least one."""
    found = [loaded(model) for model in models]
    if item_attributes is None and type_attributes is None:
        return found
    earlier = [effects.table for model in found for effects in model.attribute_effects]
    items, types = read_attribute_tables(item_attributes, type_attributes, options=options, earlier=earlier)
    takes_items = [place for place, model in enumerate(found) if model.item_attributes] or [0]
    takes_types = [place for place, model in enumerate(found) if model.type_attributes] or [0]
    for place in takes_items:
        found[place] = with_new_ids(found[place], item_table=items, warn=place == takes_items[0])
    for place in takes_types:
        found[place] = with_new_ids(found[place], type_table=types, warn=place == takes_types[0])
    return found
