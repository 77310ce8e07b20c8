"""What `fit` tells its user of the model that it has made."""

import math
from collections.abc import Iterator

from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.model.features import column_of_each_feature, feature_columns
from mmnl_cli.options import Duration
from mmnl_cli.report.blocks import Fact, Facts, Report, Text

_HISTORY_FEATURES = {
    "lately": "how well the item has been selling",
    "times": "how often the type has bought the item",
    "loyalty": "how much it prefers the item to what others buy",
    "habit": "how often it buys in the category",
    "visits": "how often it has come",
}


def fit_report(model: Model, *, frozen_items: bool) -> Report:
    """Report what a fit found. With `frozen_items`, the model's sizes and coefficients are not this fit's."""
    statistics = model.info["statistics"]
    finding = Text(model.info["finding"])
    outcome = "Converged" if model.info["convergence"]["converged"] else "Stopped"
    ending = f"{outcome} after {model.info['convergence']['passes']:,} passes over the log."
    if frozen_items:
        return Report([finding, Text(ending)])
    sizes = [
        counted((~model.cold_types).sum(), "type"),
        counted((~model.cold_items).sum(), "item"),
        counted(statistics["observations"], "observation"),
    ]
    if model.by_category:
        sizes.insert(2, counted(len(model.categories), "category"))
    return Report(
        [
            Text(f"{', '.join(sizes)}."),
            finding,
            Text(f"{ending} Log-likelihood {statistics['log_likelihood']:.3f}."),
            *_describe_incidence(model),
            *_describe_segments(model),
            *_describe_forgetting(model),
            *_describe_attributes(model),
            Facts(list(_coefficients(model)), title="Coefficients:"),
        ]
    )


def _describe_incidence(model: Model) -> Iterator[Text]:
    if incidence := model.incidence:
        levels = {"store": incidence.store_levels, "season": incidence.season_levels}
        if varying := [name for name, values in levels.items() if values.any()]:
            yield Text(f"How often people buy varies by {' and '.join(varying)}, which the fit allows for.")
        if (incidence.dissimilarities < 1).any():
            yield Text(
                "The offers decide more which item is bought than whether. `inspect` gives the retention."
            )
    if model.item_slopes is not None:
        yield Text("Each item has slopes of its own, about these coefficients.")


def _describe_segments(model: Model) -> Iterator[Text]:
    if segments := model.segments:
        basis = (
            "who like similar items"
            if segments.basis == "attributes"
            else "seen in how choices follow the offers"
        )
        gain = model.info["segments"].get("gain")
        lowering = f" They lower the held-out loss by {gain:.1%}." if gain and gain > 0 else ""
        yield Text(f"Each type is a mixture of {len(segments)} hidden segments, {basis}.{lowering}")


def _describe_forgetting(model: Model) -> Iterator[Text]:
    if half_life := model.info["settings"].get("half_life"):
        duration = Duration(half_life, in_seconds=model.info["log"]["dated"])
        trust = model.info["statistics"].get("recency_trust", 1)
        kept = f" Only {trust:.0%} of what the recent ones show is expected to last." if trust < 1 else ""
        yield Text(f"For the items' appeal, old rows are forgotten with a half-life of {duration}.{kept}")


def _describe_attributes(model: Model) -> Iterator[Text]:
    residual_shares = model.info["state"].get("own_shares", {})
    for kind, cold in ("item", model.cold_items), ("type", model.cold_types):
        if kind in residual_shares:
            yield Text(f"The {kind}s' attributes explain {1 - residual_shares[kind]:.0%} of their factors.")
        if cold.any():
            yield Text(
                f"The model also has {counted(cold.sum(), kind)} that the log lacks, by their attributes."
            )


def _coefficients(model: Model) -> Iterator[Fact]:
    features = model.features
    columns = column_of_each_feature(feature_columns(model))
    errors = features.detail("standard_error")
    for name, column, value, error in zip(features.ids, columns, features.intercepts, errors, strict=True):
        base = f"against {column.levels[0]} " if column.levels else ""
        precision = f"standard error {error:.3g}" if math.isfinite(error) else "no standard error"
        yield Fact(name, value, ".4g", note=f"{base}({precision})")
    if model.history:
        for name, value in zip(model.history.features.ids, model.history.features.intercepts, strict=True):
            yield Fact(name, value, ".3g", note=f"(for {_HISTORY_FEATURES[name]})")
