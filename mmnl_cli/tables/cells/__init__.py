"""Cells to ids, numbers, times and lists, as people and programs write them."""
