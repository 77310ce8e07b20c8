"""`predict`"""

from collections.abc import Sequence
from typing import Unpack

import polars as pl

from mmnl_cli.api.files import check_files, deliver_to_the_end, loaded_with_new_ids
from mmnl_cli.api.keywords import LogKeywords, ModelOrPath, check_keywords, destination, reading_options
from mmnl_cli.compiled.blas import one_blas_thread
from mmnl_cli.evaluation import predict as prediction
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.tables.sources import Source, as_list


@one_blas_thread()
def predict(
    model: ModelOrPath,
    log: Source | Sequence[Source],
    revenues: Source | None = None,
    *,
    no_purchase_rate: float | None = None,
    item_attributes: Source | None = None,
    type_attributes: Source | None = None,
    **keywords: Unpack[LogKeywords],
) -> pl.DataFrame:
    """The choice probabilities of any assortments: the table that `mmnl predict` writes."""
    check_keywords(keywords, LogKeywords)
    sources = as_list(log)
    options = reading_options(LogOptions, keywords)
    output = destination(keywords)
    check_files(output, [model, *sources, revenues, item_attributes, type_attributes], [options.rejects])
    [model] = loaded_with_new_ids([model], item_attributes, type_attributes, options.table)
    batches = prediction.predict(model, sources, revenues, no_purchase_rate=no_purchase_rate, options=options)
    return deliver_to_the_end(batches, output, must_finish=options.rejects is not None)
