"""From a stream of events to a log, in memory that does not grow with the stream.

The events are read a batch at a time and set aside by visitor and item, so that each group has all the views
that its clicks could belong to. The offers that come of this are set aside by assortment, and each group of
those becomes one piece of the log.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.preparation.events.attribution import Outcome, gather, match
from mmnl_cli.preparation.events.groups import RowGroups
from mmnl_cli.preparation.events.options import EventOptions, Window
from mmnl_cli.preparation.events.reading import EventReader
from mmnl_cli.preparation.events.report import Findings, report_outcome
from mmnl_cli.preparation.events.selection import EventTable
from mmnl_cli.tables.cells.scalars import natural_order, warn_of_lookalikes
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)


def prepare_events(sources: Sequence[TableInput], options: EventOptions) -> Iterator[pl.DataFrame]:
    """Yield the log in pieces: `type`, `choice`, `assortment`, `time`, `position` and the features.

    All events are read and checked before the first piece. Raises DataError if they cannot be used.
    """
    window = Window.parse(options.within)
    findings = Findings(skips_bad_rows=options.on_bad == "skip")
    tables = _open(sources, options, findings)
    export = tables[-1]
    reader = EventReader(options, findings, tables)
    with closing(RowGroups("visitor", "item")) as event_rows, closing(RowGroups("number")) as offers:
        items = _read(tables, reader, event_rows, findings)
        names = reader.values.conclude(export.name)
        span = reader.clock.span(window) if all(table.columns.time for table in tables) else None
        is_repeat = pl.col("case").is_in(reader.row_cases.repeated().implode()).fill_null(False)
        findings.report()

        outcome = Outcome()
        for rows in _with_progress(event_rows, "Matching clicks to views"):
            matched, group_outcome = match(rows.filter(~is_repeat), list(names), span)
            outcome += group_outcome
            offers.add(matched)
        event_rows.close()
        for rows in _with_progress(offers, "Writing the log"):
            log, group_outcome = gather(rows, items, list(names))
            outcome += group_outcome
            if len(log):
                yield _finished(log, reader, names, has_time=export.columns.time is not None)
    if not outcome.observations:
        raise DataError(f"{export.name} has no assortment whose items all have their values. Fill them in.")
    report_outcome(outcome, len(items), str(options.within), export.likely_case)


def _open(sources: Sequence[TableInput], options: EventOptions, findings: Findings) -> list[EventTable]:
    """The table of choices, if there is one, and then the export. Checks that they can be matched."""
    export = EventTable(sources, options)
    tables = [EventTable(options.choices, options, export.columns), export] if options.choices else [export]
    for table in tables:
        lacks_type = table.columns.type is None and any(other.columns.type for other in tables)
        lacks_time = table.columns.time is None
        if (lacks_type or lacks_time) and (options.choices or not options.rows_hold_choices):
            _require_cases(tables, table, "type" if lacks_type else "time")
        findings.took(table.columns.type, "type")
        findings.took(table.columns.time, "time")
        findings.took(table.columns.event if options.shown or options.chosen else None, "event")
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
    """Without a type or a time, only a case can tie a click to a view."""
    is_export = lacking is tables[-1]
    if all(table.columns.case for table in tables) and not (role == "type" and is_export):
        return
    shared_case = lacking.likely_case if len({table.likely_case for table in tables}) == 1 else None
    raise DataError(
        f"{lacking.name} has no column '{role}', so clicks cannot be matched to views. {lacking.column_list} "
        f"Name it with --{role}-col, or what a click shares with its view with --case-col.",
        flags=["--case-col", shared_case] if shared_case else [],
    )


def _read(tables: list[EventTable], reader: EventReader, groups: RowGroups, findings: Findings) -> pl.Series:
    """Put all the events' rows into the groups. Returns the items that were shown, in natural order."""
    ids = pl.DataFrame(schema={"item": pl.String, "chosen": pl.Boolean})
    for table in tables:
        for events in table.events():
            rows = reader.read(events)
            report_progress(f"Read {counted(findings.events, 'event')}")
            if rows is not None:
                groups.add(rows)
                ids = pl.concat([ids, rows.select(ids.columns).unique()]).unique()
    export = tables[-1]
    items = ids["item"].filter(~ids["chosen"])
    if items.is_empty() and findings.without_type:
        raise DataError(f"{export.name}: '{export.columns.type}' is always empty. Name another --type-col.")
    if items.is_empty():
        raise DataError(f"{export.name} shows no item. {export.column_list} Name theirs with --item-col.")
    warn_of_lookalikes(ids["item"].unique().sort(), "item", export.name)
    return natural_order(items)


def _with_progress(groups: RowGroups, activity: str) -> Iterator[pl.DataFrame]:
    done = 0
    for rows in groups.groups():
        report_progress(f"{activity}, {done / groups.rows:.0%}")
        done += len(rows)
        yield rows


def _finished(
    log: pl.DataFrame, reader: EventReader, names: dict[str, str], *, has_time: bool
) -> pl.DataFrame:
    """Give a piece of the log its columns' own names and types."""
    if "position" in names:
        log = log.cast({"position": pl.List(reader.values.position_type)})
    log = log.with_columns(reader.clock.restored(pl.col("time"))) if has_time else log.drop("time")
    return log.rename(names)
