"""Between a model and what its file holds: one table, and some metadata. docs/model.md explains both.

Format 1 has rows for types, items and features, and for the effects of any attributes. Format 2 adds rows and
columns for categories and history, and format 3 for incidence, segments, stores and the items' own slopes. A
model is written in the lowest format that holds it, and each format only adds to the one before, so that a
query for an earlier format still runs.

Another program may have edited the table, so nothing is taken on trust when it is read.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.model.attribute_effects import AttributeEffects, Encoding
from mmnl_cli.model.attribute_table import AttributeTable, IdKind
from mmnl_cli.model.categories import ATTRACTION, Categories, MemberFactors
from mmnl_cli.model.contents import AnyModel, ModelContents
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.model.incidence import Incidence
from mmnl_cli.model.metadata import LoggedOffers, ModelInfo
from mmnl_cli.model.purchase_history import (
    DENSE_FEATURES,
    PERSONAL_FEATURES,
    FinalState,
    PurchaseHistory,
    history_features,
)
from mmnl_cli.model.rows import Detail, PairValues, Rows, gather_or_null, positions
from mmnl_cli.model.segments import Segments
from mmnl_cli.model.store_ranges import StoreRanges

LATEST_FORMAT = 3
METADATA_KEY = "mmnl"
_LOGGED_KEY = "mmnl.logged"
_ATTRIBUTES_KEY = "mmnl.attributes"
_SHOP_KEY = "mmnl.shop"

# The columns, in the order of the file. A new one goes at the end, so that the others keep their places.
_REQUIRED_COLUMNS = ("kind", "id", "intercept", "factors")
_FORMAT_1_COLUMNS = [
    *_REQUIRED_COLUMNS,
    *("observations", "log_attraction", "log_attraction_sd", "offered", "chosen", "pooled", "latest"),
    *("variance", "standard_error", "log_harmonic_attraction", "visits", "first_offered", "last_sold"),
    *("lowest", "usual", "highest", "trend", "pooled_trend"),
]
_FORMAT_2_COLUMNS = pl.Schema(
    {
        **dict.fromkeys(["type", "item", "category"], pl.String()),
        "category_factors": pl.List(pl.Float64),
        **dict.fromkeys(
            ["purchases", "rate", "past_visits", *DENSE_FEATURES, *PERSONAL_FEATURES, "time", "count"],
            pl.Float64(),
        ),
    }
)

_LATER_ITEM_DETAILS: tuple[Detail, ...] = ("units", "slopes", "slope_errors", "recent", "offsets")
_LATER_DETAILS = ("traffic", "store_level", *_LATER_ITEM_DETAILS)  # which come after the columns of format 2
_FORMAT_3_COLUMNS = pl.Schema(
    {
        **dict.fromkeys(["dissimilarity", "dissimilarity_error", "own_error"], pl.Float64()),
        "store": pl.String(),
        **dict.fromkeys(["scale", "outside_scale"], pl.Float64()),
        "levels": pl.List(pl.Float64),
    }
)
_DETAILS: dict[str, tuple[Detail, ...]] = {  # by the kind of row
    "type": ("observations", *ATTRACTION, "visits", "variance", "traffic", "store_level"),
    "item": (
        *("offered", "chosen", "pooled", "latest", "variance", "first_offered", "last_sold"),
        *("lowest", "usual", "highest", "trend", "pooled_trend", *_LATER_ITEM_DETAILS),
    ),
    "feature": ("pooled", "standard_error", "variance", "trend", "pooled_trend"),
}
_OTHER_DETAILS: tuple[Detail, ...] = ("pooled", "standard_error", "variance", "offsets")  # of any other kind
_DEVIATION_KINDS = {"feature": "feature_deviation", "history_feature": "history_deviation"}
# The kinds of which there may be millions of rows.
_BULK_KINDS = ("member", "pair", "ledger", "store_level", "season_level", "store_visits", "stock")
_BULK_PART = 250_000  # rows


class _Unusable(Exception):
    """What is wrong with a model's table or metadata, as a clause."""


def table_parts(model: ModelContents) -> Iterator[pl.DataFrame]:
    """Yield the model's table in parts, each with all of its columns.

    Each kind of row that can be numerous has parts of its own, so that a reader can pass over them.
    """
    if model.bonuses is not None:
        raise ValueError("A view of a model with history has no file. Save the model itself.")
    version = _format_of(model)
    kinds = {"type": model.types, "item": model.items, "feature": model.features}
    table = pl.concat([_frame_of(kind, rows) for kind, rows in kinds.items()], how="diagonal")
    table = table.select(sorted(table.columns, key=[*_FORMAT_1_COLUMNS, *_LATER_DETAILS].index))
    for effects in model.attribute_effects:
        table = _with_attribute_rows(table, effects)
    if version >= 2:
        table = _with_format_2_rows(table, model)
    later = [name for name in _LATER_DETAILS if name in table.columns]
    table = table.select(pl.exclude(later), *later)
    if version >= 3:
        table = _with_format_3_rows(table, model)
    yield table
    if version == 1:
        return
    for kind, rows in _bulk_rows(model):
        for part in rows.iter_slices(_BULK_PART):
            yield pl.concat([table.clear(), part.with_columns(kind=pl.lit(kind))], how="diagonal")


def metadata_of(model: ModelContents) -> dict[str, str]:
    """Return the key-value metadata that go with the model's table."""
    info = {**model.info, "format_version": _format_of(model)}
    if model.segments:
        info["segments"] = {**model.info.get("segments", {}), "basis": model.segments.basis}
    metadata = {METADATA_KEY: json.dumps(info, allow_nan=False)}
    if model.logged is not None:
        metadata[_LOGGED_KEY] = model.logged.to_text()
    if model.attribute_effects:
        records = {
            effects.table.kind: {
                "label": effects.table.label_column,
                "id_column": effects.table.id_column,
                "named": effects.table.named,
                "attributes": effects.encoding.to_records(),
            }
            for effects in model.attribute_effects
        }
        metadata[_ATTRIBUTES_KEY] = json.dumps(records, allow_nan=False)
    if _format_of(model) >= 2:
        history = model.history
        last_time = None if history is None or np.isinf(history.last_time) else history.last_time
        record = {"categories": model.by_category, "history": history is not None, "last_time": last_time}
        metadata[_SHOP_KEY] = json.dumps(record)
    return metadata


def read_model(cls: type[AnyModel], rows: pl.LazyFrame, metadata: Mapping[str, str], name: str) -> AnyModel:
    """Undo `table_parts` and `metadata_of`. Raises DataError, which calls the file `name`, for nonsense."""
    try:
        info = _read_info(metadata[METADATA_KEY], name)
        has_bulk = info["format_version"] >= 2
        table = (rows.filter(pl.col("kind") != kind for kind in _BULK_KINDS) if has_bulk else rows).collect()
        _check_table(table)
        model = cls(
            types=_read_rows("type", table),
            items=_read_rows("item", table),
            features=_read_features(table, info),
            info=info,
            logged=_read_logged(metadata),
            item_attributes=_read_attributes("item", table, metadata, name),
            type_attributes=_read_attributes("type", table, metadata, name),
        )
        if info["format_version"] >= 2:
            model = _with_format_2_terms(model, table, rows, metadata)
        if info["format_version"] >= 3:
            model = replace(
                model,
                incidence=_read_incidence(model, table, rows) if "incidence" in table["kind"] else None,
                segments=_read_segments(model, table) if "segment" in table["kind"] else None,
                stores=_read_stores(rows),
            )
        return model
    except _Unusable as error:
        fault = str(error)
    except pl.exceptions.PolarsError:
        fault = "a column holds the wrong kind of value"
    raise DataError(f"{name} is not a usable model: {fault}. Fit the model again.")


def _format_of(model: ModelContents) -> int:
    if model.incidence or model.segments or model.stores or model.item_slopes is not None:
        return 3
    return 2 if model.by_category or model.history else 1


# Writing


def _frame_of(kind: str, rows: Rows) -> pl.DataFrame:
    columns = {"intercept": rows.intercepts, "factors": rows.factors}
    for name in _DETAILS.get(kind, _OTHER_DETAILS):
        if name in rows.details:
            columns[name] = rows.details[name]
    # In the lists of format 3, as outside lists, an unknown number is null, which SQL can pass over.
    lists = pl.selectors.by_name("slopes", "slope_errors", "offsets", require_all=False)
    frame = _named_rows(kind, rows.ids).with_columns(_columns(columns))
    return frame.with_columns(lists.list.eval(pl.element().fill_nan(None)))


def _named_rows(kind: str, ids: pl.Series) -> pl.DataFrame:
    return pl.DataFrame({"kind": pl.repeat(kind, len(ids), eager=True), "id": ids.cast(pl.String)})


def _columns(arrays: Mapping[Any, Floats]) -> list[pl.Series]:
    """Make a column of each array: a number in each row, null for NaN; or for a matrix, a list."""

    def column(values: Floats) -> pl.Series:
        if values.ndim == 1:
            return pl.Series(values, dtype=pl.Float64, nan_to_null=True)
        if values.size == 0:
            return pl.Series([[]], dtype=pl.List(pl.Float64)).new_from_index(0, len(values))
        return pl.Series(np.ascontiguousarray(values, dtype=np.float64)).arr.to_list()

    return [column(values).alias(name) for name, values in arrays.items()]


def _with_attribute_rows(table: pl.DataFrame, effects: AttributeEffects) -> pl.DataFrame:
    """Put the effects' rows below the table, and the ids' cells beside it."""
    kind = effects.table.kind
    terms = _frame_of(f"{kind}_attribute", effects.rows).with_columns(
        id=effects.encoding.ids,
        attribute=pl.Series([term.attribute for term in effects.encoding.terms], dtype=pl.String),
        level=pl.Series([term.level and term.level.name for term in effects.encoding.terms], dtype=pl.String),
    )
    # Addresses and descriptions are no business of a model's.
    encoded = [attribute.name for attribute in effects.encoding.attributes]
    kept = effects.table.with_columns([*encoded, *effects.table.attribute_names, effects.table.label_column])
    rows = pl.Series(kept.find(table["id"]))
    rows = rows.set((table["kind"] != kind) | (rows == len(kept.ids)), None)
    records = kept.cells.to_struct(f"{kind}_attributes").gather(rows)
    base = _frame_of(f"{kind}_base", effects.base)
    return pl.concat([table.with_columns(records), terms, base], how="diagonal")


def _with_format_2_rows(table: pl.DataFrame, model: ModelContents) -> pl.DataFrame:
    """Add all but the bulk of format 2. It has the same columns with categories, history or both."""
    categories = model.categories
    of_types = _named_rows("type", model.types.ids)
    of_items = _named_rows("item", model.items.ids).with_columns(
        _columns({"category_factors": categories.item_factors}),
        category=gather_or_null(categories.ids, categories.of_items),
    )
    of_categories = _named_rows("category", categories.ids).with_columns(_columns(categories.details))
    if history := model.history:
        table = pl.concat([table, _frame_of("history_feature", history.features)], how="diagonal")
        of_types = of_types.with_columns(past_visits=history.state.visits)
        of_items = of_items.with_columns(
            _columns(dict(zip(DENSE_FEATURES, history.state.dense, strict=True)))
        )
        of_categories = of_categories.with_columns(rate=history.state.rates)

    features = table.filter(pl.col("kind").is_in(list(_DEVIATION_KINDS))).select("kind", "id")
    of_features = features.with_columns(_columns({"category_factors": categories.feature_factors}))
    category, feature = np.nonzero(categories.deviations)
    deviations = features[feature].with_columns(
        pl.col("kind").replace(_DEVIATION_KINDS),
        category=categories.ids.gather(category),
        intercept=categories.deviations[category, feature],
    )
    beside = pl.concat([of_types, of_items, of_features], how="diagonal")
    table = table.join(beside, on=["kind", "id"], how="left", maintain_order="left")
    table = pl.concat([table, of_categories, deviations, _FORMAT_2_COLUMNS.to_frame()], how="diagonal")
    return table.select(pl.exclude(_FORMAT_2_COLUMNS.names()), *_FORMAT_2_COLUMNS)


def _with_format_3_rows(table: pl.DataFrame, model: ModelContents) -> pl.DataFrame:
    """Add the rows of any segments and incidence, and each type's usual store."""
    table = pl.concat([table, _FORMAT_3_COLUMNS.to_frame()], how="diagonal")
    if segments := model.segments:
        terms = {
            "scale": segments.scales,
            "outside_scale": segments.outside_scales,
            "levels": segments.levels,
        }
        mixtures = _named_rows("mixture", model.categories.ids).with_columns(_columns(terms))
        table = pl.concat([table, _frame_of("segment", segments.log_shares), mixtures], how="diagonal")
    incidence = model.incidence
    if incidence is None:
        return table

    columns = {
        "category_factors": incidence.anchor_factors,
        "dissimilarity": incidence.dissimilarities,
        "dissimilarity_error": incidence.errors,
        "own_error": np.where(np.isinf(incidence.own_errors), np.nan, incidence.own_errors),
    }
    of_categories = _frame_of("incidence", incidence.anchors).with_columns(_columns(columns))
    stores = gather_or_null(incidence.stores, incidence.usual_stores)
    stores = stores.extend_constant(None, len(table) - len(stores))  # the types come first
    return pl.concat([table.with_columns(store=stores), of_categories], how="diagonal")


def _bulk_rows(model: ModelContents) -> Iterator[tuple[str, pl.DataFrame]]:
    """Yield each of the `_BULK_KINDS` with its rows, which have only the columns that it uses."""
    history = model.history
    members = _member_rows(model.categories.members, category_factors=model.categories.members.values)
    if history and history.has_row_wide:
        habits = _member_rows(history.state.purchases, purchases=history.state.purchases.values[:, 0])
        members = members.join(habits, on=["category", "type"], how="full", coalesce=True)
        members = members.sort("category", "type")
    category_ids = model.categories.ids.gather(members["category"])
    yield "member", members.with_columns(category=category_ids, type=model.types.ids.gather(members["type"]))
    if history:
        types, items = history.state.personal.codes
        pairs = {"type": model.types.ids.gather(types), "item": model.items.ids.gather(items)}
        values = dict(zip(PERSONAL_FEATURES, history.state.personal.values.T, strict=True))
        yield "pair", pl.DataFrame(pairs | values)
        yield "ledger", history.ledger_table.rename({"kind": "id"}).collect()
    if model.stores:
        yield "store_visits", model.stores.visits
        yield "stock", model.stores.stock

    if incidence := model.incidence:
        for kind, key, levels in (
            ("store_level", incidence.stores.alias("store"), incidence.store_levels),
            ("season_level", pl.Series("time", incidence.times), incidence.season_levels),
        ):
            used = np.flatnonzero(levels.any(axis=1))
            rows = model.categories.ids.gather(used).to_frame("category")
            rows = rows.join(key.to_frame(), how="cross", maintain_order="left_right")
            yield kind, rows.with_columns(intercept=levels[used].ravel())


def _member_rows(members: PairValues, **values: Floats) -> pl.DataFrame:
    categories, types = members.codes
    return pl.DataFrame({"category": categories, "type": types}).with_columns(_columns(values))


# Reading format 1


def _read_info(text: str, name: str) -> ModelInfo:
    try:
        info = dict(json.loads(text))
        version = int(info["format_version"])
    except (ValueError, TypeError, KeyError):
        raise _Unusable(f"its '{METADATA_KEY}' metadata are damaged") from None
    if version > LATEST_FORMAT:
        raise DataError(
            f"{name} has format version {version}, and this mmnl reads up to {LATEST_FORMAT}. Upgrade mmnl."
        )
    defaults = {
        "method": "unknown",
        "no_purchase": False,
        "settings": {},
        "convergence": {},
        "statistics": {},
    }
    return cast(ModelInfo, defaults | info | {"format_version": version})


def _read_logged(metadata: Mapping[str, str]) -> LoggedOffers | None:
    try:
        return LoggedOffers.from_text(metadata[_LOGGED_KEY]) if _LOGGED_KEY in metadata else None
    except (ValueError, zlib.error):
        raise _Unusable("its sample of logged assortments is damaged") from None


def _check_table(table: pl.DataFrame) -> None:
    _require_columns(table, _REQUIRED_COLUMNS)
    if not {"type", "item"} <= set(table["kind"].unique()):
        raise _Unusable("it needs at least one type and one item")
    if not isinstance(table.schema["factors"], pl.List | pl.Array):
        raise _Unusable("its factors are not lists")
    table = table.filter(~pl.col("kind").is_in(["category", "mixture", *_DEVIATION_KINDS.values()]))
    if table["factors"].cast(pl.List(pl.Float64)).list.len().n_unique() > 1:
        raise _Unusable("its rows differ in their number of factors")
    # A kind at a time, since comparing both columns at once takes more memory than the table does.
    by_kind = (table["id"].filter(table["kind"] == kind) for kind in table["kind"].unique())
    if table["id"].has_nulls() or any(ids.n_unique() < len(ids) for ids in by_kind):
        raise _Unusable("an id is missing or listed twice")


def _require_columns(table: pl.DataFrame, columns: Iterable[str]) -> None:
    if missing := [column for column in columns if column not in table.columns]:
        raise _Unusable(f"it has no column {', '.join(missing)}")


def _read_rows(kind: str, table: pl.DataFrame) -> Rows:
    part = table.filter(kind=kind)
    first_factors = table["factors"][table["kind"].index_of("type") or 0]
    rank = 0 if first_factors is None else len(first_factors)
    # A column that is empty for this kind may be there for another kind's sake.
    is_optional = kind not in _DETAILS or "category" in table.columns
    details = [
        name
        for name in _DETAILS.get(kind, _OTHER_DETAILS)
        if name in part.columns and (part[name].count() or not (is_optional or name == "variance"))
    ]
    rows = Rows(
        ids=part["id"].cast(pl.String),
        intercepts=_array(part["intercept"]),
        factors=_array(part["factors"]).reshape(len(part), rank),
        details={name: _array(part[name]) for name in details},
    )
    if not (np.isfinite(rows.intercepts).all() and np.isfinite(rows.factors).all()):
        raise _Unusable("an intercept or a factor is missing or infinite")
    return rows


def _read_features(table: pl.DataFrame, info: ModelInfo) -> Rows:
    """Read the features in the order of their columns, which the items' lists of values follow too."""
    rows = _read_rows("feature", table)
    columns = map(FeatureColumn.from_record, info.get("feature_columns", []))
    return _in_order_of(rows, pl.Series(feature_ids(columns), dtype=pl.String))


def _in_order_of(rows: Rows, ids: pl.Series) -> Rows:
    """Put the rows in the order of these ids, if they are just the rows' own."""
    return rows.take(rows.find(ids)) if sorted(ids) == sorted(rows.ids) else rows


def _read_attributes(
    kind: IdKind, table: pl.DataFrame, metadata: Mapping[str, str], name: str
) -> AttributeEffects | None:
    damaged = _Unusable(f"it has damaged {kind} attributes")
    try:
        record = json.loads(metadata.get(_ATTRIBUTES_KEY) or "{}").get(kind)
        if record is None:
            return None
        encoding = Encoding.from_records(record["attributes"])
        ids, records = table.select("id", f"{kind}_attributes").drop_nulls()
        own = AttributeTable(
            kind, name, ids, records.struct.unnest(), tuple(record["named"]), record["id_column"]
        )
    except (ValueError, TypeError, KeyError, AttributeError, pl.exceptions.PolarsError):
        raise damaged from None
    terms = _read_rows(f"{kind}_attribute", table)
    base = _read_rows(f"{kind}_base", table)
    if len(base) != 1 or not terms.knows(encoding.ids).all():
        raise damaged
    return AttributeEffects(own, encoding, terms.take(terms.find(encoding.ids)), base)


# Reading format 2


def _with_format_2_terms(
    model: AnyModel, table: pl.DataFrame, rows: pl.LazyFrame, metadata: Mapping[str, str]
) -> AnyModel:
    """Add the categories and the history. `rows` are all of the file's, and `table` is without the bulk."""
    try:
        record = json.loads(metadata[_SHOP_KEY])
        has_categories = record["categories"]
        has_history = record["history"]
        last_time = -np.inf if record["last_time"] is None else float(record["last_time"])
    except (ValueError, TypeError, KeyError):
        raise _Unusable("its metadata do not say whether it has categories and history") from None
    _require_columns(table, _FORMAT_2_COLUMNS)
    category_ids = table.filter(kind="category")["id"]
    if category_ids.is_empty() or category_ids.has_nulls() or category_ids.is_duplicated().any():
        raise _Unusable("a category is missing or listed twice")
    members = rows.filter(kind="member").select("category", "type", "category_factors", "purchases").collect()
    members = members.with_columns(
        category=_places(members["category"], category_ids, "a member"),
        type=_places(members["type"], model.types.ids, "a member"),
    )
    if has_history:
        features = _read_history_features(table)
        state = _read_state(model, table, members, rows.filter(kind="pair"))
        ledger = rows.filter(kind="ledger").select(
            pl.col("id").alias("kind"), "type", "item", "category", "time", "count"
        )
        model = replace(model, history=PurchaseHistory(features, state, last_time, ledger))
    if has_categories:
        model = replace(model, categories=_read_categories(model, table, members))
    return model


def _read_history_features(table: pl.DataFrame) -> Rows:
    rows = _read_rows("history_feature", table)
    names = history_features(no_purchase="habit" in rows.ids)
    if set(rows.ids) != set(names):
        raise _Unusable("its history has other features than this version knows")
    return rows.take(rows.find(pl.Series(names)))


def _read_state(
    model: ModelContents, table: pl.DataFrame, members: pl.DataFrame, pair_rows: pl.LazyFrame
) -> FinalState:
    pairs = pair_rows.select("type", "item", *PERSONAL_FEATURES).collect()
    buyers = _places(pairs["type"], model.types.ids, "a pair")
    bought = _places(pairs["item"], model.items.ids, "a pair")
    personal = np.column_stack([_numbers(pairs[name]) for name in PERSONAL_FEATURES])
    categories, types, purchases = members.select("category", "type", "purchases").drop_nulls()
    of_items = table.filter(kind="item")
    return FinalState(
        dense=np.array([_numbers(of_items[name]) for name in DENSE_FEATURES]),
        personal=_distinct(buyers, bought, personal, "a pair"),
        purchases=_distinct(categories.to_numpy(), types.to_numpy(), _counts(purchases)[:, None], "a member"),
        visits=_counts(table.filter(kind="type")["past_visits"]),
        rates=_counts(table.filter(kind="category")["rate"]),
    )


def _read_categories(model: ModelContents, table: pl.DataFrame, members: pl.DataFrame) -> Categories:
    rows = table.filter(kind="category")
    ids = rows["id"]
    of_items = table.filter(kind="item")
    needs_category = of_items["category"].is_not_null().to_numpy() | (model.items.detail("offered") != 0)
    _places(of_items["category"].filter(needs_category), ids, "an item")

    features = {"feature": model.features.ids}
    if model.history:
        features["history_feature"] = model.history.features.ids
    of_features = pl.concat(_rows_by_id(table, kind, names) for kind, names in features.items())
    deviations = [
        _read_matrix(table.filter(kind=_DEVIATION_KINDS[kind]), ids, "id", names, "a deviation")
        for kind, names in features.items()
    ]
    rank = int(of_items["category_factors"].list.len().fill_null(0)[0])
    members = members.drop_nulls("category_factors")
    own = _distinct(
        members["category"].to_numpy(), members["type"].to_numpy(), _factors(members, rank), "a member"
    )
    details = [name for name in ("observations", "purchases", *ATTRACTION) if name in rows.columns]
    return Categories(
        ids=ids,
        of_items=positions(of_items["category"], ids),
        item_factors=_factors(of_items, rank),
        feature_factors=_factors(of_features, rank),
        deviations=np.hstack(deviations),
        members=MemberFactors(own.keys, own.values),
        details={name: _array(rows[name]) for name in details if rows[name].count()},
    )


# Reading format 3


def _read_incidence(model: ModelContents, table: pl.DataFrame, rows: pl.LazyFrame) -> Incidence:
    """Read the terms of whether a visit buys, for a model that has its categories."""
    _require_columns(table, _FORMAT_3_COLUMNS)
    category_ids = model.categories.ids
    of_categories = _rows_by_id(table, "incidence", category_ids)
    dissimilarities = _numbers(of_categories["dissimilarity"])
    if not ((dissimilarities > 0) & (dissimilarities <= 1)).all():
        raise _Unusable("a dissimilarity is not above 0 and at most 1")

    anchors = _read_rows("incidence", table)
    of_stores = rows.filter(kind="store_level").select("category", "store", "intercept").collect()
    of_seasons = rows.filter(kind="season_level").select("category", "time", "intercept").collect()
    usual_stores = table.filter(kind="type")["store"]
    # Where all levels are 0, only the types name the stores.
    stores = pl.concat([of_stores["store"], usual_stores]).drop_nulls().unique().sort()
    times = of_seasons["time"].drop_nulls().unique().sort()
    return Incidence(
        dissimilarities=dissimilarities,
        errors=_counts(of_categories["dissimilarity_error"]),
        own_errors=_array(of_categories["own_error"].fill_null(np.inf)),
        anchors=anchors.take(anchors.find(category_ids)),
        anchor_factors=_factors(of_categories, model.categories.rank),
        stores=stores,
        store_levels=_read_matrix(of_stores, category_ids, "store", stores, "a level"),
        usual_stores=positions(usual_stores, stores),
        times=_numbers(times),
        season_levels=_read_matrix(of_seasons, category_ids, "time", times, "a level"),
    )


def _read_segments(model: ModelContents, table: pl.DataFrame) -> Segments:
    _require_columns(table, [*_FORMAT_3_COLUMNS, "offsets"])
    log_shares = _read_rows("segment", table)
    numbers = pl.int_range(1, len(log_shares) + 1, eager=True).cast(pl.String)
    log_shares = _in_order_of(log_shares, numbers)  # which is that of `levels` and `offsets`
    mixtures = _rows_by_id(table, "mixture", model.categories.ids)
    widths = pl.concat([mixtures["levels"], table.filter(kind="item")["offsets"]]).list.len()
    if widths.ne_missing(len(log_shares)).any():
        raise _Unusable("its rows differ in their number of segments")
    scales, outside_scales = (_counts(mixtures[name]) for name in ("scale", "outside_scale"))
    basis = model.info.get("segments", {}).get("basis", "choices")
    return Segments(log_shares, _numbers(mixtures["levels"]), scales, outside_scales, basis)


def _read_stores(rows: pl.LazyFrame) -> StoreRanges | None:
    visits = rows.filter(kind="store_visits").select("type", "store", "count").collect()
    stock = rows.filter(kind="stock").select("store", "item").collect()
    if any(column.has_nulls() for column in (*visits, *stock)) or not _counts(visits["count"]).all():
        raise _Unusable("a row of a store is incomplete")
    return StoreRanges(visits, stock) if len(visits) else None


# Reading any format


def _array(column: pl.Series) -> Floats:
    """Undo `_columns`."""
    if not column.dtype.is_nested():
        return column.cast(pl.Float64).to_numpy(writable=True)
    flat = column.cast(pl.List(pl.Float64)).explode(empty_as_null=False, keep_nulls=False)
    width = len(flat) // max(len(column), 1)
    return flat.to_numpy(writable=True).reshape(len(column), width)


def _rows_by_id(table: pl.DataFrame, kind: str, ids: pl.Series) -> pl.DataFrame:
    """Return the row of this kind for each of the ids. Only a category can turn out to have none."""
    rows = table.filter(kind=kind)
    order = positions(ids, rows["id"])
    if (order == len(rows)).any():
        raise _Unusable(f"a category has no row of the kind {kind}")
    return rows[order]


def _read_matrix(
    rows: pl.DataFrame, category_ids: pl.Series, column: str, keys: pl.Series, owner: str
) -> Floats:
    """Return the rows' intercepts as a (categories, keys) matrix. Each row has its key in `column`."""
    categories = _places(rows["category"], category_ids, owner)
    pairs = _distinct(categories, _places(rows[column], keys, owner), _numbers(rows["intercept"]), owner)
    matrix = np.zeros((len(category_ids), len(keys)))
    matrix[pairs.codes] = pairs.values
    return matrix


def _places(ids: pl.Series, among: pl.Series, owner: str) -> Integers:
    """Return the `positions` of ids, all of which must be there. `owner` is the kind of row that has them."""
    places = positions(ids, among)
    if len(unknown := ids.filter(places == len(among))):
        if unknown[0] is None:
            raise _Unusable(f"{owner} has no {ids.name}")
        raise _Unusable(f"{owner} has the {ids.name} '{unknown[0]}', which has no row")
    return places


def _distinct(first: Integers, second: Integers, values: Floats, owner: str) -> PairValues:
    pairs = PairValues.of(first, second, values)
    if (np.diff(pairs.keys) == 0).any():
        raise _Unusable(f"{owner} is listed twice")
    return pairs


def _factors(rows: pl.DataFrame, rank: int) -> Floats:
    if rows["category_factors"].list.len().ne_missing(rank).any():
        raise _Unusable("its rows differ in their number of category factors")
    return _numbers(rows["category_factors"]).reshape(len(rows), rank)


def _numbers(column: pl.Series) -> Floats:
    numbers = _array(column)
    if not np.isfinite(numbers).all():
        raise _Unusable(f"a number in {column.name} is missing or infinite")
    return numbers


def _counts(column: pl.Series) -> Floats:
    counts = _numbers(column)
    if (counts < 0).any():
        raise _Unusable(f"a number in {column.name} is negative")
    return counts
