"""How well a model of a log's earlier weeks forecasts each item's sales in its latest ones."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.daily_sales import DAY, DailySales
from mmnl_cli.evaluation.forecast import ForecastOptions
from mmnl_cli.evaluation.responses import Responses
from mmnl_cli.model import Model
from mmnl_cli.report.blocks import Block, Fact, Facts, Figure, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure
from mmnl_cli.tables.sources import TableInput

if TYPE_CHECKING:
    import matplotlib.figure

FEWEST_WEEKS = 6

_MOST_HELD_OUT = 4  # weeks, and a quarter of them all
_WEEKS_DRAWN = 26


@dataclass(frozen=True)
class Weeks:
    """A log's whole weeks, counted back from its end, and what sold in them.

    They are months if the log's periods are, and single numbers if its times are no dates.
    """

    noun: str
    starts: Floats  # (weeks,) rising, in seconds or as the log counts
    is_dated: bool
    sales: pl.DataFrame  # week (from 0), item, purchases and units

    @classmethod
    def of(cls, log: pl.LazyFrame) -> Self:
        """Add up a log that `prepare` wrote."""
        schema = log.collect_schema()
        is_dated = schema["time"].is_temporal()
        purchases = pl.col("weight") if "weight" in schema else pl.lit(1.0)
        is_of_totals = "period_days" in schema
        lines = log.drop_nulls("choice").select(
            time=times_of(log),
            item=pl.col("choice").cast(pl.String),
            purchases=purchases,
            units=pl.col("units") if "units" in schema else purchases,
        )
        sales = lines.group_by("time", "item").sum().collect()
        times = sales["time"].unique().sort().to_numpy()
        days = log.select(pl.col("period_days").first()).collect().item() if is_of_totals else 1
        if days is None or days >= 7 or not is_dated:
            noun = "week" if days == 7 else "month" if is_dated else "period"
            starts = times
        else:
            noun = "week"
            starts = np.arange((times[-1] // DAY - 6) * DAY, times[0] - DAY, -7 * DAY)[::-1]
        weeks = np.searchsorted(starts, sales["time"].to_numpy(), side="right") - 1
        sales = sales.drop("time").with_columns(week=weeks).filter(pl.col("week") >= 0)
        return cls(noun, starts, is_dated, sales.group_by("week", "item").sum())

    @property
    def held_out(self) -> int:
        """How many are the latest."""
        return max(min(len(self.starts) // 4, _MOST_HELD_OUT), 1)

    @property
    def latest(self) -> str:
        """Such words as `latest 4 weeks`."""
        return f"latest {self.noun}" if self.held_out == 1 else f"latest {self.held_out} {self.noun}s"

    @property
    def first_held_out(self) -> int:
        """The number of the first of those."""
        return len(self.starts) - self.held_out

    @property
    def recent_units(self) -> float:
        """The mean units of the latest weeks."""
        return float(self.sales.filter(pl.col("week") >= self.first_held_out)["units"].sum()) / self.held_out


def times_of(log: pl.LazyFrame) -> pl.Expr:
    """Return a prepared log's times as a model has them: in seconds, if they are dates."""
    time = pl.col("time")
    return (time.dt.epoch("s") if log.collect_schema()["time"].is_temporal() else time).cast(pl.Float64)


@dataclass(frozen=True)
class Backtest:
    """The latest weeks' purchases of each item, beside two forecasts of them."""

    weeks: Weeks
    rows: pl.DataFrame  # week, item, purchases, forecast, and the item's mean in as many weeks `before`
    forecasts_total: bool  # a model of purchases alone only shares them out
    responses: Responses

    @classmethod
    def of(cls, weeks: Weeks, model: Model, latest: TableInput) -> Self:
        """Forecast the `latest` rows of the log by a model of the others."""
        first, count = weeks.first_held_out, weeks.held_out
        week = pl.col("week")
        earlier = weeks.sales.filter(week.is_between(first - count, first - 1))
        before = earlier.group_by("item").agg(before=pl.col("purchases").sum() / count)
        sales = DailySales.of(model, [latest], ForecastOptions())
        numbers = np.searchsorted(weeks.starts, sales.items["time"].to_numpy(), side="right") - 1
        parts = [
            weeks.sales.filter(week >= first).drop("units"),
            sales.items.select("item", "forecast", week=numbers),
            before.join(pl.DataFrame({"week": range(first, first + count)}), how="cross"),
        ]
        rows = pl.concat(parts, how="diagonal_relaxed").group_by("week", "item").sum()
        if not sales.forecasts_total:  # so that both forecasts know as much
            growth = (pl.sum("purchases") / pl.sum("before")).over("week")
            rows = rows.with_columns((pl.col("before") * growth).fill_nan(0))
        return cls(weeks, rows, sales.forecasts_total, Responses.of(sales))

    def error(self, column: str) -> float:
        """Return Σ |forecast − sold| / Σ sold, over items and weeks."""
        rows = self.rows
        return float((rows[column] - rows["purchases"]).abs().sum()) / float(rows["purchases"].sum())

    @property
    def beats_the_past(self) -> bool:
        """Whether the model did better than expecting the same as before."""
        return self.error("forecast") < self.error("before")

    def blocks(self) -> list[Block]:
        """Say how well the sales were forecast, and then their responses to changes."""
        responses = self.responses
        if not responses.has_ratios:
            words = f"The {self.weeks.latest} had too few changes of price or range to check their effects."
            return [*self._accuracy(), Text(words)]
        words = (
            "The advice rests on how customers respond to changes. So the changes of price and range in the "
            f"{self.weeks.latest}, counted in each store, were set beside what the second model forecast "
            "of them, net of the season. A figure of 1 means just as forecast, and 0.5 half as much."
        )
        return [*self._accuracy(), Text(words, responses.findings()), responses.plot]

    def _accuracy(self) -> list[Block]:
        """Say how far out the two forecasts were, and picture the totals."""
        noun, latest = self.weeks.noun, self.weeks.latest
        given = "visits" if self.forecasts_total else "number of purchases"
        verdict = "better" if self.beats_the_past else "no better"
        opening = Text(
            f"A second model was kept from seeing the {latest}, and then forecast what each item would sell, "
            f"given the {given} and the prices and promotions that ran. It did {verdict} than expecting the "
            "same as before. Chance alone makes a large error where items sell a few at a time."
        )
        facts = [
            Fact("The model's error", self.error("forecast"), ".0%", f"for an item in a {noun}"),
            Fact("The same as before", self.error("before"), ".0%", f"for an item in a {noun}"),
        ]
        if not self.forecasts_total:
            return [opening, Facts(facts, are_headlines=True)]
        forecast, sold = self.rows.select(pl.sum("forecast", "purchases")).row(0)
        facts.append(Fact("The model's total", forecast / sold - 1, "+.1%", "against all that sold"))
        picture = Figure(self._draw, f"Purchases in each {noun}, and the forecast of the {latest}.")
        return [opening, Facts(facts, are_headlines=True), picture]

    def _draw(self) -> "matplotlib.figure.Figure":
        from matplotlib.dates import ConciseDateFormatter

        weeks = self.weeks
        times = (
            np.array([datetime.fromtimestamp(start, UTC) for start in weeks.starts])
            if weeks.is_dated
            else weeks.starts
        )
        sold = weeks.sales.group_by("week").agg(pl.sum("purchases")).sort("week").tail(_WEEKS_DRAWN)
        latest = self.rows.drop("item").group_by("week").sum().sort("week")
        figure = new_figure(6.5, 2.8)
        axes = figure.subplots()
        axes.plot(times[sold["week"]], sold["purchases"], ".-", color="black", linewidth=1, label="sold")
        axes.plot(times[latest["week"]], latest["forecast"], "o-", color=INK, label="forecast")
        axes.plot(times[latest["week"]], latest["before"], "--", color=GREY, label="the same as before")
        if weeks.is_dated:
            dates = ConciseDateFormatter(axes.xaxis.get_major_locator())  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_formatter(dates)
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.legend(frameon=False, ncols=3, loc="lower left")
        name_axes(axes, f"Purchases in each {weeks.noun}", "", "")
        return figure
