"""Where a log is kept while it is fitted: in memory, on disk or on a cluster."""
