"""A fit by category: what the categories share, how each deviates, and the factors of its own."""
