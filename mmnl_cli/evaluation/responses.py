"""What followed a log's price changes, removals and launches, beside what a model forecast.

Everything rests on *pairs*: an item in one store, in a week and in the week before. Given the pair's total
purchases, a model says only how they split between the two weeks (the conditional Poisson model of Hausman,
Hall and Griliches, 1984). So an error in the item's level cancels, and no ratio has sales in its denominator.
A *shelf* is a category in one store.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import polars as pl
from polars import col

from mmnl_cli.evaluation.daily_sales import DAY, SHELF, DailySales
from mmnl_cli.messages import counted
from mmnl_cli.report.blocks import Block, Figure, TableBlock, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure

if TYPE_CHECKING:
    import matplotlib.figure

LEVEL = 0.9  # of the intervals

_KINDS = {  # what each kind's ratio is of
    "price change": "Price effects",
    "removal": "The other items' gains from removals",
    "launch": "The other items' losses to launches",
}
_LEAST_PRICE_CHANGE = 0.02
_FAST_SELLER = 15  # purchases in a week, after which a week without any is no accident
_FEWEST_PURCHASES = 3  # sold and forecast together, of an item whose coming or going matters
_SEASON_PRECISION = 0.3**-2  # of the prior on the log of a week's unforeseen change in demand
_PRIOR_PURCHASES = 2 * _SEASON_PRECISION  # the same prior, as purchases in each week
_CLUSTER_WEEKS = 8  # since pairs that share a week share its luck
_HIGH_LEVERAGE = 0.25  # from which a cluster cannot show its own noise
_FEWEST_DEGREES = 1.5  # of freedom, for an interval
_WIDEST = 2.0  # half of an interval around 1 that says anything
_MOST_PERIODS = 200  # where times are plain numbers
_ROWS_SHOWN = 10
_CATEGORY_WEEK = ["category", "week"]
_SHELF_WEEK = [*SHELF, "week"]


class Ratio(NamedTuple):
    """The actual effects of one kind of change over the forecast ones, unless the log cannot tell."""

    changes: int
    ratio: float | None = None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Responses:
    """A log's changes, and how the forecasts of each kind held."""

    rows: pl.DataFrame  # as docs/evaluating.md describes them
    ratios: dict[str, Ratio]
    has_prices: bool
    forecasts_total: bool

    @classmethod
    def of(cls, sales: DailySales) -> Self:
        """Find the changes from each week to the next."""
        pairs = _pairs(sales)
        pairs = _with_effects(_with_kinds(pairs, sales.is_of_totals or _lists_unsold(pairs)))
        rows = _change_table(pairs, sales)
        if not sales.is_of_totals:  # a till shows a price only when the item sells, in one store or another
            is_shown = _in_both_weeks("purchases").sum().over("item", "week") >= _FAST_SELLER
            pairs = pairs.with_columns(pl.when(is_shown).then(col("price change")))
        ratios = {}
        for kind in _KINDS:
            changes = int((rows["change"] == kind).sum())
            can_tell = changes and (sales.forecasts_total or kind == "price change")
            ratios[kind] = Ratio(changes, *(_ratio(pairs, kind) if can_tell else ()))
        return cls(rows, ratios, sales.has_prices, sales.forecasts_total)

    @property
    def has_ratios(self) -> bool:
        """Whether any kind of change could be checked."""
        return any(ratio.ratio is not None for ratio in self.ratios.values())

    @property
    def plot(self) -> Figure:
        """A panel for each kind of change."""
        return Figure(self._draw, "The actual change in purchases against the forecast one, for each change.")

    def figures(self, *, with_rows: bool) -> dict[str, Any]:
        """Return the ratios and their words, for a program."""
        ratios = {kind.replace(" ", "_"): ratio._asdict() for kind, ratio in self.ratios.items()}
        figures: dict[str, Any] = {"ratios": ratios, "findings": self.findings()}
        if with_rows:
            figures["responses"] = self.rows.with_columns(col(pl.Date).cast(pl.String)).to_dicts()
        return figures

    def findings(self) -> list[str]:
        """Sum up each kind of change that there was in a sentence."""
        found = [self._finding(kind, ratio) for kind, ratio in self.ratios.items() if ratio.changes]
        if not found:
            prices = "price changed, and no " if self.has_prices else ""
            found.append(f"No {prices}item came or went between weeks, so there is no response to check.")
        if not self.has_prices:
            found.append("The model has no price, so price changes are not checked.")
        return found

    def blocks(self) -> Iterator[Block]:
        """Yield the findings and the largest changes."""
        yield from map(Text, self.findings())
        if len(self.rows):
            largest = self.rows.sort(col("item_forecast").abs(), descending=True, maintain_order=True)
            yield Text("The largest changes, in purchases and net of the season:")
            yield TableBlock(largest.head(_ROWS_SHOWN)[[one.name for one in largest if one.count()]])

    def _finding(self, kind: str, ratio: Ratio) -> str:
        changes = counted(ratio.changes, kind).replace("launchs", "launches")
        if not self.forecasts_total and kind != "price change":
            return f"Purchases alone cannot show what the other items gained or lost by {changes}."
        if ratio.ratio is None or ratio.low is None or ratio.high is None:
            return f"There were too few changes or sales to check the forecasts of {changes}."
        verdict = "agrees with the model"
        if ratio.high < 0:
            verdict = "is the wrong way round, so something that the model lacks may have changed too"
        elif ratio.low > 1 or ratio.high < 1:
            verdict = f"is {'more' if ratio.low > 1 else 'less'} than the model expects"
        elif ratio.low < 0:
            verdict = "is too uncertain to judge the model by"
        return (
            f"{_KINDS[kind]} came out at {ratio.ratio:.2f} of the forecast, ±{ratio.high - ratio.ratio:.2f}, "
            f"over {changes}. That {verdict}."
        )

    def _draw(self) -> "matplotlib.figure.Figure":
        kinds = [kind for kind, ratio in self.ratios.items() if ratio.ratio is not None]
        kinds = kinds or [kind for kind, ratio in self.ratios.items() if ratio.changes] or ["price change"]
        figure = new_figure(1.5 + 3.5 * len(kinds), 3.8)
        for kind, axes in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0], strict=True):
            ratio = self.ratios[kind]
            rows = self.rows.filter(change=kind)
            forecast, actual, whose = rows["item_forecast"], rows["item_actual"], "the item"
            if self.forecasts_total and kind != "price change":
                forecast, actual = rows["category_forecast"] - forecast, rows["category_actual"] - actual
                whose = "the other items"
            axes.plot(forecast, actual, ".", color=INK, alpha=0.4, rasterized=True)
            axes.axline((0, 0), slope=1, color=GREY, linewidth=1, label="as forecast")
            if ratio.ratio is not None:
                label = f"{ratio.ratio:.2f} of it ({ratio.low:.2f} to {ratio.high:.2f})"
                axes.axline((0, 0), slope=ratio.ratio, color="black", linewidth=1, label=label)
            axes.legend(frameon=False)
            name_axes(axes, f"{kind.capitalize()}: {len(rows):,}", f"forecast change for {whose}", "actual")
        return figure


def _pairs(sales: DailySales) -> pl.DataFrame:
    """Set each item's sums in a week beside those `_before`, where its shelf had visits in both."""
    starts = _week_starts(sales)

    def paired(days: pl.DataFrame, *keys: str) -> pl.DataFrame:
        weeks = days.drop("time").with_columns(week=starts.search_sorted(days["time"], "right") - 1)
        weeks = weeks.group_by(*keys, "week").sum()
        before = weeks.with_columns(col("week") + 1)
        return weeks.join(before, [*keys, "week"], "full", suffix="_before", coalesce=True)

    shelves = paired(sales.shelves, *SHELF).drop_nulls()
    shelves = shelves.with_columns(time=starts.gather(shelves["week"]))
    return paired(sales.items, *SHELF, "item").fill_null(0).join(shelves, _SHELF_WEEK)


def _week_starts(sales: DailySales) -> pl.Series:
    """Start weeks on the day on which most prices change. Longer periods and plain numbers are kept."""
    times = sales.shelves["time"].unique().sort()
    if not sales.is_dated:
        return times.gather_every(math.ceil(len(times) / _MOST_PERIODS))
    if (times.diff() >= 7 * DAY).all():
        return times
    price = col("price") / col("offered")
    is_new = (price / price.shift().over(*SHELF, "item") - 1).abs().fill_nan(0) >= _LEAST_PRICE_CHANGE
    changes = sales.items.sort("time").filter(is_new)["time"]
    weekday = np.bincount(((changes - times[0]) // DAY % 7).cast(int), minlength=1).argmax()
    first_start = times[0] - (7 - weekday) % 7 * DAY
    return pl.Series(np.arange(first_start, times[-1] + DAY, 7 * DAY))


def _lists_unsold(pairs: pl.DataFrame) -> bool:
    """Say whether about as many offers went unsold for a week as chance would leave."""
    expected = col("forecast") * (pl.sum("purchases") / pl.sum("forecast")).over(_SHELF_WEEK)
    unsold, by_chance = (col("purchases") == 0).sum(), (-expected).exp().fill_nan(0).sum()
    is_enough = (unsold > 0) & (unsold > 0.75 * by_chance - 2 * by_chance.sqrt())
    return bool(pairs.filter(col("offered") > 0).select(is_enough).item())


def _with_kinds(pairs: pl.DataFrame, lists_unsold: bool) -> pl.DataFrame:
    """Name each pair's `change`, if any, and say whether it `continues` on offer in both weeks.

    In a log that lists an item only when it sold, only a fast seller counts.
    """
    is_on, was_on = col("offered") > 0, col("offered_before") > 0
    off_promotion = (_in_both_weeks("at_usual_values") / _in_both_weeks("forecast")).clip(0, 1)
    evidence = _in_both_weeks("offered") if lists_unsold else _in_both_weeks("purchases") * off_promotion
    growth = col("visits") / col("visits_before")
    is_no_accident = evidence * pl.when(is_on).then(1 / growth).otherwise(growth).clip(0, 1) >= _FAST_SELLER
    pairs = pairs.with_columns(
        price=pl.when(is_on).then(col("price") / col("offered")),
        price_before=pl.when(was_on).then(col("price_before") / col("offered_before")),
        continues=is_on & was_on & (lists_unsold or evidence >= _FAST_SELLER),
        comes_or_goes=is_no_accident & (is_on != was_on),
    )
    trade = _in_both_weeks("purchases") + _in_both_weeks("forecast")
    traded = (col("comes_or_goes") * trade).sum().over("item", "week")
    is_range_change = col("comes_or_goes") & (traded >= _FEWEST_PURCHASES)
    is_repriced = (col("price") / col("price_before") - 1).abs().fill_nan(0) >= _LEAST_PRICE_CHANGE
    of_range = pl.when(was_on).then(pl.lit("removal")).otherwise(pl.lit("launch"))
    change = pl.when(is_repriced).then(pl.lit("price change")).when(is_range_change).then(of_range)
    return pairs.with_columns(change=change)


def _with_effects(pairs: pl.DataFrame) -> pl.DataFrame:
    """Add a column for each kind of change, with its forecast effect on the log of the item's sales.

    That of the range is the growth in the share of the items that were on offer throughout, as far as the
    buyers of the others are retained. The growth of their forecast would add the noise of who was sampled.
    """
    presence = pl.min_horizontal(col("offered") / col("visits"), col("offered_before") / col("visits_before"))
    now, before = col("at_usual_values"), col("at_usual_values_before")
    shares = [values.filter(presence > 0.999).sum() / values.sum() for values in (now, before)]
    growth = (shares[0] / shares[1]).log().over(_SHELF_WEEK).fill_nan(0)
    effects = {"price change": _log_growth("forecast") - _log_growth("at_usual_prices")}
    for kind, sign in ("removal", 1), ("launch", -1):
        is_cause = (col("change") == kind).any().over(_SHELF_WEEK) & (sign * growth > 0)
        effects[kind] = is_cause * growth * _in_both_weeks("retained") / _in_both_weeks("buyers")
    return pairs.with_columns(**effects)


def _in_both_weeks(name: str) -> pl.Expr:
    return col(name) + col(f"{name}_before")


def _log_growth(name: str) -> pl.Expr:
    return (col(name) / col(f"{name}_before")).log()


def _demand_shock(is_used: pl.Expr, within: list[str], less: list[str] | None = None) -> pl.Expr:
    """Estimate the log of the unforeseen change in demand in groups of pairs, each `less` a part of it.

    It is shrunk towards 0, and only the pairs that `is_used` marks count.
    """

    def total(values: pl.Expr) -> pl.Expr:
        values = values.filter(is_used).sum()
        return values.over(within) - values.over(less) if less else values.over(within)

    sold = _in_both_weeks("purchases")
    expected = sold * col("forecast") / _in_both_weeks("forecast")
    rise = (total(col("purchases")) + _PRIOR_PURCHASES) / (total(expected) + _PRIOR_PURCHASES)
    fall = (total(col("purchases_before")) + _PRIOR_PURCHASES) / (total(sold - expected) + _PRIOR_PURCHASES)
    return (rise / fall).log()


def _scaled(pairs: pl.DataFrame, log_factor: pl.Expr) -> pl.DataFrame:
    """Multiply the later week's demand, and so its forecast."""
    return pairs.with_columns(col("forecast", "demand") * log_factor.exp())


def _net_of_the_shop(pairs: pl.DataFrame) -> pl.DataFrame:
    """Allow for how the store's other categories did."""
    return _scaled(pairs, _demand_shock(col("continues"), ["store", "week"], less=_SHELF_WEEK))


def _change_table(pairs: pl.DataFrame, sales: DailySales) -> pl.DataFrame:
    """List the changes. Their season is the model's, corrected by the shelves on which nothing changed."""
    is_control = col("change").is_null().all().over(_SHELF_WEEK)
    pairs = _net_of_the_shop(pairs).with_columns(is_control=is_control & col("continues"))
    pairs = _scaled(pairs, _demand_shock(col("is_control"), _CATEGORY_WEEK))
    growth = col("demand") / col("demand_before")
    sold, expected = pl.sum("purchases_before"), pl.sum("forecast_before")
    level = ((sold + _PRIOR_PURCHASES) / (expected + _PRIOR_PURCHASES)).over(_SHELF_WEEK)
    forecast = level * (col("forecast") - growth * col("forecast_before"))
    actual = col("purchases") - growth * col("purchases_before")
    rows = pairs.select(
        "change",
        pl.from_epoch(col("time").cast(int)).dt.date() if sales.is_dated else "time",
        col(SHELF).replace("", None),
        "item",
        price_before=pl.when(sales.has_prices).then(col("price_before").round_sig_figs(6)),
        price_after=pl.when(sales.has_prices).then(col("price").round_sig_figs(6)),
        purchases_before="purchases_before",
        purchases_after="purchases",
        item_forecast=forecast,
        item_actual=actual,
        category_forecast=pl.when(sales.forecasts_total).then(forecast.sum().over(_SHELF_WEEK)),
        category_actual=pl.when(sales.forecasts_total).then(actual.sum().over(_SHELF_WEEK)),
    )
    rows = rows.with_columns(col("^(purchases|item|category)_.*$").round(2) + 0)  # + 0 turns -0 into 0
    return rows.drop_nulls("change").sort("time", *SHELF, "item")


def _ratio(pairs: pl.DataFrame, kind: str) -> tuple[float, ...]:
    """Return the ratio and the ends of its interval, or nothing if there is too little to go by.

    The ratio is 1 plus the slope of the pairs' errors in log odds on the kind's forecast effects, with a
    random effect for each category and week. So it rests on differences *within* such a group where there
    are any, and else on those *between* groups.
    """
    from scipy.special import stdtrit

    pairs = _log_odds_errors(pairs, kind)
    weight, effect, error, influence = col("weight"), col("effect"), col("error"), col("influence")
    groups = pairs.group_by(*_CATEGORY_WEEK, "block").agg(weight.sum(), _mean(effect), _mean(error))
    groups = groups.with_columns(influence=effect / (1 / weight + 1 / _SEASON_PRECISION))
    pairs = pairs.with_columns(values - _mean(values).over(_CATEGORY_WEEK) for values in (effect, error))
    pairs = pairs.with_columns(influence=effect * weight)
    both = pl.concat([pairs, groups], how="diagonal")
    information = float((both["influence"] * both["effect"]).sum())
    if not information > 0:
        return ()
    slope = float((both["influence"] * both["error"]).sum()) / information

    unit = "item" if kind == "price change" else "store"
    in_group_mean = weight.sum().over(*_CATEGORY_WEEK, unit) / weight.sum().over(_CATEGORY_WEEK)
    residual = error - slope * effect
    pairs = pairs.with_columns(residual=residual / (1 - in_group_mean).clip(0.1).sqrt())
    groups = groups.with_columns(residual=residual)
    within = _variance(pairs.with_columns(influence / information), ["category", "block", unit])
    between = _variance(groups.with_columns(influence / information), ["category", "block"])
    variance, concentration = np.add(within, between)
    degrees = 1 / concentration - 1  # Satterthwaite's, from the effective number of clusters
    margin = float(stdtrit(degrees, (1 + LEVEL) / 2) * np.sqrt(variance))
    if degrees < _FEWEST_DEGREES or not margin < max(_WIDEST, abs(slope)):
        return ()
    return 1 + slope, 1 + slope - margin, 1 + slope + margin


def _variance(rows: pl.DataFrame, cluster: list[str]) -> tuple[float, float]:
    """Return what these rows add to the slope's variance, and to 1 / the effective number of clusters.

    It is a jackknife over clusters (Bell and McCaffrey, 2002). The slope absorbs the residuals of a cluster
    with much leverage, so that one is taken to be as noisy as all the rows are.
    """
    weight, influence, residual, leverage = col("weight"), col("influence"), col("residual"), col("leverage")
    overdispersion = rows.select(
        (((weight * residual) ** 2 - weight).sum() / (weight**2).sum()).clip(0)
    ).item()
    weeks = rows.group_by(*cluster, "week").agg(
        score=(influence * residual).sum(),
        leverage=(influence * col("effect")).sum(),
        expected=(influence**2 / weight).sum() + influence.abs().sum() ** 2 * overdispersion,
    )
    clusters = weeks.group_by(cluster).sum()
    light, heavy = clusters.filter(leverage < _HIGH_LEVERAGE), clusters.filter(leverage >= _HIGH_LEVERAGE)
    variance = light.select(((col("score") / (1 - leverage)) ** 2).sum()).item() + heavy["expected"].sum()
    return variance, light.select((leverage**2).sum()).item() + heavy["leverage"].sum() ** 2 / len(weeks)


def _log_odds_errors(pairs: pl.DataFrame, kind: str) -> pl.DataFrame:
    """Return the `error` in the log odds of each continuing pair's later week, and its `weight`."""
    sold = _in_both_weeks("purchases")
    pairs = _net_of_the_shop(pairs.filter("continues", sold > 0, col(kind).is_finite()))
    pairs = pairs.with_columns(season=_demand_shock(col("continues"), _CATEGORY_WEEK))
    chance = col("forecast") / (col("forecast") + col("forecast_before") / col("season").exp())
    weight = sold * chance * (1 - chance)
    error = col("season") + (col("purchases") - sold * chance) / weight
    pairs = pairs.select(
        *_SHELF_WEEK, "item", block=col("week") // _CLUSTER_WEEKS, effect=kind, error=error, weight=weight
    )
    return pairs.filter(col("weight") > 0)


def _mean(values: pl.Expr) -> pl.Expr:
    """Average by the pairs' `weight`."""
    return (values * col("weight")).sum() / pl.sum("weight")
