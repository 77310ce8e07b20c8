"""Other layouts to a log: a row for each offer, columns for each item, or till lines."""
