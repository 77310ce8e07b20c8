"""How well a model of a log's earlier weeks forecasts each item's sales in its latest ones."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.forecast import BATCH_OFFERS, Forecaster, ForecastOptions
from mmnl_cli.logs.choice_log import NO_PURCHASE
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.no_purchase import no_purchase_utilities
from mmnl_cli.report.blocks import Block, Fact, Facts, Figure, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure
from mmnl_cli.tables.sources import TableInput

if TYPE_CHECKING:
    import matplotlib.figure

FEWEST_WEEKS = 6

_MOST_HELD_OUT = 4  # weeks, and a quarter of them all
_DAY = 86_400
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
        sales = log.drop_nulls("choice").select(
            time=times_of(log),
            item=pl.col("choice").cast(pl.String),
            purchases=purchases,
            units=pl.col("units") if "units" in schema else purchases,
        )
        sales = sales.group_by("time", "item").sum().collect()
        times = sales["time"].unique().sort().to_numpy()
        days = log.select(pl.col("period_days").first()).collect().item() if is_of_totals else 1
        if days is None or days >= 7 or not is_dated:
            noun = "week" if days == 7 else "month" if is_dated else "period"
            starts = times
        else:
            noun = "week"
            starts = np.arange((times[-1] // _DAY - 6) * _DAY, times[0] - _DAY, -7 * _DAY)[::-1]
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

    @classmethod
    def of(cls, weeks: Weeks, model: Model, latest: TableInput) -> Self:
        """Forecast the `latest` rows of the log by a model of the others."""
        first, count = weeks.first_held_out, weeks.held_out
        week = pl.col("week")
        before = weeks.sales.filter(week.is_between(first - count, first - 1)).group_by("item")
        before = before.agg(before=pl.col("purchases").sum() / count)
        parts = [
            weeks.sales.filter(week >= first).drop("units"),
            _forecast_purchases(model, latest, weeks.starts),
            before.join(pl.DataFrame({"week": range(first, first + count)}), how="cross"),
        ]
        rows = pl.concat(parts, how="diagonal_relaxed").group_by("week", "item").sum()
        if not model.no_purchase:  # so that both forecasts know as much
            growth = (pl.sum("purchases") / pl.sum("before")).over("week")
            rows = rows.with_columns((pl.col("before") * growth).fill_nan(0))
        return cls(weeks, rows, model.no_purchase)

    def error(self, column: str) -> float:
        """Return Σ |forecast − sold| / Σ sold, over items and weeks."""
        rows = self.rows
        return float((rows[column] - rows["purchases"]).abs().sum()) / float(rows["purchases"].sum())

    @property
    def beats_the_past(self) -> bool:
        """Whether the model did better than expecting the same as before."""
        return self.error("forecast") < self.error("before")

    def blocks(self) -> list[Block]:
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
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.legend(frameon=False, ncols=3, loc="lower left")
        name_axes(axes, f"Purchases in each {weeks.noun}", "", "")
        return figure


def _forecast_purchases(model: Model, log: TableInput, starts: Floats) -> pl.DataFrame:
    """Return the `forecast` purchases of each `item` in each `week`, from the visits and offers that ran."""
    features = feature_columns(model)
    forecaster = Forecaster(model, no_purchase_utilities(model, None), features)
    options = replace(ForecastOptions().for_reader([model]), with_times=True)
    reader = LogReader([log], options, features=features, batch_offers=BATCH_OFFERS)
    parts = []
    for batch in reader:
        forecaster.take_in(batch, reader)
        forecast, visits = forecaster.forecast(), batch.weights
        if batch.sampling_offsets is not None and reader.evidence.sampled == "no_purchases":
            # Which rows were kept depends on what they bought, so each stands for those that were not.
            offsets = batch.sampling_offsets[batch.offsets[:-1]]
            forecast = forecast.oversampled(batch.offsets, -offsets)
            visits = visits * np.where(batch.choices == NO_PURCHASE, np.exp(offsets), 1)
        weeks = np.searchsorted(starts, batch.times_or_unknown(), side="right") - 1
        offers = {
            "week": weeks.repeat(batch.sizes),
            "item": batch.items,
            "forecast": visits.repeat(batch.sizes) * np.exp(forecast.offers),
        }
        parts.append(pl.DataFrame(offers).group_by("week", "item").sum())
    totals = pl.concat(parts).group_by("week", "item").sum()
    return totals.with_columns(item=reader.item_ids.gather(totals["item"]))
