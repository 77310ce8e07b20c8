"""What a model's assortments would earn if a known truth did the choosing."""

from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.evaluation.report_types import Evaluation
from mmnl_cli.model import Model


def revenue_share(
    model: Model,
    truth: Model,
    catalogue: Catalogue,
    rules: Rules,
    believed_rate: float | None,
    true_rate: float | None,
) -> Evaluation:
    """What the model's assortments truly earn from a visit, the true optimum, and their ratio.

    Both are means over the truth's types. The rates are of no purchase, for a model that has none.
    """
    believed = AssortmentProblem.of(model, catalogue, rules, believed_rate)
    true = AssortmentProblem.of(truth, catalogue, rules, true_rate)
    ids = truth.types.ids
    believed_types = believed.find_types(ids)
    true_types = true.find_types(ids)
    with_larger_assortments = max(believed, true, key=lambda problem: problem.limits.max_size)
    earned = 0.0
    optimal = 0.0
    for block in with_larger_assortments.blocks(len(ids)):
        types = true_types[block]
        recommended = believed.optima(believed_types[block]).assortments
        earned += float(true.sales(types, recommended).expected_revenues.sum())
        best = true.optima(types).assortments
        optimal += float(true.sales(types, best).expected_revenues.sum())
    return Evaluation(
        revenue=earned / len(ids),
        revenue_optimal=optimal / len(ids),
        revenue_share=earned / optimal if optimal > 0 else None,
    )
