"""`inspect`"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import polars as pl

from mmnl_cli.api.calling import Path
from mmnl_cli.api.files import check_files, check_plot, deliver, deliver_record, loaded_with_new_ids
from mmnl_cli.api.keywords import (
    LogKeywords,
    check_at_least,
    check_keywords,
    destination,
    names,
    reading_options,
)
from mmnl_cli.compiled.blas import one_blas_thread
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.attributes import part_worths
from mmnl_cli.evaluation.attributes.traits import taste_shifts
from mmnl_cli.evaluation.decisions import willingness
from mmnl_cli.evaluation.profiles import model_profile, shop_profile
from mmnl_cli.evaluation.reports import report_of
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.model import Model
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.sources import TableInput, as_list, describe

logger = logging.getLogger(__name__)

_RANKING_LENGTH = 10
_RIVALS = 20  # of each item, in the table of elasticities
_FACTOR_ENDS = 3  # items


@one_blas_thread()
def inspect(
    subject: Model | TableInput | Sequence[TableInput],
    *,
    types: Sequence[str] = (),
    similar_items: str | None = None,
    similar_types: str | None = None,
    utilities: bool = False,
    attributes: bool = False,
    willingness_to_pay: bool = False,
    at_price: float | None = None,
    elasticities: bool = False,
    items: Sequence[str] = (),
    revenues: TableInput | None = None,
    no_purchase_rate: float | None = None,
    category: str | None = None,
    by_category: bool = False,
    top: int | None = None,
    plot: Path | None = None,
    item_attributes: TableInput | None = None,
    type_attributes: TableInput | None = None,
    **keywords: Unpack[LogKeywords],
) -> dict[str, Any] | pl.DataFrame:
    """Show what is in a model or a log, as `mmnl inspect` does.

    Returns what `--format json` prints; or with `types`, `similar_items`, `similar_types`, `utilities`,
    `attributes`, `willingness_to_pay`, `elasticities` or `by_category`, a table.
    """
    check_keywords(keywords, LogKeywords)
    check_at_least(1, top=top)
    check_plot(plot)
    tables = {
        "--utilities": utilities,
        "--type": bool(types) and not (utilities or elasticities),
        "--similar-items": bool(similar_items),
        "--similar-types": bool(similar_types),
        "--attributes": attributes and not willingness_to_pay,
        "--willingness-to-pay": willingness_to_pay,
        "--elasticities": elasticities,
        "--by-category": by_category,
    }
    asked = [flag for flag, given in tables.items() if given]
    if len(asked) > 1:
        raise UsageError(f"{' and '.join(asked)} each give a table of their own. Ask for one at a time.")
    _check_needs(asked, "--willingness-to-pay", {"--at-price": at_price})
    of_elasticities = {
        "--item": items or None,
        "--revenues": revenues,
        "--no-purchase-rate": no_purchase_rate,
    }
    _check_needs(asked, "--elasticities", of_elasticities)
    if plot and (willingness_to_pay or elasticities):
        raise UsageError(f"{asked[0]} has no picture. Leave out --plot.")
    if asked == ["--attributes"] and category is not None:
        raise UsageError("All categories share the part-worths of --attributes. Leave out --category.")
    category = None if category is None else str(category)
    others = {
        "--item-attributes": item_attributes,
        "--type-attributes": type_attributes,
        "--category": category,
    }
    for_a_model = asked + [flag for flag, value in others.items() if value is not None]
    sources = [] if isinstance(subject, Model) else as_list(subject)
    options = reading_options(ReaderOptions, keywords)
    output = destination(keywords)
    check_files(output, [*sources, revenues, item_attributes, type_attributes], [plot, options.rejects])

    if isinstance(subject, Model):
        model = subject
    elif file := model_profile.model_file(sources):
        model = Model.load(file)
    elif for_a_model:
        raise UsageError(
            f"{for_a_model[0]} looks into a model, and {describe(sources[0])} is not one. "
            "Make one with mmnl fit."
        )
    else:
        return _inspect_log(sources, options, output, plot)

    [model] = loaded_with_new_ids([model], item_attributes, type_attributes, options)
    if willingness_to_pay:
        table = willingness.willingness_to_pay(shop_profile.narrowed(model, category), at_price)
        return deliver([table], output)
    if elasticities:
        from mmnl_cli.evaluation.decisions.elasticities import elasticities_of  # only this needs a shop

        batches = elasticities_of(
            model,
            revenues,
            items=names(items),
            types=names(types) or None,
            category=category,
            top=top or _RIVALS,
            no_purchase_rate=no_purchase_rate,
            options=options,
        )
        return deliver(batches, output)
    if attributes:
        return _inspect_attributes(model, output, plot)
    result: dict[str, Any] | pl.DataFrame
    length = top or _RANKING_LENGTH
    if utilities:
        result = deliver(model_profile.utilities(model, names(types) or None, category), output)
    elif types:
        result = deliver([model_profile.favourites(model, names(types), length, category)], output)
    elif similar_items:
        view = shop_profile.narrowed(model, category, str(similar_items))
        result = deliver([model_profile.similar(view, "item", str(similar_items), length)], output)
    elif similar_types:
        view = shop_profile.narrowed(model, category)
        result = deliver([model_profile.similar(view, "type", str(similar_types), length)], output)
    elif by_category:
        result = deliver([shop_profile.by_category(model, top or _FACTOR_ENDS, category)], output)
    else:
        result = _deliver_record(shop_profile.describe_shop(model, top or _FACTOR_ENDS, category), output)
    if plot:
        from mmnl_cli.evaluation.profiles import plots  # only this needs Matplotlib

        plots.save(plots.of_model(shop_profile.narrowed(model, category)), plot)
    return result


def _check_needs(asked: list[str], needed: str, flags: Mapping[str, object]) -> None:
    given = [flag for flag, value in flags.items() if value is not None]
    if given and needed not in asked:
        raise UsageError(f"{given[0]} is for {needed}. Add that, or leave it out.")


def _inspect_attributes(model: Model, output: Destination | None, plot: Path | None) -> pl.DataFrame:
    table = part_worths.part_worths(model)
    result = deliver([table.select(part_worths.COLUMNS)], output)
    for sentence in taste_shifts(model):
        logger.info("%s", sentence)
    if plot:
        from mmnl_cli.evaluation.profiles import plots

        plots.save(plots.of_part_worths(table), plot)
    return result


def _inspect_log(
    sources: list[TableInput], options: ReaderOptions, output: Destination | None, plot: Path | None
) -> dict[str, Any]:
    from mmnl_cli.evaluation.profiles.log_profile import LogProfile  # only this needs SciPy

    profile = LogProfile.of(sources, options)
    figures = _deliver_record(profile.figures(), output)
    if plot:
        from mmnl_cli.evaluation.profiles import plots

        plots.save(plots.of_log(profile), plot)
    return figures


def _deliver_record(record: Mapping[str, Any], output: Destination | None) -> dict[str, Any]:
    return deliver_record(record, report_of(record), output)
