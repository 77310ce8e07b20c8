"""Passes over the shards that a cluster's workers hold, one group of types on each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mmnl_cli.arrays import Codes, Flags
from mmnl_cli.fitting.likelihood.passes import Factors, Query, Segments, Summarise, Sums
from mmnl_cli.fitting.likelihood.shop.deviations import Members
from mmnl_cli.fitting.stores import connection, worker


@dataclass(frozen=True)
class Groups:
    """See `CategoryShards`. Factors go as arguments, which the scheduler keeps until a task ends."""

    client: Any
    futures: list[Any]  # one for each group
    rows: list[slice]  # of U, that each has; with a start and a step

    def sweep(self, query: Query) -> Sums:
        """See `Shards`."""
        tasks = []
        for own in self.rows:
            u = query.u[own].copy()
            left = u if query.left is query.u else query.left[own].copy()
            tasks.append(partial(worker.sweep, query._replace(u=u, left=left)))
        results = self._run(tasks)

        u_rows = len(query.u)
        v_rows = len(query.v)
        rows = np.zeros((u_rows + v_rows, query.left.shape[1]), query.u.dtype)
        for own, result in zip(self.rows, results, strict=True):
            rows[:u_rows][own] = result.rows[:-v_rows]
            rows[u_rows:] += result.rows[-v_rows:]
        return Sums(rows, sum(result.loss for result in results))

    def score(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `Shards`."""
        results = self._score(worker.score, fits, summarise)
        types = [_renumbered(result.types, own) for own, result in zip(self.rows, results, strict=True)]
        return Segments(np.concatenate(types), np.concatenate([result.totals for result in results]))

    def score_categories(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `CategoryShards`."""
        results = self._score(worker.score_categories, fits, summarise)
        return Segments(*map(np.concatenate, zip(*results, strict=True)))

    def by_member(self, categories: Flags) -> tuple["Groups", Members]:
        """See `CategoryShards`. The members come group by group, and a group without any is left out."""
        futures = self.client.map(partial(worker.by_member, categories), self.futures, pure=False)
        found = connection.gather(self.client, self.client.map(worker.members_of, futures))
        types = [_renumbered(members.types, own) for own, members in zip(self.rows, found, strict=True)]
        ends = np.cumsum([0, *map(len, types)]).tolist()
        kept = [index for index, own in enumerate(types) if len(own)]
        rows = [slice(ends[index], ends[index + 1], 1) for index in kept]
        members = Members(np.concatenate(types), np.concatenate([members.categories for members in found]))
        return Groups(self.client, [futures[index] for index in kept], rows), members

    def _score(
        self, task: Callable[..., Any], fits: Sequence[Factors], summarise: Summarise
    ) -> list[Segments]:
        return self._run(
            [partial(task, [(u[own].copy(), v) for u, v in fits], summarise) for own in self.rows]
        )

    def _run(self, tasks: Sequence[Callable[..., Any]]) -> list[Any]:
        """Call each task on its group."""
        pairs = zip(tasks, self.futures, strict=True)
        return connection.gather(
            self.client, [self.client.submit(task, group, pure=False) for task, group in pairs]
        )


def _renumbered(types: Codes, rows: slice) -> Codes:
    """From a group's own codes to the whole log's."""
    return np.asarray(rows.start + rows.step * types)
