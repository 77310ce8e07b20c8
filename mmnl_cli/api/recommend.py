"""`recommend`"""

from dataclasses import dataclass

import polars as pl

from mmnl_cli.api.calling import deliver_to_the_end, takes
from mmnl_cli.api.models import ModelRequest
from mmnl_cli.decisions.recommendation import Recommendation, RecommendOptions
from mmnl_cli.tables.sources import TableInput


@dataclass(frozen=True)
class RecommendRequest(RecommendOptions, ModelRequest):
    """The arguments of `recommend`."""

    revenues: TableInput | None = None


@takes(RecommendRequest)
def recommend(request: RecommendRequest) -> pl.DataFrame:
    """The assortment that earns most from each type: the plan that `mmnl recommend` writes.

    `caps` maps categories to the most items from each, and `categories` names those to plan.
    """
    model = request.checked_model(request.revenues, request.stock, request.groups, request.plan)
    recommendation = Recommendation(model, request.revenues, request)
    plan = deliver_to_the_end(recommendation.tables(), request.destination)
    request.log_report(recommendation.report)
    return plan
