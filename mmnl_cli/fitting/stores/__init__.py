"""Where a log is kept while it is fitted: in memory, on disk or on a cluster.

Batches are partitioned by type as they are read (`buckets.py`). Then a layout and the shards are planned
(`planning.py`), the shards are made (`packing.py`), and the kernels run over them (`shard_sets.py`).
`local_store.py` does that on this machine, and `cluster.py` on Dask's workers.
"""
