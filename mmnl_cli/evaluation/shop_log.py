"""What a model with categories or history needs of a log, beyond what any model does."""

import logging
from dataclasses import replace

import numpy as np

from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.messages import counted
from mmnl_cli.model import Model

logger = logging.getLogger(__name__)

_CATEGORY = "category"


def options_for(models: list[Model], options: ReaderOptions) -> ReaderOptions:
    """Return options that ask for the log's categories, if any of the models has a use for them."""
    if any(model.categories for model in models):
        return replace(options, category_col=_CATEGORY, category_is_optional=True)
    return options


class SeenRows:
    """Counts a log's rows that are no later than the last one in the history of any of some models."""

    def __init__(self, models: list[Model]) -> None:
        self._ends = [
            (model.history.last_time, model.info.get("log", {})) for model in models if model.history
        ]
        self._seen = 0
        self._rows = 0

    def add(self, log: ChoiceLog, dated: bool) -> None:
        """Take in a batch. Dates and plain numbers cannot be compared."""
        last = max(
            (time for time, facts in self._ends if facts.get("dated", dated) == dated), default=-np.inf
        )
        times = log.times_or_unknown()
        self._seen += int(np.count_nonzero(np.isfinite(times) & (times <= last)))
        self._rows += len(log)

    def warn(self, log_name: str) -> None:
        """Say how many there were, if any."""
        if self._seen:
            logger.warning(
                "%s has %s (of %s) from no later than the last row of the model's history. The history may "
                "hold those very purchases, or later ones, which flatters the scores. Fit on earlier rows "
                "only: mmnl split LOG --by time --train FILE --test FILE",
                log_name,
                counted(self._seen, "row"),
                f"{self._rows:,}",
            )
