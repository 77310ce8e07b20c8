"""The estimators. Each is a function from a Problem to an Estimate: a choice of prior and of start."""
