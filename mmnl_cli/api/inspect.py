"""`inspect`"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from mmnl_cli.api.calling import (
    AttributeOptions,
    OutputOptions,
    Path,
    check_files,
    check_plot,
    deliver,
    deliver_record,
    takes,
)
from mmnl_cli.api.models import loaded_with_new_ids
from mmnl_cli.decisions.elasticities import elasticities_of
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.inspection.conjoint import part_worth_table, willingness_to_pay
from mmnl_cli.evaluation.inspection.log_profile import profile_log
from mmnl_cli.evaluation.inspection.model_profile import category_table, model_figure, profile_model
from mmnl_cli.evaluation.inspection.preferences import favourites, narrowed, similar, utilities
from mmnl_cli.evaluation.inspection.segment_profile import basis_in_words
from mmnl_cli.logs.log_columns import LogOptions, ReaderOptions
from mmnl_cli.model import Model
from mmnl_cli.model.model_table import METADATA_KEY
from mmnl_cli.model.retention import RetainedShare
from mmnl_cli.options import Names, PositiveCount, Share
from mmnl_cli.report.blocks import Report
from mmnl_cli.report.text import log_report
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.sources import File, TableInput, as_list, describe

# The defaults of --top.
_RANKED = 10  # favourites, substitutes, and similar items or types
_RIVALS = 20  # of each item, in the table of elasticities
_EXAMPLES = 3  # the items at each end of a factor, and a category's best sellers

_OF_DEMAND = ["--elasticities", "--item"]  # the tables that forecast sales


def _price(value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError("a finite number above 0")
    return value


@dataclass(frozen=True)
class InspectRequest(LogOptions, AttributeOptions, OutputOptions):
    """The arguments of `inspect`."""

    subject: Model | TableInput | Sequence[TableInput]
    _: KW_ONLY
    types: Names = ()
    similar_items: Annotated[str, str] | None = None
    similar_types: Annotated[str, str] | None = None
    utilities: bool = False
    attributes: bool = False
    willingness_to_pay: bool = False
    at_price: Annotated[float, _price] | None = None
    elasticities: bool = False
    items: Names = ()
    revenues: TableInput | None = None
    no_purchase_rate: Share | None = None
    retention: RetainedShare | None = None
    category: Annotated[str, str] | None = None
    by_category: bool = False
    top: PositiveCount | None = None
    plot: Path | None = None

    @property
    def table(self) -> str | None:
        """The flag of the table that is asked for in place of the profile, if any."""
        of_attributes = self.attributes and not self.willingness_to_pay
        flags = {
            "--utilities": self.utilities,
            "--type": self.types and not (self.utilities or self.elasticities or self.items or of_attributes),
            "--similar-items": self.similar_items,
            "--similar-types": self.similar_types,
            "--attributes": of_attributes,
            "--willingness-to-pay": self.willingness_to_pay,
            "--elasticities": self.elasticities,
            "--item": self.items and not self.elasticities,
            "--by-category": self.by_category,
        }
        asked = [flag for flag, value in flags.items() if value]
        if len(asked) > 1:
            raise UsageError(f"{' and '.join(asked)} each give a table of their own. Ask for one at a time.")
        return asked[0] if asked else None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_plot(self.plot)
        table = self.table
        for flag, value, needed in (
            ("--at-price", self.at_price, ["--willingness-to-pay"]),
            ("--revenues", self.revenues, _OF_DEMAND),
            ("--no-purchase-rate", self.no_purchase_rate, _OF_DEMAND),
            ("--retention", self.retention, _OF_DEMAND),
        ):
            if value is not None and table not in needed:
                raise UsageError(f"{flag} is for {' or '.join(needed)}. Add that, or leave it out.")
        if self.plot and table in ("--willingness-to-pay", *_OF_DEMAND):
            raise UsageError(f"{table} has no picture. Leave out --plot.")
        if self.category is not None and table == "--attributes":
            raise UsageError("All categories share the part-worths of --attributes. Leave out --category.")


@takes(InspectRequest)
def inspect(request: InspectRequest) -> dict[str, Any] | pl.DataFrame:
    """Show what is in a model or a log, as `mmnl inspect` does.

    Returns what `--format json` prints; or with `types`, `similar_items`, `similar_types`, `utilities`,
    `attributes`, `willingness_to_pay`, `elasticities`, `items` or `by_category`, a table.
    """
    sources = [] if isinstance(request.subject, Model) else as_list(request.subject)
    inputs = [*sources, request.revenues, request.item_attributes, request.type_attributes]
    check_files(request.destination, inputs, [request.plot, request.rejects])

    model = _model(request, sources)
    result: dict[str, Any] | pl.DataFrame
    if model is None:
        record, report = profile_log(sources, request.part(ReaderOptions))
        result = deliver_record(record, report, request.destination)
    elif request.table is None:
        record, report = profile_model(model, request.category, request.top or _EXAMPLES)
        result = deliver_record(record, report, request.destination)
    else:
        batches, report = _table(model, request)
        result = deliver(batches, request.destination)
        log_report(lambda: report)
    if request.plot:
        report.figures[0].save(request.plot)
    return result


def _model(request: InspectRequest, sources: Sequence[TableInput]) -> Model | None:
    """Load the model to inspect. Returns None if the sources are a log, and a log will do for the request."""
    subject = request.subject if isinstance(request.subject, Model) else _model_file(sources)
    if subject is not None:
        return loaded_with_new_ids([subject], request.item_attributes, request.type_attributes, request)[0]
    for flag, value in (
        (request.table, request.table),
        ("--item-attributes", request.item_attributes),
        ("--type-attributes", request.type_attributes),
        ("--category", request.category),
    ):
        if value is not None:
            raise UsageError(
                f"{flag} looks into a model, and {describe(sources[0])} is not one. Make one with mmnl fit."
            )
    return None


def _model_file(sources: Sequence[TableInput]) -> File | None:
    """Return the file that the sources name, if that is a single model. Only its footer is read."""
    first, *others = expand(sources)
    if others or not isinstance(first, File):
        return None
    with first.open() as file:
        try:
            return first if METADATA_KEY.encode() in (pq.read_metadata(file).metadata or {}) else None
        except (pa.ArrowException, OSError):
            return None


def _table(model: Model, request: InspectRequest) -> tuple[Iterable[pl.DataFrame], Report]:
    """Make the table that is asked for, in batches, and the notes and the picture that go with it."""
    category = request.category
    top = request.top
    report = Report([model_figure(model, category)])
    if request.utilities:
        return utilities(model, request.types, category), report
    if request.table in _OF_DEMAND:
        batches = elasticities_of(
            model,
            request.revenues,
            by_price=request.elasticities,
            items=request.items,
            types=request.types or None,
            category=category,
            top=top or (_RIVALS if request.elasticities else _RANKED),
            no_purchase_rate=request.no_purchase_rate,
            retention=request.retention,
            options=request,
        )
        return batches, report if request.elasticities else Report([basis_in_words(model)])
    if request.willingness_to_pay:
        table = willingness_to_pay(narrowed(model, category), request.at_price)
    elif request.attributes:
        table, report = part_worth_table(model, request.types)
    elif request.similar_items:
        table = similar(model, "item", request.similar_items, category, top or _RANKED)
    elif request.similar_types:
        table = similar(model, "type", request.similar_types, category, top or _RANKED)
    elif request.by_category:
        table = category_table(model, category, top or _EXAMPLES)
    else:
        table = favourites(model, request.types, category, top or _RANKED)
    return [table], report
