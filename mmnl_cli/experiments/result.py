"""Reading a test: the lift in each metric, the words that follow from its interval, and a plot."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, Annotated

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.experiments.design import FEWEST_IN_AN_ARM
from mmnl_cli.experiments.estimator import Adjustment
from mmnl_cli.experiments.trade import FEWEST_WEEKS, YEAR, Panel, Trade, TradeOptions, ratio
from mmnl_cli.messages import counted, listed, plural
from mmnl_cli.preparation.catalogue import to_codes
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.periods import read_periods
from mmnl_cli.report.blocks import Block, Fact, Facts, Figure, Report, Section, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure
from mmnl_cli.tables.reading import read_batches, read_table
from mmnl_cli.tables.roles import candidate_columns, columns_called
from mmnl_cli.tables.scalar_cells import is_among
from mmnl_cli.tables.sources import TableInput

if TYPE_CHECKING:
    import matplotlib.figure

logger = logging.getLogger(__name__)

_ARM_COLUMNS = ("arm", "group", "variant", "treated", "treatment")
_TREATED = ("treated", "treatment", "test", "b", "1", "true", "yes")
_CONTROL = ("control", "holdout", "a", "0", "false", "no")
_IMBALANCE_P_VALUE = 0.002  # several are looked at, and a fair draw should seldom get a warning
_WEEKS_DRAWN = 26  # before the start


def _as_lift(value: float) -> float:
    if not -1 <= value <= 1:
        raise ValueError("from -1 to 1. For a gain of 3%, give 0.03")
    return value


@dataclass(frozen=True, kw_only=True)
class ResultOptions(TradeOptions):
    """Who was treated and when, and the lift that was forecast."""

    assignment: TableInput
    start: str | date | int
    end: str | date | int | None = None  # the last day
    forecast: Annotated[float, _as_lift] | None = None


class Result:
    """What a test has shown so far. Its `table` has a row for each metric."""

    def __init__(self, trade: Trade, options: ResultOptions) -> None:
        self._trade, self._options = trade, options
        self._metric = trade.primary_metric(options.metric)
        arms = _read_arms(trade, options)
        panel, start = _weeks_around(trade, arms["code"], options)
        self._start = first = int(np.searchsorted(panel.starts, start))
        self._starts = panel.starts
        before, during = slice(0, first), slice(first, None)
        is_used = panel.comparable(panel.values("units"), before, during)
        self._cautions: list[str] = []
        if not is_used.all():
            self._warn(
                f"Left out {counted((~is_used).sum(), trade.noun)} that closed, opened lately or never sold "
                f"these items: {listed(arms['id'].filter(~is_used))}."
            )
        self._treated = treated = arms["treated"].to_numpy()[is_used]
        if min(treated.sum(), (~treated).sum()) < FEWEST_IN_AN_ARM:
            raise DataError(
                f"The test has {counted(treated.sum(), f'treated {trade.noun}')} with sales to compare, and "
                f"{counted((~treated).sum(), 'control')}. Give each arm at least {FEWEST_IN_AN_ARM}."
            )
        self._closed_weeks = int((~panel.is_open[is_used, during]).sum())

        rows = []
        for metric in trade.metrics:
            values = panel.values(metric)
            past, test = panel.filled(values, is_used, before), panel.filled(values, is_used, during)
            adjustment = Adjustment(past, test.shape[1])
            estimate = adjustment.estimate(test.mean(axis=1), treated)
            shares = np.array([estimate.lift, *estimate.interval(options.interval)])
            rows.append((metric, *shares, *shares * estimate.baseline))
            if metric == self._metric:
                weekly = np.hstack([past, test])
                self._curves = weekly[treated].mean(axis=0), weekly[~treated].mean(axis=0)
                self._baseline = estimate.baseline / treated.sum()
                self._check_balance(adjustment)
        columns = ["metric", "lift", "low", "high", "change", "change_low", "change_high"]
        self.table = pl.DataFrame(rows, columns, orient="row").fill_nan(None)
        self._primary = self.table.row(by_predicate=pl.col("metric") == self._metric, named=True)
        self.figure = Figure(self._draw, "Each arm's sales, before and during the test.")
        if self._primary["lift"] is None:
            raise DataError(f"The control arm made no {self._metric} to compare with. Check the dates.")

    def _check_balance(self, adjustment: Adjustment) -> None:
        p_values = adjustment.earlier_differences(self._treated)
        if ways := [way for way, p_value in p_values.items() if p_value < _IMBALANCE_P_VALUE]:
            self._warn(
                f"The arms differed before the start, in {' and '.join(ways)}. If they were not drawn at "
                "random, or the change began earlier, the lift may be wrong."
            )

    def _warn(self, message: str) -> None:
        logger.warning("%s", message)
        self._cautions.append(message)

    # The words

    def summary(self) -> Report:
        """Return the answer, for a terminal."""
        return Report(map(Text, self._answer()))

    def whole(self) -> Report:
        """Return the report for a page."""
        lifts = []
        for metric, lift, low, high, change, *_ in self.table.drop_nulls().rows():
            note = f"{_format_interval(low, high)}; {_signed(change)} a week"
            lifts.append(Fact(metric.capitalize(), lift, "+.1%", note))
        answer: list[Block] = [*map(Text, self._answer()), Facts(lifts, are_headlines=True)]
        if self._cautions:
            answer.append(Text("Before you act:", self._cautions))
        method = Text(
            f"Each {self._trade.noun} is compared with its own past, and with how the control arm has moved "
            f"since. The intervals are of {self._options.interval:.0%}. They hold for a test that is read "
            "once, on a day that was fixed before it began."
        )
        sections = [
            Section("The answer", answer),
            Section("The two arms", [self.figure]),
            Section("What it rests on", [Facts(list(self._basis())), method]),
        ]
        return Report(sections, "The result of the test")

    def _answer(self) -> Iterator[str]:
        row, forecast = self._primary, self._options.forecast
        low, high = row["low"], row["high"]
        treated = counted(self._treated.sum(), f"treated {self._trade.noun}")
        verdict = "A gain" if low > 0 else "A loss" if high < 0 else "No answer yet"
        yield (
            f"{verdict}: the lift in {self._metric} is {_signed(row['lift'], '.1%')}, with a "
            f"{self._options.interval:.0%} interval {_format_interval(low, high)}. "
            f"That is {_signed(row['change'])} a week for the {treated} together."
        )
        if forecast is None:
            return
        if not low <= forecast <= high:
            outcome = f"did not hold: the lift was {'higher' if forecast < low else 'lower'}"
        elif low <= 0 <= high and forecast:
            outcome = "is still open: the interval has room for it, and for no change at all"
        else:
            outcome = "held: it is within the interval"
        yield f"The forecast of {_signed(forecast, '.1%')} {outcome}."

    def _basis(self) -> Iterator[Fact]:
        trade, starts = self._trade, self._starts
        yield Fact("Source", trade.name)
        if self._options.categories:
            yield Fact("Categories", ", ".join(self._options.categories))
        yield Fact(f"Treated {plural(trade.noun)}", int(self._treated.sum()))
        yield Fact(f"Control {plural(trade.noun)}", int((~self._treated).sum()))
        days = f"{trade.time(starts[self._start])} to {trade.time(starts[-1] + trade.week - 1)}"
        yield Fact("Weeks of the test", len(starts) - self._start, note=f"({days})")
        yield Fact("Weeks before it", self._start)
        if self._closed_weeks:
            yield Fact("Closed weeks", self._closed_weeks, note="of single stores, which count for nothing")

    def _draw(self) -> "matplotlib.figure.Figure":
        """Draw both arms, the control scaled to the treated arm's past, and under them the gap."""
        treated, control = self._curves
        shown = slice(max(self._start - _WEEKS_DRAWN, 0), None)
        before = slice(shown.start, self._start)
        control = control * (ratio(treated[before].sum(), control[before].sum()) or 1)
        weeks = (self._starts - self._starts[self._start]) / self._trade.week + 1
        figure = new_figure(7, 4.4)
        levels, gaps = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        levels.plot(weeks[shown], control[shown], color=GREY, label="control, scaled to match")
        levels.plot(weeks[shown], treated[shown], color=INK, label="treated")
        name_axes(levels, f"{self._metric.capitalize()} for each {self._trade.noun}", "", "in a week")
        gaps.axhline(0, color=GREY, linewidth=0.8)
        without = self._baseline / control[self._start :].mean() - 1
        gaps.hlines(100 * without, 0.5, weeks[-1] + 0.5, "black", "--", label="expected without the change")
        gaps.bar(weeks[shown], 100 * ratio(treated - control, np.abs(control))[shown], color=INK)
        name_axes(gaps, "Treated against control", "week of the test", "%")
        gaps.locator_params(axis="x", integer=True)
        figure.legend(loc="outside upper right", ncols=3, frameon=False)
        for axes in levels, gaps:
            axes.axvspan(0.5, weeks[-1] + 0.5, color=INK, alpha=0.08, linewidth=0)
        return figure


def _signed(value: float, spec: str = ",.0f") -> str:
    return format(value, f"+z{spec}").replace("-", "−")


def _format_interval(low: float, high: float) -> str:
    """Write an interval, with the digits that it takes to show on which side of 0 each end is."""
    spec = ".2%" if min(abs(low), abs(high)) < 0.0005 else ".1%"
    return f"from {low:+{spec}} to {high:+{spec}}".replace("-", "−")


def _read_arms(trade: Trade, options: ResultOptions) -> pl.DataFrame:
    """Return each unit's `id`, its `code` in the sales, and whether it was `treated`."""
    names = [*filter(None, [options.unit_col]), "store"]
    table = read_table(options.assignment, options.for_side_tables(), expect=[*names, *_ARM_COLUMNS])
    arm = next(iter(columns_called(table.frame.columns, _ARM_COLUMNS)), "arm")
    columns = [*filter(table.has, names), *candidate_columns(table, "store", "type"), names[0]]
    ids = table.ids(columns[0], among=trade.ids, allow_missing=False)
    words = table.ids(arm, allow_missing=False)
    treated = is_among(words, _TREATED)
    table.refuse(~treated & ~is_among(words, _CONTROL), f"'{arm}' is no arm", "Write treated or control.")
    arms = pl.DataFrame({"id": ids, "treated": treated, "code": to_codes(ids, trade.ids)})
    arms = arms.unique(maintain_order=True)
    if len(both := arms["id"].filter(arms["id"].is_duplicated()).unique(maintain_order=True)):
        raise DataError(f"{table.name} has {listed(both)} in both arms. Give each {trade.noun} one.")
    absent = arms.filter(pl.col("code").is_null())["id"]
    if len(absent) == len(arms):
        raise DataError(
            f"{trade.name} has no {trade.noun} of {table.name}, such as '{absent[0]}'. Its own are "
            f"{listed(trade.ids, 3)}. Write the ids alike, or name their column with --unit-col."
        )
    if trade.noun == "customer":  # those who have never bought count too
        return arms
    if len(absent):
        logger.warning(
            "%s has no sales of %s, which the test leaves out. Check %s.",
            *[trade.name, listed(absent), table.name],
        )
    if arms["treated"].all():
        logger.info("%s lists no controls, so all other %s are.", table.name, plural(trade.noun))
        codes = trade.rows["unit"].unique().sort()
        others = pl.DataFrame({"id": trade.ids.gather(codes), "code": codes}).join(arms, "id", "anti")
        arms = pl.concat([arms, others.with_columns(treated=False)], how="diagonal")
    return arms.drop_nulls()


def _weeks_around(trade: Trade, units: pl.Series, options: ResultOptions) -> tuple[Panel, int]:
    """Return the test's whole weeks with the year before, and the first day of its first."""
    first, last = trade.span()
    start = _day(options.start, "--start", trade, options)
    end = last if options.end is None else _day(options.end, "--end", trade, options)
    if not first <= start <= last:
        raise DataError(
            f"--start is {trade.time(start)}, but {trade.name} runs from {trade.time(first)} to "
            f"{trade.time(last)}. Give sales from before and during the test."
        )
    if end < start:
        raise UsageError("--end is before --start. Give the test's last day.")
    if late := (start - first) % trade.period:
        straddling, start = start - late, start - late + trade.period
        logger.info("Left out the week of %s, in which the test began.", trade.time(straddling))
        trade = replace(trade, rows=trade.rows.filter(pl.col("day") != straddling))
    end = min(end + (first - end - 1) % trade.period, last)  # any day names its period
    if spare := (end + 1 - start) % trade.week:
        logger.info("Left out the last %s, which are not a whole week.", counted(spare, "day"))
    panel = Panel(trade, units, start, max(first, start - YEAR * trade.week), end)
    if not (panel.starts >= start).any():
        raise DataError(f"{trade.name} has no whole week of the test yet. Read it later, or check --start.")
    if (weeks := (panel.starts < start).sum()) < FEWEST_WEEKS and not panel.are_customers:
        raise DataError(
            f"{trade.name} has {counted(weeks, 'whole week')} before --start, and a comparison needs "
            f"{FEWEST_WEEKS}. Add earlier sales, at best a year of them."
        )
    return panel, start


def _day(value: str | date | int, flag: str, trade: Trade, options: ResultOptions) -> int:
    """Read a flag's time as a cell of the sales would be."""
    batches = read_batches(pl.DataFrame({"time": [str(value)]}), options.for_side_tables())
    with suppress(DataError):
        periods = read_periods(CodedTable.read(batches, flag), "time")
        if periods.dated == trade.is_dated and periods.times.count():
            return int(periods.days()[0])
    raise UsageError(f"{flag} is '{value}'. Write it like {trade.time(trade.span()[1])}.")
