"""What only a whole log shows: rows read twice, placeholder values, stray blanks, the kind of its weights."""
