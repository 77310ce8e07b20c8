"""Figures that bear on a decision: elasticities, willingness to pay, and the picture of a what-if."""
