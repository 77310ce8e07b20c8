"""`fit`"""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from mmnl_cli.api.calling import ModelOrPath, Path
from mmnl_cli.api.files import check_files, loaded
from mmnl_cli.api.keywords import LogKeywords, check_keywords, destination, names, reading_options
from mmnl_cli.compiled.blas import one_blas_thread
from mmnl_cli.fitting import fit as fitting
from mmnl_cli.fitting import warm_start, words
from mmnl_cli.fitting.checkpoints import Checkpoints
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.model import Model
from mmnl_cli.model.attributes.reading import read_attribute_tables
from mmnl_cli.tables.output.destination import Destination
from mmnl_cli.tables.output.streams import is_stream
from mmnl_cli.tables.sources import TableInput, as_list

logger = logging.getLogger(__name__)


@one_blas_thread()
def fit(
    log: TableInput | Sequence[TableInput],
    *,
    method: str | None = None,
    rank: int | None = None,
    penalty: float | None = None,
    features: Sequence[str] = (),
    item_attributes: TableInput | None = None,
    type_attributes: TableInput | None = None,
    attributes: Sequence[str] = (),
    history: bool = False,
    by_category: bool = False,
    category_col: str | None = None,
    purchases_only: bool = False,
    solver: str = "lbfgs",
    tol: float | None = None,
    max_iter: int | None = None,
    init: ModelOrPath | None = None,
    freeze_items: bool = False,
    checkpoint: Path | None = None,
    checkpoint_every: float = 120,
    memory_limit: float | None = None,
    scratch: Path | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    seed: int = 0,
    **keywords: Unpack[LogKeywords],
) -> Model:
    """Learn each type's utilities from a log, as `mmnl fit` does.

    `penalty` is --lambda, and `memory_limit` is in bytes. With `output`, the model is saved there too.
    """
    check_keywords(keywords, LogKeywords)
    sources = as_list(log)
    options = replace(reading_options(ReaderOptions, keywords), category_col=category_col)
    output = destination(keywords)
    check_files(output, [*sources, init, item_attributes, type_attributes], piped="parquet")
    check_files(None, sources, [checkpoint])  # it may well be the model to start from
    if not checkpoint and output and output.path and not is_stream(output.path):
        checkpoint = f"{output.path}.checkpoint"
    checkpoints = Checkpoints(os.fspath(checkpoint), checkpoint_every) if checkpoint else None

    start = loaded(init) if init else None
    tables = read_attribute_tables(item_attributes, type_attributes, names(attributes), options)
    settings = warm_start.settings_after(
        start,
        method=method,
        rank=rank,
        penalty=penalty,
        features=names(features),
        attributes=tuple(table for table in tables if table is not None),
        history=history,
        by_category=by_category,
        purchases_only=purchases_only,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        freeze_items=freeze_items,
        memory_limit=memory_limit,
        scratch=scratch and os.fspath(scratch),
        scheduler=scheduler,
        threads=threads,
        seed=seed,
    )
    model = fitting.fit(sources, options, settings, start, checkpoints)
    if output:
        _write(model, output)
    if checkpoints:
        checkpoints.discard(keep=output.path if output else None)
    if logger.isEnabledFor(logging.INFO):
        logger.info("%s", words.in_words(model, frozen=freeze_items))
    return model


def _write(model: Model, output: Destination) -> None:
    if output.resolve("parquet") == "parquet":
        with output.open() as file:
            file.write(model.to_bytes())
        return
    output.write([model.to_frame().select("kind", "id", "intercept", "factors")])
    asked_for_a_table = output.format and not output.path
    if not asked_for_a_table:
        logger.warning("This is a table to look at. For a model that mmnl can use, add -o model.parquet.")
