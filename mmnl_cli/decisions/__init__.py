"""Decisions from a model: which assortments to offer, at what prices, and what a change would do.

A `Shop` checks a model against a `Catalogue` and the `Rules`, and opens a `Market` for each category and some
`Visitors`. Every forecast comes from that market. The commands start in `recommendation`, `changes`,
`delisting` and `pricing.repricing`.
"""
