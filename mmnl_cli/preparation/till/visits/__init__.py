"""Logs that are made visit by visit: those with a choice in each category, and those that are samples."""
