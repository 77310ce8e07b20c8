"""The optimisers of assortments: exact for one type, and by local search and branch and bound for a group."""
