"""What is written and said about a plan: its table, its details and its summary."""
