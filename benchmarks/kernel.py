"""One pass of the likelihood kernel, beside a plain parallel loop and the hardware's bounds.

This is the only benchmark that imports the package's internals, since no command makes a single pass.
"""

import time
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

import numba
import numpy as np
import polars as pl
from harness import cases, main, scaled, table
from synthetic import simulate

from mmnl_cli.compiled.simd import aligned_zeros
from mmnl_cli.compiled.threads import available_threads, in_parallel, one_blas_thread
from mmnl_cli.fitting.estimate import assemble
from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores.planning import PackingPlan
from mmnl_cli.logs.choice_log import concatenate
from mmnl_cli.logs.log_reader import LogReader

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


def quickest(*works, repeats):
    """The least time of each function, taking turns so that all meet the same disturbances."""
    times = [float("inf")] * len(works)
    for _ in cases(range(repeats)):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            times[index] = min(times[index], time.perf_counter() - start)
    return times


def loaded(log, **settings):
    return open_likelihood([log], Settings(method="nuclear", **settings))


def random_matrix(likelihood, rank):
    summary = likelihood.summary
    return assemble(summary, np.random.default_rng(0).normal(0, rank**-0.25, (summary.row_count, rank)))


def one_pass(likelihood, rank):
    """A function that computes the loss and gradient at random factors."""
    return partial(likelihood.gradient, random_matrix(likelihood, rank))


def shards_of(likelihood):
    return [kept.load() for kept in likelihood.shards.shards]


def hardware_bound(likelihood, matrix):
    """Seconds to read the shards once, in order, plus the least that the factors' part of a pass can take."""
    shards = shards_of(likelihood)
    size = sum(array.nbytes for shard in shards for array in shard)
    words = np.array_split(np.ones(size // 8, np.int64), THREADS)
    [reading] = quickest(lambda: in_parallel(read, words), repeats=10)
    pairs = sum(int(shard.pair_offsets[-1]) for shard in shards)
    v = matrix[likelihood.summary.v_rows]
    if shards[0].is_dense:
        return reading + 3 * pairs * v.shape[1] * multiply_add_seconds()
    buffers = [[aligned_zeros((v.size,), np.float32) for _ in range(2)] for _ in range(THREADS)]
    times = pairs // len(v) // THREADS
    [adding] = quickest(lambda: in_parallel(lambda pair: stream(*pair, times), buffers), repeats=10)
    return reading + adding


@one_blas_thread()
def multiply_add_seconds(size=1000):
    """Seconds for a multiply-add in BLAS's product of square float32 matrices, with all threads at work."""
    squares = [np.ones((size, size), np.float32)] * THREADS
    [seconds] = quickest(lambda: in_parallel(lambda square: square @ square, squares), repeats=10)
    return seconds / size**3 / THREADS


def shapes():
    def row(size, rank, observations):
        log = simulate(size, size, 2, observations).sort("type")
        arrays = concatenate(list(LogReader([log])))
        with loaded(log) as likelihood:
            matrix, summary = random_matrix(likelihood, rank), likelihood.summary
            u, v = matrix[summary.type_rows].astype(float), matrix[summary.v_rows].astype(float)
            loop = partial(
                plain_pass, arrays.types, arrays.choices, arrays.offsets, arrays.items, u, v, THREADS
            )
            assert np.isclose(loop()[0], likelihood.gradient(matrix).loss, rtol=1e-6)
            times = *quickest(loop, one_pass(likelihood, rank), repeats=9), hardware_bound(likelihood, matrix)
        plain, ours, bound = (seconds / len(arrays.items) * 1e9 for seconds in times)
        against_loop = f"{plain:.2f}", f"{ours:.2f}", f"{plain / ours:.1f}×"
        return f"{size:,}", rank, f"{observations:,}", *against_loop, f"{bound:.2f}", f"{ours / bound:.1f}×"

    header = "types = items | rank | observations | plain loop | mmnl | speed-up | bound | over it"
    table("A pass, in ns for each offer", header, (row(*shape) for shape in cases(SHAPES)))


def threads():
    def row(name, log):
        with loaded(log, threads=1) as one, loaded(log, threads=2) as two:
            matrix = random_matrix(one, 16)
            side_by_side = partial(in_parallel, one.gradient, [matrix, matrix])
            alone, shared, twice = quickest(one_pass(one, 16), one_pass(two, 16), side_by_side, repeats=100)
        speed_ups = f"{alone / shared:.2f}×", f"{2 * alone / twice:.2f}×"
        return name, f"{alone * 1e3:.1f}", f"{shared * 1e3:.1f}", *speed_ups

    even = simulate(4000, 4000, 2, 10**6)
    is_second = pl.int_range(pl.len()) % 2 == 0
    heavy = even.with_columns(type=pl.when(is_second).then(pl.lit("big")).otherwise("type"))
    rows = row("types alike in size", even), row("one type holds half of the log", heavy)
    table("Threads, in ms for a pass", "log | 1 thread | 2 threads | speed-up | two separate passes", rows)


def features():
    def row(size):
        log = simulate(size, size, 2, 10**6, prices=True).with_columns(other=pl.col("price").list.reverse())
        with loaded(log) as none, loaded(log, features=("price", "other")) as two:
            times = quickest(one_pass(none, 8), one_pass(two, 8), repeats=15)
        offers = log["assortment"].list.len().sum()
        return (
            f"{size:,}",
            *(f"{seconds / offers * 1e9:.2f}" for seconds in times),
            f"{times[1] / times[0]:.1f}×",
        )

    header = "types = items | no features | two features | cost"
    table("Features, in ns for each offer", header, map(row, cases([1000, 4000])))


def till_log(choice_sets, observations=250_000, types=25_000, items=2000, size=50):
    """Simulate a log like a till's, with a limited number of priced assortments."""
    choice_sets, observations, types = map(scaled, (choice_sets, observations, types))
    random = np.random.default_rng(0)
    offered = (random.integers(items, size=(choice_sets, 1)) + np.arange(size)) % items
    met = random.integers(choice_sets, size=observations)
    return pl.DataFrame(
        {
            "type": random.integers(types, size=observations),
            "choice": offered[met, random.integers(size, size=observations)],
            "assortment": pl.Series(offered).arr.to_list().gather(met),
            "price": pl.Series(random.uniform(1, 5, offered.shape)).arr.to_list().gather(met),
        }
    )


@contextmanager
def by_type_and(layout, log, **settings):
    """Load the log twice: in the layout by type, and in another."""
    with ExitStack() as stack:
        likelihoods = []
        for name in "by type", layout:
            with patch.object(PackingPlan, "choose_layout", return_value=name):
                likelihoods.append(stack.enter_context(loaded(log, **settings)))
        yield likelihoods


def pass_times(likelihoods, rank):
    """The milliseconds of a pass in each of two layouts, and the second's speed-up."""
    times = quickest(*(one_pass(each, rank) for each in likelihoods), repeats=9)
    return *(f"{seconds * 1e3:.0f}" for seconds in times), f"{times[0] / times[1]:.1f}×"


def layouts():
    def by_choice_set():
        for choice_sets in cases([500, 25_000, 60_000, 125_000]):
            log = till_log(choice_sets)
            with by_type_and("by choice set", log, features=("price",)) as likelihoods:
                for rank in 8, 32:
                    yield f"{len(log) / choice_sets:.0f}", rank, *pass_times(likelihoods, rank)

    def dense():
        for observations in cases([400_000, 1_000_000, 2_500_000]):
            with by_type_and("dense", simulate(4000, 4000, 2, observations)) as likelihoods:
                pairs = sum(len(shard.pairs) for shard in shards_of(likelihoods[0]))
                for rank in 4, 16, 50:
                    yield f"{pairs / scaled(4000) ** 2:.0%}", rank, *pass_times(likelihoods, rank)

    title = "Layouts, in ms for a pass"
    table(title, "rows for a choice set | rank | by type | by choice set | speed-up", by_choice_set())
    table(title, "pairs that occur | rank | by type | dense | speed-up", dense())


if __name__ == "__main__":
    main(shapes, threads, features, layouts)
