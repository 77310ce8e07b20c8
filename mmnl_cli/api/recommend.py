"""`recommend`"""

from dataclasses import dataclass

import polars as pl

from mmnl_cli.api.calling import AttributeOptions, ModelOrPath, OutputOptions, takes
from mmnl_cli.api.files import check_files, deliver_to_the_end, loaded_with_new_ids
from mmnl_cli.decisions.recommendation import Recommendation, RecommendOptions
from mmnl_cli.report.text import log_report
from mmnl_cli.tables.sources import TableInput


@dataclass(frozen=True)
class RecommendRequest(RecommendOptions, AttributeOptions, OutputOptions):
    """The arguments of `recommend`."""

    model: ModelOrPath
    revenues: TableInput | None = None


@takes(RecommendRequest)
def recommend(request: RecommendRequest) -> pl.DataFrame:
    """The assortment that earns most from each type: the plan that `mmnl recommend` writes.

    `caps` maps categories to the most items from each, and `categories` names those to plan.
    """
    output = request.destination
    attributes = request.item_attributes, request.type_attributes
    check_files(output, [request.model, request.revenues, request.stock, request.groups, *attributes])
    [model] = loaded_with_new_ids([request.model], *attributes, request)

    recommendation = Recommendation(model, request.revenues, request)
    plan = deliver_to_the_end(recommendation.tables(), output)
    if not (output and output.reader_left):
        log_report(recommendation.report)
    return plan
