"""What the user can say about a stream of events."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Self

from mmnl_cli.errors import UsageError
from mmnl_cli.preparation.input_table import ExportOptions
from mmnl_cli.tables.sources import TableInput

_SECONDS_IN = {
    **dict.fromkeys(["ms", "millisecond", "milliseconds"], 0.001),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86_400),
    **dict.fromkeys(["w", "week", "weeks"], 604_800),
}
_TERM = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"  # such as 30m, of which 1h30m has two


@dataclass(frozen=True, kw_only=True)
class EventOptions(ExportOptions):
    """The settings of `prepare events`. A column that is None is found by its name."""

    shown: Sequence[str] = ()  # the names of the events that show items
    chosen: Sequence[str] = ()
    choices: Sequence[TableInput] = ()  # a table of chosen events, apart from the shown ones
    within: str | float | timedelta = "30m"
    event_col: str | None = None
    item_col: str | None = None
    choice_col: str | None = None
    case_col: str | None = None
    position_col: str | None = None
    item_separator: str | None = None
    features: Sequence[str] = ()

    @property
    def rows_hold_choices(self) -> bool:
        """Whether every choice is in the row that shows its assortment, as in an impression log."""
        has_other_events = bool(self.shown) and not set(self.chosen) <= set(self.shown)
        has_mere_views = bool(self.chosen) and not set(self.shown) <= set(self.chosen)
        return not (self.choices or has_other_events or has_mere_views)


@dataclass(frozen=True)
class Window:
    """How long after an item was shown a choice of it still belongs to that assortment."""

    length: float
    in_seconds: bool  # or else in whatever the time column counts

    @classmethod
    def parse(cls, within: str | float | timedelta) -> Self:
        """Read a duration such as 30m or 1h30m, or a plain number. Raises UsageError for anything else."""
        if isinstance(within, timedelta):
            window = cls(within.total_seconds(), in_seconds=True)
        else:
            window = cls._from_text(str(within).strip().lower())
        if not window.length >= 0:
            raise UsageError(
                f"--within is '{within}', which is no length of time. Write it like 90s, 30m, 2h or 7d."
            )
        return window

    @classmethod
    def _from_text(cls, text: str) -> Self:
        """The length is NaN if the text cannot be read."""
        if re.fullmatch(f"(?:{_TERM})+", text):
            terms = re.findall(_TERM, text)
            seconds = sum(float(count) * _SECONDS_IN.get(unit, math.nan) for count, unit in terms)
            return cls(seconds, in_seconds=True)
        try:
            return cls(float(text), in_seconds=False)
        except ValueError:
            return cls(math.nan, in_seconds=False)
