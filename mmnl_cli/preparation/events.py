"""From a stream of events to a log, in memory that does not grow with the stream.

The events are read a batch at a time and set aside by visitor and item, so that each group has all the views
that its clicks could belong to. The offers that come of this are set aside by assortment, and each group of
those becomes one piece of the log. The steps are in `clickstream`.
"""

import logging
from collections.abc import Iterator

import polars as pl

from mmnl_cli.errors import DataError, MissingColumn
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.logs.scratch import ScratchStore
from mmnl_cli.messages import counted
from mmnl_cli.preparation.clickstream.attribution import MatchCounts, match_clicks, to_observations
from mmnl_cli.preparation.clickstream.event_reader import EventReader, ReadingNotes
from mmnl_cli.preparation.clickstream.event_tables import EventOptions, EventTable
from mmnl_cli.preparation.clickstream.event_times import attribution_window
from mmnl_cli.preparation.export import log_summary
from mmnl_cli.preparation.partitions import RowGroups
from mmnl_cli.tables.scalar_cells import natural_order, warn_of_lookalikes
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

# Every tracker loses some events, and some clicks come from bookmarks. More than this suggests a fault.
_USUAL_LOSS = 0.2


def prepare_events(sources: list[TableInput], options: EventOptions) -> Iterator[pl.DataFrame]:
    """Yield the log in pieces: `type`, `choice`, `assortment`, `time`, `position` and the features.

    All events are read and checked before the first piece. Raises DataError if they cannot be used.
    """
    window = attribution_window(options.within)
    notes = ReadingNotes(RowScreen(options))
    tables = _open_tables(sources, options, notes)
    export = tables[-1]
    reader = EventReader(options, notes, tables)
    counts = MatchCounts()
    with ScratchStore(0) as event_scratch, ScratchStore(0) as offer_scratch:
        event_rows = RowGroups(event_scratch, "visitor", "item")
        with notes.screen:
            items = _read_events(tables, reader, event_rows, notes)
        names = reader.values.conclude(export.name)
        span = reader.clock.span(window) if all(table.columns.time for table in tables) else None
        is_repeat = pl.col("case").is_in(reader.row_cases.repeated().implode()).fill_null(False)
        _report_reading(notes)

        offers = RowGroups(offer_scratch, "number")
        for rows in event_rows.groups("Matching clicks to views"):
            matched, group_counts = match_clicks(rows.filter(~is_repeat), list(names), span)
            counts += group_counts
            offers.add(matched)
        event_scratch.clear()
        for rows in offers.groups("Writing the log"):
            log, group_counts = to_observations(rows, items, list(names))
            counts += group_counts
            if len(log):
                yield _with_log_columns(log, reader, names, has_time=export.columns.time is not None)
    if not counts.observations:
        raise DataError(f"{export.name} has no assortment whose items all have their values. Fill them in.")
    _report_totals(counts, len(items))
    _report_unmatched(counts, str(options.within))
    _report_grouping(counts, len(items), export.likely_case)


def _open_tables(sources: list[TableInput], options: EventOptions, notes: ReadingNotes) -> list[EventTable]:
    """Open the table of choices, if there is one, and then the export. Check that they can be matched."""
    export = EventTable(sources, options)
    choices = options.choice_sources
    tables = [EventTable(choices, options, export.columns), export] if choices else [export]
    for table in tables:
        lacks_type = table.columns.type is None and any(other.columns.type for other in tables)
        lacks_time = table.columns.time is None
        if (lacks_type or lacks_time) and not options.rows_hold_choices:
            _require_cases(tables, table, "type" if lacks_type else "time")
        notes.took(table.columns.type, "type")
        notes.took(table.columns.time, "time")
        notes.took(table.columns.event if options.shown or options.chosen else None, "event")
    if export.columns.type is None and options.type_col is None:
        is_harmless = options.rows_hold_choices or export.columns.case
        logger.log(
            logging.INFO if is_harmless else logging.WARNING,
            "There is no type column, so all events are one visitor's. Name one with --type-col.",
        )
    if export.has_weights and options.rows_hold_choices:
        logger.warning(
            "%s: 'weight' is not used, so each row counts once. To weigh the rows, use `mmnl prepare long`. "
            "If it describes the items, rename it.",
            export.name,
        )
    return tables


def _require_cases(tables: list[EventTable], lacking: EventTable, role: str) -> None:
    """Raise DataError unless a case can tie a click to a view, where there is no type or no time."""
    is_export = lacking is tables[-1]
    if all(table.columns.case for table in tables) and not (role == "type" and is_export):
        return
    shared_case = lacking.likely_case if len({table.likely_case for table in tables}) == 1 else None
    raise MissingColumn(
        f"{lacking.name} has no column '{role}', so clicks cannot be matched to views. {lacking.column_list} "
        f"Name it with --{role}-col, or what a click shares with its view with --case-col.",
        flags=["--case-col", shared_case] if shared_case else [],
    )


def _read_events(
    tables: list[EventTable], reader: EventReader, groups: RowGroups, notes: ReadingNotes
) -> pl.Series:
    """Put all the events' rows into the groups. Returns the items that were shown, in natural order."""
    ids = pl.DataFrame(schema={"item": pl.String, "chosen": pl.Boolean})
    for table in tables:
        for events in table.events():
            if (rows := reader.read(events)) is not None:
                groups.add(rows)
                ids = pl.concat([ids, rows.select(ids.columns).unique()]).unique()
    export = tables[-1]
    items = ids["item"].filter(~ids["chosen"])
    if items.is_empty() and notes.without_type:
        raise DataError(f"{export.name}: '{export.columns.type}' is always empty. Name another --type-col.")
    if items.is_empty():
        raise DataError(f"{export.name} shows no item. {export.column_list} Name theirs with --item-col.")
    warn_of_lookalikes(ids["item"].unique().sort(), "item", export.name)
    return natural_order(items)


def _with_log_columns(
    log: pl.DataFrame, reader: EventReader, names: dict[str, str], *, has_time: bool
) -> pl.DataFrame:
    """Give a piece of the log its columns' own names and types."""
    if "position" in names:
        log = log.cast({"position": pl.List(reader.values.position_type)})
    log = log.with_columns(reader.clock.restored(pl.col("time"))) if has_time else log.drop("time")
    return log.rename(names)


def _report_reading(notes: ReadingNotes) -> None:
    """Say which columns were used, and which events were not."""
    if notes.columns:
        logger.info("Took %s.", ", ".join(f"'{name}' for the {role}" for name, role in notes.columns))
    losses = [
        (notes.without_type, "type", "Name an id that every visitor has with --type-col."),
        (notes.without_item, "item", "Check --shown and --chosen, or name the --item-col."),
    ]
    for count, lacking, fix in losses:
        message = f"Left out {count:,} of {counted(notes.events, 'event')}, for having no {lacking}."
        if count > _USUAL_LOSS * notes.events:
            logger.warning("%s %s", message, fix)
        elif count:
            logger.info("%s", message)


def _report_totals(counts: MatchCounts, item_count: int) -> None:
    lines = [
        f"{counted(counts.observations, 'observation')} from {counted(counts.assortments, 'assortment')}, "
        f"{counts.no_purchases:,} of them with no purchase. {counted(item_count, 'item')}."
    ]
    if counts.repeated_offers or counts.repeated_choices:
        offers = counted(counts.repeated_offers, "shown item")
        lines.append(f"Counted repeats once: {offers} and {counted(counts.repeated_choices, 'click')}.")
    log_summary(*lines)
    if counts.incomplete:
        logger.warning(
            "Left out %s in which an item lacks a value.", counted(counts.incomplete, "assortment")
        )


def _report_unmatched(counts: MatchCounts, within: str) -> None:
    if not counts.choices:
        logger.warning("Nothing was ever chosen. Check --chosen, or name the chosen item's --choice-col.")
        return
    unmatched = counts.unmatched_choices
    message = f"{unmatched:,} of {counted(counts.choices, 'click')} had no impression"
    if counts.late_choices:
        message += f" ({counts.late_choices:,} came more than {within} after one)"
    if unmatched <= _USUAL_LOSS * counts.choices:
        logger.info("%s.", message)
        return
    fix = "Check that both kinds of event have the same ids and time zone, and that no --shown is missing."
    if 2 * counts.late_choices > unmatched:
        fix = "Give a longer --within, or check that both kinds of event have the same time zone."
    logger.warning("%s. Those are left out. %s", message, fix)


def _report_grouping(counts: MatchCounts, item_count: int, likely_case: str | None) -> None:
    """Warn of assortments of one item, which items become if they are shown together but stamped apart."""
    flag = f"--case-col {likely_case}" if likely_case else "--case-col"
    if item_count > 1 and counts.lone_items > 0.9 * counts.assortments:
        logger.warning(
            "Nearly every assortment has one item. If items were shown together, name what their events "
            "share with %s, or their separator in a cell with --item-separator.",
            flag,
        )
    elif likely_case:
        logger.info("Items of one moment are an assortment. To go by '%s', add %s.", likely_case, flag)
