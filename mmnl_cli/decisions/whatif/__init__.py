"""What a given plan sells and earns, and how that changes with its items or its prices."""
