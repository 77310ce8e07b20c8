"""The names of the features' columns, while offers are gathered into cases and in the log."""

import re
from collections.abc import Sequence

from mmnl_cli.errors import UsageError
from mmnl_cli.tables.header import name_key


def feature_column(index: int) -> str:
    """The working name of a feature's column. Its own name could clash with one of ours."""
    return f"feature {index}"


def check_feature_names(names: Sequence[str]) -> None:
    """Fail unless each feature can be a column of its own in the log."""
    taken = {"type", "choice", "assortment"}
    for name in names:
        if name_key(name) in taken:
            raise UsageError(
                f"The log would have two columns named '{name}'. Give each --feature its own name."
            )
        taken.add(name_key(name))


def without_logarithm(feature: str) -> str:
    """`price` for `log(price)`. The log carries the price, and `fit` takes its logarithm."""
    match = re.fullmatch(r"log\((.+)\)", feature.strip(), re.IGNORECASE)
    return match[1].strip() if match else feature
