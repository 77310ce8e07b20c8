"""Telling a log from the tables that `prepare` makes one of, and working out the whole command to run.

Headers propose columns, and the values of the table's first rows choose among them.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.messages import quietly
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.list_cells import LIST_SEPARATORS, has_marks, join_lists
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import (
    candidate_columns,
    columns_called,
    sure_columns,
    sure_names,
    usual_names,
    vendor_of,
)
from mmnl_cli.tables.scalar_cells import (
    as_text,
    distinct_values,
    flags_or_null,
    is_text,
    parse_levels,
    trimmed,
)
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

ITEM = "{item}"  # in a pattern for a wide table's columns
JOINT = r"[\s_.:\-]"  # what stands between a feature and an item in a column's name

# The names that trackers give to views and clicks, likeliest first. Where lists are viewed, a plain view is
# that of one item's page.
SHOWN_EVENTS = (
    *("view_item_list", "Product List Viewed", "list_view", "product_list_view", "impression", "impressions"),
    *("product_impression", "item_impression", "ranking", "shown", "show", "display", "view", "viewed"),
)
CHOSEN_EVENTS = (
    *("select_item", "Product Clicked", "list_click", "product_click", "item_click", "click", "clicked"),
    *("interaction", "chosen", "select", "add_to_cart", "Product Added", "cart", "purchase", "buy"),
    "Order Completed",
)

_MODEL_COLUMNS = {"kind", "id", "intercept", "factors"}
_FLAT_PLAN_COLUMNS = {"position", "item", "probability"}
_MIND_COLUMNS = ["case", "type", "time", "history", "impressions"]  # its behaviors.tsv has no header
_DAYS = ("date", "day", "datum")
_AVAILABILITY = re.compile(r"avail|(?<![a-z])avl?(?![a-z])", re.IGNORECASE)  # but not travel or flavour
_NO_ATTRIBUTE = re.compile(r"profile|instrument|^iv\d+$|ids$", re.IGNORECASE)  # as cbcTools and PyBLP have
_WORD_FOR_ITEM = re.compile(r"(?i)(?<![a-z])(alt(ernative)?|opt(ion)?|concept|choice|profile)(?![a-z])")
_SEPARATOR = f"[{LIST_SEPARATORS}]"
_EVENTS_FINDING = "It looks like views and clicks, so make a log of them."
_SAMPLE_ROWS = 20_000
_PAIRWISE_ROWS = 50  # for evidence that is weighed for every pair of columns
_MAX_NAMES = 100  # of events
_NEARLY_ALL = 0.9  # of the rows, so that a few mistakes do not hide the layout
_RARE_SHARE = 0.005  # of the answers: a code for "unknown" rather than for no purchase
_MIN_REPORT_LINES = 100  # among fewer, it can be chance that no item sells twice at one time
_MANY_UNITS = 5  # more than a shopper usually buys


@dataclass(frozen=True)
class Advice:
    """What a table seems to be, and how to make a log of it."""

    finding: str
    layout: str | None  # the subcommand of `prepare`, or None if the table is a log already
    flags: Sequence[str] = ()

    def error(self, cause: str) -> DataError:
        """Return the error that gives this advice after the `cause`."""
        command = ["prepare", self.layout] if self.layout else []
        return DataError(f"{cause} {self.finding}", command=command, flags=self.flags)


class Sample:
    """A table's first rows, with all its columns. The user has `named` the columns of some roles."""

    def __init__(self, table: Table, named: Mapping[str, str]) -> None:
        self.table = table.filter(pl.int_range(len(table), eager=True) < _SAMPLE_ROWS)
        self.named = {role: table.column(name).name for role, name in named.items() if table.has(name)}
        columns = (column for column in self.table.frame if column.name not in table.faults)
        plain = (column for column in columns if is_text(column) or column.dtype.is_numeric())
        self.text = pl.DataFrame([parse_levels(trimmed(as_text(column))) for column in plain])

    @classmethod
    def read(cls, sources: Sequence[TableInput], options: TableOptions, named: Mapping[str, str]) -> "Sample":
        """Read the start of the first file."""
        expect = [*named.values(), *usual_names("type", "item", "time", "case", "choice", "event")]
        with quietly():
            return cls(next(read_batches(sources, options, expect=expect)), named)

    def columns(self, *roles: str) -> list[str]:
        """Return the columns that may have any of the roles, likeliest first."""
        named = [self.named[role] for role in roles if role in self.named]
        return named or candidate_columns(self.table, *roles, taken=self.named.values())

    def likeliest(self, *roles: str) -> str | None:
        """Return the first of the `columns`, if there is one."""
        return next(iter(self.columns(*roles)), None)

    def plain_columns(self, *roles: str) -> list[str]:
        """Return those of the `columns` that hold text or numbers."""
        return [name for name in self.columns(*roles) if name in self.text]


def is_model(table: Table) -> bool:
    """Say whether the table has a model's columns."""
    return set(table.columns_found) >= _MODEL_COLUMNS


def require_log(
    table: Table, options: ReaderOptions, sources: Sequence[TableInput] = (), *, need_choice: bool = True
) -> None:
    """Fail unless the table has a log's columns, with the command that makes a log of it if we can tell.

    Give the `sources` of the log if only some of their columns were read.
    """
    needed = {"assortment": options.assortment_col, "type": options.type_col}
    if need_choice:
        needed["choice"] = options.choice_col
    missing = [role for role, name in needed.items() if not table.has(name)]
    if not missing:
        return
    if is_model(table):
        raise DataError(
            f"{table.name} is a model, or a table of one, where a log belongs. Check the order of the "
            "files; only the Parquet file that `fit` wrote works as a model."
        )
    if set(table.columns_found) >= _FLAT_PLAN_COLUMNS:
        raise DataError(
            f"{table.name} is a plan with a row for each item, where one with a row for each assortment "
            "belongs. Add --nested to mmnl recommend."
        )
    named = {role: name for role, name in needed.items() if name != role}
    for role, name in named.items():
        table.column(name, flag=f"--{role}-col")
    files = expand(sources) if sources else []
    sample = Sample.read([files[table.files[0]]], options, named) if files else Sample(table, named)
    cause = f"{table.name} has no column '{missing[0]}'. {sample.table.list_columns()}"
    if "assortment" in missing and (advice := advise(sample)):
        raise advice.error(cause)
    if missing == ["type"] and need_choice and (advice := _advise_lists(sample)):
        raise advice.error(cause)
    columns = {role: sample.likeliest(role) for role in needed}
    if all(columns.values()):
        raise DataError(f"{cause} It seems to be a log under other names.", flags=_column_flags(columns))
    if "assortment" in missing:
        raise DataError(
            f"{cause} If it is a log, name the items on offer with --assortment-col. If not, make a log of "
            "it with mmnl prepare long, mmnl prepare wide, mmnl prepare transactions, mmnl prepare sales or "
            "mmnl prepare events."
        )
    role = next(role for role in missing if not columns[role])
    sample.table.column(role, flag=f"--{role}-col")


def advise(sample: Sample) -> Advice | None:
    """Say which layout the table has, if it shows one. Those that take most evidence are tried first."""
    if _has_only_sales(sample) and (advice := _advise_sales(sample)):
        return advice
    cases = _find_cases(sample)
    return (
        _advise_events(sample)
        or (cases and cases.are_whole and cases.item and _advise_long(sample, cases))
        or _advise_lists(sample)
        or _advise_impressions(sample)
        or _advise_wide(sample)
        or (cases and _advise_long(sample, cases))
        or _advise_sales(sample)
    )


def _column_flags(columns: Mapping[str, str | None]) -> list[str]:
    """Return a flag for each role whose column has another name."""
    others = {role: name for role, name in columns.items() if name not in (None, role)}
    return [word for role, name in others.items() for word in (f"--{role}-col", name or "")]


def feature_flags(features: Iterable[str]) -> list[str]:
    """Return --feature with each of these."""
    return _repeated_flag("--feature", features)


def _repeated_flag(flag: str, values: Iterable[str]) -> list[str]:
    return [word for value in values for word in (flag, value)]


def _feature_value(name: str, columns: str, usual_name: str) -> str:
    """Return the value of --feature that copies `columns` as `name`, which `type` cannot be in a log."""
    name = f"item_{name}" if name_key(name) == "type" else name
    return columns if name == usual_name else f"{name}={columns}"


# Events, and rows with lists


def event_flags(event_names: Collection[str]) -> list[str]:
    """Return --shown and --chosen with the likeliest of these names, or nothing if either has none."""
    shown = columns_called(event_names, map(name_key, SHOWN_EVENTS))
    chosen = columns_called(event_names, map(name_key, CHOSEN_EVENTS))
    return ["--shown", shown[0], "--chosen", chosen[0]] if shown and chosen else []


def _advise_events(sample: Sample) -> Advice | None:
    """Recognise a stream of events, or an impression log."""
    header = pl.Series(sample.table.columns_found)
    if len(header) == len(_MIND_COLUMNS) and has_marks(header.tail(1)):
        return Advice(_EVENTS_FINDING, "events", ["--columns", ",".join(_MIND_COLUMNS)])
    if any(map(has_marks, sample.text.head(_PAIRWISE_ROWS))):
        return Advice(_EVENTS_FINDING, "events")
    kinds = sample.plain_columns("event")
    has_times = bool(sample.columns("time"))
    fields = [path for path in sample.table.nested_names() if path.endswith(".type")]  # as Snowplow's
    for name in [*kinds, *sample.text.columns, *fields]:
        if (name in kinds or has_times) and (flags := event_flags(_first_words(sample.table.column(name)))):
            return Advice(_EVENTS_FINDING, "events", flags)
    return (_advise_impressions(sample) or Advice(_EVENTS_FINDING, "events")) if kinds and has_times else None


def _advise_impressions(sample: Sample) -> Advice | None:
    """Recognise rows that list the items shown, and say in another column which were clicked."""
    if not (sample.columns("shown items") and sample.columns("clicked items", "chosen")):
        return None
    prices = columns_called(sample.table.columns_found, ["price", "prices"])
    return Advice(_EVENTS_FINDING, "events", ["--feature", "price"] if prices else [])


def _first_words(cells: pl.Series) -> list[str]:
    """Return a column's first distinct words."""
    return distinct_values(cells).head(_MAX_NAMES).to_list() if is_text(cells) else []


def _advise_lists(sample: Sample) -> Advice | None:
    """Recognise a log under other names, by a column whose values are members of another's lists."""
    text = sample.text.head(_PAIRWISE_ROWS)
    nested = (cells for cells in sample.table.frame.head(_PAIRWISE_ROWS) if isinstance(cells.dtype, pl.List))
    members = {
        cells.name: [{one.strip("[]'\" ") for one in re.split(_SEPARATOR, cell or "")} for cell in cells]
        for cells in (*text, *map(join_lists, nested))
        if cells.str.contains(_SEPARATOR).any()
    }
    choices = {name: text[name].to_list() for name in [*sample.plain_columns("choice"), *text.columns]}
    for (choice, cells), (offers, rows) in itertools.product(choices.items(), members.items()):
        are_listed = [cell in row for cell, row in zip(cells, rows, strict=True) if cell]
        if choice == offers or sum(are_listed) <= _NEARLY_ALL * len(are_listed) or len(set(cells)) < 2:
            continue
        columns = {"choice": choice, "assortment": offers}
        if types := sample.columns("type"):
            flags = _column_flags({"type": types[0], **columns})
            return Advice("It seems to be a log under other names.", None, flags)
        finding = "It seems to be a log with no customers. Name them with --type-col, or make all one type."
        return Advice(finding, "events", _column_flags(columns | {"position": "", "time": ""}))
    return None


# Long tables


@dataclass(frozen=True)
class _Cases:
    """The columns that divide a long table into cases."""

    type: str | None
    case: str
    item: str | None
    answer: str
    are_whole: bool  # whether the cases have several rows, with no item twice

    @property
    def key(self) -> list[str]:
        """The columns that a case's rows share."""
        return [self.type, self.case] if self.type else [self.case]


def _find_cases(sample: Sample) -> _Cases | None:
    """Find the coarsest division into cases in which no item repeats, or without items, no answer does."""
    answer = next(iter(sample.plain_columns("chosen", "choice", "answer", "rank")), None)
    if answer is None:
        return None
    text = sample.text
    item = next(iter(sample.plain_columns("item")), None)
    types = sample.plain_columns("type")
    named = [*sample.plain_columns("case"), *types]
    singles = text if item else text.filter(flags_or_null(text[answer]).fill_null(False))

    def with_rank(type_: str | None, case: str) -> tuple[tuple[bool, bool, int], _Cases]:
        key = [type_, case] if type_ else [case]
        count = text.n_unique(key)
        distinct = singles.n_unique([*key, item] if item else key)
        are_whole = distinct >= _NEARLY_ALL * max(len(singles), count / 2) and 3 * count <= 2 * len(text)
        return (not are_whole, case not in named, count), _Cases(type_, case, item, answer, are_whole)

    others = [name for name in dict.fromkeys([*named, *text.columns]) if name not in (item, answer)]
    pairs = itertools.product([name for name in [*types, None] if name is None or name in others], others)
    divisions = [with_rank(type_, case) for type_, case in pairs if type_ != case]
    best = min(divisions, key=lambda division: division[0], default=(None, None))[1]
    if best is None or best.are_whole:
        return best
    # The first rows of a table that is sorted by item show no whole case.
    cases = sample.plain_columns("case")
    if not (item and cases):
        return None
    return _Cases(next(iter(types), None), cases[0], item, answer, are_whole=False)


def _advise_long(sample: Sample, cases: _Cases) -> Advice:
    text = sample.text
    group = cases.key if cases.are_whole else pl.lit(0)
    available = sample.likeliest("available")
    marks = sure_columns(sample.table, "no purchase")
    used = [*cases.key, cases.item, cases.answer, available, *marks, *sample.named.values()]
    varies = text.select((pl.all().n_unique().over(group) > 1).any()).row(0, named=True)
    attributes = [
        cells.name
        for cells in text
        if varies[cells.name] and cells.name not in used and _describes_offers(cells)
    ]
    # Without a column of that name, the items may be one of words that never repeats within a case.
    words = (name for name in attributes if text[name].str.contains(r"^\D").all())
    item = cases.item or next((name for name in words if text.n_unique([*cases.key, name]) == len(text)), "")
    attributes = [name for name in attributes if name != item]

    has_other_types = set(sample.columns("type")) - {cases.case}
    role = "rank" if cases.answer in sample.columns("rank") else "chosen"
    columns = {"case": cases.case, "item": item, "chosen": cases.answer if role == "chosen" else None}
    columns |= {"type": cases.type or ("" if has_other_types else None), "available": available}
    flags = _column_flags(columns) + (["--rank-col", cases.answer] if role == "rank" else [])
    flags += feature_flags(_feature_value(name, name, name) for name in attributes)
    remark, gap_flags = _gap_advice(text, item, attributes) if item and attributes and not marks else ("", [])
    return Advice(f"It has a row for each offer, so make a log of it.{remark}", "long", flags + gap_flags)


def _gap_advice(text: pl.DataFrame, item: str, attributes: list[str]) -> tuple[str, list[str]]:
    """Return a remark on the items that lack attributes, and the flags that read them."""
    blank = blank_item(text[item], text.select(attributes))
    remark = f" The item '{blank}' has no attributes, and is taken for no purchase." if blank else ""
    flags = ["--no-purchase-id", blank] if blank else []
    offers = text.filter(pl.col(item) != (blank or ""))
    gaps = offers.group_by(item).agg(pl.col(attributes).is_null().mean()).drop(item).to_numpy()
    if gaps.any() and (gaps % 1 == 0).all():  # an item never has an attribute, such as a car's timetable
        flags += ["--fill", "0"]
    return remark, flags


def _describes_offers(cells: pl.Series) -> bool:
    """Say whether a column may be an attribute, and is no row number, id or remark."""
    steps = cells.cast(pl.Int64, strict=False).diff()
    numbers_rows = (steps == 1).sum() > _NEARLY_ALL * len(cells)
    is_sparse = cells.null_count() > _NEARLY_ALL * len(cells)
    return not (numbers_rows or is_sparse or _NO_ATTRIBUTE.search(cells.name))


def blank_item(items: pl.Series, attributes: pl.DataFrame) -> str | None:
    """Find the numbered alternative that alone has nothing but zeros and gaps, as a survey's "none" has."""
    is_blank = pl.all_horizontal(pl.all().cast(pl.String).str.contains(r"^0([.,]0*)?$").fill_null(True))
    rows = attributes.select(blank=is_blank).with_columns(item=items.cast(pl.String))
    shares = rows.drop_nulls().group_by("item").agg(pl.mean("blank"))
    shares = shares.filter(pl.col("blank") > 1 - _NEARLY_ALL)
    is_found = len(shares) == 1 and shares["blank"][0] == 1 and shares["item"][0].isdigit()
    return shares["item"][0] if is_found else None


# Wide tables


def item_named(cell: str, items: Collection[str], choice_col: str = "") -> str | None:
    """Return the item that an answer names: alone, or after its column's name or a word such as `Option`."""
    by_key = {name_key(prefix + item): item for prefix in (choice_col, "") for item in items}
    rest = _WORD_FOR_ITEM.sub("", cell, count=1).lstrip(".")
    return by_key.get(name_key(cell)) or by_key.get(name_key(rest))


def pattern_name(pattern: str) -> str:
    """Return what is left of a pattern without its item: `price` for `price.{item}`."""
    return re.sub(rf"{JOINT}*{re.escape(ITEM)}{JOINT}*", "_", pattern).strip("_")


def _patterns(columns: Iterable[str]) -> dict[str, dict[str, str]]:
    """Return every pattern that any column follows, with the column of each of its items."""
    patterns: dict[str, dict[str, str]] = defaultdict(dict)
    for column in columns:
        spans = [number.span() for number in re.finditer(r"\d+", column)]
        for joint in re.finditer(f"{JOINT}+", column):
            spans += [(joint.end(), len(column)), (0, joint.start())]
        for start, end in spans:
            if 0 < end - start < len(column):
                patterns[column[:start] + ITEM + column[end:]][column[start:end]] = column
    return patterns


def _advise_wide(sample: Sample) -> Advice | None:
    text = sample.text
    patterns = _patterns(text.columns)
    rankings = [pattern for pattern in patterns if name_key(pattern_name(pattern)) in sure_names("rank")]
    choice, items = _find_answers(sample, patterns)
    if choice is None:
        items = list(patterns[rankings[0]]) if rankings else []
        if len(items) < 2:
            return None

    def is_of_items(found: Collection[str]) -> bool:
        """q1 to q9 are questions, but price_level does not keep price_bus from being a price."""
        others = set(found) - set(items)
        if all(map(str.isdigit, items)):
            return len(found) - len(others) > 1 and not any(map(str.isdigit, others))
        return not others or set(items) <= set(found)

    patterns = {pattern: columns for pattern, columns in patterns.items() if is_of_items(columns)}
    ranking = None if choice else rankings[0]
    available = next(filter(_AVAILABILITY.search, patterns), None)
    features = [pattern for pattern in patterns if pattern not in (ranking, available)]
    with_gaps = [
        name for name in features if any(text[column].has_nulls() for column in patterns[name].values())
    ]
    available = available or next(filter(_is_price, with_gaps), None)  # what has no price is not on offer

    columns = {"choice": choice, "type": sample.likeliest("type"), "rank": ranking}
    flags = _column_flags(columns | {"available": available})
    for pattern in features:
        name = pattern_name(_WORD_FOR_ITEM.sub("", pattern)) or pattern_name(pattern)  # alt1_price is a price
        flags += ["--feature", _feature_value(name, pattern, pattern_name(pattern))]
    lacks_columns = any(set(items) - set(patterns[pattern]) for pattern in features)
    if lacks_columns and (available or not with_gaps):  # a gap that is a mistake must not be filled in
        flags += ["--fill", "0"]
    if any(set(found) - set(items) for found in patterns.values()):
        flags += _repeated_flag("--item", items)
    remark, codes = _code_advice(text[choice].drop_nulls(), items) if choice else ("", [])
    return Advice(f"It has columns for each item, so make a log of it.{remark}", "wide", flags + codes)


def _is_price(name: str) -> bool:
    return FeatureColumn(name, name).is_price


def _find_answers(sample: Sample, patterns: Mapping[str, Mapping[str, str]]) -> tuple[str | None, list[str]]:
    """Return the column of choices, and the items, in the order of most patterns' columns."""
    ordinary = [pattern for pattern in patterns if not _AVAILABILITY.search(pattern)]
    sets = Counter(tuple(patterns[pattern]) for pattern in ordinary or patterns if len(patterns[pattern]) > 1)
    named = sample.plain_columns("choice")
    words = {name_key(item) for items in sets for item in items if not item.isdigit()}
    others = [cells.name for cells in sample.text if name_key(cells[0] or "") in words]
    for choice in [*named, *others]:
        answers = sample.text[choice].drop_nulls().head(_PAIRWISE_ROWS)
        counts = Counter(answer.partition("|")[0] for answer in answers)
        hits = {
            items: sum(counts[cell] for cell in counts if item_named(cell, items, choice)) for items in sets
        }
        items = max(sets, key=lambda items: (hits[items], sets[items], -len(items)), default=())
        if items and 2 * hits[items] > len(answers):
            return choice, list(items)
    # Otherwise the answers may number items that the headers name.
    for choice in named[:1]:
        codes = set(sample.text[choice].drop_nulls()) - {"0"}
        fitting = [items for items in sets if codes <= set(map(str, range(1, len(items) + 2)))]
        if fitting := [items for items in fitting if codes and not any(map(_is_price, items))]:
            return choice, list(max(fitting, key=lambda items: (len(items) == len(codes), sets[items])))
    return None, []


def _code_advice(answers: pl.Series, items: Sequence[str]) -> tuple[str, list[str]]:
    """Return a remark on the answers that are numbers but no items, and the flags that read them."""
    unknown = {cell for cell in answers.unique() if not item_named(cell, items, answers.name)}
    numbers = {str(number): item for number, item in enumerate(items, 1)}
    codes = [f"{number}={item}" for number, item in numbers.items()] if unknown & set(numbers) else []
    remark = " The codes follow the order of the columns: check them." if codes else ""
    flags = _repeated_flag("--code", codes)
    for code in sorted(unknown & {"0", str(len(items) + 1)}):
        is_rare = (answers == code).sum() < _RARE_SHARE * len(answers)
        flags += ["--on-bad", "skip"] if is_rare else ["--code", f"{code}="]
        remark += f" The choice {code} is taken for {'no answer' if is_rare else 'no purchase'}."
    return remark, flags


# Till lines, and reports of each period's sales, which have their columns but not their meaning


def _has_only_sales(sample: Sample) -> bool:
    """Say whether there are units, money or receipts, and nothing that tells of what was not bought.

    Among a till's many columns, some look like those of another layout by chance.
    """
    kinds = [sample.text[name] for name in sample.plain_columns("event")]
    has_offers = any(sure_columns(sample.table, role) for role in ("chosen", "assortment"))
    vendor = vendor_of(sample.table.columns_found)
    has_sales = vendor.identifying_headers or sample.columns("quantity", "units", "amount", "basket")
    return bool(has_sales) and not has_offers and not any(event_flags(_first_words(names)) for names in kinds)


def _advise_sales(sample: Sample) -> Advice | None:
    if _has_units_by_period(sample):
        flags = feature_flags(sample.columns("promotion"))
        flags += ["--by-category"] if sample.columns("category") else []
        return Advice("It looks like each period's sales, so make a log of their units.", "sales", flags)
    if sample.columns("item", "order lines") and sample.columns("time"):
        # Which columns hold units and money takes their values to tell, and `prepare` will read those.
        return Advice("It looks like till lines, so make a log of them.", "transactions")
    return None


def _has_units_by_period(sample: Sample) -> bool:
    table = sample.table
    stores = sample.columns("store") or [name for role, name in sample.named.items() if role == "type"]
    periods = sample.columns("period")
    units = sample.columns("units", "quantity")
    customers = sure_columns(table, "type", stores)
    if not (periods and units) or customers or sample.columns("basket"):
        return False
    # Till lines have dates and units too, but seldom promotions or visits.
    if not columns_called(periods[:1], _DAYS) or sample.columns("promotion", "footfall"):
        return True
    with suppress(DataError):
        lines = pl.select(
            quantity=table.as_numbers(table.column(units[0])),
            time=table.times(periods[0], local=True),
            store=table.column(stores[0]) if stores else None,
            item=next(map(table.column, sample.columns("item")), None),
        )
        return is_sales_report(lines)
    return False


def is_sales_report(lines: pl.DataFrame) -> bool:
    """Say whether an `item` has one line for each `store` and `time`, mostly with a large `quantity`."""
    if len(lines) < _MIN_REPORT_LINES or (lines["quantity"] >= _MANY_UNITS).sum() <= len(lines) / 2:
        return False
    time = lines["time"]
    if time.dtype == pl.Datetime and (time != time.dt.truncate("1d")).any():
        return False
    return lines.n_unique(["store", "time", "item"]) == len(lines)


def sales_report_flags(
    period: str, item: str, units: str | None, store: str | None, price: str | None
) -> list[str]:
    """Return the flags with which `prepare sales` reads these columns."""
    return _column_flags({"time": period, "item": item, "units": units, "store": store, "price": price})
