"""The tables that a user gives beside the model: revenues, stock and groups."""
