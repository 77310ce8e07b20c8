"""What a model gets right.

`forecast` gives the probabilities of a log's assortments. `report_card` gathers the figures of `evaluate`
from `scores`, `comparison` and `recovery`. `inspection` has what `inspect` shows.
"""
