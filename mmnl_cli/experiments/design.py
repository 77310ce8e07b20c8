"""Assigning units to the arms of a test, and saying from placebo tests what it can detect."""

import logging
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from mmnl_cli.arrays import Flags
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.experiments.estimator import Adjustment
from mmnl_cli.experiments.trade import FEWEST_WEEKS, YEAR, Panel, Trade, TradeOptions
from mmnl_cli.messages import counted, listed, plural, report_progress
from mmnl_cli.options import Count, PositiveCount, Share
from mmnl_cli.report.blocks import Block, Report, TableBlock, Text

logger = logging.getLogger(__name__)

FEWEST_IN_AN_ARM = 2

_POWER = 0.8  # at which a lift counts as detectable
_HOPELESS = 0.2  # a detectable lift beyond what a change of range or prices brings
_DRAWS = 60  # of which the best balanced is taken
_PLACEBOS = 26
_PLACEBO_UNITS = 1_000_000  # in all placebo tests together; many units need few tests
_OTHER_LENGTHS = (4, 8, 13, 26)  # weeks


@dataclass(frozen=True, kw_only=True)
class DesignOptions(TradeOptions):
    """The size of a test, and the lift that it is to detect."""

    weeks: PositiveCount
    treated: PositiveCount | None = None  # half of the units
    lift: Share | None = None
    seed: Count = 0


def assign(adjustment: Adjustment, count: int, random: np.random.Generator) -> Flags:
    """Treat `count` units: the best balanced of some draws, as in Morgan and Rubin (2012)."""
    units = len(adjustment.size)
    draws = (random.permutation(units) < count for _ in range(min(_DRAWS, units)))
    return min(draws, key=adjustment.imbalance)


class Design:
    """The arms of a test that starts after the sales end, and its power."""

    def __init__(self, trade: Trade, options: DesignOptions) -> None:
        self._options, self._noun = options, trade.noun
        self._metric = trade.primary_metric(options.metric)
        first, last = trade.span()
        earliest = max(first, last + 1 - (2 * YEAR + options.weeks) * trade.week)
        codes = trade.rows["unit"].unique().sort()
        self._panel = panel = Panel(trade, codes, last + 1, earliest, last)
        if len(panel.starts) < options.weeks + FEWEST_WEEKS:
            raise DataError(
                f"{trade.name} has {counted(len(panel.starts), 'whole week')}, and placebo tests of "
                f"{options.weeks} need {options.weeks + FEWEST_WEEKS}. Give more sales, or lower --weeks."
            )
        self._values = panel.values(self._metric)
        ids, past = trade.ids.gather(codes), slice(-YEAR, None)
        is_used = panel.comparable(self._values, past, slice(-FEWEST_WEEKS, None))
        if not is_used.all():
            logger.warning(
                "%s: left out %s that closed, opened lately or never sold these items: %s.",
                *[trade.name, counted((~is_used).sum(), trade.noun), listed(ids.filter(~is_used))],
            )
        self._units = int(is_used.sum())
        self._treated = options.treated or self._units // 2
        _check_arm_sizes(self._units, self._treated, trade)
        adjustment = Adjustment(panel.filled(self._values, is_used, past), options.weeks)
        is_treated = assign(adjustment, self._treated, np.random.default_rng(options.seed))
        arms = np.where(is_treated, "treated", "control")
        self.table = pl.DataFrame({options.unit_col or "store": ids.filter(is_used), "arm": arms})
        self._unit_error = cache(self._placebo_error)

    def _placebo_error(self, weeks: int) -> float:
        """Return the standard error of past tests in which nothing was changed, for one unit in each arm."""
        report_progress(f"Placebo tests of {counted(weeks, 'week')}")
        panel, random = self._panel, np.random.default_rng(0)
        latest = len(panel.starts) - weeks
        earliest = max(min(latest // 2, YEAR), latest - YEAR, FEWEST_WEEKS)
        count = int(np.clip(_PLACEBO_UNITS // self._units, 3, _PLACEBOS))
        variances = []
        for start in np.linspace(earliest, latest, count).round().astype(int):
            before, during = slice(max(start - YEAR, 0), start), slice(start, start + weeks)
            is_used = panel.comparable(self._values, before, during)
            if panel.are_customers:  # a design knows only those who have bought by then
                is_used = np.count_nonzero(self._values[:, :start], axis=1) > 0
            if (units := int(is_used.sum())) >= 2 * FEWEST_IN_AN_ARM:
                adjustment = Adjustment(panel.filled(self._values, is_used, before), weeks)
                outcome = panel.filled(self._values, is_used, during).mean(axis=1)
                estimate = adjustment.estimate(outcome, assign(adjustment, units // 2, random))
                variances.append(estimate.standard_error**2 * units / 4)
        known = [variance for variance in variances if np.isfinite(variance)]
        return float(np.sqrt(np.mean(known))) + 1e-9 if known else np.inf

    def _standard_error(self, weeks: int, treated: Any) -> Any:
        return self._unit_error(weeks) * np.sqrt(1 / treated + 1 / (self._units - treated))

    def _quantile(self, probability: float) -> float:
        return special.stdtrit(self._units - 2, probability)

    def power(self, lift: float, weeks: int, treated: Any) -> Any:
        """Return the chance that a test calls such a lift a gain, for one count of `treated` or an array."""
        errors = np.log1p(lift) / self._standard_error(weeks, treated)
        return special.stdtr(self._units - 2, errors - self._quantile((1 + self._options.interval) / 2))

    def detectable(self, weeks: int, treated: int) -> float:
        """Return the lift for which a test has the usual power."""
        errors = self._quantile((1 + self._options.interval) / 2) + self._quantile(_POWER)
        return float(np.expm1(min(errors * self._standard_error(weeks, treated), 5)))

    def report(self) -> Report:
        """Say what the test can detect. One that is too weak also gets a warning."""
        options = self._options
        detectable = self.detectable(options.weeks, self._treated)
        opening = Text(
            f"Treat {self._treated:,} of {counted(self._units, self._noun)} for "
            f"{counted(options.weeks, 'week')}. By placebo tests on past sales, that detects a lift of "
            f"{detectable:.1%} in {self._metric}, with {_POWER:.0%} power."
        )
        if options.lift is None and detectable > _HOPELESS:
            logger.warning(
                "This test is hopeless, unless the lift in %s is %.0f%% or more. It needs more %s or weeks.",
                *[self._metric, 100 * detectable, plural(self._noun)],
            )
        return Report([opening, *(self._sample_sizes(options.lift) if options.lift else [])])

    def _sample_sizes(self, lift: float) -> list[Block]:
        """Say how many units each length of test needs for the lift."""
        longest = len(self._panel.starts) - FEWEST_WEEKS
        lengths = sorted({self._options.weeks, *(weeks for weeks in _OTHER_LENGTHS if weeks <= longest)})
        counts = np.arange(FEWEST_IN_AN_ARM, self._units // 2 + 1)
        powers = {weeks: self.power(lift, weeks, counts) for weeks in lengths}
        enough = [
            (weeks, int(counts[row >= _POWER][0])) for weeks, row in powers.items() if row[-1] >= _POWER
        ]
        if enough:
            weeks, count = min(enough, key=lambda plan: abs(plan[0] - self._options.weeks))
            advice = f"For {_POWER:.0%}, treat at least {count:,} for {counted(weeks, 'week')}."
        else:
            weeks = max(lengths, key=lambda weeks: powers[weeks][-1])
            units = self._units * (np.log1p(self.detectable(weeks, counts[-1])) / np.log1p(lift)) ** 2
            advice = (
                f"{'It is hopeless: even' if powers[weeks][-1] < 0.5 else 'At best,'} treating half for "
                f"{counted(weeks, 'week')} gives {powers[weeks][-1]:.0%}. For {_POWER:.0%}, it would take "
                f"about {counted(units, self._noun)} in all."
            )
        power = self.power(lift, self._options.weeks, self._treated)
        words = f"For a lift of {lift:.1%}, this test has a power of {power:.0%}. {advice}"
        if power < 0.5:
            logger.warning("%s", words)
        table = TableBlock(pl.DataFrame(enough, ["weeks", "treated needed"], orient="row"))
        return [table] if power < 0.5 else [Text(words), table]


def _check_arm_sizes(units: int, treated: int, trade: Trade) -> None:
    if units < 2 * FEWEST_IN_AN_ARM:
        raise DataError(
            f"{trade.name} has only {counted(units, trade.noun)} to assign, and a test needs "
            f"{2 * FEWEST_IN_AN_ARM}. If customers can be treated one by one, name them with --unit-col."
        )
    if not FEWEST_IN_AN_ARM <= treated <= units - FEWEST_IN_AN_ARM:
        raise UsageError(
            f"--treated is {treated}. With {counted(units, trade.noun)}, it must be from "
            f"{FEWEST_IN_AN_ARM} to {units - FEWEST_IN_AN_ARM:,}."
        )
