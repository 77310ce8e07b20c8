"""Hierarchical Bayes on the items' attributes, for surveys and other logs with a few rows for each type.

`auto` tries it where attributes explain the tastes. `chain` draws from the posterior, `population` is the
prior within that, and `folding` turns the draws into factors for the plain formula.
"""
