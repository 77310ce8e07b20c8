"""`review`, which runs the other commands from an export to a plan and prices, and writes their report."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import partial, wraps
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import polars as pl

import mmnl_cli
from mmnl_cli.api import calling
from mmnl_cli.api.calling import check_files, takes
from mmnl_cli.api.fit import fit
from mmnl_cli.api.models import loaded
from mmnl_cli.api.transcript import Transcript, spoken
from mmnl_cli.decisions.periods import category_weights, daily_traffic
from mmnl_cli.decisions.pricing.price_rules import chargeable, usual_decimals
from mmnl_cli.decisions.pricing.repricing import RisingDemand
from mmnl_cli.decisions.side_tables import feature_column, read_revenues_table, revenue_column
from mmnl_cli.decisions.table_checks import TAKINGS_SHARE
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.backtest import FEWEST_WEEKS, Backtest, Weeks, times_of
from mmnl_cli.evaluation.review_report import LEVEL, VISITS, Findings, Gain, Money, ReviewReport
from mmnl_cli.fitting.fit import IdleFeature
from mmnl_cli.logs.layouts import Sample, advise, is_model
from mmnl_cli.messages import counted, quietly, report_progress
from mmnl_cli.model import Model
from mmnl_cli.model.prices import PriceFeatures, curving_upwards, has_price_in_money, price_columns
from mmnl_cli.model.retention import RetainedShare
from mmnl_cli.options import Count, Names, Share, Threads
from mmnl_cli.preparation.sales_table import as_sales_keywords
from mmnl_cli.preparation.till.till_options import TillOptions
from mmnl_cli.report.page import write_page
from mmnl_cli.report.text import log_report
from mmnl_cli.report.workbook import write_workbook
from mmnl_cli.tables.output import check_output
from mmnl_cli.tables.output_files import atomic_output
from mmnl_cli.tables.roles import item_column
from mmnl_cli.tables.sources import TableInput, as_list, describe
from mmnl_cli.tables.table import TableOptions

_WRITERS = {".html": write_page, ".htm": write_page, ".xlsx": write_workbook}
_REVENUES = "revenues.csv"  # which `prepare` writes, unless the user has one

_NO_PURCHASE_SAMPLE = 4
_GUESSED_RATE = 0.5  # of visits that buy nothing
_MOST_DROPPED = 0.1  # of the range
_BEST_SELLERS = 0.5  # of each category's units
_PRICE_STEP = 0.1
_LEAST_VOLUME = 0.98


@dataclass(frozen=True)
class ReviewRequest(TillOptions):
    """The arguments of `review`."""

    export: TableInput | Sequence[TableInput] | Model
    _: KW_ONLY
    output: calling.Path | None = None
    revenues: TableInput | None = None
    keep_files: calling.Path | None = None
    threads: Threads | None = None

    categories: Names = ()
    availability: TableInput | None = None
    pool_stores: bool = False

    max_changes: Count | None = None
    include: Names = ()
    max_change: Share = _PRICE_STEP
    min_volume: float = _LEAST_VOLUME
    endings: Names = ()
    no_purchase_rate: Share | None = None
    retention: RetainedShare | None = None


@takes(ReviewRequest)
def review(request: ReviewRequest) -> pl.DataFrame:
    """Review the range and the prices of till lines, weekly sales or a model, as `mmnl review` does.

    `output` names the page or the workbook. Returns a row for each item, with what to do about it.
    """
    write = _WRITERS.get(PurePath(request.output or "any.html").suffix.lower())
    if write is None:
        raise UsageError("Give -o a file name that ends in .html or .xlsx.")
    sources = [] if isinstance(request.export, Model) else as_list(request.export)
    inputs = [*sources, *request.joins, request.revenues, request.availability]
    check_files(None, inputs)
    if request.output:
        check_output(request.output, inputs)
    with _folder(request.keep_files) as folder:
        transcript = Transcript(folder, is_kept=request.keep_files is not None)
        findings = _findings(request, transcript, sources)
    report = ReviewReport(findings)
    if request.output:
        with atomic_output(request.output) as file:
            write(report.whole(), file)
    log_report(report.summary)
    return findings.items


@contextmanager
def _folder(kept: calling.Path | None) -> Iterator[Path]:
    if kept is None:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    elif "://" in os.fspath(kept):
        raise UsageError("--keep-files takes a local folder. Copy it to the bucket afterwards.")
    else:
        Path(kept).mkdir(parents=True, exist_ok=True)
        yield Path(kept)


def _findings(request: ReviewRequest, transcript: Transcript, sources: list[TableInput]) -> Findings:
    """Take all the steps. The `sources` are empty if the request has a `Model`."""
    sample = Sample.read(sources, request, request.named_columns()) if sources else None
    source: Model | Path | str
    if sample and not is_model(sample.table):
        log, source = transcript.folder / "log.parquet", transcript.folder / "model.parquet"
        keywords = _prepare(request, transcript, sources, sample, log)
        _, keywords = _with_usable_features(partial(transcript.run, _fit, log, output=source), keywords)
        weeks = Weeks.of(pl.scan_parquet(log))
        backtest = _backtest(pl.scan_parquet(log), weeks, keywords)
    elif request.revenues is None:
        raise UsageError("A review of a model needs --revenues FILE, which says what each item earns.")
    else:
        source = request.export if isinstance(request.export, Model) else describe(sources)
        weeks, backtest = None, "Only a model was given, so there are no sales to check it against."

    decisions = _Decisions(request, transcript, source)
    items, range_gain = decisions.choose_range()
    prices, price_gain = decisions.choose_prices()
    return Findings(
        source=describe(sources) if sources else "a model",
        model=decisions.model,
        items=items.join(prices, "item", "left", maintain_order="left"),
        is_weekly=decisions.per is not None,
        money=decisions.money,
        range_gain=range_gain,
        price_gain=price_gain,
        no_prices=decisions.no_prices,
        guessed_rate=decisions.guessed_rate if request.retention is None else None,
        has_given_retention=request.retention is not None,
        weeks=weeks,
        backtest=backtest,
        limits=decisions.limits,
        remarks=transcript.remarks,
        warnings=transcript.warnings,
        commands=transcript.commands,
    )


def _prepare(
    request: ReviewRequest, transcript: Transcript, sources: list[TableInput], sample: Sample, log: Path
) -> dict[str, Any]:
    """Write the log and any revenues table. Returns the keywords of the fit that suits them."""
    advice = advise(sample)
    if advice and advice.layout not in ("transactions", "sales"):
        raise UsageError(
            f"{describe(sources)} is neither till lines nor weekly sales. Give it to mmnl fit, and then "
            "review that model, with --revenues."
        )
    samples = [sample, *(Sample.read([join], request.for_side_tables(), {}) for join in request.joins)]
    by_category = request.category_col != "" and any(one.columns("category") for one in samples)
    is_of_totals = bool(advice and advice.layout == "sales" and not request.basket_col)
    shelves = {name: getattr(request, name) for name in ("categories", "availability", "pool_stores")}
    keywords = request.given() | spoken(shelves)
    if is_of_totals:
        keywords = as_sales_keywords(keywords)
    if by_category and not is_of_totals:
        keywords["no_purchase_sample"] = _NO_PURCHASE_SAMPLE
    with_promotions = samples if is_of_totals else samples[1:]
    features = request.features or [name for one in with_promotions for name in one.columns("promotion")]
    keywords |= {"features": features, "by_category": by_category, "output": log}
    if request.revenues is None:
        keywords["revenues"] = transcript.folder / _REVENUES
    layout = "sales" if is_of_totals else "transactions"
    transcript.run(mmnl_cli.prepare, layout, sources, **keywords)

    rows = pl.scan_parquet(log)
    counts = rows.select(pl.selectors.by_name("type", "store", "category", require_all=False).n_unique())
    count = counts.collect().row(0, named=True)
    # Only the logarithm has one scale for many categories. In one, both terms learn the curvature.
    prices = ["log(price)", "price"] if count.get("category", 1) == 1 else ["log(price)"]
    return {
        "features": [*(prices if "price" in rows.collect_schema() else []), *features],
        "by_category": by_category,
        "history": not is_of_totals and count["type"] > count.get("store", 1),
        "threads": request.threads,
    }


def _backtest(log: pl.LazyFrame, weeks: Weeks, keywords: dict[str, Any]) -> Backtest | str:
    """Fit with these keywords on all but the latest weeks, and forecast those. Or say why that cannot be."""
    if len(weeks.starts) < FEWEST_WEEKS:
        return f"A check needs {FEWEST_WEEKS} whole {weeks.noun}s of sales, and there are fewer."
    report_progress("Holding the latest weeks out")
    with tempfile.TemporaryDirectory() as folder, quietly():
        earlier, latest = Path(folder, "earlier.parquet"), Path(folder, "latest.parquet")
        is_latest = times_of(log) >= weeks.starts[weeks.first_held_out]
        log.filter(~is_latest).sink_parquet(earlier)
        log.filter(is_latest).sink_parquet(latest)
        model, _ = _with_usable_features(partial(_fit, earlier), keywords)
        return Backtest.of(weeks, model, latest)


class _WrongCurvature(Exception):
    """The prices' range is too wide, or their changes too few, for a term beside the logarithm."""


@wraps(fit)  # whose name a transcript gives
def _fit(log: Path, **keywords: Any) -> Model:
    """Fit, and raise if the model will not do, so that a transcript keeps none of its messages."""
    model = fit(log, **keywords)
    if len(curving_upwards(model)):
        raise _WrongCurvature
    return model


def _with_usable_features(
    fitter: Callable[..., Model], keywords: dict[str, Any]
) -> tuple[Model, dict[str, Any]]:
    """Fit without those features that the log cannot show, such as a price that never moved.

    Returns the model, and the keywords that gave it.
    """
    try:
        return fitter(**keywords), keywords
    except IdleFeature as error:
        column = error.feature.removeprefix("log(").removesuffix(")")
        unusable = [column, f"log({column})"]
    except _WrongCurvature:
        unusable = ["price"]
    kept = [name for name in keywords["features"] if name not in unusable]
    return _with_usable_features(fitter, keywords | {"features": kept})


class _Decisions:
    """The steps from a model to a range, and then to its prices."""

    def __init__(self, request: ReviewRequest, transcript: Transcript, source: Model | Path | str) -> None:
        revenues = transcript.folder / _REVENUES if request.revenues is None else request.revenues
        self._request = request
        self._transcript = transcript
        self._source = source
        self._plan = transcript.folder / "plan.csv"
        self.model = model = loaded(source)
        self.per = None if np.isnan(daily_traffic(model)).all() else "week"
        self.guessed_rate = None if model.no_purchase or request.no_purchase_rate else _GUESSED_RATE
        self._forecast: dict[str, Any] = {
            "revenues": revenues,
            "no_purchase_rate": request.no_purchase_rate or self.guessed_rate,
            "retention": request.retention,
        }
        with quietly():  # the steps will warn of this table
            self.money, self._prices = _present_prices(model, revenues, request)
        self.no_prices = _why_no_prices(model, self.money)
        self.limits: list[str] = []

    def choose_range(self) -> tuple[pl.DataFrame, Gain]:
        """Return the table of `delist`, with whether to `drop` each item, and what that is worth."""
        request = self._request
        items = self._run(mmnl_cli.delist, "items.csv", per=self.per)
        if self.per is None:
            items = items.with_columns(pl.col("units", "money", "change", "change_in_turn") * VISITS)
        most = math.ceil(_MOST_DROPPED * len(items)) if request.max_changes is None else request.max_changes
        self.limits.append(
            f"At most {counted(most, 'item')} may go, and none of the best sellers that make up "
            f"{_BEST_SELLERS:.0%} of a category's units."
        )
        plan = self._run(
            mmnl_cli.recommend,
            self._plan.name,
            one_for_all=True,
            plan=self._transcript.folder / "items.csv",
            max_changes=most,
            keep_best_sellers=_BEST_SELLERS,
            include=request.include,
        )
        is_dropped = ~items["item"].is_in(plan["item"].implode())
        gain = self._gain("range_change.csv", after=self._plan) if is_dropped.any() else Gain()
        return items.with_columns(drop=is_dropped), gain

    def choose_prices(self) -> tuple[pl.DataFrame, Gain]:
        """Return each `item`'s `price`, `elasticity` and `new_price`, and what the new prices are worth."""
        request = self._request
        prices = self._prices.join(self._elasticities(), "item", "left")
        unchanged = prices.with_columns(new_price=pl.lit(None, pl.Float64))
        if self.no_prices:
            return unchanged, Gain()
        limits = {"max_change": request.max_change, "min_volume": request.min_volume}
        try:
            table = self._run(
                mmnl_cli.reprice, "prices.csv", plan=self._plan, endings=request.endings or ["same"], **limits
            )
        except RisingDemand as error:
            self.no_prices = "no response", str(error)
            return unchanged, Gain()
        self.limits.append(
            f"A price may move by {request.max_change:.0%}, within those that have been tried. Each category "
            f"must still sell {request.min_volume:.0%} of its units, so some cuts may just offset rises."
        )
        new_prices = table.unique("item", keep="first").select("item", new_price="price")
        prices = prices.join(new_prices, "item", "left")
        has_no_suggestion = pl.col("elasticity").is_null() & (pl.col("new_price") == pl.col("price"))
        prices = prices.with_columns(pl.when(~has_no_suggestion).then("new_price"))
        if not (prices["new_price"] != prices["price"]).any():
            return prices, Gain()
        after = self._transcript.folder / "prices.csv"
        return prices, self._gain("price_change.csv", plan=self._plan, after=after)

    def _elasticities(self) -> pl.DataFrame:
        """Return each `item` whose price has moved, with its `elasticity` to that."""
        model = self.model
        if not has_price_in_money(model):
            return pl.DataFrame(schema={"item": pl.String, "elasticity": pl.Float64})
        logged = PriceFeatures.of(model, "review").logged_range(model)
        moved = model.items.ids.filter((logged.highest > logged.lowest)[:-1])
        with quietly():
            rows = mmnl_cli.inspect(model, elasticities=True, top=1, **self._forecast)
        assert isinstance(rows, pl.DataFrame)
        item = pl.col("item")
        return rows.filter(item == pl.col("price_of"), item.is_in(moved.implode()))["item", "elasticity"]

    def _gain(self, file: str, **change: Path) -> Gain:
        """Return what `whatif` forecasts that this change adds."""
        rows = self._run(mmnl_cli.whatif, file, **change, per=self.per, interval=LEVEL)
        if self.per:
            gain = (rows["money_after"] - rows["money_before"]).sum()
            return Gain(float(gain), rows["money_change_low"][0], rows["money_change_high"][0])
        places = self.model.categories.find(rows["category"]) if self.model.by_category else 0
        gains = (
            category_weights(self.model)[places] * (rows["revenue_after"] - rows["revenue_before"]).to_numpy()
        )
        return Gain(*VISITS * np.array([gains.sum(), rows["change_low"][0], rows["change_high"][0]]))

    def _run(self, function: Callable[..., pl.DataFrame], file: str, **keywords: Any) -> pl.DataFrame:
        keywords = self._forecast | keywords | {"threads": self._request.threads}
        return self._transcript.save(function, file, self._source, **keywords)


def _present_prices(model: Model, revenues: TableInput, request: ReviewRequest) -> tuple[Money, pl.DataFrame]:
    """Tell what the table's revenues are, and return each `item` with its `price`."""
    table = read_revenues_table(model, revenues, TableOptions())
    column = feature_column(table, price_columns(model)[0] if has_price_in_money(model) else "price")
    prices = table.numbers(column, allow_missing=True).to_numpy() if column else np.full(len(table), np.nan)
    rows = pl.select(
        item=table.ids(item_column(table, model.items.ids), among=model.items.ids),
        price=pl.Series(chargeable(prices, usual_decimals(prices, request.endings)), nan_to_null=True),
        revenue=table.numbers(revenue_column(table), allow_missing=True),
    )
    share_kept = rows.select((pl.col("revenue") / pl.col("price")).fill_nan(None).median()).item()
    money: Money = "margin"
    if not table.has("cost") and (share_kept is None or share_kept > TAKINGS_SHARE):
        money = "revenue" if share_kept is None else "takings"
    return money, rows.drop("revenue").unique("item", keep="first")


def _why_no_prices(model: Model, money: Money) -> tuple[str, str] | None:
    if not has_price_in_money(model):
        return "never moved", "No prices are suggested, since the data shows none that moved."
    if money != "margin":
        return "no costs", "No prices are suggested, since the best one depends on an item's cost."
    return None
