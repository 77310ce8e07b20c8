"""What items and types are: their tables, the terms made of those, and what a fit learned of each term."""
