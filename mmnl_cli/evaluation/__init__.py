"""What a model gets right: predictions, scores, recovery of a known truth."""
