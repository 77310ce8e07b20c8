"""What a fit found, for a terminal."""

import math

from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.model.features import column_of_each_feature, feature_columns
from mmnl_cli.model.rows import Rows

_MEANINGS = {
    "lately": "how well the item has been selling",
    "times": "how often the type has bought the item",
    "loyalty": "how much it prefers the item to what others buy",
    "habit": "how often it buys in the category",
    "visits": "how often it has come",
}


def in_words(model: Model, *, frozen: bool) -> str:
    """A few lines on what a fit found. With `frozen` items, the sizes and coefficients are not this fit's."""
    statistics = model.info["statistics"]
    outcome = "Converged" if model.info["convergence"]["converged"] else "Stopped"
    ending = f"{outcome} after {model.info['convergence']['passes']:,} passes over the log."
    if frozen:
        return f"{model.info['finding']}\n{ending}"
    sizes = [
        counted(int((~model.cold_types).sum()), "type"),
        counted(int((~model.cold_items).sum()), "item"),
        counted(statistics["observations"], "observation"),
    ]
    if model.by_category:
        sizes.insert(
            2, f"{len(model.categories):,} {'category' if len(model.categories) == 1 else 'categories'}"
        )
    lines = [
        f"{', '.join(sizes)}.",
        model.info["finding"],
        f"{ending} Log-likelihood {statistics['log_likelihood']:.3f}.",
    ]
    lines += _attributes_in_words(model)
    features = model.features
    columns = column_of_each_feature(feature_columns(model))
    for name, column, value, error in zip(
        features.ids, columns, features.intercepts, features.detail("standard_error"), strict=True
    ):
        precision = f"standard error {error:.3g}" if math.isfinite(error) else "no standard error"
        base = f" against {column.levels[0]}" if column.levels else ""
        lines.append(f"  {name}: {value:.4g}{base} ({precision})")
    if model.history:
        lines += _history_in_words(model.history.features)
    return "\n".join(lines)


def _history_in_words(features: Rows) -> list[str]:
    return [
        f"  {name}: {value:.3g} (for {_MEANINGS[name]})"
        for name, value in zip(features.ids, features.intercepts, strict=True)
    ]


def _attributes_in_words(model: Model) -> list[str]:
    own_shares = model.info.get("state", {}).get("own_shares", {})
    lines = []
    for kind, cold in ("item", model.cold_items), ("type", model.cold_types):
        if kind in own_shares:
            lines.append(f"The {kind}s' attributes explain {1 - own_shares[kind]:.0%} of their factors.")
        if cold.any():
            lines.append(
                f"The model also has {counted(int(cold.sum()), kind)} that the log lacks, by their "
                "attributes."
            )
    return lines
