"""The default estimator. `selection` is the place to start reading."""
