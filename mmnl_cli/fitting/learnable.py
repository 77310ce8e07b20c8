"""Whether a log can teach a fit anything."""

import logging
import shlex

from mmnl_cli.errors import DataError
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.model.features import column_of_each_feature

logger = logging.getLogger(__name__)


def check_learnable(summary: LogSummary) -> None:
    """Refuse a log from which nothing, or not every feature's effect, can be learned."""
    if not summary.counts.items.chosen.any():
        raise DataError(
            f"{summary.name} has no purchase at all: every choice is empty, so nothing can be learned "
            "about the items. Check that --choice-col names the right column."
        )
    if summary.counts.sampling_offsets and not summary.counts.offset_purchases:
        raise DataError(
            f"{summary.name} has sampling offsets only on its rows without a purchase, so they would give "
            "the choice away. An offset says how such rows were sampled: give the purchases the same one."
        )
    if summary.weights == "counts" and summary.observations < summary.counts.rows / 10:
        logger.warning(
            "The weights of %s average %.2g. As counts of visits they make this a small log, which is "
            "shrunk hard. If they are shares, give --weights survey.",
            summary.name,
            summary.observations / summary.counts.rows,
        )
    fixed_for_items = (summary.counts.values.lowest == summary.counts.values.highest).all(axis=0)
    for index, column in enumerate(column_of_each_feature(summary.feature_columns)):
        noun = "column" if summary.feature_names[index] == column.column else "feature"
        place = f"{summary.name}, {noun} '{summary.feature_names[index]}'"
        feature = shlex.quote(column.name)
        if summary.counts.features.within[index] == 0:
            cause = f"{place}: this feature never varies within an assortment"
            if not summary.no_purchase:
                raise DataError(f"{cause}, so it cannot explain a choice. Drop --feature {feature}.")
            logger.warning("%s, so it can explain only whether anything is bought.", cause)
        if fixed_for_items[index]:
            raise DataError(
                f"{place}: this feature is fixed for each item, so its effect cannot be told from the "
                f"item's intercept. Drop --feature {feature} and give it in --item-attributes, or add "
                "observations in which it changes."
            )
