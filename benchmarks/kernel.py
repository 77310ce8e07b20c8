"""One pass of the likelihood kernel, beside a plain parallel loop and the hardware's bounds."""

from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

import numba
import numpy as np
import polars as pl
from harness import quickest, sections, table

from mmnl_cli.compiled.simd import aligned_zeros
from mmnl_cli.compiled.threads import available_threads, in_parallel, one_blas_thread
from mmnl_cli.fitting.estimate import assemble
from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores import planning as layout
from mmnl_cli.fitting.stores.shard_sets import DenseSet
from mmnl_cli.logs.choice_log import concatenate
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.logs.simulation import Simulation

SHAPES = [(1000, 8, 10**6), (500, 48, 10**6), (4000, 8, 10**6), (4000, 48, 10**6), (50_000, 16, 5 * 10**6)]
THREADS = available_threads()


@numba.njit(parallel=True, fastmath=True)
def plain_pass(types, choices, offsets, items, u, v, threads):
    """The obvious float64 loop, over observations sorted by type, with a gradient for each thread."""
    rank = u.shape[1]
    du, dv = np.zeros((threads, len(u), rank)), np.zeros((threads, len(v), rank))
    loss = 0.0
    for thread in numba.prange(threads):
        shares = np.empty(len(v))
        for t in range(len(types) * thread // threads, len(types) * (thread + 1) // threads):
            i, offered = types[t], items[offsets[t] : offsets[t + 1]]
            top, total = -1e300, 0.0
            for k, j in enumerate(offered):
                utility = 0.0
                for c in range(rank):
                    utility += u[i, c] * v[j, c]
                shares[k], top = utility, max(top, utility)
                if j == choices[t]:
                    loss += -utility
            for k in range(len(offered)):
                shares[k] = np.exp(shares[k] - top)
                total += shares[k]
            loss += np.log(total) + top
            for k, j in enumerate(offered):
                residual = shares[k] / total - (j == choices[t])
                for c in range(rank):
                    du[thread, i, c] += residual * v[j, c]
                    dv[thread, j, c] += residual * u[i, c]
    return loss, du.sum(axis=0), dv.sum(axis=0)


@numba.njit(nogil=True, fastmath=True)
def stream(source, target, times):
    for _ in range(times):
        for k in range(len(source)):
            target[k] += source[k]


@numba.njit(nogil=True)
def read(words):
    return words.sum()


def simulated(size, observations, **options):
    return pl.concat(Simulation(size, size, 2, **options).log(observations))


def loaded(log, **settings):
    return open_likelihood([log], ReaderOptions(), Settings("nuclear", **settings))


def random_matrix(likelihood, rank):
    summary = likelihood.summary
    return assemble(summary, np.random.default_rng(0).normal(0, rank**-0.25, (summary.row_count, rank)))


def hardware_bound(likelihood, matrix):
    """Seconds to read the shards once, in order, plus the least that the factors' part of a pass can take."""
    shards = [kept.load() for kept in likelihood.shards.shards]
    size = sum(array.nbytes for shard in shards for array in shard)
    words = np.array_split(np.ones(size // 8, np.int64), THREADS)
    [reading] = quickest(lambda: in_parallel(read, words), repeats=10)
    pairs = sum(int(shard.pair_offsets[-1]) for shard in shards)
    v = matrix[likelihood.summary.v_rows]
    if isinstance(likelihood.shards, DenseSet):
        return reading + 3 * pairs * v.shape[1] * multiply_add_seconds()
    buffers = [[aligned_zeros((v.size,), np.float32) for _ in range(2)] for _ in range(THREADS)]
    [adding] = quickest(
        lambda: in_parallel(lambda pair: stream(*pair, pairs // len(v) // THREADS), buffers), repeats=10
    )
    return reading + adding


@one_blas_thread()
def multiply_add_seconds(size=1000):
    """What one takes in BLAS's product of square float32 matrices, with all threads at work."""
    squares = [np.ones((size, size), np.float32)] * THREADS
    [seconds] = quickest(lambda: in_parallel(lambda square: square @ square, squares), repeats=10)
    return seconds / size**3 / THREADS


def one_shape(size, rank, observations):
    log = simulated(size, observations).sort("type")
    arrays = concatenate(list(LogReader([log])))
    with loaded(log) as likelihood:
        matrix, summary = random_matrix(likelihood, rank), likelihood.summary
        u, v = matrix[summary.type_rows].astype(float), matrix[summary.v_rows].astype(float)
        plain_arguments = arrays.types, arrays.choices, arrays.offsets, arrays.items, u, v, THREADS
        assert np.isclose(plain_pass(*plain_arguments)[0], likelihood.gradient(matrix).loss, rtol=1e-6)
        plain, ours = quickest(
            lambda: plain_pass(*plain_arguments), lambda: likelihood.gradient(matrix), repeats=9
        )
        bound = hardware_bound(likelihood, matrix)
    times = [f"{seconds / len(arrays.items) * 1e9:.2f}" for seconds in (plain, ours, bound)]
    return (
        f"{size:,}",
        rank,
        f"{observations:,}",
        *times[:2],
        f"{plain / ours:.1f}×",
        times[2],
        f"{ours / bound:.1f}×",
    )


def shapes():
    header = (
        "types = items",
        "rank",
        "observations",
        "plain loop",
        "mmnl",
        "speed-up",
        "bound",
        "over it",
    )
    table("A pass, in ns for each offer", header, (one_shape(*shape) for shape in SHAPES))


def threads():
    def row(name, log):
        with loaded(log, threads=1) as one, loaded(log, threads=2) as two:
            matrix = random_matrix(one, 16)
            alone, shared, twice = quickest(
                lambda: one.gradient(matrix),
                lambda: two.gradient(matrix),
                lambda: in_parallel(one.gradient, [matrix, matrix]),
                repeats=100,
            )
        return (
            name,
            f"{alone * 1e3:.1f}",
            f"{shared * 1e3:.1f}",
            f"{alone / shared:.2f}×",
            f"{2 * alone / twice:.2f}×",
        )

    even = simulated(4000, 10**6)
    heavy = even.with_columns(
        type=pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.lit("big")).otherwise("type")
    )
    rows = row("types alike in size", even), row("one type holds half of the log", heavy)
    table(
        "Threads: 4,000 × 4,000, rank 16, ms for a pass",
        ("log", "1 thread", "2 threads", "speed-up", "two separate passes"),
        rows,
    )


def features():
    def row(size):
        log = simulated(size, 10**6, prices=True).with_columns(other=pl.col("price").list.reverse())
        with loaded(log) as none, loaded(log, features=("price", "other")) as two:
            matrices = random_matrix(none, 8), random_matrix(two, 8)
            times = quickest(
                lambda: none.gradient(matrices[0]), lambda: two.gradient(matrices[1]), repeats=15
            )
        return f"{size:,}", *(f"{seconds * 100:.2f}" for seconds in times), f"{times[1] / times[0]:.1f}×"

    header = "types = items", "no features", "two features", "cost"
    table("Features: rank 8, ns for each offer", header, map(row, (1000, 4000)))


def shelved(shelves, observations=250_000, types=25_000, items=2000, size=50):
    """A simulated log like a till's: few shelves, with prices, and about ten rows for each type."""
    random = np.random.default_rng(0)
    offered = (random.integers(items, size=(shelves, 1)) + np.arange(size)) % items
    met = random.integers(shelves, size=observations)
    return pl.DataFrame(
        {
            "type": random.integers(types, size=observations),
            "choice": offered[met, random.integers(size, size=observations)],
            "assortment": pl.Series(offered).arr.to_list().gather(met),
            "price": pl.Series(random.uniform(1, 5, offered.shape)).arr.to_list().gather(met),
        }
    )


def layouts():
    by_shelves()
    dense()


@contextmanager
def in_two_layouts(log, constant, values, **settings):
    """The log as it is packed when this constant of `layout` has each of the values."""
    with ExitStack() as stack:
        likelihoods = []
        for value in values:
            with patch.object(layout, constant, value):
                likelihoods.append(stack.enter_context(loaded(log, **settings)))
        yield likelihoods


def pass_times(likelihoods, rank):
    """The milliseconds of a pass in each of two layouts, and the second's speed-up."""
    matrix = random_matrix(likelihoods[0], rank)
    times = quickest(*(partial(each.gradient, matrix) for each in likelihoods), repeats=9)
    return *(f"{seconds * 1e3:.0f}" for seconds in times), f"{times[0] / times[1]:.1f}×"


def dense():
    def rows(observations):
        with in_two_layouts(simulated(4000, observations), "_LEAST_DENSITY", (np.inf, 0)) as likelihoods:
            pairs = sum(len(kept.load().pairs) for kept in likelihoods[0].shards.shards)
            for rank in 4, 16, 50:
                yield f"{pairs / 4000**2:.0%}", rank, *pass_times(likelihoods, rank)

    header = "pairs that occur", "rank", "by pairs", "dense", "speed-up"
    title = "Layouts: 4,000 × 4,000, ms for a pass"
    table(title, header, (row for thousands in (400, 1000, 2500) for row in rows(thousands * 1000)))


def by_shelves():
    def rows(shelves):
        log = shelved(shelves)
        with in_two_layouts(log, "_PAIR_COLUMN", (-np.inf, np.inf), features=("price",)) as likelihoods:
            for rank in 8, 32:
                yield f"{len(log) / shelves:.0f}", rank, *pass_times(likelihoods, rank)

    header = "rows for a shelf", "rank", "by type", "by shelf", "speed-up"
    title = "Layouts: 250,000 simulated rows of 50 offers with prices, ms for a pass"
    table(title, header, (row for shelves in (500, 25_000, 60_000, 125_000) for row in rows(shelves)))


if __name__ == "__main__":
    sections(shapes=shapes, threads=threads, features=features, layouts=layouts)
