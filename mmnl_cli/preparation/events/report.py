"""What was made of the events, and what the user should look into."""

import logging
from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from mmnl_cli.messages import counted
from mmnl_cli.preparation.events.attribution import Outcome
from mmnl_cli.tables.cells.scalars import first
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

# Every tracker loses some events, and some clicks come from bookmarks. More than this suggests a fault.
_USUAL_LOSS = 0.2


@dataclass
class Findings:
    """What reading has found so far."""

    skips_bad_rows: bool
    events: int = 0  # that show or choose items
    without_type: int = 0
    without_item: int = 0
    _skipped: Counter[str] = field(default_factory=Counter)  # by cause
    _first_skipped: dict[str, str] = field(default_factory=dict)
    _columns: dict[tuple[str, str], None] = field(default_factory=dict)

    def took(self, column: str | None, role: str) -> None:
        """Note what a column was taken for, unless its name says so."""
        if column and name_key(column) != role:
            self._columns[column, role] = None

    def screen(self, table: Table, bad: pl.Series, cause: str) -> None:
        """Refuse the table if any row is marked as bad, or count such rows if they are to be skipped."""
        if not self.skips_bad_rows:
            table.refuse(bad, cause, "Correct it, or leave such rows out with --on-bad skip.")
        elif bad.any():
            self._skipped[cause] += int(bad.sum())
            self._first_skipped.setdefault(cause, table.place(first(bad)))

    def report(self) -> None:
        """Say which columns were used and which events were not."""
        if self._columns:
            logger.info("Took %s.", ", ".join(f"'{name}' for the {role}" for name, role in self._columns))
        for cause, count in self._skipped.items():
            place = self._first_skipped[cause]
            logger.warning("Skipped %s: %s. The first is %s.", counted(count, "row"), cause, place)
        self._left_out(self.without_type, "type", "Name an id that every visitor has with --type-col.")
        self._left_out(self.without_item, "item", "Check --shown and --chosen, or name the --item-col.")

    def _left_out(self, count: int, lacking: str, fix: str) -> None:
        message = f"Left out {count:,} of {counted(self.events, 'event')}, for having no {lacking}."
        if count > _USUAL_LOSS * self.events:
            logger.warning("%s %s", message, fix)
        elif count:
            logger.info("%s", message)


def report_outcome(outcome: Outcome, item_count: int, within: str, likely_case: str | None) -> None:
    """Sum the log up. `likely_case` is a column that is not used, but may be the case."""
    logger.info(
        "%s from %s, %s of them with no purchase. %s.",
        counted(outcome.observations, "observation"),
        counted(outcome.assortments, "assortment"),
        f"{outcome.no_purchases:,}",
        counted(item_count, "item"),
    )
    if outcome.repeated_offers or outcome.repeated_choices:
        logger.info(
            "Counted repeats once: %s and %s.",
            counted(outcome.repeated_offers, "shown item"),
            counted(outcome.repeated_choices, "click"),
        )
    if outcome.incomplete:
        logger.warning(
            "Left out %s in which an item lacks a value.", counted(outcome.incomplete, "assortment")
        )
    _report_unmatched(outcome, within)
    _report_grouping(outcome, item_count, likely_case)


def _report_unmatched(outcome: Outcome, within: str) -> None:
    if not outcome.choices:
        logger.warning("Nothing was ever chosen. Check --chosen, or name the chosen item's --choice-col.")
        return
    unmatched = outcome.unmatched_choices
    message = f"{unmatched:,} of {counted(outcome.choices, 'click')} had no impression"
    if outcome.late_choices:
        message += f" ({outcome.late_choices:,} came more than {within} after one)"
    if unmatched <= _USUAL_LOSS * outcome.choices:
        logger.info("%s.", message)
        return
    fix = "Check that both kinds of event have the same ids and time zone, and that no --shown is missing."
    if 2 * outcome.late_choices > unmatched:
        fix = "Give a longer --within, or check that both kinds of event have the same time zone."
    logger.warning("%s. Those are left out. %s", message, fix)


def _report_grouping(outcome: Outcome, item_count: int, likely_case: str | None) -> None:
    """Items that were shown together but stamped apart turn into assortments of one."""
    flag = f"--case-col {likely_case}" if likely_case else "--case-col"
    if item_count > 1 and outcome.lone_items > 0.9 * outcome.assortments:
        logger.warning(
            "Nearly every assortment has one item. If items were shown together, name what their events "
            "share with %s, or what parts them in a cell with --item-separator.",
            flag,
        )
    elif likely_case:
        logger.info("Items of one moment are an assortment. To go by '%s', add %s.", likely_case, flag)
