"""A range and price review in a buyer's words: the answer, what it rests on, and then each category."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.evaluation.backtest import Backtest, Weeks
from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.report.blocks import Block, Code, Fact, Facts, Figure, Report, Section, TableBlock, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure

if TYPE_CHECKING:
    import matplotlib.figure

Money = Literal["margin", "takings", "revenue"]

LEVEL = 0.9  # of the intervals
VISITS = 1000  # that figures are for, where the model does not know how many come in a week

_WEEKS_IN_A_YEAR = 365.25 / 7
_CATEGORIES_IN_FULL = 30  # the largest, which get a chart; the others are folded
_ONE_CATEGORY = "All items"
_RETAINED = (pl.col("retained") * pl.col("units")).sum() / pl.col("units").sum()
_IS_REPRICED = (pl.col("new_price") != pl.col("price")) & ~pl.col("drop")
_LITTLE_RETAINED = 0.15
_LARGE_CATEGORY = 50  # items
_LARGE_TRADE_UP = 2.0


class Gain(NamedTuple):
    """The forecast of what a change adds, and the ends of its interval."""

    change: float = 0.0
    low: float = 0.0
    high: float = 0.0


@dataclass(frozen=True)
class Findings:
    """What the steps of a review have found."""

    source: str
    model: Model
    items: pl.DataFrame  # as docs/review.md describes it
    is_weekly: bool  # whether figures are for a week, or for VISITS
    money: Money
    range_gain: Gain
    price_gain: Gain
    no_prices: tuple[str, str] | None  # why none is suggested: in two words, and in full
    guessed_rate: float | None  # of visits without a purchase, if nothing has told it
    has_given_retention: bool
    weeks: Weeks | None
    backtest: Backtest | str  # or why there is none
    limits: list[str]
    remarks: list[str]
    warnings: list[str]
    commands: list[str]


class ReviewReport:
    """Puts findings into words."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._items = findings.items.with_columns(pl.col("category").fill_null(_ONE_CATEGORY))
        self._period = "a week" if findings.is_weekly else f"in {VISITS:,} visits"
        self._has_categories = self._items["category"].n_unique() > 1
        self._has_names = bool((self._items["name"] != self._items["item"]).any())
        self._repriced = self._items.filter(_IS_REPRICED)
        self._money = findings.money.capitalize()

    def whole(self) -> Report:
        """Return the report for a page or a workbook."""
        backtest = self._findings.backtest
        check = [Text(backtest)] if isinstance(backtest, str) else backtest.blocks()
        sections = [
            Section("The answer", [*self._answer(), self._drops(), self._prices()]),
            Section("What was read and assumed", list(self._assumptions())),
            Section("How well the past was forecast", check),
            Section("Each category" if self._has_categories else "Each item", list(self._categories())),
            Section("To run this again", [Code(self._findings.commands)]),
        ]
        return Report(sections, "Range and price review")

    def summary(self) -> Report:
        """Return the answer and the commands, for a terminal."""
        words = [block for block in self._answer() if isinstance(block, Text)]
        return Report(
            [*words, Text("These commands make the same decisions:"), Code(self._findings.commands)]
        )

    # The answer

    def _answer(self) -> Iterator[Block]:
        findings = self._findings
        dropped, repriced = int(self._items["drop"].sum()), len(self._repriced)
        total = Gain(*np.add(findings.range_gain, findings.price_gain))
        yield Text(self._advice(dropped, repriced, total))

        no_prices = f"None: {findings.no_prices[0]}" if findings.no_prices else "None"
        drop = self._gain_fact(f"Drop {counted(dropped, 'item')}", findings.range_gain, self._period)
        reprice = self._gain_fact(f"Change {counted(repriced, 'price')}", findings.price_gain, self._period)
        facts = [
            drop if dropped else Fact("Items to drop", "None"),
            reprice if repriced else Fact("Prices to change", no_prices),
        ]
        if dropped and repriced:
            facts.append(self._gain_fact(f"In all, {self._period}", total))
        if (dropped or repriced) and findings.is_weekly:
            yearly = Gain(*np.multiply(total, _WEEKS_IN_A_YEAR))
            facts.append(self._gain_fact("In a year of such weeks", yearly))
        yield Facts(facts, are_headlines=True)
        if cautions := list(self._cautions()):
            yield Text("Before you sign:", cautions)

    def _advice(self, dropped: int, repriced: int, total: Gain) -> str:
        steps = [f"drop {dropped:,} of {counted(len(self._items), 'item')}"] if dropped else []
        steps += [f"change {counted(repriced, 'price')}"] if repriced else []
        if not steps:
            prices = "" if self._findings.no_prices else ", and no price is worth changing"
            return f"Keep the range as it is: every item that may be dropped earns its place{prices}."
        share = total.change / abs(float(self._items["money"].sum()) or np.inf)
        return (
            f"{' and '.join(steps).capitalize()}. That is forecast to add {_amount(total.change)} "
            f"{self._period} to the {self._findings.money}, or {share:z.1%}. {self._confidence(total)}"
        )

    def _confidence(self, total: Gain) -> str:
        if self._findings.guessed_rate is not None:
            return "It rests on a guess, as is said below."
        if total.low > 0:
            return f"Even the low end of its {LEVEL:.0%} interval is a gain."
        return f"Its {LEVEL:.0%} interval leaves room for a loss, so try it on a small scale first."

    def _gain_fact(self, name: str, gain: Gain, period: str = "") -> Fact:
        spec = _money_format(max(map(abs, gain)))
        ends = f"from {gain.low:+z{spec}} to {gain.high:+z{spec}}".replace("-", "−")
        return Fact(name, gain.change, f"+{spec}", ", ".join(filter(None, [period, ends])))

    def _cautions(self) -> Iterator[str]:
        findings = self._findings
        if findings.guessed_rate is not None:
            yield (
                "The data has no visit that left without buying, so it cannot tell how many of an item's "
                f"buyers would stay. It is assumed that {findings.guessed_rate:.0%} of visits buy nothing. "
                "Give your own figure as --no-purchase-rate."
            )
        elif not findings.has_given_retention and self._items.select(_RETAINED).item() < _LITTLE_RETAINED:
            yield (
                "The data shows few buyers moving between items, since offers seemed to bring extra sales. "
                "Displays and adverts that it lacks would look the same. So dropping an item may cost less "
                "than is shown. If you know the share of buyers who stay, give it as --retention."
            )
        if (trade_up := self._trade_up()) > _LARGE_TRADE_UP:
            yield (
                f"The gain from dropping assumes that buyers who stay bring {trade_up:.1f} times the "
                f"{findings.money} that they do now. Doubt that if small and large packs share a category."
            )
        if not findings.model.by_category and len(self._items) > _LARGE_CATEGORY:
            yield (
                f"The data has no categories, so any of the {len(self._items):,} items may stand in for any "
                "other. If they are not of one kind, name the categories' column with --category-col."
            )
        if findings.money == "takings":
            yield (
                "There are no costs, so all money is takings. A cheap item may look worth dropping though it "
                "has the better margin. Add a column of costs, or a table of them with --join."
            )
        elif findings.no_prices:
            yield findings.no_prices[1]
        if isinstance(findings.backtest, Backtest) and not findings.backtest.beats_the_past:
            yield "The model forecast the latest sales no better than expecting the same as before."
        if findings.warnings:
            yield f"{counted(len(findings.warnings), 'warning')} on the data, in the next section."

    def _trade_up(self) -> float:
        """Return what the dropped items' buyers who stay would spend, over what they spend now."""
        dropped = self._items.filter("drop", pl.col("money") > 0)
        money, change, retained = dropped["money", "change", "retained"].to_numpy().T
        return float((money + change).sum() / (money @ retained or np.inf))

    def _drops(self) -> TableBlock:
        rows = self._items.filter("drop").sort("change", descending=True)
        return self._table("Items to drop", rows, ["units", "money", "retained", "change", "goes_to"])

    def _prices(self) -> TableBlock:
        rows = self._repriced.with_columns(move=pl.col("new_price") / pl.col("price") - 1)
        columns = ["units", "price", "new_price", "move", "elasticity"]
        return self._table("Prices to change", rows.sort("money", descending=True), columns)

    # What it rests on

    def _assumptions(self) -> Iterator[Block]:
        findings, model = self._findings, self._findings.model
        units, money = self._items["units", "money"].sum().row(0)
        log = model.info.get("log", {})
        facts = [Fact("Source", findings.source)]
        if log.get("dated") and (first := log.get("first_time")) and (last := log.get("last_time")):
            facts.append(Fact("Dates", f"{_date(first)} to {_date(last)}"))
        sizes = {
            "Stores": len(model.stores.ids) if model.stores else 1,
            "Customers, or kinds of them": 1 if "period_days" in log else len(model.types),
            "Categories": self._items["category"].n_unique(),
            "Items on sale": len(self._items),
        }
        facts += [Fact(name, size) for name, size in sizes.items() if size > 1]
        if weeks := findings.weeks:
            note = f"in the {weeks.latest}, with any promotions"
            facts.append(Fact(f"Units sold in a {weeks.noun}", weeks.recent_units, ",.0f", note))
        note = "today's range at regular prices, with no promotion"
        facts.append(Fact(f"Units forecast {self._period}", units, ",.0f", note))
        facts.append(Fact(f"{self._money} forecast {self._period}", money, _money_format(money), "likewise"))
        yield Facts(facts)
        assumed = [
            "Figures are forecasts for weeks like the latest. The model cannot see that an item brings "
            "customers in, what it costs to list one, or what rivals charge.",
            *findings.limits,
        ]
        yield Text("Assumed:", assumed)
        if findings.warnings:
            yield Text("Warnings:", findings.warnings)
        if findings.remarks:
            yield Section("How the data was read and fitted", [Text("", findings.remarks)], folded=True)

    # The categories

    def _categories(self) -> Iterator[Block]:
        by_money = self._items.sort(pl.col("money").sum().over("category"), "money", descending=True)
        totals = by_money.group_by("category", maintain_order=True).agg(
            pl.len(),
            pl.sum("units", "money", "drop"),
            retained=_RETAINED,
            repriced=_IS_REPRICED.sum(),
        )
        if len(totals) == 1:
            yield from self._with_chart(by_money)
            return
        yield self._table("Categories", totals, ["len", "units", "money", "retained", "drop", "repriced"])
        for number, rows in enumerate(by_money.partition_by("category")):
            if number == _CATEGORIES_IN_FULL:
                yield Text("The smaller categories follow without a chart. Open one by its name.")
            is_small = number >= _CATEGORIES_IN_FULL
            blocks = [self._items_of(rows)] if is_small else list(self._with_chart(rows))
            yield Section(rows["category"][0], blocks, folded=is_small)

    def _with_chart(self, rows: pl.DataFrame) -> Iterator[Block]:
        money = rows["money"].to_numpy()
        leaders = int(np.searchsorted(money.clip(min=0).cumsum(), 0.8 * money.clip(min=0).sum())) + 1
        yield Text(
            f"{self._money} {self._period}: {_amount(money.sum())}. Four fifths of that comes from "
            f"{leaders:,} of {counted(len(rows), 'item')}, led by {rows['name'][0]}."
        )
        if len(rows) > 1:
            yield Figure(partial(self._draw_sizes, rows), f"{self._money} against the size of the range.")
        yield self._items_of(rows)

    def _items_of(self, rows: pl.DataFrame) -> TableBlock:
        decision = pl.when("drop").then(pl.lit("drop")).when(_IS_REPRICED).then(pl.lit("reprice"))
        rows = rows.with_columns(decision=decision.otherwise(pl.lit("keep"))).drop("category")
        columns = ["decision", "units", "money", "price", "new_price", "elasticity"]
        columns += ["retained", "change", "goes_to"]
        return self._table(
            "Items, by what they earn", rows, columns, "Category" if self._has_categories else ""
        )

    def _draw_sizes(self, rows: pl.DataFrame) -> "matplotlib.figure.Figure":
        """Draw what the category would earn as its items go, in the order of `delist`."""
        earned = np.append(0, rows.sort("order")["change_in_turn"].cum_sum()) + rows["money"].sum()
        sizes = np.arange(len(rows), -1, -1)
        figure = new_figure(5, 2.4)
        axes = figure.subplots()
        axes.axhline(earned[0], color=GREY, linewidth=0.8, linestyle="--")
        axes.plot(sizes, earned, color=INK)
        axes.plot(sizes[0], earned[0], "o", color=INK)
        axes.annotate("today", (sizes[0], earned[0]), (0, -15), textcoords="offset points", ha="center")
        axes.locator_params("x", integer=True)
        axes.yaxis.set_major_formatter(f"{{x:{_money_format(earned.max())}}}")
        name_axes(axes, f"{self._money} {self._period}, by size of range", "items, if the best are kept", "")
        return figure

    # Tables and numbers

    def _table(self, title: str, rows: pl.DataFrame, columns: list[str], of_sections: str = "") -> TableBlock:
        """Lay out the rows' names, and these columns."""
        findings, items = self._findings, self._items
        no_price = findings.no_prices[0] if findings.no_prices else "never moved"
        sized = rows if "len" in columns else items  # so that all tables of items have the same decimals
        units, earned = sized.select(pl.col("units").min(), pl.col("money").abs().median()).row(0)
        money = _money_format(earned / 5)
        prices = ",.0f" if (items["price"].append(items["new_price"]) % 1 == 0).all() else ",.2f"
        guessed = "" if findings.guessed_rate is None else " (assumed)"
        layouts = {  # each column's title and format, and the words for a gap in it
            "category": ("Category", "", ""),
            "name": ("Item", "", ""),
            "item": ("Code", "", ""),
            "len": ("Items", ",.0f", ""),
            "decision": ("Decision", "", ""),
            "units": (f"Units {self._period}", ",.0f" if units >= 10 else ",.1f", ""),
            "money": (f"{self._money} {self._period}", money, ""),
            "retained": (f"Buyers who would stay{guessed}", ".0%", ""),
            "goes_to": ("Where they would go", "", ""),
            "change": ("Gain if dropped alone", f"+{money}", ""),
            "price": ("Price", prices, "unknown"),
            "new_price": ("New price", prices, no_price),
            "move": ("Change", "+.1%", ""),
            "elasticity": ("Units at 1% dearer", "+.1%", "never moved"),
            "drop": ("To drop", ",.0f", ""),
            "repriced": ("To reprice", ",.0f", ""),
        }
        shown = {"category": self._has_categories, "name": True, "item": self._has_names}
        names = [name for name in shown if shown[name] and name in rows.columns] + columns
        if "elasticity" in names:
            rows = rows.with_columns(pl.col("elasticity") / 100)
        headings, formats, blanks = zip(*(layouts[name] for name in names), strict=True)
        return TableBlock(
            rows.select(pl.col(name).alias(layouts[name][0]) for name in names),
            title,
            formats=dict(zip(headings, formats, strict=True)),
            blanks=dict(zip(headings, blanks, strict=True)),
            links="Category",
            of_sections=of_sections,
        )


def _money_format(size: float) -> str:
    """Return the format for amounts of about this size: large ones have no decimals."""
    return ",.0f" if abs(size) >= 20 else ",.2f"


def _amount(money: float) -> str:
    return f"{money:z{_money_format(money)}}".replace("-", "−")


def _date(seconds: float) -> str:
    day = datetime.fromtimestamp(seconds, UTC)
    return f"{day.day} {day:%B %Y}"
