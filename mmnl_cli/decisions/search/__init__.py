"""The optimisers of assortments: exact for one logit, and local search or branch and bound for mixtures.

Under budgets, `frontier` lists each category's worthwhile sets, and `knapsack` chooses one from each.
"""
