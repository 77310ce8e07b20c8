"""What a fit takes over from an earlier model, and when it must not."""

import logging

from mmnl_cli.errors import DataError
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.settings import MAX_RANK, Settings
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_table import AttributeTable

logger = logging.getLogger(__name__)

_MOST_GROWTH = 2  # of the log, or shrinking, since the shrinkage was chosen
_MOSTLY = 0.9  # the share of the items that a log like the earlier one has in common with it
_MISSED = 5.0  # visits without a purchase that were expected, above which finding none is no accident


def attribute_tables(init: Model, settings: Settings, new: tuple) -> tuple[AttributeTable, ...]:
    """The tables that are given, with the model's own for any id that they lack, or in their place."""
    tables = {table.kind: table for table in new}
    for effects in init.attribute_effects:
        earlier = effects.table
        if given := tables.get(earlier.kind):
            given = given.spelled_like(earlier)
            tables[earlier.kind] = earlier.with_columns(given.cells.columns).updated_by(given)
        elif earlier.kind in settings.estimator.attributes and settings.penalty is None:
            tables[earlier.kind] = earlier
    return tuple(tables[kind] for kind in sorted(tables))


def inherited_shrinkage(init: Model | None, summary: LogSummary, settings: Settings) -> float | None:
    """The shrinkage that an `auto` model chose, if this log is enough like the one that it was chosen on."""
    if init is None or init.info["method"] != "auto" or not 0 < init.rank <= (settings.rank or MAX_RANK):
        return None
    if set(settings.attribute_kinds) - {effects.table.kind for effects in init.attribute_effects}:
        return None
    if settings.history != bool(init.history) or settings.by_category != init.by_category:
        return None
    if "unseen_variance" not in init.info["statistics"] and not init.info.get("checkpoint"):
        return None  # it is from 1.0.0, and only held-out rows can show that variance
    growth = summary.observations / validated_on(init)
    known = summary.type_ids.is_in(init.types.ids.filter(~init.cold_types).implode()).to_numpy()
    by_known_types = summary.counts.types.observations[known].sum()
    is_alike = 1 / _MOST_GROWTH <= growth <= _MOST_GROWTH and by_known_types >= summary.observations / 2
    return init.info.get("state", {}).get("strength") if is_alike else None


def pooled_spread(init: Model | None, summary: LogSummary) -> float | None:
    """The standard deviation of the earlier model's pooled intercepts, if its log was much like this one."""
    if init is None:
        return None
    has_grown = summary.observations > _MOST_GROWTH * init.info["statistics"].get("observations", 0)
    known = init.items.knows(summary.item_ids)
    if has_grown or known.mean() < _MOSTLY:
        return None
    return float(init.items.pooled[init.items.find(summary.item_ids)[known]].std())


def unfinished_passes(init: Model | None) -> int:
    """The passes that the earlier fit had made, if it stopped before it converged."""
    if init is None or "convergence" not in init.info or init.info["convergence"]["converged"]:
        return 0
    return init.info["convergence"]["passes"]


def validated_on(init: Model) -> float:
    """The number of observations on which the model's shrinkage was chosen."""
    return init.info.get("state", {}).get("validated_on") or init.info["statistics"].get("observations") or 1


def check_log(init: Model, summary: LogSummary, settings: Settings) -> None:
    """Refuse a log that the model cannot start, and warn if the fit will lose what it knew of no purchase."""
    by_attributes = init.item_attributes and not settings.freeze_items
    if not init.items.knows(summary.item_ids).any() and not by_attributes:
        raise DataError(
            f"{summary.name} and the --init model have no item in common: the log has "
            f"'{summary.item_ids[0]}', and the model '{init.items.ids[0]}'. Check that they spell ids "
            "alike, or drop --init."
        )
    if settings.freeze_items and summary.no_purchase and not init.no_purchase:
        raise DataError(
            f"{summary.name} has no-purchase rows, and the --init model has none. Leave them out with "
            "--purchases-only, or fit without --freeze-items."
        )
    forgets = init.no_purchase and not summary.no_purchase and not settings.freeze_items
    if forgets and not settings.purchases_only:
        logger.warning(
            "%s has purchases only, so the new model no longer knows how often nothing is bought, as the "
            "--init model did. Add --purchases-only to agree, or --freeze-items to keep that.",
            summary.name,
        )


def shows_no_purchase(init: Model, summary: LogSummary) -> bool:
    """Whether a log for frozen items records all visits, as opposed to just those that bought."""
    expected = summary.observations * init.info["statistics"].get("no_purchase_share", 0)
    return init.no_purchase and (summary.no_purchase or expected <= _MISSED)
