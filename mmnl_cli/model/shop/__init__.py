"""What format 2 adds to a model: categories, and purchase history."""
