"""The optimisers of assortments: exact for one logit, and local search or branch and bound for mixtures."""
