"""A log's purchases of each item in each store and day, beside a model's forecasts of them."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.evaluation.forecast import Forecaster, ForecastOptions, summarise_screened
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.model import Model
from mmnl_cli.model.features import usual_values
from mmnl_cli.model.no_purchase import check_no_purchase_rate
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.model.probabilities import LogProbabilities
from mmnl_cli.model.retention import PurchaseRule
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

DAY = 86_400
SHELF = ["store", "category"]


@dataclass(frozen=True)
class DailySales:
    """Sums for each `store`, `category` and `time`, which is a day's start or one of the log's numbers.

    `shelves` has the `visits`; the `demand`, which weights them by the model's season; the forecast `buyers`;
    and those of them who would be `retained` if their item went. `items` has:

    - `purchases`, and the model's `forecast` of them;
    - the forecast with each item `at_usual_prices`, and with all its features `at_usual_values`;
    - the visits that it was `offered` to, and the sum of its `price` over those.
    """

    shelves: pl.DataFrame
    items: pl.DataFrame
    is_dated: bool
    is_of_totals: bool  # as `prepare sales` writes
    has_prices: bool
    forecasts_total: bool  # else the model only shares the purchases out

    @classmethod
    def of(
        cls, model: Model, logs: Sequence[TableInput], options: ForecastOptions, purchases_only: bool = False
    ) -> Self:
        """Stream the log. Raises DataError if it has no times."""
        check_no_purchase_rate(model, options.no_purchase_rate)
        rule = PurchaseRule(model, options.no_purchase_rate, purchases_only=purchases_only)
        reading = replace(options.for_reader([model]), with_times=True)
        daily = summarise_screened(
            _DailyTotals, [rule], logs, reading, purchases_only=not rule.allows_no_purchase
        ).result
        if rule.allows_no_purchase and not daily.has_no_purchases:
            return cls.of(model, logs, options, purchases_only=True)
        is_dated = bool(daily.reader.evidence.dated)
        is_of_totals = daily.reader.shop_columns.period_days is not None
        return cls(*daily.totals(), is_dated, is_of_totals, bool(daily.price), rule.allows_no_purchase)

    def warn_if_fitted(self, model: Model) -> None:
        """Warn if most of the visits are from the time of the model's own log."""
        fitted = model.info.get("log", {})
        first, last = fitted.get("first_time"), fitted.get("last_time")
        if first is None or last is None or fitted.get("dated") != self.is_dated:
            return
        seen = self.shelves.filter(pl.col("time").is_between(first, last))
        if seen["visits"].sum() > self.shelves["visits"].sum() / 2:
            logger.warning(
                "Most of the log is from weeks that the model was fitted on, which flatters its responses. "
                "Check it on later ones: mmnl split LOG --by time --train FILE --test FILE"
            )


class _DailyTotals:
    """The sums of `DailySales`, from one pass over a log."""

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster = forecaster
        self.reader = forecaster.reader
        self.price = None
        with suppress(UsageError):
            self.price = PriceFeatures.of(forecaster.model, "--responses")
        self._usual_values = usual_values(forecaster.model).T
        self.has_no_purchases = False
        self._shelves: list[pl.DataFrame] = []
        self._items: list[pl.DataFrame] = []
        for log in self.reader:
            self.has_no_purchases |= bool((log.choices == NO_PURCHASE).any())
            self._add(log)

    def totals(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the sums of the shelves and of their items."""
        if not sum(map(len, self._shelves)):
            raise DataError(
                f"{self.reader.name} has no times, or no purchases, so it cannot show what followed a "
                "change. Give it a column 'time', with dates or the numbers of weeks."
            )
        shelves = pl.concat(self._shelves).group_by(*SHELF, "time").sum()
        items = pl.concat(self._items).group_by(*SHELF, "time", "item").sum()
        return shelves, items.with_columns(item=self.reader.item_ids.gather(items["item"]))

    def _add(self, log: ChoiceLog) -> None:
        visits = log.weights
        if log.sampling_offsets is not None and self.reader.evidence.sampled == "no_purchases":
            # Which rows were kept depends on what they bought, so each stands for those that were not.
            visits = visits * np.exp(log.sampling_offsets[log.offsets[:-1]] * (log.choices == NO_PURCHASE))
            log = replace(log, sampling_offsets=None)
        self._forecaster.load(log)
        forecast = self._forecaster.forecast()
        of_visits = {name: visits * values for name, values in self._of_visits(forecast).items()}
        rows = self._places(log).with_columns(**of_visits)
        rows = rows.with_columns(shelf=pl.struct(*SHELF, "time").rank("dense") - 1)
        shelves = rows.group_by("shelf", *SHELF, "time").sum().sort("shelf").drop("shelf")

        of_offers = {
            "purchases": log.items == log.choices.repeat(log.sizes),
            "forecast": np.exp(forecast.offers),
            **self._counterfactuals(log),
            "offered": 1,
            "price": self.price.prices(log.features) if self.price else 0,
        }
        offered, count = visits.repeat(log.sizes), len(self.reader.item_ids)
        keys = (rows["shelf"].cast(int) * count).to_numpy().repeat(log.sizes) + log.items
        offers = pl.DataFrame({"key": keys} | {name: offered * values for name, values in of_offers.items()})
        items = offers.group_by("key").sum()
        places = shelves[items["key"] // count, [*SHELF, "time"]].with_columns(item=items["key"] % count)
        self._shelves.append(shelves.filter(pl.col("time").is_finite()))
        self._items.append(places.hstack(items.drop("key")).filter(pl.col("time").is_finite()))

    def _counterfactuals(self, log: ChoiceLog) -> dict[str, Floats]:
        """Return the offers' probabilities at the usual prices, and at the usual values of all features."""
        forecaster = self._forecaster
        usual = self._usual_values.take(forecaster.items.rows[log.items], axis=1)
        at_usual_values = at_usual_prices = np.exp(forecaster.forecast(values=usual).offers)
        is_price = np.isin(np.arange(len(usual)), self.price.places if self.price else [])
        if not is_price.all():
            values = np.where(is_price[:, None], usual, log.features)
            at_usual_prices = np.exp(forecaster.forecast(values=values).offers)
        return {"at_usual_prices": at_usual_prices, "at_usual_values": at_usual_values}

    def _of_visits(self, forecast: LogProbabilities) -> dict[str, Floats | int]:
        """Return what one visit of each observation adds to its shelf's sums."""
        none = np.exp(forecast.no_purchase)
        return {
            "visits": 1,
            "demand": 1 / (1 - none + none * np.exp(-self._forecaster.season_levels())),
            "buyers": 1 - none,
            "retained": (1 - none) * (1 - self._forecaster.dissimilarities * none),
        }

    def _places(self, log: ChoiceLog) -> pl.DataFrame:
        """Return each observation's store, category and day."""
        columns, times = self.reader.shop_columns, log.times_or_unknown()
        stores = columns.stores
        if stores is None and columns.period_days is not None:  # weekly sales, whose types are the stores
            stores = self.reader.type_ids.gather(log.types)
        categories = self._forecaster.model.categories.ids.extend_constant("", 1)
        days = pl.DataFrame({"time": np.floor(times / DAY) * DAY if self.reader.evidence.dated else times})
        return days.with_columns(
            store=pl.lit("") if stores is None else stores.fill_null(""),
            category=categories.gather(self._forecaster.categories),
        )
