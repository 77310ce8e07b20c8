"""`evaluate`"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import polars as pl

from mmnl_cli.api.calling import ModelOrPath, Path
from mmnl_cli.api.files import check_files, check_plot, deliver_record, loaded, loaded_with_new_ids
from mmnl_cli.api.keywords import LogKeywords, check_at_least, check_keywords, destination, reading_options
from mmnl_cli.compiled.blas import one_blas_thread
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation import evaluate as evaluation
from mmnl_cli.evaluation.reports import report_of
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.tables.sources import TableInput, as_list

if TYPE_CHECKING:
    from mmnl_cli.model.attributes.table import IdKind


@one_blas_thread()
def evaluate(
    model: ModelOrPath,
    log: TableInput | Sequence[TableInput] = (),
    *,
    against: ModelOrPath | None = None,
    by_category: bool = False,
    top_k: int = 3,
    purchases_only: bool = False,
    no_purchase_rate: float | None = None,
    truth: ModelOrPath | None = None,
    revenues: TableInput | None = None,
    max_size: int | None = None,
    min_size: int = 0,
    plot: Path | None = None,
    item_attributes: TableInput | None = None,
    type_attributes: TableInput | None = None,
    **keywords: Unpack[LogKeywords],
) -> dict[str, Any]:
    """Score a model on held-out choices, or against a known truth. Returns what `--format json` prints.

    With `by_category`, the `output` gets the list of that name alone, as a table.
    """
    check_keywords(keywords, LogKeywords)
    check_at_least(1, top_k=top_k)
    check_plot(plot)
    sources = as_list(log)
    options = reading_options(ReaderOptions, keywords)
    output = destination(keywords)
    inputs = [model, *sources, against, truth, revenues, item_attributes, type_attributes]
    check_files(output, inputs, [plot, options.rejects])
    if plot and not sources:
        raise UsageError("--plot draws the scores on a log. Name a LOG after the model.")

    rules = Rules(min_size, max_size)
    compared = [model, against] if against else [model]
    models = loaded_with_new_ids(compared, item_attributes, type_attributes, options)
    if by_category and not (sources and models[0].categories):
        raise UsageError("--by-category needs a LOG, and a model that was fitted with --by-category.")
    tables: dict[IdKind, TableInput | None] = {"item": item_attributes, "type": type_attributes}
    figures = evaluation.evaluate(
        models[0],
        sources,
        against=models[1] if against else None,
        truth=loaded(truth) if truth else None,
        revenues=revenues,
        rules=rules,
        no_purchase_rate=no_purchase_rate,
        purchases_only=purchases_only,
        top_k=top_k,
        described=[kind for kind, table in tables.items() if table is not None],
        options=options,
    )
    if plot:
        from mmnl_cli.evaluation.profiles import plots  # only this needs Matplotlib

        plots.save(plots.of_evaluation(figures), plot)
    if output and by_category:
        output.write([pl.DataFrame(figures["by_category"], infer_schema_length=None)])
    elif output:
        deliver_record(figures, report_of(figures), output)
    return dict(figures)
