"""What a model gets right.

`forecast` gives the probabilities of a log's assortments, which `prediction` tabulates. The figures of
`evaluate` come from `scores`, `comparison` and `recovery`, and `report_card` lays them out. `daily_sales`
adds forecasts up for `responses`, which sets them beside what followed changes, and for the `backtest` in a
`review_report`. `inspection` has what `inspect` shows.
"""
