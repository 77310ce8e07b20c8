"""What a model has learned of attributes: part-worths, their importance, and factors in words."""
