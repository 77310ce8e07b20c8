"""What a fit takes over from an earlier model, and when it must not."""

import logging
from collections.abc import Mapping
from typing import Any

from mmnl_cli.errors import DataError
from mmnl_cli.fitting.likelihood.summary import Census
from mmnl_cli.logs.options import WeightKind
from mmnl_cli.model import Model

logger = logging.getLogger(__name__)

_MOST_GROWTH = 2  # of the log, or shrinking, since the strength was chosen
_MISSED = 5.0  # visits without a purchase that were expected, above which finding none is no accident


def inherited_settings(init: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that say which model is fitted, as opposed to those of a run, such as when to stop."""
    inherited: dict[str, Any] = {"features": tuple(init.features.ids)}
    method = init.info["method"]
    if method not in ("auto", "nuclear", "pooled"):
        return inherited
    inherited["method"] = method
    if given.get("method", method) == method and not given.get("freeze_items"):
        inherited |= {name: value for name, value in _given(init).items() if name in ("rank", "penalty")}
    return inherited


def inherited_weights(init: Model) -> WeightKind | None:
    """The kind of weights, if the earlier fit was told it."""
    return _given(init).get("weights")


def inherited_strength(init: Model, census: Census) -> float | None:
    """The strength that an `auto` model chose, if this log is enough like the one that it was chosen on."""
    state = init.info.get("state", {})
    if init.info["method"] != "auto" or state.get("strength") is None:
        return None
    growth = census.observations / validated_on(init)
    known = init.types.find(census.type_ids) < len(init.types)
    known_share = census.tally.types.observations[known].sum() / census.observations
    return (
        float(state["strength"])
        if 1 / _MOST_GROWTH <= growth <= _MOST_GROWTH and known_share >= 0.5
        else None
    )


def validated_on(init: Model) -> float:
    """The number of observations on which the model's strength was chosen."""
    return float(
        init.info.get("state", {}).get("validated_on") or init.info["statistics"].get("observations") or 1
    )


def check_log(init: Model, census: Census, *, frozen: bool, agreed: bool) -> None:
    """Refuse a log that the model cannot start, and warn if the fit will lose what it knew of no purchase."""
    if (init.items.find(census.item_ids) == len(init.items)).all():
        raise DataError(
            f"{census.name} and the --init model have no item in common: the log has "
            f"'{census.item_ids[0]}', and the model '{init.items.ids[0]}'. Check that they spell ids alike, "
            "or drop --init."
        )
    if frozen and census.no_purchase and not init.no_purchase:
        raise DataError(
            f"{census.name} has no-purchase rows, and the --init model has none. Leave them out with "
            "--purchases-only, or fit without --freeze-items."
        )
    if not frozen and not agreed and init.no_purchase and not census.no_purchase:
        logger.warning(
            "%s has purchases only, so the new model no longer knows how often nothing is bought, as the "
            "--init model did. Add --purchases-only to agree, or --freeze-items to keep that.",
            census.name,
        )


def shows_no_purchase(init: Model, census: Census) -> bool:
    """Whether a log for frozen items records all visits, as opposed to just those that bought."""
    expected = census.observations * init.info["statistics"].get("no_purchase_share", 0)
    return init.no_purchase and (census.no_purchase or expected <= _MISSED)


def _given(init: Model) -> dict[str, Any]:
    """What the user set. An older model records only the λ that it used, and one that was typed is short."""
    state = init.info.get("state", {})
    if "given" in state:
        return dict(state["given"])
    penalty = init.info["settings"].get("lambda")
    typed = init.info["method"] != "auto" and penalty is not None and penalty == float(f"{penalty:.9g}")
    return {"penalty": penalty} if typed else {}
