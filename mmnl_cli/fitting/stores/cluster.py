"""Shards on a Dask cluster. This is the client's side; `worker.py` holds the tasks.

Workers read the files and shuffle them into one *group* of types for each worker. Type i belongs to group
i mod G, as its type i div G, so a pass sends each group only its own rows of U. Every task is a pure function
of files and arguments, which lets Dask rebuild whatever a lost worker held.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.fitting.likelihood.counts import Tally
from mmnl_cli.fitting.likelihood.passes import Factors, Likelihood, Query, Segments, Summarise, Sums
from mmnl_cli.fitting.settings import Request
from mmnl_cli.fitting.stores import connection, memory, worker
from mmnl_cli.fitting.stores.packing import Packer
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.reading import Share
from mmnl_cli.logs.review.review import Review
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.formats.detection import count_parquet_rows
from mmnl_cli.tables.sources import STANDARD_INPUT, File, Source, describe, expand

# isort: split
import dask  # after `connection`, which says what to install if it is missing

logger = logging.getLogger(__name__)

_PART_ROWS = 1_000_000


@contextmanager
def load(sources: Sequence[Source], options: LogOptions, request: Request) -> Iterator[Likelihood]:
    """Have the workers read the log, and keep it there for as long as the context lasts."""
    settings, files = request.settings, _parquet_files(sources, options)
    with connection.connect(str(settings.scheduler), request.threads) as client:
        workers = connection.check_workers(client, files)
        request.report("Reading on the cluster")
        screened = request.read(
            partial(_read, client, files, len(workers), options, settings.features), files, options
        )
        parts, summaries = screened.result

        type_ids = pl.concat([summary.type_ids for summary in summaries]).unique(maintain_order=True)
        item_ids = pl.concat([summary.item_ids for summary in summaries]).unique(maintain_order=True)
        limit, sizes = settings.memory_limit or memory.default_limit(), (len(type_ids), len(item_ids))
        memory.spare(limit, *sizes, min(request.first_rank, *sizes), 1)
        tally, routed, count = Tally(len(settings.features)), [], min(len(workers), len(type_ids))
        for part, summary in zip(parts, summaries, strict=True):
            if summary.tally.rows:
                codes = _codes(summary.type_ids, type_ids), _codes(summary.item_ids, item_ids)
                tally.absorb(summary.tally, *codes)
                routed.append(dask.delayed(partial(worker.route, *codes, count), nout=count)(part))
        census = request.census(describe(sources), type_ids, item_ids, tally, screened)

        request.report("Shuffling by type")
        packer = Packer.of(census, request.folds(census))
        groups = []
        for index in range(count):
            with dask.annotate(workers=workers[index], allow_other_workers=True):
                groups.append(dask.delayed(partial(worker.pack, packer))([part[index] for part in routed]))
        groups = client.compute(groups, optimize_graph=False)
        del parts, part, routed, screened  # lets the workers drop what they have packed
        yield Likelihood(
            census, packer.folds, _Groups(client, groups), memory.affordable_rank(limit, *sizes, 1)
        )


def _read(
    client: Any,
    files: list[File],
    workers: int,
    options: LogOptions,
    features: Sequence[str],
    omissions: Omissions,
) -> tuple[tuple[list[Any], list[worker.Summary]], Review]:
    """The parts of the log, which stay on the workers, with their summaries; and the review of them all."""
    parts = []
    for number, part in _numbered(files, workers):
        share = Share(number, len(files), part.rows.start if part.rows else 0)
        own = replace(
            omissions, repeats={file: rows for file, rows in omissions.repeats.items() if file == number}
        )
        parts.append(client.submit(partial(worker.read, part, share, options, features, own), pure=False))
    summaries = connection.gather(client, client.map(worker.summarise, parts))
    review = Review(features, several_files=len(files) > 1)
    for summary in summaries:
        review.absorb(summary.review)
        for warning in summary.warnings:
            logger.warning("%s", warning)
    return (parts, summaries), review


def _numbered(files: list[File], workers: int) -> Iterator[tuple[int, File]]:
    """Each part, with the number of its file. One file may be named twice."""
    number = -1
    for part in _parts(files, workers):
        if not part.rows or part.rows.start == 0:
            number = [file.path for file in files].index(part.path, number + 1)
        yield number, part


def _codes(labels: pl.Series, vocabulary: pl.Series) -> Any:
    return positions(labels, vocabulary).astype(np.int32)


@dataclass(frozen=True)
class _Groups:
    """The shards on the workers. Factors go as arguments, which the scheduler keeps until a task ends."""

    client: Any
    groups: list[Any]

    def sweep(self, query: Query) -> Sums:
        """See `Shards`."""
        count = len(self.groups)
        tasks = []
        for index, group in enumerate(self.groups):
            u = query.u[index::count].copy()
            left = u if query.left is query.u else query.left[index::count].copy()
            tasks.append(
                self.client.submit(partial(worker.sweep, query._replace(u=u, left=left)), group, pure=False)
            )
        results = connection.gather(self.client, tasks)
        types, others = len(query.u), len(query.v)
        rows = np.zeros((types + others, query.left.shape[1]), query.u.dtype)
        for index, result in enumerate(results):
            rows[index:types:count] = result.rows[:-others]
            rows[types:] += result.rows[-others:]
        return Sums(rows, sum(result.loss for result in results))

    def score(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `Shards`."""
        count = len(self.groups)
        tasks = []
        for index, group in enumerate(self.groups):
            own = [(u[index::count].copy(), v) for u, v in fits]
            tasks.append(self.client.submit(partial(worker.score, own, summarise), group, pure=False))
        results = connection.gather(self.client, tasks)
        types = np.concatenate([result.types * count + index for index, result in enumerate(results)])
        return Segments(types, np.concatenate([result.totals for result in results]))


def _parquet_files(sources: Sequence[Source], options: LogOptions) -> list[File]:
    if options.rejects:
        raise UsageError("Workers cannot write --rejects. With --scheduler, use --on-bad skip.")
    files = []
    for file in expand(sources):
        if not isinstance(file, File) or file.path == STANDARD_INPUT or not _is_parquet(file):
            raise DataError(
                f"Workers read the log themselves, from Parquet files, and {describe(file)} is not one. "
                "Save the log as Parquet where all workers can see it."
            )
        files.append(replace(file, path=str(Path(file.path).absolute())))
    return files


def _is_parquet(file: File) -> bool:
    if not Path(file).is_file():  # a pipe can be read only once
        return False
    with file.open() as stream:
        return stream.read(4) == b"PAR1"


def _parts(files: list[File], workers: int) -> Iterator[File]:
    """The files, cut into ranges of rows so that every worker has some to read."""
    lengths = [count_parquet_rows(file) for file in files]
    if not any(lengths):
        raise DataError(f"{describe(files)} has no observations to fit.")
    size = min(-(-sum(lengths) // workers), _PART_ROWS)
    for file, length in zip(files, lengths, strict=True):
        yield from (replace(file, rows=range(at, min(at + size, length))) for at in range(0, length, size))
