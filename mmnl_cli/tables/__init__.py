"""Bytes to tables and back: sources, formats, cells, column roles, and writing."""
