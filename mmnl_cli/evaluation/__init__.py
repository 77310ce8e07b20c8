"""What a model gets right.

`forecast` gives the probabilities of a log's assortments. `report_card` gathers the figures of `evaluate`
from `scores`, `comparison` and `recovery`. `daily_sales` adds forecasts up for `responses`, which sets them
beside what followed changes, and for the `backtest` in a `review_report`.
`inspection` has what `inspect` shows.
"""
