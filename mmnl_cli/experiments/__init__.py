"""Randomised tests in stores, or among customers. They need sales, and no model.

- `trade` adds up till lines or weekly sales by unit and week, and knows when a store was closed.
- `estimator` gives the lift and its interval.
- `design` assigns the arms, and finds the power from placebo tests.
- `result` reads a test, and puts it into words.
"""
