"""Making a plan, for each type or for each group, as a stream of tables."""
