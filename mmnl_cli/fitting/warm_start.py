"""What a fit takes over from an earlier model, and when it must not."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.methods import METHODS
from mmnl_cli.fitting.settings import MAX_RANK, Settings
from mmnl_cli.logs.options import WeightKind
from mmnl_cli.model import Model
from mmnl_cli.model.attributes.table import AttributeTable
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.info import GivenSettings

if TYPE_CHECKING:
    from mmnl_cli.model.history.ledger import Ledger

logger = logging.getLogger(__name__)

_MOST_GROWTH = 2  # of the log, or shrinking, since the shrinkage was chosen
_MOSTLY = 0.9  # the share of the items that a log like the earlier one has in common with it
_MISSED = 5.0  # visits without a purchase that were expected, above which finding none is no accident


def settings_after(init: Model | None, **flags: Any) -> Settings:
    """The settings that the flags give. Those that are None or empty come from `init`, or else are defaults.

    Only the settings that say which model is fitted pass on, and not those of a run, such as when to stop.
    """
    given = {name: value for name, value in flags.items() if value is not None and value != ()}
    if init is None:
        return Settings(**given)
    inherited: dict[str, Any] = {"features": _feature_names(init)}
    method = init.info["method"]
    if method in METHODS and METHODS[method].warm_starts:
        inherited["method"] = method
        if given.get("method", method) == method and not given.get("freeze_items"):
            inherited["rank"] = _given(init).get("rank")
            inherited["penalty"] = _given(init).get("penalty")
    if init.history:
        given["history"] = True
    if init.categories:
        given["by_category"] = True
    settings = Settings(**inherited | given)
    if settings.freeze_items:  # the model stays as it is, and tables only describe new ids
        return settings
    return replace(settings, attributes=_attribute_tables(init, settings))


def _attribute_tables(init: Model, settings: Settings) -> tuple[AttributeTable, ...]:
    """The tables that are given, with the model's own for any id that they lack, or in their place."""
    tables = {table.kind: table for table in settings.attributes}
    for effects in init.attribute_effects:
        earlier = effects.table
        if given := tables.get(earlier.kind):
            given = given.spelled_like(earlier)
            tables[earlier.kind] = earlier.with_columns(given.cells.columns).updated_by(given)
        elif earlier.kind in METHODS[settings.method].attributes and settings.penalty is None:
            tables[earlier.kind] = earlier
    return tuple(tables[kind] for kind in sorted(tables))


def inherited_weights(init: Model) -> WeightKind | None:
    """The kind of weights, if the earlier fit was told it."""
    return _given(init).get("weights")


def inherited_ledger(init: Model | None, settings: Settings) -> "Ledger | None":
    """The history that the earlier model carries, if it has any."""
    if init is None or init.history is None:
        return None
    if settings.by_category and not init.categories:
        raise UsageError(
            "The history of the --init model has no categories, so --by-category cannot carry it on. "
            "Fit the whole log without --init."
        )
    return init.history.ledger()


def inherited_shrinkage(init: Model | None, summary: LogSummary, settings: Settings) -> float | None:
    """The shrinkage that an `auto` model chose, if this log is enough like the one that it was chosen on."""
    if init is None or init.info["method"] != "auto" or not 0 < init.rank <= (settings.rank or MAX_RANK):
        return None
    if len(settings.attributes) != len(init.attribute_effects):
        return None
    if settings.history != bool(init.history) or settings.by_category != bool(init.categories):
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


def check_settings(init: Model | None, settings: Settings) -> None:
    """Raise UsageError if the settings do not go with the earlier model, or need one."""
    if init and not METHODS[settings.method].warm_starts:
        raise UsageError(f"--method {settings.method} takes no warm start. Drop --init.")
    if not settings.freeze_items:
        return
    if init is None:
        raise UsageError("--freeze-items needs the model whose items to keep. Add --init MODEL.")
    freezing = [name for name, method in METHODS.items() if method.freezes]
    if init.info["method"] not in freezing:
        raise UsageError(
            f"--freeze-items needs an --init model fitted with --method {' or '.join(freezing)}."
        )
    if settings.rank or settings.penalty is not None or settings.method != init.info["method"]:
        raise UsageError("--freeze-items fits as the --init model was. Drop --method, --rank and --lambda.")
    if settings.features != _feature_names(init):
        raise UsageError("--freeze-items keeps the features of the --init model. Drop --feature.")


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


def _feature_names(init: Model) -> tuple[str, ...]:
    """What was given to --feature."""
    return tuple(column.name for column in feature_columns(init))


def _given(init: Model) -> GivenSettings:
    """What the user set. 1.0.0 recorded only the λ that it used, but one that was typed is short."""
    state = init.info.get("state", {})
    if "given" in state:
        return state["given"]
    penalty = init.info["settings"].get("lambda")
    if init.info["method"] != "auto" and penalty is not None and penalty == float(f"{penalty:.9g}"):
        return {"penalty": penalty}
    return {}
