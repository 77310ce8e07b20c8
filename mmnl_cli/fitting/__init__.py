"""Logs to a model: shards, the likelihood kernel, solvers and estimators."""
